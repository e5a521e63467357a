"""For each limit on the states: the proven ranges, the limit and the worst episode together."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import Expr, Result
from cgpo_framework.plugin import Array, Printer, Tape, conjuncts, enclose, exprs, walk
from cgpo_plugins.report.canvas import COLOURS, canvas, legend

_MOST_FIGURES = 6
#: The axis reaches this share of the episode's and the limits' range beyond them, at most.
_ROOM = 1.0


def safety_figures(result: Result) -> dict[str, Figure]:
    """The constraints that are broken or open come first."""
    if result.worst_scenario is None:
        return {}
    doubts = " ".join([result.violation or "", *result.open_constraints])
    found = sorted(_limits(result), key=lambda each: each[0] not in doubts)[:_MOST_FIGURES]
    start, noise, _ = result.worst_scenario.inputs(result.problem)
    run = result.policy.simulator.run(start, noise, record=True)
    is_broken = run.broken.any(axis=-1)
    steps = int(np.argmax(is_broken)) + 1 if is_broken.any() else int(run.alive.sum())
    states = run.states[: steps + 1]
    return {f"safety-{i}": _figure(result, states, *each) for i, each in enumerate(found, 1)}


def _limits(result: Result) -> Iterator[tuple[str, Expr, float, float]]:
    """Each invariant's label, with a quantity that it limits from below and from above."""
    for invariant in result.problem.invariants:
        found: dict[Expr, tuple[float, float]] = {}
        for test in (x for x in conjuncts(invariant.holds) if x.op in ("le", "lt")):
            small, large = test.args
            if small.op == "const":
                value, low, high = large, small.value, np.inf
            elif large.op != "const":
                value, low, high = large - small, 0.0, np.inf
            elif small.op == "abs":
                value, low, high = small.args[0], -large.value, large.value
            else:
                value, low, high = small, -np.inf, large.value
            least, most = found.get(value, (low, high))
            found[value] = max(low, least), min(high, most)
        yield from ((invariant.label, value, *ends) for value, ends in found.items())


def _figure(
    result: Result, states: Array, label: str, value: Expr, low: float, high: float
) -> Figure:
    problem, names = result.problem, exprs(result.problem.states)
    figure, axes = canvas(label.capitalize(), "steps taken", Printer(problem.states)(value))
    path = np.broadcast_to(Tape([value], names)(list(states.T))[0] * 1.0, len(states))
    limits = [each for each in (low, high) if np.isfinite(each)]
    if result.proven_ranges:
        ends = np.array(result.proven_ranges, float)
        ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends).transpose(1, 2, 0)
        band = enclose(walk([value]), dict(zip(names, map(tuple, ends), strict=True)))[value]
        times = np.arange(ends.shape[-1])
        # A box forgets how states go together, but the proof has shown that the limits are kept.
        is_safe = times <= (np.inf if result.safe_through is None else result.safe_through)
        least, most = (np.where(is_safe, np.clip(x, low, high), x) for x in band)
        axes.fill_between(times, least, most, color=COLOURS[5], alpha=0.35, lw=0, label="proven")
    for number, limit in enumerate(limits):
        axes.axhline(limit, ls="--", color=COLOURS[1], label=None if number else "limit")
    is_broken = result.violation is not None and not result.misses_requirement
    axes.plot(path, color=COLOURS[0], label="breaking episode" if is_broken else "worst episode")
    axes.plot([len(path) - 1] * is_broken, path[-1:][:is_broken], "X", color=COLOURS[1], ms=9)
    shown = np.concatenate([path[np.isfinite(path)], limits])
    room, (bottom, top) = _ROOM * np.ptp(shown) or 1.0, axes.get_ylim()
    axes.set_ylim(max(bottom, shown.min() - room), min(top, shown.max() + room))
    legend(figure, 3)
    return figure
