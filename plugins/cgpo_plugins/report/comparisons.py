"""The figures of a comparison: by class, or against the setting that varies."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cgpo_framework import Comparison
from cgpo_plugins.report.canvas import COLOURS, canvas, legend, literal, spread_out
from cgpo_plugins.report.progress import as_numbers, bounds_title, returns_figure, step_line

#: The most figures of a sweep that show a number of the rule.
_MOST_PARAMETERS = 8
#: Values that span this factor get a logarithmic axis.
_LOGARITHMIC = 50


def comparison_figures(comparison: Comparison) -> dict[str, Figure]:
    """Bounds and returns by class, and each class's best run by iteration."""
    rows = [row for row in comparison.classes if row.result is not None]
    if comparison.varied is not None:
        return _sweep(comparison)
    names = [literal(row.policy_class, 18) for row in rows]
    noun = comparison.loss.noun
    bounds, axes = canvas(bounds_title(noun), noun, whole_x=False)
    for key, marker, label, colour in (
        ("upper_bound", "<", "upper bound", COLOURS[0]),
        ("lower_bound", ">", "class lower bound", COLOURS[1]),
        *[("witnessed", "x", "value or estimate", COLOURS[-1])] * comparison.loss.is_statistic,
    ):
        axes.plot(
            as_numbers([getattr(row, key) for row in rows]),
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
        as_numbers([getattr(row, key) for row in rows]) for key in ("mean_return", "return_high")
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
        step_line(
            axes, result.iterations, [each.upper_bound for each in result.iterations], name, colour
        )
    spread_out(axes, [each.upper_bound or 0 for result in results for each in result.iterations])
    legend(progress, 3)
    return {
        "bounds": bounds,
        "returns": returns,
        "progress": progress,
        "learning": returns_figure(results, names),
    }


def _sweep(comparison: Comparison) -> dict[str, Figure]:
    """The loss, the mean return and each of the first class's numbers, against the setting."""
    rows, loss = [row for row in comparison.classes if row.result is not None], comparison.loss
    names, values = (
        list(dict.fromkeys(getattr(x, key) for x in rows)) for key in ("policy_class", "value")
    )
    is_numeric = all(row.number is not None for row in rows)

    def place(row: Any) -> float:
        return (row.number or 0.0) if is_numeric else values.index(row.value)

    def blank(title: str) -> tuple[Figure, Any]:
        figure, axes = canvas(title, comparison.varied or "", whole_x=False)
        places = sorted(map(place, rows))
        if not is_numeric:
            axes.set_xticks(range(len(values)), [literal(each, 12) for each in values])
        elif 0 < _LOGARITHMIC * places[0] <= places[-1]:
            axes.set_xscale("log")
        return figure, axes

    groups = [sorted((x for x in rows if x.policy_class == name), key=place) for name in names]
    what = loss.noun if loss.is_statistic else f"bound on the {loss.noun}"
    (first, top), (second, bottom) = (
        blank(what.capitalize()),
        blank("Mean return, with 95 % intervals"),
    )
    for own, colour in zip(groups, COLOURS, strict=False):
        style = {
            "color": colour,
            "marker": "o",
            "label": literal(own[0].policy_class, 40) if names[1:] else None,
        }
        places = list(map(place, own))
        top.plot(
            places,
            as_numbers([x.witnessed if loss.is_statistic else x.upper_bound for x in own]),
            **style,
        )
        means, highs = (
            as_numbers([getattr(x, key) for x in own]) for key in ("mean_return", "return_high")
        )
        bottom.errorbar(places, means, np.abs(highs - means), capsize=3, **style)
    legend(first, 1)
    legend(second, 1)
    found = {"sweep": first, "returns": second}
    weights = [_weights(row) for row in groups[0]]
    for number, name in enumerate(list(weights[0])[:_MOST_PARAMETERS], 1):
        found[f"parameter-{number}"], axes = blank(f"The rule's {name}")
        axes.plot(
            list(map(place, groups[0])),
            as_numbers([x.get(name) for x in weights]),
            "o-",
            color=COLOURS[0],
        )
    return found


def _weights(row: Any) -> dict[str, float]:
    """By name. A rule whose shape was found has names of its own, which no other shares."""
    result = row.result
    if result is None or result.template is None or result.weights is None or result.ladder:
        return {}
    return {x.name: w for x, w in zip(result.template.parameters, result.weights, strict=True)}
