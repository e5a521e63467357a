"""Small figures in one style. They never touch pyplot, so the user's backend stays as it is."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")


def literal(text: str, width: int = 44) -> str:
    """Users' text for Matplotlib: short, never maths, and never hidden from a legend."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = text if len(text) <= width else f"{text[: width - 3]}..."
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")


def canvas(title: str, x: str, y: str = "", whole_x: bool = True) -> tuple[Figure, Any]:
    """A figure with one pair of axes."""
    figure = Figure(figsize=(4.6, 3.3), layout="constrained")
    figure.set_label(title)
    axes = figure.add_subplot()
    axes.set_title(literal(title), loc="left", fontsize=11)
    axes.set_xlabel(literal(x))
    axes.set_ylabel(literal(y, 30))
    _style(axes, whole_x)
    return figure, axes


def stacked(title: str, x: str, names: Sequence[str]) -> tuple[Figure, list[Any]]:
    """A figure with a pair of axes for each name, one above the other."""
    figure = Figure(figsize=(4.6, 3.3), layout="constrained")
    figure.set_label(title)
    panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(literal(name), loc="left", fontsize=10 if names[1:] else 11, pad=3)
        _style(axes, whole_x=True)
    panels[-1].set_xlabel(literal(x))
    return figure, panels


def _style(axes: Any, whole_x: bool) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=whole_x, min_n_ticks=1))


def legend(figure: Figure, columns: int = 2) -> None:
    """A legend under the plot, where it hides nothing."""
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)


def spread_out(axes: Any, values: Sequence[float]) -> None:
    """Use a logarithmic axis where early values would flatten the later ones."""
    sizes = sorted(abs(value) for value in values if abs(value) > 1e-3)
    if sizes and sizes[-1] > 100 * sizes[0]:
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(sizes[0])))
        axes.yaxis.get_major_locator().set_params(numticks=7)
