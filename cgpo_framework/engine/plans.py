"""The plan's side of the regret: best plans for scenarios, and bounds on every plan's return."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

from cgpo_framework.clock import Clock
from cgpo_framework.engine.inner import SMALL, Inner
from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.programs import MARGINS, claim_of
from cgpo_framework.engine.records import Claim
from cgpo_framework.engine.techniques import Techniques
from cgpo_framework.engine.trust import Trust
from cgpo_framework.graph.definedness import may_give_nan
from cgpo_framework.model.rollout import unroll
from cgpo_framework.tolerances import ABSOLUTE_GAP

#: One scenario's plan is a side job. It gets this share of the time left, up to so many seconds.
_SIDE_SHARE, _SIDE_SECONDS = 1 / 12, 8.0
#: A replay that is within this share of a solver's bound needs no re-solve off the boundaries.
_NEAR = 1e-5
#: Where only a bound is wanted, each sort of prover gets this share of the time, and a solver the
#: rest if the episode has no more than so many nodes.
_FOR_PROVERS, _MOST_NODES = 0.25, 20_000


def _least(claims: Iterable[Claim]) -> Claim:
    return min(claims, key=lambda claim: claim.bound, default=Claim(math.inf, ()))


class Plans:
    """What a run knows about plans, whatever the policy."""

    def __init__(
        self, inner: Inner, techniques: Techniques, trust: Trust, clock: Clock, notes: Notes
    ) -> None:
        self._inner, self._techniques, self._trust = inner, techniques, trust
        self._clock, self._notes = clock, notes
        self._solved: Claim | None = None
        self._settled: set[int] = set()
        self._ceilings: list[Claim] = []
        self._are_slow = False
        self._asked: set[bool] = set()

    @property
    def solved(self) -> Claim | None:
        """A plan program's bound on the plan's return in every scenario, if there is one."""
        self._forget_if_exposed()
        return self._solved

    def is_settled(self, index: int) -> bool:
        """Whether a solver has found the best plan in this scenario of the pool."""
        self._forget_if_exposed()
        return index in self._settled

    def _forget_if_exposed(self) -> None:
        if self._solved is not None and not self._trust.holds(self._solved.by):
            self._solved, self._settled = None, set()

    @property
    def ceiling(self) -> Claim:
        """The best bound on the plan's return in every scenario, short of a plan program."""
        claims = [self._cheap_ceiling, *self._ceilings]
        return _least(claim for claim in claims if self._trust.holds(claim.by))

    @cached_property
    def _cheap_ceiling(self) -> Claim:
        unrolled = [self._unrolled_ceiling] if self._inner.size <= SMALL else []
        return _least([*unrolled, *self._provers_ceilings(0.0, None)])

    @cached_property
    def _unrolled_ceiling(self) -> Claim:
        plan, box = self._inner.plan, self._inner.unknowns.box
        if may_give_nan([plan.value, plan.legal], box):
            return Claim(math.inf, ())
        return self._techniques.propagate("plans", plan.value, box)

    def _provers_ceilings(self, seconds: float, slow: bool | None) -> Iterator[Claim]:
        for name, prover in self._techniques.by_speed(slow).items():
            with self._notes.guarded(f"prover {name}"):
                if (proof := prover.bound_plans(seconds)) is not None:
                    yield Claim.proven("plans", name, proof)

    @property
    def _is_ceiling_reached(self) -> bool:
        return not self._inner.pool.arrays[2].max() < self.ceiling.bound

    def lower_ceiling(self, seconds: float, slow: bool) -> None:
        """Give the slow provers or the others time, once, unless a plan reaches the ceiling."""
        if slow not in self._asked and not self._is_ceiling_reached:
            self._ceilings += self._provers_ceilings(seconds, slow)
            self._asked.add(slow)

    def bound_only_scenario(self, seconds: float) -> None:
        """Give the provers, and then a solver, time for the best plan where there is no noise."""
        deadline = self._clock.elapsed + seconds
        for slow in (False, True):
            self.lower_ceiling(_FOR_PROVERS * seconds, slow)
        if self._inner.size <= _MOST_NODES:
            self.improve(0, seconds=max(deadline - self._clock.elapsed, _FOR_PROVERS * seconds))

    def add_ceiling(self, claim: Claim) -> None:
        """Keep a bound on every plan's return."""
        self._ceilings.append(claim)

    def unroll_ceiling(self) -> None:
        """Also bound the plan by propagation through the whole episode."""
        self._ceilings.append(self._unrolled_ceiling)

    def solve_all(self, seconds: float) -> None:
        """Solve for the best plan in the best scenario, once, unless a plan reaches the ceiling."""
        if self.solved is not None or self._is_ceiling_reached:
            return
        inner = self._inner
        legal = inner.plan.legal & inner.valid_scenario
        answer = inner.programs.maximise(
            inner.plan.value, legal, inner.unknowns.box, "plan program", seconds
        )
        self._solved = claim_of("plans", answer)
        if answer.values is not None:
            inner.keep(*inner.unknowns.arrays(answer.values))

    def improve(
        self, index: int, node_limit: int | None = None, seconds: float | None = None
    ) -> None:
        """Give a scenario of the pool its best plan, by solver."""
        if self.is_settled(index) or self._inner.pool[index].plan_return >= self.ceiling.bound:
            return
        if seconds is None:  # a side job, which the solver gets no more once one has run long
            if self._are_slow:
                return
            seconds = min(_SIDE_SHARE * self._clock.remaining, _SIDE_SECONDS)
        deadline = self._clock.elapsed + 0.9 * seconds
        finished = self._solve(index, node_limit, seconds)
        self._are_slow |= self._clock.is_past(deadline)
        if finished:
            self._settled.add(index)

    def _solve(self, index: int, node_limit: int | None, seconds: float) -> bool:
        """Solve until a plan replays at the solver's bound. Return whether the solver finished."""
        inner = self._inner
        pool, alone = inner.pool, inner.problem.has_one_scenario
        fixed = inner.unknowns.fixed(pool[index].start, pool[index].noise)
        plan = unroll(inner.problem, pool.planner.step, fixed)
        goal, finished = math.inf, False
        for slack in (None, *MARGINS):
            answer = inner.programs.maximise(
                plan.value,
                plan.legal,
                inner.unknowns.box,
                "plan program",
                seconds,
                slack,
                node_limit=node_limit,
                for_proof=alone,
            )
            if answer.values is not None:
                inner.keep(*fixed.arrays(answer.values))
            if slack is None:
                goal, finished = answer.bound, answer.finished
                if alone and goal < (self.solved or self.ceiling).bound:
                    self._solved = claim_of("plans", answer)
                if not finished or answer.values is None:
                    break
            if pool[index].plan_return >= goal - ABSOLUTE_GAP / 4 - _NEAR * abs(goal):
                break
        return finished
