"""The inner problem's unknowns, and the way from a solver's values for them into the pool."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cgpo_framework.engine.perturbation import perturb
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.programs import MARGINS, Programs
from cgpo_framework.engine.records import Subject
from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import TRUE, ZERO, Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs, snap
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.rollout import Rollout, Unknowns, assumed, at_start, unroll
from cgpo_framework.policy.policy import Policy

#: An episode of so many nodes is unrolled and bounded in a fifth of a second.
SMALL = 3_000
#: So many sampled starts are tried before a solver is asked for one.
_STARTS = 64


class Inner:
    """What the inner problems of one run share: the unknowns, and the plan's episode."""

    def __init__(self, pool: Pool, programs: Programs, rng: np.random.Generator) -> None:
        self.problem, self.pool, self.programs, self.rng = pool.problem, pool, programs, rng

    @cached_property
    def unknowns(self) -> Unknowns:
        """The start, the noise and the plan as variables."""
        return Unknowns.of(self.problem)

    @cached_property
    def valid_scenario(self) -> Expr:
        """The start set within the start box, and the assumptions within the intervals."""
        problem, unknowns = self.problem, self.unknowns
        return at_start(problem, problem.valid_start, unknowns) & assumed(problem, unknowns)

    @cached_property
    def plan(self) -> Rollout:
        """The plan's episode."""
        return unroll(self.problem, self.pool.planner.step, self.unknowns)

    @property
    def rival(self) -> Rollout:
        """What a policy's return is measured from: the plan's, or else 0."""
        return self.plan if self.pool.needs_plans else Rollout(ZERO, TRUE, [])

    @property
    def subject(self) -> Subject:
        """What the inner program bounds."""
        return "regret" if self.pool.needs_plans else "cost"

    @property
    def size(self) -> int:
        """The number of nodes in an unrolled episode."""
        return self.problem.size * self.problem.horizon

    def rollout(self, policy: Policy) -> Rollout:
        """The policy's episode, on the same start and noise as the plan's."""
        return unroll(self.problem, policy.simulator.step, self.unknowns)

    def keep(
        self, start: Array, noise: Array, plan: Array | None, policy: Policy | None = None
    ) -> int | None:
        """Add a solver's scenario to the pool, or the neighbour of it that replays worst.

        Solutions lie on boundaries, where a last digit decides the branch.
        """
        near = perturb(self.pool, policy, start, noise, plan, self.rng)
        return self.pool.add(*near)

    def keep_without_plan(self, values: dict[Expr, float], policy: Policy) -> int | None:
        """`keep` the solution of a program on the policy's episode alone."""
        start, noise, _ = self.unknowns.arrays(values)
        return self.keep(start, noise, None, policy)

    def seed_pool(self, seconds: float) -> None:
        """Start with one scenario from the start set."""
        problem, pool = self.problem, self.pool
        start, noise = pool.sample(self.rng, 1 if problem.has_one_scenario else _STARTS)
        idle = np.tile([action.rest for action in problem.actions], (problem.horizon, 1))
        for index in np.flatnonzero(pool.is_valid(start, noise))[:1]:
            needs_plan = pool.needs_plans or problem.has_one_scenario  # else a replay is wasted
            pool.add(start[index], noise[index], idle if needs_plan else None)
        for slack in (*MARGINS[::-1] * bool(problem.assumptions), None):  # an inner point, if any
            if pool:
                return
            answer = self.programs.maximise(
                ZERO, self.valid_scenario, self.unknowns.box, "start program", seconds, slack
            )
            if answer.values is not None:
                found = self.unknowns.arrays(answer.values)[:2]
                pool.allowed.offer(snap(problem.states, found[0]), snap(problem.draws, found[1]))
                pool.add(*found, idle)
        if not pool and problem.assumptions and pool.allowed.anchor is None:
            raise InputError(
                "No noise inside its intervals was found that keeps the assumptions. The middle "
                f"of the intervals breaks {pool.allowed.first_broken()}. Loosen that"
                + (", or raise --p." if any(x.coverage < 1 for x in problem.draws) else ".")
            )
        if not pool:
            raise InputError(
                f"No start state was found that keeps {_broken_invariant(problem, start[0])}. "
                "Change the start with --init."
            )


def _broken_invariant(problem: Problem, start: Array) -> str:
    holds = Tape([each.holds for each in problem.invariants], exprs(problem.states))(list(start))
    return next(
        (each.label for each, ok in zip(problem.invariants, holds, strict=True) if not ok),
        "its values defined",
    )
