"""The worst scenario step by step, policy beside plan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework.engine.records import Scenario
from cgpo_framework.graph.functions import all_of
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.printing import RulePrinter
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.policy.policy import Policy

Values = dict[str, Any]  # by name: a number, a Boolean, an enum's value, or None if undefined


@attrs.frozen
class ScenarioStep:
    """One step. Rewards are discounted; the plan's fields are None if there is no plan."""

    step: int
    #: The base draws, and the noise that they give on the policy's path.
    draws: Values
    noise: Values
    #: Whether the policy's episode is still going.
    running: bool
    state: Values
    action: Values
    #: For each action with cases, the condition of the one that fired.
    case: dict[str, str]
    reward: float | None
    plan_running: bool = False
    plan_state: Values | None = None
    plan_action: Values | None = None
    plan_reward: float | None = None
    reward_lost: float | None = None


@attrs.frozen
class WorstScenario:
    """A replayed scenario."""

    start: Values
    policy_return: float | None
    plan_return: float | None
    summary: str
    steps: tuple[ScenarioStep, ...]
    final_state: Values
    plan_final_state: Values | None = None

    def inputs(self, problem: Problem) -> tuple[Array, Array, Array | None]:
        """The start, the base draws and the plan, as arrays."""

        def row(variables: Sequence[Variable], values: Values | None) -> list[float]:
            return [each.encode((values or {}).get(each.name)) for each in variables]

        plan = (
            None
            if self.plan_return is None
            else np.array([row(problem.actions, s.plan_action) for s in self.steps])
        )
        return (
            np.array(row(problem.states, self.start)),
            np.array([row(problem.draws, s.draws) for s in self.steps]),
            plan,
        )


def show(value: Any) -> str:
    """A value of a state, an action or a draw, in few characters."""
    if isinstance(value, bool):
        return str(value).lower()
    return "-" if value is None else value if isinstance(value, str) else f"{value + 0:.6g}"


def explain(policy: Policy, scenario: Scenario, violation: str | None = None) -> WorstScenario:
    """Replay a scenario under the policy and under its plan."""
    problem = policy.problem
    run = policy.simulator.run(scenario.start, scenario.noise, record=True)
    planner = Simulator(problem)
    plan = None
    if scenario.plan is not None and violation is None:
        plan = planner.run(scenario.start, scenario.noise, scenario.plan, record=True)
    states, named = problem.with_observations(run.states), problem.named_states
    planned: Array = None if plan is None else problem.with_observations(plan.states)
    cases = _cases(policy.as_read, states[:-1])
    steps = []
    for time in range(problem.horizon):
        seen = zip(problem.draws, problem.noise_values, run.noise[time], strict=True)
        step = ScenarioStep(
            step=time + 1,
            draws=_named(problem.draws, scenario.noise[time]),
            noise={d.name: bool(x) if value.kind is bool else _finite(x) for d, value, x in seen},
            running=bool(run.alive[time]),
            state=_named(named, states[time]),
            action=_named(problem.actions, run.actions[time]),
            case={name: fired[time] for name, fired in cases.items()},
            reward=_finite(run.rewards[time] * problem.reward_divisor),
        )
        if plan is not None:
            step = attrs.evolve(
                step,
                plan_running=bool(plan.alive[time]),
                plan_state=_named(named, planned[time]),
                plan_action=_named(problem.actions, plan.actions[time]),
                plan_reward=_finite(plan.rewards[time]),
                reward_lost=_finite(plan.rewards[time] - run.rewards[time]),
            )
        steps.append(step)
    if plan is None:
        summary = f"The policy breaks {violation}." if violation else _dearest(problem, run)
    elif plan.returns - run.returns <= 1e-9 * (1 + abs(plan.returns)):
        summary = "No scenario was found in which any plan does better than the policy."
    else:
        summary = _costliest(problem, planner, scenario, run.actions, steps)
    return WorstScenario(
        start=_named(problem.states, scenario.start),
        policy_return=_finite(run.returns),
        plan_return=None if plan is None else float(plan.returns),
        summary=summary,
        steps=tuple(steps),
        final_state=_named(named, states[int(run.alive.sum())]),
        plan_final_state=None if plan is None else _named(named, planned[int(plan.alive.sum())]),
    )


def _dearest(problem: Problem, run: Episodes) -> str:
    where = f"the first {problem.horizon} steps of " * problem.is_endless + "this scenario"
    cost = show(_finite(-run.returns)) + " a step" * problem.is_long_run
    text = f"The policy's cost in {where} is {cost}."
    if run.alive.sum() < 2:
        return text
    time = int(np.argmin(np.where(run.alive, run.rewards, np.inf)))
    least = _finite(run.rewards[time] * problem.reward_divisor)
    return f"{text} Step {time + 1} has the least reward, {show(least)}."


def _finite(number: float) -> float | None:
    return float(number) + 0.0 if math.isfinite(number) else None


def _named(variables: Sequence[Variable], numbers: Array) -> Values:
    pairs = zip(variables, numbers.tolist(), strict=True)
    return {each.name: each.decode(x) if math.isfinite(x) else None for each, x in pairs}


def _cases(policy: Policy, states: Array) -> dict[str, list[str]]:
    problem, found = policy.problem, {}
    text = RulePrinter(problem.named_states)
    for index, action in enumerate(problem.actions):
        tests = [all_of(conditions) for conditions, _ in policy.cases(index)]
        if len(tests) > 1:
            holds = np.broadcast_arrays(
                *Tape(tests, exprs(problem.named_states))(list(states.T)), np.ones(len(states))
            )
            labels = [*map(text, tests[:-1]), "otherwise"]
            found[action.name] = [
                labels[first] for first in np.argmax(np.array(holds) != 0, axis=0)
            ]
    return found


def _costliest(
    problem: Problem,
    planner: Simulator,
    scenario: Scenario,
    taken: Array,
    steps: Sequence[ScenarioStep],
) -> str:
    """Name the decision that costs most, counting its later effects.

    Follow the policy for t steps and the plan after that: the return falls from the plan's to
    the policy's as t grows, and each drop is the cost of one decision.
    """
    assert scenario.plan is not None
    differs = np.any(taken != scenario.plan, axis=1) & [step.running for step in steps]
    costs = np.array([step.reward_lost or 0.0 for step in steps])
    if problem.horizon * taken.size <= 2_000_000:
        followed = np.arange(problem.horizon + 1)[:, None] > np.arange(problem.horizon)
        mixed = planner.run(
            scenario.start, scenario.noise, np.where(followed[..., None], taken, scenario.plan)
        )
        returns = np.where(mixed.faults > 0, np.nan, mixed.returns)
        # An illegal mix passes its cost to the step before.
        for time in reversed(range(problem.horizon)):
            returns[time] = returns[time + 1] if np.isnan(returns[time]) else returns[time]
        costs = np.nan_to_num(returns[:-1] - returns[1:])
    time = int(np.argmax(np.where(differs, costs, -np.inf)))
    gaps = np.abs(taken[time] - scenario.plan[time]) / [
        (each.high - each.low) or 1.0 for each in problem.actions
    ]
    changed = [
        problem.actions[index] for index in np.argsort(-gaps, kind="stable")[:3] if gaps[index] > 0
    ]
    chose, instead = (
        ", ".join(f"{action.label} = {show((values or {})[action.name])}" for action in changed)
        for values in (steps[time].action, steps[time].plan_action)
    )
    return (
        f"The costliest decision is at step {time + 1}, where the policy chose {chose} and "
        f"the plan chose {instead} instead."
    )
