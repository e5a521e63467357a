"""The figures of one run, under the report's headings."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import Expr, Policy, Result
from cgpo_framework.plugin import (
    Array,
    Scenario,
    Tape,
    Variable,
    WorstScenario,
    explain,
    exprs,
    inputs,
    key_variables,
)
from cgpo_plugins.report.canvas import COLOURS, canvas, legend, literal, stacked
from cgpo_plugins.report.episodes import episode_figures
from cgpo_plugins.report.progress import (
    as_numbers,
    bounds_figure,
    returns_figure,
    sizes_figure,
)
from cgpo_plugins.report.safety import safety_figures

Figures = dict[str, Figure]
#: The ladder's plot shows the best three rungs, and all within this share of the best.
_IN_VIEW = 0.5


def run_figures(result: Result) -> dict[str, Figures]:
    """The figures by name, under the report's section headings."""
    states, draws, actions = key_variables(result, 3)

    def paths(when: str, scenario: WorstScenario) -> Figures:
        parts = {"states": states, "actions": actions, "noise": draws}
        return {f"{when}-{what}": _paths(scenario, what, x) for what, x in parts.items() if x}

    worst, first = result.worst_scenario, _first_worst(result)
    sections = {
        **episode_figures(result),
        _worst_heading(result): {} if worst is None else paths("last", worst),
        "Limits and proven ranges": safety_figures(result),
        "Cost against size": {"ladder": _ladder(result)} if result.ladder else {},
        "The policy": {f"policy-{i}": _policy(result, x) for i, x in enumerate(actions, 1)},
        "Progress": {
            "bounds": bounds_figure(result),
            "returns": returns_figure([result], ["mean, with its 95 % interval"]),
            "sizes": sizes_figure(result),
        },
        "Worst scenario of the first iteration's policy": paths("first", first) if first else {},
    }
    return {heading: figures for heading, figures in sections.items() if figures}


def _worst_heading(result: Result) -> str:
    if result.violation and not result.misses_requirement:
        return "An episode that breaks a constraint"
    is_proven = result.upper_bound is not None and not result.is_exact_mean
    return "The proven worst case" if is_proven else "The worst scenario found"


def _first_worst(result: Result) -> WorstScenario | None:
    first = result.iterations[0] if result.iterations else None
    if first is None or first.scenario is None or result.template is None or result.ladder:
        return None
    worst, violation = (
        result.scenarios[first.scenario],
        "a constraint" if first.witnessed is None else None,
    )
    if result.loss.kind != "regret":
        worst = Scenario(worst.start, worst.noise)
    return explain(Policy(result.problem, first.rules), worst, violation)


def _ladder(result: Result) -> Figure:
    """Rules that are far behind would flatten the rest, so the axis may leave them out."""
    noun, rungs = result.loss.noun, [each for each in result.ladder if each.witnessed is not None]
    figure, axes = canvas("The best rule of each size", "size", noun)
    sizes, losses = [each.size for each in rungs], as_numbers([each.witnessed for each in rungs])
    axes.step(sizes, losses, where="post", marker="o", ms=4, color=COLOURS[0], label="best rule")
    own = [i for i, each in enumerate(rungs) if each.rules == result.policy.rules]
    axes.plot(
        [sizes[i] for i in own],
        losses[own],
        "o",
        ms=10,
        mfc="none",
        color=COLOURS[1],
        label="returned",
    )
    least = float(losses.min(initial=np.inf))
    if (bound := result.any_policy_bound) is not None and least - bound <= _IN_VIEW * abs(least):
        axes.axhline(bound, ls="--", color=COLOURS[-1], label="no policy is below")
        least = min(least, bound)
    near = losses[
        (losses <= least + _IN_VIEW * abs(least)) | (np.arange(len(losses)) >= len(losses) - 3)
    ]
    if len(near) < len(losses):
        room = 0.08 * (near.max() - least)
        axes.set_ylim(least - room, near.max() + room)
    legend(figure, 3)
    return figure


def _policy(result: Result, action: Variable) -> Figure:
    """A curve over the one state that the rule reads, or a heat map over the first two."""
    problem, policy = result.problem, result.policy
    output, states = policy.as_read.outputs[problem.actions.index(action)], problem.named_states
    used = set(inputs(output))
    read = [i for i, state in enumerate(states) if state.expr in used] or [
        states.index(each) for each in problem.readable[:1]
    ]
    starts, noise = (
        np.array([getattr(each, part) for each in result.scenarios[-40:]])
        for part in ("start", "noise")
    )
    visited = np.zeros((1, len(problem.states)))
    if len(starts):
        run = policy.simulator.run(starts, noise, record=True)
        visited = np.nan_to_num(
            np.concatenate([starts, run.states[:, :-1][run.alive]]), posinf=0, neginf=0
        )
    shown, visited = read[:2], np.nan_to_num(problem.with_observations(visited))
    grids = [_axis(states[i], visited[:, i], problem.rule_ranges) for i in shown] or [
        np.arange(2.0)
    ]
    point = (
        list(np.median(visited, axis=0).round(12))
        if len(read) <= 2
        else list(visited[len(visited) // 2])
    )
    for index, grid in zip(shown, np.meshgrid(*grids), strict=False):
        point[index] = grid
    values = np.broadcast_to(
        Tape([output], exprs(states))(point)[0] * 1.0, [len(g) for g in grids[::-1]]
    )
    labels = [states[i].label for i in shown] or [""]
    title = f"{action.label}" + " (other states fixed)" * (len(read) > 2)
    figure, axes = canvas(
        title, labels[0], labels[1] if len(shown) == 2 else action.label, whole_x=False
    )
    if len(shown) == 2:
        axes.grid(False)
        figure.colorbar(
            axes.pcolormesh(*grids, values, shading="nearest", rasterized=True),
            label=literal(action.label, 30),
        )
    else:
        axes.plot(grids[0], values, "o" if len(grids[0]) < 60 else "-", color=COLOURS[0], ms=4)
    enums = [states[i] for i in shown] + [action] * (len(shown) == 1)
    for axis, variable in zip((axes.xaxis, axes.yaxis), enums, strict=False):
        if names := variable.values or ("false", "true") * (variable.kind is bool):
            axis.set_ticks(range(len(names)), [literal(name, 12) for name in names])
    return figure


def _axis(state: Variable, seen: Array, reach: Mapping[Expr, tuple[float, float]]) -> Array:
    if state.values or state.kind is bool:
        return np.arange(float(len(state.values) or 2))
    low, high = min(seen.min(), state.low), max(seen.max(), state.high)
    room = 0.1 * (high - low) or 1.0
    least, most = reach[state.expr] if high > low else (-np.inf, np.inf)
    grid = np.linspace(min(low, max(low - room, least)), max(high, min(high + room, most)), 160)
    return grid if state.kind is float else np.unique(np.round(grid))


def _paths(scenario: WorstScenario, what: str, variables: Sequence[Variable]) -> Figure:
    """Each variable has axes of its own, since their scales may differ."""
    figure, panels = stacked(what.capitalize(), "step", [each.heading for each in variables])
    field = {"states": "state", "actions": "action", "noise": "noise"}[what]
    sides = [("", "policy", "-", scenario.final_state)]
    sides += [("plan_", "plan", "--", scenario.plan_final_state or {})] * (
        what != "noise" and scenario.plan_return is not None
    )
    for variable, axes in zip(variables, panels, strict=True):
        for (prefix, who, style, final), colour in zip(sides, COLOURS, strict=False):
            rows = [
                getattr(step, prefix + field)
                for step in scenario.steps
                if getattr(step, f"{prefix}running")
            ]
            rows += [final] * (what == "states")
            values = [row.get(variable.name) if row else None for row in rows]
            numbers = as_numbers(
                [None if value is None else variable.encode(value) for value in values]
            )
            label = who if sides[1:] and axes is panels[0] else None
            axes.plot(
                np.arange(len(rows)) + 1,
                numbers,
                style,
                color=colour,
                marker="x" if prefix else "o",
                ms=4 * (len(rows) < 40),
                lw=1.5 if len(rows) < 100 else 0.7,
                label=label,
            )
    legend(figure)
    return figure
