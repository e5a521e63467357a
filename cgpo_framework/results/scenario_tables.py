"""The worst scenario as a table of the variables and steps that matter most."""

from __future__ import annotations

from collections.abc import Sequence

from cgpo_framework.graph.traversal import inputs
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.results.explanation import ScenarioStep, Values, show
from cgpo_framework.results.record import RunRecord


def _shown_states(problem: Problem) -> list[Variable]:
    """The step and the draws have columns of their own, and a base draw means nothing to a user."""
    left_out = {problem.clock, *(each.name for each in (*problem.draws, *problem.drawn_starts))}
    return [each for each in problem.named_states if each.name not in left_out]


def key_variables(
    result: RunRecord, most: int
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """Up to `most` states, draws and actions each: those where policy and plan part most."""
    problem = result.problem
    steps = (
        [step for step in result.worst_scenario.steps if step.running]
        if result.worst_scenario
        else []
    )

    def parting(variable: Variable, pairs: list[tuple[Values, Values | None]]) -> float:
        values = [
            (ours.get(variable.name), (theirs or ours).get(variable.name)) for ours, theirs in pairs
        ]
        numbers = [
            (variable.encode(a), variable.encode(b))
            for a, b in values
            if a is not None and b is not None
        ]
        seen = [x for pair in numbers for x in pair] or [0.0]
        return sum(abs(a - b) for a, b in numbers) / (max(map(abs, seen)) or 1.0) + 1e-3 * (
            max(seen) > min(seen)
        )

    def top(variables: Sequence[Variable], scores: Sequence[float]) -> list[Variable]:
        return [
            variables[i]
            for i in sorted(sorted(range(len(variables)), key=lambda i: -scores[i])[:most])
        ]

    actions = top(
        problem.actions,
        [parting(a, [(s.action, s.plan_action) for s in steps]) for a in problem.actions],
    )
    rules = result.policy.as_read.expressions
    read = set(inputs(*(rules[problem.actions.index(action)] for action in actions)))
    paired = {name for action in actions for name in problem.pairs.get(action.name, ())}
    read.update(x.expr for x in problem.readable if x.name in paired)
    scores = [
        parting(x, [(s.state, s.plan_state) for s in steps]) + len(steps) * (x.expr in read)
        for x in _shown_states(problem)
    ]
    states = top(_shown_states(problem), scores)
    moves = dict(zip(problem.states, problem.transitions, strict=True))
    felt = set(inputs(*(moves[state] for state in states if state in moves)))
    return states, top(problem.draws, [draw.expr in felt for draw in problem.draws]), actions


def scenario_table(
    result: RunRecord, most: int = 3, most_steps: int = 30
) -> tuple[list[str], list[list[str]], str]:
    """The worst scenario's header, its rows, and a line on what was left out."""
    if result.worst_scenario is None:
        return [], [], ""
    problem = result.problem
    states, draws, actions = key_variables(result, most)
    steps = [step for step in result.worst_scenario.steps if step.running or step.plan_running]
    cased = [action for action in actions if steps and action.name in steps[0].case]
    planned = result.worst_scenario.plan_return is not None
    header = ["step", *(each.heading for each in (*states, *draws, *actions))]
    header += ["case" if len(actions) == 1 else f"case of {action.label}" for action in cased]
    header += [*(f"plan {action.label}" for action in actions), "reward lost"] * planned
    rewarded = result.loss.kind != "regret" and not result.violation
    header += ["reward"] * rewarded

    def cells(variables: Sequence[Variable], values: Values | None, running: bool) -> list[str]:
        return [show((values or {}).get(each.name) if running else None) for each in variables]

    def row(step: ScenarioStep) -> list[str]:
        ours = zip(
            (states, draws, actions, cased),
            (step.state, step.noise, step.action, step.case),
            strict=True,
        )
        texts = [str(step.step), *(text for pair in ours for text in cells(*pair, step.running))]
        lost = None if step.reward_lost is None else round(step.reward_lost, 9)
        texts += [show(step.reward)] * rewarded
        return texts + [*cells(actions, step.plan_action, step.plan_running), show(lost)] * planned

    def weight(step: ScenarioStep) -> float:
        return -(step.reward or 0) if rewarded else abs(step.reward_lost or 0)

    shown = sorted(sorted(steps, key=weight, reverse=True)[:most_steps], key=lambda step: step.step)
    parts = (
        ("states", states, _shown_states(problem)),
        ("draws", draws, problem.draws),
        ("actions", actions, problem.actions),
        ("steps", shown, steps),
    )
    cut = [
        f"{len(some)} of {len(every)} {what}"
        for what, some, every in parts
        if len(some) < len(every)
    ]
    left_out = (
        f"Showing the {', '.join(cut)} that matter most; the run file has all." if cut else ""
    )
    if problem.has_final_reward:
        left_out = f"The last step's reward includes the final reward. {left_out}".strip()
    return header, [row(step) for step in shown], left_out
