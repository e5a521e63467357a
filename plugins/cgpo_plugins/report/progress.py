"""How a run went: its bounds, returns and programs by iteration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import CgpoError, Iteration, Policy, Result
from cgpo_framework.plugin import (
    Array,
    sample_returns,
)
from cgpo_plugins.report.canvas import COLOURS, canvas, legend, literal, spread_out

_EPISODES = 300
_MOST_POINTS = 16


def bounds_title(noun: str) -> str:
    return f"{noun[:1].upper()}{noun[1:]} bounds"


def as_numbers(values: Sequence[float | None]) -> Array:
    return np.array([np.nan if value is None else value for value in values], dtype=float)


def step_line(
    axes: Any,
    iterations: Sequence[Iteration],
    values: Sequence[float | None],
    label: str,
    colour: str,
) -> None:
    marker = "o" if len(iterations) < 40 else ""
    axes.step(
        [each.number for each in iterations],
        as_numbers(values),
        where="post",
        marker=marker,
        ms=3,
        color=colour,
        label=label,
    )


def bounds_figure(result: Result) -> Figure:
    figure, axes = canvas(bounds_title(result.loss.noun), "iteration", result.loss.noun)
    steps = result.iterations
    step_line(axes, steps, [each.upper_bound for each in steps], "upper bound", COLOURS[0])
    if result.template is not None:
        step_line(
            axes, steps, [each.lower_bound for each in steps], "class lower bound", COLOURS[1]
        )
    axes.plot(
        [each.number for each in steps],
        as_numbers([each.witnessed for each in steps]),
        "x",
        color=COLOURS[-1],
        ms=5,
        label="candidate's " + ("estimate" if result.loss.is_statistic else "witness"),
    )
    spread_out(axes, [value or 0 for each in steps for value in (each.upper_bound, each.witnessed)])
    legend(figure, 3)
    return figure


def returns_figure(results: Sequence[Result], labels: Sequence[str]) -> Figure:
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


def sizes_figure(result: Result) -> Figure:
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
