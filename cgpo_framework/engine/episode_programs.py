"""The programs on one policy's whole episode. Their answers become claims and scenarios."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.engine.inner import SMALL, Inner
from cgpo_framework.engine.ledger import Ledger, beyond
from cgpo_framework.engine.plans import Plans
from cgpo_framework.engine.programs import MARGINS, claim_of
from cgpo_framework.engine.records import Claim, Subject
from cgpo_framework.engine.techniques import Techniques
from cgpo_framework.engine.violations import SHALLOWEST, broken_by_depth
from cgpo_framework.graph.definedness import may_give_nan
from cgpo_framework.graph.expr import FALSE, TRUE, Expr
from cgpo_framework.graph.fitted import function_of
from cgpo_framework.graph.traversal import enclose, walk
from cgpo_framework.model.rollout import Rollout
from cgpo_framework.policy.policy import Policy
from cgpo_framework.solvers.supervisor import Answer
from cgpo_framework.tolerances import exceeds

#: Measured seconds for each node of an episode, to unroll, bound and lower it for plan and policy.
_PER_NODE = 3e-4
#: The programs of a longer episode would take over a gigabyte.
_MOST_NODES = 250_000
#: Past so many steps, a program over the whole episode seldom closes its gap at once.
_FEW_STEPS = 16
#: The seconds to expect of a program on a small episode, and at least on a larger one.
_IF_SMALL, _IF_LARGE = 0.1, 0.3
_NO_CHECKS = "the absence of any constraint that it could break"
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


@attrs.define(slots=False)
class EpisodePrograms:
    """One policy's programs. A caller picks which to solve, and cannot alter an answer."""

    policy: Policy
    _inner: Inner
    _plans: Plans
    _techniques: Techniques
    _ledger: Ledger
    _clock: Clock

    @property
    def seconds(self) -> float:
        """What is left of the time for the work at hand."""
        return max(_SHORTEST, self._clock.allowance)

    @property
    def is_small(self) -> bool:
        """Whether the episode is unrolled and bounded in a moment."""
        return self._size <= SMALL

    @cached_property
    def _size(self) -> int:
        """The nodes of the episode, with a network's weights written out."""
        step = self.policy.simulator.step
        nodes = walk([step.reward, *step.states, *(each.holds for each in step.checks)])
        called = {found[0] for found in map(function_of, nodes) if found is not None}
        return self._inner.size + self._inner.problem.horizon * sum(x.size for x in called)

    @property
    def expected_seconds(self) -> float | None:
        """Roughly what a program takes if all goes well; None if it is too large to build."""
        size = self._size
        if self.is_small and self._inner.problem.horizon <= _FEW_STEPS:
            return _IF_SMALL
        return max(_IF_LARGE, _PER_NODE * size) if size <= _MOST_NODES else None

    @cached_property
    def may_overflow(self) -> bool:
        """Whether an exponential may overflow into NaN, in which case no program is solved."""
        episode, plan = self._episode, self._inner.rival
        roots = [episode.value, episode.legal, plan.value, plan.legal]
        return may_give_nan(roots, self._inner.unknowns.box)

    @cached_property
    def _episode(self) -> Rollout:
        return self._inner.rollout(self.policy)

    def _narrowed(self) -> tuple[dict[Expr, tuple[float, float]], tuple[str, ...]]:
        """The unknowns' box with a legal policy's proven states, and who has proven those.

        After an episode has ended its states run on outside them, so then they are of no use.
        """
        inner, ranges = self._inner, {}
        boxes, by = self._techniques.enclose_states(self.policy)
        if inner.problem.terminal is FALSE and boxes:
            spans = enclose(walk(self._episode.path), inner.unknowns.box)
            at_start = set(walk([inner.valid_scenario]))
            for states, box in zip(self._episode.states, boxes[1:], strict=False):
                for node, state in zip(states, inner.problem.states, strict=True):
                    (least, most), (low, high) = spans[node], box[state.expr]
                    is_inner = node.args and node not in at_start
                    if is_inner and high - low < _NARROWER * (most - least):
                        ranges[node] = _widened(node, low, high)
        return inner.unknowns.box | ranges, by if ranges else ()

    def _enter(self, about: Subject, answer: Answer, cited: tuple[str, ...], final: bool) -> None:
        claim = claim_of(about, answer, self.policy)
        by = tuple(dict.fromkeys(claim.by + cited))
        self._ledger.enter(attrs.evolve(claim, by=by, final=final))

    def propagate(self, with_plans: bool) -> None:
        """Carry the bounders through the whole episode, for legality and for the return."""
        if self.may_overflow:
            return
        box, propagate = self._inner.unknowns.box, self._techniques.propagate
        if with_plans and not any(
            x.by[0].endswith("bounder") for x in self._ledger.claims("plans")
        ):
            plan = self._inner.plan
            if not may_give_nan([plan.value, plan.legal], box):
                self._ledger.enter(propagate("plans", plan.value, box))
        self._ledger.enter(propagate("loss", -self._episode.value, box, self.policy))
        if not self._ledger.claims("legality", self.policy):
            broken = propagate("legality", ~self._episode.legal, box, self.policy)
            if broken.bound < 1:
                self._ledger.enter(broken)

    def solve_plan(self, index: int, seconds: float | None = None) -> None:
        """Find the best plan in one scenario of the pool; by default, as a brief side job."""
        if not self.may_overflow:
            self._plans.improve(index, seconds=seconds)

    def solve_plans(self, seconds: float) -> None:
        """Bound the plan's return over all scenarios."""
        if not self.may_overflow:
            self._plans.solve_all(seconds)

    def solve_loss(self, seconds: float, regret: float = 0.0) -> int | None:
        """Bound minus the policy's return, as precisely as a regret of this size needs.

        Return the position in the pool of the scenario where the policy earns least.
        """
        if self.may_overflow:
            return None
        inner, (box, cited) = self._inner, self._narrowed()
        answer = inner.programs.maximise(
            -self._episode.value,
            inner.valid_scenario,
            box,
            "policy program",
            seconds,
            absolute=max(inner.programs.precision, inner.programs.relative_gap * regret),
        )
        index = (
            None if answer.values is None else inner.keep_without_plan(answer.values, self.policy)
        )
        self._enter("loss", answer, cited, final=False)
        return index

    def solve_violations(self) -> None:
        """Rule violations out, or put one into the pool."""
        inner = self._inner
        if self.may_overflow:
            return
        if self._episode.legal is TRUE:
            self._ledger.enter(Claim("legality", policy=self.policy, how=_NO_CHECKS))
            return
        broken = broken_by_depth(self._episode, inner.unknowns.box) & inner.valid_scenario
        for slack in (None, *MARGINS):
            answer = inner.programs.deepest(
                broken, inner.unknowns.box, "violation program", self.seconds, slack
            )
            if answer.values is not None:
                inner.keep_without_plan(answer.values, self.policy)
            if slack is None and answer.bound <= SHALLOWEST:
                self._ledger.enter(
                    attrs.evolve(claim_of("legality", answer, self.policy), bound=0.0)
                )
                return
            if answer.values is None or inner.pool.worst(self.policy)[1] == math.inf:
                return

    def solve_worst_case(self) -> Iterator[None]:
        """The paper's inner program. Nothing in it constrains the policy's episode.

        Until the caller stops it, it solves again off the boundaries, for a scenario that replays.
        """
        if self.may_overflow:
            return
        inner, (box, cited), rival = self._inner, self._narrowed(), self._inner.rival
        loss, legal = rival.value - self._episode.value, rival.legal & inner.valid_scenario
        overruled = None
        for slack in (None, *MARGINS):
            answer = inner.programs.maximise(
                loss, legal, box, "inner program", self.seconds, slack, relative=True
            )
            if answer.values is not None:
                start, noise, plan = inner.unknowns.arrays(answer.values)
                inner.keep(start, noise, plan if inner.pool.needs_plans else None, self.policy)
            if slack is None:
                self._enter(inner.subject, answer, cited, final=answer.finished)
            # A second solve went past the first one's bound. A replay may show which was wrong.
            overruled, reached = overruled or answer.overruled, inner.pool.worst(self.policy)[1]
            if overruled is not None and reached < math.inf and exceeds(reached, overruled[1]):
                self._ledger.disprove(overruled[:1], beyond(reached, overruled[1]))
            yield
            if slack is None and not (
                answer.finished and self._ledger.trust.holds([answer.solver])
            ):
                return
