"""A box cut into cells, and the largest of their values over any block of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Interval
from cgpo_plugins.provers.reachability.boxes import Box

#: This share of an axis's cells lies beyond its focus, if it has more than so many.
_BEYOND_FOCUS, _LEAST_FOCUSED = 0.2, 12


@attrs.frozen(eq=False)
class Axis:
    """The cells of one variable. Those of a real one share their ends."""

    low: Array
    high: Array

    @classmethod
    def of(
        cls,
        node: Expr,
        low: float,
        high: float,
        count: int,
        focus: tuple[float, float] | None = None,
    ) -> Axis:
        """Even cells; or for a real variable with a `focus`, even there and growing beyond."""
        if node.kind is float:
            edges = np.minimum(np.linspace(low, high, count + 1), high)
            if focus is not None and low <= focus[0] < focus[1] <= high and count > _LEAST_FOCUSED:
                edges = _focused(low, high, count, *focus)
            return cls(edges[:-1], edges[1:])
        starts = np.unique(np.floor(np.linspace(low, high + 1, count + 1)[:-1]))
        return cls(starts, np.append(starts[1:] - 1, high))

    def place(self, values: Array) -> Array:
        """A cell that holds each value, or else the nearest."""
        return np.maximum(np.searchsorted(self.low, values, side="right") - 1, 0)


def _focused(low: float, high: float, count: int, first: float, last: float) -> Array:
    outer = int(_BEYOND_FOCUS * count / 2)
    inner = np.linspace(first, last, count - 2 * outer + 1)
    width = (last - first) / len(inner)
    below, above = (
        np.geomspace(width, width + each, outer + 1) - width for each in (first - low, high - last)
    )
    return np.unique(
        np.clip([low, *(first - below[:-1]), *inner, *(last + above[:-1]), high], low, high)
    )


def values_in(node: Expr, low: float, high: float) -> float:
    """How many values a variable can take."""
    return high - low + 1 if node.kind is not float or low == high else math.inf


def share_out(box: Box, cells: float) -> dict[Expr, int]:
    """Each variable's cells, for so many in all: alike, but none gets more than it can use."""
    counts, most = {}, {node: values_in(node, *ends) for node, ends in box.items()}
    for left, node in enumerate(sorted(box, key=most.__getitem__), -len(box)):
        counts[node] = int(min(most[node], max(1, cells ** (-1 / left) + 0.5)))
        cells /= counts[node]
    return {node: counts[node] for node in box}


class Grid:
    """Cells are numbered as NumPy lays out an array of this `shape`."""

    def __init__(self, box: Box, counts: dict[Expr, int], focus: Box | None = None) -> None:
        self.box = box
        self.axes = [Axis.of(x, *box[x], counts[x], (focus or {}).get(x)) for x in box]
        self.shape = tuple(len(axis.low) for axis in self.axes)
        self.size = math.prod(self.shape)

    def cells(self, numbers: Array) -> dict[Expr, Interval]:
        """The boxes of some cells."""
        places = np.unravel_index(numbers, self.shape) if self.shape else ()
        return {
            node: (axis.low[place], axis.high[place])
            for node, axis, place in zip(self.box, self.axes, places, strict=True)
        }

    def blocks(self, ends: Sequence[Interval]) -> tuple[Array, Array]:
        """[variable, ...]: the first and the last place of the cells that boxes meet."""
        first, last = (
            np.array([axis.place(each[side]) for axis, each in zip(self.axes, ends, strict=True)])
            for side in (0, 1)
        )
        return first, np.maximum(first, last)


class BlockMaxima:
    """For fixed blocks of a grid, the largest value in each, whatever the values are.

    A sparse table holds the maxima of all blocks whose sides are powers of two. Any block is the
    union of such blocks in its corners.
    """

    def __init__(self, shape: tuple[int, ...], first: Array, last: Array) -> None:
        levels = np.frexp(last - first + 1)[1] - 1
        self._shape, self._levels = shape, tuple(int(each.max(initial=0)) + 1 for each in levels)
        far = last - (1 << levels) + 1
        sides = [(a, b) if np.any(a != b) else (a,) for a, b in zip(first, far, strict=True)]
        self._index = levels, sides
        #: The numbers that one call goes through.
        self.work = math.prod(self._levels + shape) + math.prod(map(len, sides)) * first[0].size
        self._corners: list[Array] = []

    def __call__(self, values: Array) -> Array:
        if not self._corners:
            levels, sides = self._index
            self._corners = [
                np.ravel_multi_index((*levels, *corner), self._levels + self._shape)
                for corner in itertools.product(*sides)
            ]
        table = self._table(values.reshape(self._shape)).ravel()
        found = table.take(self._corners[0])
        for corner in self._corners[1:]:
            np.maximum(found, table.take(corner), out=found)
        return found

    def _table(self, values: Array) -> Array:
        """[level by variable, place by variable]. Blocks that would leave the grid are not read."""
        count = len(self._shape)
        table = np.zeros(self._levels + self._shape)
        table[(0,) * count] = values
        for axis, levels in enumerate(self._levels):
            done = table[(slice(None),) * (axis + 1) + (slice(1),) * (count - axis - 1)]
            rows = np.moveaxis(done, (axis, count + axis), (0, 1))
            for level in range(1, levels):
                half = 1 << (level - 1)
                np.maximum(rows[level - 1, :-half], rows[level - 1, half:], out=rows[level, :-half])
        return table
