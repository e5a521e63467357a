"""Usual episodes as bands, and one bad but plausible episode; the rule beside the baseline."""

import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import InputError, Result
from cgpo_framework.plugin import (
    Array,
    Episodes,
    exprs,
    key_variables,
    known_values,
    usual_episodes,
)
from cgpo_plugins.report.canvas import COLOURS, canvas, legend

USUAL, PLAUSIBLE = "Usual episodes", "A bad but plausible episode"
#: A band holds the episodes between these shares. A bad one costs more than this share of them.
_BAND, _BAD = (0.1, 0.5, 0.9), 0.95
#: Where a pattern such as a week's repeats, only so many periods are shown, to keep it visible.
_PERIODS = 5
_NAMES = "rule", "baseline"


def episode_figures(result: Result) -> dict[str, dict[str, Figure]]:
    """By section. A problem with one scenario has no others than that."""
    try:
        runs = (
            []
            if result.problem.whole_law.has_one_scenario and not result.baseline
            else usual_episodes(result)
        )
    except InputError:  # the start set is too thin to sample
        return {}
    if not runs or not runs[0].alive.any():
        return {}
    costs = np.nan_to_num(-runs[0].returns, nan=np.inf)
    bad = int(np.argsort(costs, kind="stable")[int(_BAD * (len(costs) - 1))])
    steps = int(max(each.alive.sum(axis=1).max() for each in runs))
    most = min(steps, _PERIODS * result.problem.period) if result.problem.period > 1 else steps
    dearest = np.convolve(np.nan_to_num(-runs[0].rewards[bad, :steps]), np.ones(most), "valid")
    first, found = int(np.argmax(dearest)), dict[str, dict[str, Figure]]({USUAL: {}, PLAUSIBLE: {}})
    for number, (title, paths) in enumerate(_quantities(result, runs), 1):
        shown = steps if number == 1 else most
        found[USUAL][f"usual-{number}"] = _bands(title, [x[:, :shown] for x in paths], steps)
        times = np.arange(shown) + first * (number > 1)
        found[PLAUSIBLE][f"plausible-{number}"] = _lines(title, times, [x[bad] for x in paths])
    return found if len(set(costs.tolist())) > 1 else {USUAL: found[USUAL]}


def _quantities(result: Result, runs: list[Episodes]) -> Iterator[tuple[str, list[Array]]]:
    """The cost so far, and then the variables that matter most; each as [episode, step] by rule."""
    problem, (states, draws, actions) = result.problem, key_variables(result, 3)
    costs = [np.cumsum(-run.rewards, axis=1) * problem.reward_divisor for run in runs]
    yield "Cost so far", costs
    count, known = len(problem.states), known_values(problem, exprs(problem.states))
    dull = {x.expr for x in problem.states if x.expr in known and x.name not in problem.series}
    moves = zip(problem.states, problem.transitions, strict=True)
    dull.update(x.expr for x, new in moves if new.op == "var")  # copies of what is shown
    for variables, every, tables in (
        (
            states,
            problem.named_states,
            [problem.with_observations(x.states[:, :-1, :count]) for x in runs],
        ),
        (actions, problem.actions, [x.actions for x in runs]),
        (draws[:1], problem.draws, [runs[0].noise]),
    ):
        for each in variables:
            pairs = zip(runs, tables, strict=False)
            paths = [np.where(run.alive, x[..., every.index(each)], np.nan) for run, x in pairs]
            if each.expr not in dull:
                yield each.label, paths


def _bands(title: str, paths: list[Array], steps: int) -> Figure:
    shown = paths[0].shape[1]
    figure, axes = canvas(
        title, "step" if shown == steps else f"the first {shown} of {steps} steps"
    )
    for name, colour, values in zip(_NAMES, COLOURS, paths, strict=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # at a step that no episode reaches
            low, middle, high = np.nanquantile(values, _BAND, axis=0)
        times, style = np.arange(shown) + 1, "o-" if shown < 15 else "-"
        axes.vlines(
            times[: shown == 1], low[: shown == 1], high[: shown == 1], colour, lw=8, alpha=0.25
        )
        axes.fill_between(times, low, high, color=colour, alpha=0.25, lw=0)
        axes.plot(
            times, middle, style, color=colour, lw=1.3, ms=4, label=name if paths[1:] else None
        )
    legend(figure)
    return figure


def _lines(title: str, times: Array, paths: list[Array]) -> Figure:
    figure, axes = canvas(title, "step")
    for name, colour, values in zip(_NAMES, COLOURS, paths, strict=False):
        style, label = "o-" if len(times) < 15 else "-", name if paths[1:] else None
        axes.plot(times + 1, values[times], style, color=colour, lw=1.3, ms=4, label=label)
    legend(figure)
    return figure
