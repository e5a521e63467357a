"""The plan's side of the regret: best plans for scenarios, and bounds on every plan's return."""

from __future__ import annotations

import math

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.programs import MARGINS, claim_of
from cgpo_framework.model.rollout import unroll
from cgpo_framework.tolerances import ABSOLUTE_GAP

#: One scenario's plan is a side job. It gets this share of the time left.
_SIDE_SHARE = 1 / 12
#: The most seconds for a side job, however much time is left.
_SIDE_SECONDS = 8.0
#: A replay that is within this share of a solver's bound needs no re-solve off the boundaries.
_NEAR = 1e-5


class Plans:
    """What a run knows about plans, whatever the policy."""

    def __init__(self, inner: Inner, ledger: Ledger, clock: Clock) -> None:
        self._inner, self._ledger, self._clock = inner, ledger, clock
        #: The solver that has found the best plan: by the scenario's position, or None for all.
        self._settled_by: dict[int | None, str] = {}
        self._are_slow = False

    @property
    def ceiling(self) -> float:
        """The best bound on the plan's return in every scenario."""
        return next((each.bound for each in self._ledger.claims("plans")), math.inf)

    def is_settled(self, index: int | None = None) -> bool:
        """Whether the best plan is known in one scenario of the pool, or in the best of all."""
        returns, solver = self._inner.pool.arrays[2], self._settled_by.get(index)
        is_solved = solver is not None and self._ledger.trust.holds([solver])
        return is_solved or bool(
            (returns.max() if index is None else returns[index]) >= self.ceiling
        )

    def solve_all(self, seconds: float) -> None:
        """Solve for the best plan in the best scenario."""
        if self.is_settled():
            return
        inner = self._inner
        legal = inner.plan.legal & inner.valid_scenario
        answer = inner.programs.maximise(
            inner.plan.value, legal, inner.unknowns.box, "plan program", seconds
        )
        if answer.values is not None:
            inner.keep(*inner.unknowns.arrays(answer.values))
        self._ledger.enter(attrs.evolve(claim_of("plans", answer), final=False))
        if answer.finished:
            self._settled_by[None] = answer.solver

    def improve(
        self, index: int, node_limit: int | None = None, seconds: float | None = None
    ) -> None:
        """Give a scenario of the pool its best plan, by solver."""
        clock = self._clock
        if self.is_settled(index) or (seconds is None and self._are_slow):
            return
        if seconds is None:  # a side job, which the solver gets no more once one has run long
            seconds = min(_SIDE_SHARE * clock.remaining, _SIDE_SECONDS, clock.allowance)
        deadline = clock.elapsed + 0.9 * seconds
        self._solve(index, node_limit, seconds)
        self._are_slow |= clock.is_past(deadline)

    def _solve(self, index: int, node_limit: int | None, seconds: float) -> None:
        """Solve until a plan replays at the solver's bound."""
        inner = self._inner
        pool, alone = inner.pool, inner.problem.has_one_scenario
        fixed = inner.unknowns.fixed(pool[index].start, pool[index].noise)
        plan = unroll(inner.problem, pool.planner.step, fixed)
        goal = math.inf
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
                goal = answer.bound
                if alone:
                    self._ledger.enter(claim_of("plans", answer))
                if answer.finished:
                    self._settled_by[index] = answer.solver
                if not answer.finished or answer.values is None:
                    break
            if pool[index].plan_return >= goal - ABSOLUTE_GAP / 4 - _NEAR * abs(goal):
                break
