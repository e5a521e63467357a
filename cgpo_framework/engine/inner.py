"""The inner problem: the worst scenario for one policy, and a bound on its regret."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import attrs

from cgpo_framework.engine.perturbation import perturb
from cgpo_framework.engine.violations import DEPTH, SHALLOWEST, broken_by_depth
from cgpo_framework.graph.definedness import may_give_nan
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import all_of
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.rollout import Rollout, Unknowns, at_start, unroll
from cgpo_framework.model.simulator import Step
from cgpo_framework.program.lowering import Slack, lower
from cgpo_framework.solvers.supervisor import Answer
from cgpo_framework.tolerances import ABSOLUTE_GAP

if TYPE_CHECKING:
    from cgpo_framework.engine.search import Search

#: An episode of so many nodes is unrolled and bounded in a fifth of a second.
SMALL = 3_000
#: Re-solves that move a solution off the boundaries that its replay fell on the wrong side of.
MARGINS = (
    Slack(margin=1e-7, both_sides=True),
    Slack(margin=1e-6),
    Slack(margin=1e-5, both_sides=True),
)


@attrs.frozen
class Claim:
    """An upper bound on some quantity, and who proved it."""

    bound: float
    by: tuple[str, ...]
    #: Whether more time could not improve it.
    final: bool = False


class Inner:
    """What the inner problems of one run share: the unknowns, and the plan's side."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.plan_claim: Claim | None = None
        self.planned: set[int] = set()
        self._ceilings: list[Claim] = []
        self._plans_are_slow = self._has_lowered = False

    @cached_property
    def unknowns(self) -> Unknowns:
        """The start, the noise and the plan as variables."""
        return Unknowns.of(self.search.problem)

    @cached_property
    def valid_start(self) -> Expr:
        """The start set, within the start box."""
        return at_start(self.search.problem, self.search.problem.valid_start, self.unknowns)

    @cached_property
    def plan(self) -> Rollout:
        """The plan's episode."""
        return unroll(self.search.problem, self.search.pool.planner.step, self.unknowns)

    @property
    def size(self) -> int:
        """The number of nodes in an unrolled episode."""
        return self.search.problem.size * self.search.problem.horizon

    @property
    def plan_ceiling(self) -> Claim:
        """The best bound so far on the plan's return in every scenario, short of a plan program."""
        claims = [self._cheap_ceiling, *self._ceilings]
        trusted = (claim for claim in claims if self.search.trusts(claim.by))
        return min(trusted, key=lambda claim: claim.bound, default=Claim(math.inf, ()))

    @cached_property
    def _cheap_ceiling(self) -> Claim:
        claims = [self._unrolled_ceiling] if self.size <= SMALL else []
        claims += self._provers_ceilings(0.0)
        return min(claims, key=lambda claim: claim.bound, default=Claim(math.inf, ()))

    def lower_ceiling(self, seconds: float) -> None:
        """Let the provers use solvers on the ceiling, once, unless a plan reaches it."""
        if not self._has_lowered and self.search.pool.arrays[2].max() < self.plan_ceiling.bound:
            self._ceilings += self._provers_ceilings(seconds)
            self._has_lowered = True

    def unroll_ceiling(self) -> None:
        """Also bound the plan by propagation through the whole episode."""
        self._ceilings.append(self._unrolled_ceiling)

    def _provers_ceilings(self, seconds: float) -> Iterator[Claim]:
        search = self.search
        wanted = search.strategy.shortcuts and not search.solvers_only
        for name, prover in search.provers.items() if wanted else ():
            with search.guarded(f"prover {name}"):
                if (proof := prover.bound_plans(seconds)) is not None:
                    yield Claim(proof.upper_bound, (name, *proof.rests_on))

    @cached_property
    def _unrolled_ceiling(self) -> Claim:
        if may_give_nan([self.plan.value, self.plan.legal], self.unknowns.box):
            return Claim(math.inf, ())
        return self.propagate(self.plan.value)

    def forget_plans(self) -> None:
        """Drop what solvers said about plans."""
        self.plan_claim, self.planned = None, set()

    def rollout(self, policy: Policy) -> Rollout:
        """The policy's episode, on the same start and noise as the plan's."""
        return unroll(self.search.problem, policy.simulator.step, self.unknowns)

    def propagate(self, quantity: Expr) -> Claim:
        """The best upper bound that the bounders give."""
        best = Claim(math.inf, ())
        for name, bounder in self.search.bounders.items():
            if self.search.solvers_only or not self.search.trusts([f"{name} bounder"]):
                continue
            with self.search.guarded(f"bounder {name}"):
                high = float(bounder.compile([quantity])(self.unknowns.box)[0][1])
                if high < best.bound:
                    best = Claim(high, (f"{name} bounder",))
        return best

    def maximise(
        self,
        objective: Expr,
        requirement: Expr,
        purpose: str,
        seconds: float,
        slack: Slack | None = None,
        relative: bool = False,
        absolute: float = 0.0,
        node_limit: int | None = None,
        for_proof: bool = True,
        box: Mapping[Expr, tuple[float, float]] | None = None,
    ) -> Answer:
        """Lower and solve. Without `slack` the bound is valid. `box` defaults to the episode's."""
        box = {**(self.unknowns.box if box is None else box), DEPTH: (SHALLOWEST / 4, 1.0)}
        lowered = lower(
            objective, requirement, box, slack or Slack(strict=self.search.options.strict_epsilon)
        )
        gap = min(self.search.options.gap / 10, 1e-4) * relative
        solvers, absolute = self.search.supervisor, absolute or self.search.precision
        return solvers.maximise(
            lowered, purpose, seconds, absolute, gap, node_limit, for_proof and slack is None
        )

    def rule_out(
        self, step: Step, given: Expr, box: Mapping[Expr, tuple[float, float]], seconds: float
    ) -> tuple[str, ...] | None:
        """Who shows that one step breaks no check, anywhere in the box where `given` holds."""
        legal = all_of(check.holds for check in step.checks)
        alone = Rollout(step.reward, legal, [*step.actions, *step.states, step.ends])
        broken = broken_by_depth(alone, dict(box)) & given
        answer = self.maximise(
            DEPTH, broken, "step program", seconds, relative=True, absolute=SHALLOWEST / 4, box=box
        )
        return (answer.solver,) if answer.bound <= SHALLOWEST else None

    def improve_plan(
        self, index: int, node_limit: int | None = None, seconds: float | None = None
    ) -> None:
        """Give a scenario of the pool its best plan, by solver."""
        pool, problem = self.search.pool, self.search.problem
        scenario = pool[index]
        if index in self.planned or scenario.plan_return >= self.plan_ceiling.bound:
            return
        if seconds is None:  # a side job, which the solver gets no more once one has run long
            if self._plans_are_slow:
                return
            seconds = min(self.search.clock.remaining / 12, 8.0)
        deadline = self.search.clock.elapsed + 0.9 * seconds
        fixed = self.unknowns.fixed(scenario.start, scenario.noise)
        plan = unroll(problem, pool.planner.step, fixed)
        goal, finished = math.inf, False
        for slack in (None, *MARGINS):
            answer = self.maximise(
                plan.value,
                plan.legal,
                "plan program",
                seconds,
                slack,
                node_limit=node_limit,
                for_proof=problem.has_one_scenario,
            )
            if answer.values is not None:
                self.keep(*fixed.arrays(answer.values))
            if slack is None:
                goal, finished = answer.bound, answer.finished
                if problem.has_one_scenario and goal < (self.plan_claim or self.plan_ceiling).bound:
                    self.plan_claim = Claim(goal, (answer.solver,), answer.finished)
                if not answer.finished or answer.values is None:
                    break
            if pool[index].plan_return >= goal - ABSOLUTE_GAP / 4 - 1e-5 * abs(goal):
                break
        self._plans_are_slow |= self.search.clock.is_past(deadline)
        if finished:
            self.planned.add(index)

    def keep(
        self, start: Array, noise: Array, plan: Array | None, policy: Policy | None = None
    ) -> int | None:
        """Add a solver's scenario to the pool, or the neighbour of it that replays worst.

        Solutions lie on boundaries, where a last digit decides the branch.
        """
        search = self.search
        problem, pool = search.problem, search.pool
        return pool.add(*perturb(problem, pool.planner, policy, start, noise, plan, search.rng))
