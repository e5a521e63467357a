"""The paper's figures, for one run or for a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import CgpoError, Comparison, Expr, Iteration, Policy, Result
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
    sample_returns,
)
from cgpo_plugins.report.canvas import COLOURS, canvas, legend, literal, spread_out
from cgpo_plugins.report.safety import safety_figures

Figures = dict[str, Figure]
_EPISODES = 300
_MOST_POINTS = 16
#: The ladder's plot shows the best three rungs, and all within this share of the best.
_IN_VIEW = 0.5


def run_figures(result: Result) -> dict[str, Figures]:
    """The figures by name, under the report's section headings."""
    states, draws, actions = key_variables(result, 3)
    sections = {
        **({"Cost against size": {"ladder": _ladder(result)}} if result.ladder else {}),
        **({"Safety": found} if (found := safety_figures(result)) else {}),
        "Progress": {
            "bounds": _bounds(result),
            "returns": _returns([result], ["mean, with its 95 % interval"]),
            "sizes": _sizes(result),
        },
        "The policy": {
            f"policy-{i + 1}": _policy(result, action) for i, action in enumerate(actions)
        },
    }
    first = result.iterations[0] if result.iterations else None
    scenarios = {"last": result.worst_scenario}
    if first is not None and first.scenario is not None and result.template is not None:
        violation = "a constraint" if first.witnessed is None else None
        worst = result.scenarios[first.scenario]
        if result.loss.kind != "regret":
            worst = Scenario(worst.start, worst.noise)
        scenarios["first"] = explain(Policy(result.problem, first.rules), worst, violation)
    for when, scenario in scenarios.items():
        if scenario is not None:
            parts = {"states": states, "actions": actions, "noise": draws}
            heading = "Worst scenario of the " + (
                "returned policy (last iteration)" if when == "last" else "first iteration's policy"
            )
            sections[heading] = {
                f"{when}-{what}": _paths(scenario, what, shown)
                for what, shown in parts.items()
                if shown
            }
    return sections


def comparison_figures(comparison: Comparison) -> Figures:
    """Bounds and returns by class, and each class's best run by iteration."""
    rows = [row for row in comparison.classes if row.result is not None]
    names = [literal(row.policy_class, 18) for row in rows]
    noun = comparison.loss.noun
    bounds, axes = canvas(_bounds_title(noun), noun, whole_x=False)
    for key, marker, label, colour in (
        ("upper_bound", "<", "upper bound", COLOURS[0]),
        ("lower_bound", ">", "class lower bound", COLOURS[1]),
        *[("witnessed", "x", "value or estimate", COLOURS[-1])] * comparison.loss.is_statistic,
    ):
        axes.plot(
            _numbers([getattr(row, key) for row in rows]),
            range(len(rows)),
            marker,
            color=colour,
            label=label,
            alpha=0.8,
            ms=8,
        )
    legend(bounds)
    returns, other = canvas("Simulated return, with 95 % intervals", "return", whole_x=False)
    means, highs = (
        _numbers([getattr(row, key) for row in rows]) for key in ("mean_return", "return_high")
    )
    other.errorbar(
        means, range(len(rows)), xerr=np.abs(highs - means), fmt="o", color=COLOURS[0], capsize=3
    )
    for each in (axes, other):
        each.set_yticks(range(len(rows)), names)
        each.set_ylim(len(rows) - 0.5, -0.6)
    results = [row.result for row in rows if row.result is not None][: len(COLOURS)]
    progress, axes = canvas("Upper bound by iteration", "iteration", noun)
    for result, name, colour in zip(results, names, COLOURS, strict=False):
        _line(
            axes, result.iterations, [each.upper_bound for each in result.iterations], name, colour
        )
    spread_out(axes, [each.upper_bound or 0 for result in results for each in result.iterations])
    legend(progress, 3)
    return {
        "bounds": bounds,
        "returns": returns,
        "progress": progress,
        "learning": _returns(results, names),
    }


def _ladder(result: Result) -> Figure:
    """Rules that are far behind would flatten the rest, so the axis may leave them out."""
    noun, rungs = result.loss.noun, [each for each in result.ladder if each.witnessed is not None]
    figure, axes = canvas("The best rule of each size", "size", noun)
    sizes, losses = [each.size for each in rungs], _numbers([each.witnessed for each in rungs])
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


def _bounds_title(noun: str) -> str:
    return f"{noun[:1].upper()}{noun[1:]} bounds"


def _numbers(values: Sequence[float | None]) -> Array:
    return np.array([np.nan if value is None else value for value in values], dtype=float)


def _line(
    axes: Any,
    iterations: Sequence[Iteration],
    values: Sequence[float | None],
    label: str,
    colour: str,
) -> None:
    marker = "o" if len(iterations) < 40 else ""
    axes.step(
        [each.number for each in iterations],
        _numbers(values),
        where="post",
        marker=marker,
        ms=3,
        color=colour,
        label=label,
    )


def _bounds(result: Result) -> Figure:
    figure, axes = canvas(_bounds_title(result.loss.noun), "iteration", result.loss.noun)
    steps = result.iterations
    _line(axes, steps, [each.upper_bound for each in steps], "upper bound", COLOURS[0])
    if result.template is not None:
        _line(axes, steps, [each.lower_bound for each in steps], "class lower bound", COLOURS[1])
    axes.plot(
        [each.number for each in steps],
        _numbers([each.witnessed for each in steps]),
        "x",
        color=COLOURS[-1],
        ms=5,
        label="candidate's " + ("estimate" if result.loss.is_statistic else "witness"),
    )
    spread_out(axes, [value or 0 for each in steps for value in (each.upper_bound, each.witnessed)])
    legend(figure, 3)
    return figure


def _returns(results: Sequence[Result], labels: Sequence[str]) -> Figure:
    figure, axes = canvas("Simulated return", "iteration", "return")
    seen: list[float] = []
    for result, label, colour in zip(results, labels, COLOURS, strict=False):
        count = len(result.iterations)
        points = []
        for index in np.unique(
            np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
        ):
            iteration = result.iterations[index]
            try:
                returns = sample_returns(Policy(result.problem, iteration.rules), _EPISODES, 0)[0]
            except CgpoError:
                continue
            if np.isfinite(returns).all():
                points.append(
                    (iteration.number, returns.mean(), 1.96 * returns.std(ddof=1) / _EPISODES**0.5)
                )
        if points:
            numbers, means, margins = np.array(points).T
            axes.errorbar(
                numbers, means, margins, color=colour, marker="o", ms=3, capsize=2, label=label
            )
            seen += means.tolist()
    spread_out(axes, seen)
    legend(figure, 3)
    return figure


def _sizes(result: Result) -> Figure:
    figure, axes = canvas("Program sizes", "iteration", "count")
    runs = [(each.number, run) for each in result.iterations for run in each.programs]
    runs = [(number, run) for number, run in runs if not run.purpose.startswith("check of")]
    for purpose, colour in zip(
        dict.fromkeys(run.purpose for _, run in runs), COLOURS, strict=False
    ):
        numbers, sizes = zip(
            *((number, run.size) for number, run in runs if run.purpose == purpose), strict=True
        )
        axes.plot(
            numbers,
            [s.binary + s.integer + s.real for s in sizes],
            "o",
            color=colour,
            label=literal(purpose),
        )
        axes.plot(numbers, [s.linear + s.quadratic + s.general for s in sizes], "x", color=colour)
    axes.set_title(
        "Variables (dots) and constraints (crosses)" if runs else "Program sizes",
        loc="left",
        fontsize=11,
    )
    axes.set(xlim=(0.5, len(result.iterations) + 0.6), ylim=(0, 1.1 * axes.get_ylim()[1]))
    if not runs:
        axes.text(0.5, 0.5, "This run needed no solver.", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
    legend(figure)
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
    figure, axes = canvas(what.capitalize(), "step")
    field = {"states": "state", "actions": "action", "noise": "noise"}[what]
    sides = [("", "policy", "-", scenario.final_state)]
    sides += [("plan_", "plan", "--", scenario.plan_final_state or {})] * (
        what != "noise" and scenario.plan_return is not None
    )
    for variable, colour in zip(variables, COLOURS, strict=False):
        for prefix, who, style, final in sides:
            rows = [
                getattr(step, prefix + field)
                for step in scenario.steps
                if getattr(step, f"{prefix}running")
            ]
            rows += [final] * (what == "states")
            values = [row.get(variable.name) if row else None for row in rows]
            numbers = _numbers(
                [None if value is None else variable.encode(value) for value in values]
            )
            label = literal(variable.heading, 27) + f", {who}" * (what != "noise")
            axes.plot(
                np.arange(len(rows)) + 1,
                numbers,
                style,
                color=colour,
                marker="x" if prefix else "o",
                ms=4 * (len(rows) < 40),
                label=label,
            )
    legend(figure, 2 if what != "noise" else 3)
    return figure
