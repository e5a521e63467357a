"""The programs on one policy's whole episode. Their answers become claims and scenarios."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.engine.claims import Claims
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.plans import Plans
from cgpo_framework.engine.programs import MARGINS, claim_of
from cgpo_framework.engine.records import Claim, Subject
from cgpo_framework.engine.trust import Trust
from cgpo_framework.engine.violations import SHALLOWEST, broken_by_depth
from cgpo_framework.graph.expr import FALSE, Expr
from cgpo_framework.graph.traversal import enclose, walk
from cgpo_framework.model.rollout import Rollout
from cgpo_framework.solvers.supervisor import Answer

#: A program that is started at all gets so many seconds.
_SHORTEST = 0.05
#: A proven range is used if it has at most this share of the propagated one's width. It is widened
#: by this share of its ends, since a solver may take a bound that an optimum touches for broken.
_NARROWER, _ROOM = 0.5, 1e-4


def _widened(node: Expr, low: float, high: float) -> tuple[float, float]:
    if node.kind is not float:
        return float(math.floor(low)), float(math.ceil(high))
    room = _ROOM * (abs(low) + abs(high))
    return low - room, high + room


class EpisodePrograms:
    """One certification's programs. A caller picks which to solve, and cannot alter an answer."""

    def __init__(
        self, claims: Claims, inner: Inner, plans: Plans, clock: Clock, seconds: float
    ) -> None:
        self.policy = claims.policy
        self.deadline = clock.elapsed + seconds
        self._claims, self._inner, self._plans, self._clock = claims, inner, plans, clock
        #: What is known of the policy's states beyond plain propagation, and who has proven it.
        self._ranges: dict[Expr, tuple[float, float]] = {}
        self._ranges_by: tuple[str, ...] = ()

    @property
    def seconds(self) -> float:
        """What is left of this certification's share of the time."""
        return max(_SHORTEST, self.deadline - self._clock.elapsed)

    @contextlib.contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Give the programs of a block only so much of the time."""
        deadline, self.deadline = self.deadline, self._clock.elapsed + seconds
        try:
            yield
        finally:
            self.deadline = deadline

    @cached_property
    def episode(self) -> Rollout:
        """The policy's episode."""
        return self._inner.rollout(self.policy)

    def narrow(
        self, boxes: Sequence[Mapping[Expr, tuple[float, float]]], by: tuple[str, ...]
    ) -> None:
        """Take a legal policy's proven states at each step, in place of any taken before.

        After an episode has ended its states run on outside them, so then they are of no use.
        """
        inner, self._ranges = self._inner, {}
        if inner.problem.terminal is FALSE and boxes:
            spans = enclose(walk(self.episode.path), inner.unknowns.box)
            at_start = set(walk([inner.valid_scenario]))
            for states, box in zip(self.episode.states, boxes[1:], strict=False):
                for node, state in zip(states, inner.problem.states, strict=True):
                    (least, most), (low, high) = spans[node], box[state.expr]
                    is_inner = node.args and node not in at_start
                    if is_inner and high - low < _NARROWER * (most - least):
                        self._ranges[node] = _widened(node, low, high)
        self._ranges_by = by if self._ranges else ()

    def _claim(self, about: Subject, answer: Answer) -> Claim:
        claim = claim_of(about, answer)
        return attrs.evolve(claim, by=tuple(dict.fromkeys(claim.by + self._ranges_by)))

    def solve_plan(self, index: int, seconds: float | None = None) -> None:
        """Find the best plan in one scenario of the pool; by default, as a brief side job."""
        self._plans.improve(index, seconds=seconds)

    def solve_plans(self, seconds: float) -> None:
        """Bound the plan's return over all scenarios."""
        self._plans.solve_all(seconds)

    def solve_loss(self, seconds: float, regret: float = 0.0) -> int | None:
        """Bound minus the policy's return, as precisely as a regret of this size needs.

        Return the position in the pool of the scenario where the policy earns least.
        """
        inner = self._inner
        answer = inner.programs.maximise(
            -self.episode.value,
            inner.valid_scenario,
            inner.unknowns.box | self._ranges,
            "policy program",
            seconds,
            absolute=max(inner.programs.precision, inner.programs.relative_gap * regret),
        )
        self._claims.losses.append(self._claim("loss", answer))
        if answer.values is None:
            return None
        return inner.keep_without_plan(answer.values, self.policy)

    def solve_violations(self) -> None:
        """Rule violations out, or put one into the pool."""
        inner = self._inner
        broken = broken_by_depth(self.episode, inner.unknowns.box) & inner.valid_scenario
        for slack in (None, *MARGINS):
            answer = inner.programs.deepest(
                broken, inner.unknowns.box, "violation program", self.seconds / 2, slack
            )
            if answer.values is not None:
                inner.keep_without_plan(answer.values, self.policy)
            if slack is None and answer.bound <= SHALLOWEST:
                self._claims.legal = claim_of("legality", answer).as_legality
                return
            if answer.values is None or inner.pool.worst(self.policy)[1] == math.inf:
                return

    def solve_regret(self, trust: Trust) -> Iterator[None]:
        """The paper's inner program. Nothing in it constrains the policy's episode."""
        inner, claims = self._inner, self._claims
        rival = inner.rival
        regret, legal = rival.value - self.episode.value, rival.legal & inner.valid_scenario
        for slack in (None, *MARGINS):
            answer = inner.programs.maximise(
                regret,
                legal,
                inner.unknowns.box | self._ranges,
                "inner program",
                self.seconds,
                slack,
                relative=True,
            )
            if slack is None:
                claims.regrets.append(self._claim(inner.subject, answer))
                claims.is_solved = answer.finished and answer.bound < math.inf
            if answer.overruled is not None:
                claims.overruled.append(Claim(answer.overruled[1], answer.overruled[:1]))
            if answer.values is not None:
                start, noise, plan = inner.unknowns.arrays(answer.values)
                inner.keep(start, noise, plan if inner.pool.needs_plans else None, self.policy)
            yield
            if slack is None and not (answer.finished and trust.holds([answer.solver])):
                return
