"""Half of a step, from each cell under each option: its most reward, and where it leads."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Interval, enclose, readers, walk
from cgpo_plugins.provers.reachability.grid import Axis, BlockMaxima

#: So many entries are enclosed at once, which keeps them in the processor's cache.
_AT_ONCE = 32_768
#: Steps whose ranges differ share one table, in runs that grow by this factor.
_GROWTH = 1.3
#: Measured seconds for each node of the graph: for an entry, and for a call; and to place an entry.
_PER_NODE, _PER_CALL, _PER_PLACE = 3e-9, 8e-6, 1e-7
Box = Mapping[Expr, Interval]


class Half:
    """Its roots are a reward, a condition that it needs to be legal, and the values it leads to."""

    def __init__(self, roots: Sequence[Expr], own: Sequence[Expr], ranges: Box) -> None:
        """All that does not read its `own` variables is known by its `ranges` at each step."""
        inside = readers(own, roots)
        outside = dict.fromkeys(
            x for y in walk(roots) if y in inside for x in y.args if x not in inside
        )
        nodes = [x for x in [*outside, *(x for x in roots if x not in inside)] if x.op != "const"]
        spans, steps = enclose(walk(nodes), ranges), len(next(iter(ranges.values()))[0])
        table = np.zeros((len(nodes), 2, steps))
        for row, node in zip(table, nodes, strict=True):
            row[0], row[1] = np.fmax(spans[node][0], -np.inf), np.fmin(spans[node][1], np.inf)
        runs = np.floor(np.log1p(np.arange(steps)) / math.log(_GROWTH))
        firsts, places = np.unique(runs, return_index=True, return_inverse=True)[1:]
        wide = (table[:, 0] < table[:, 1]).any(axis=1)
        table[wide, 0] = np.minimum.reduceat(table[wide, 0], firsts, axis=1)[:, places]
        table[wide, 1] = np.maximum.reduceat(table[wide, 1], firsts, axis=1)[:, places]
        self._roots, self._nodes, self._outside = roots, nodes, table
        self._order = walk(roots, set(nodes))
        #: Whether each step needs another table than the next one.
        self.differs = np.append((table[..., 1:] != table[..., :-1]).any(axis=(0, 1)), True)

    def outside(self, time: int) -> dict[Expr, Interval]:
        return dict(zip(self._nodes, map(tuple, self._outside[..., time]), strict=True))

    def seconds(self, entries: float) -> float:
        """Roughly what one table takes."""
        calls = 1 + entries / _AT_ONCE
        return len(self._order) * (_PER_NODE * entries + _PER_CALL * calls) + _PER_PLACE * entries

    def table(
        self,
        time: int,
        given: Box,
        shape: tuple[int, ...],
        axes: Sequence[Axis],
        check: Callable[[], None],
    ) -> tuple[Array, Reached | None]:
        """[option, cell] rewards, which are -inf where it is surely illegal.

        The ends that are `given` broadcast to the `shape`, which is [cell, option].
        """
        reward, ends = np.empty(shape), np.empty((2, len(axes), *shape), np.int32)
        size = max(1, _AT_ONCE // shape[1])
        for rows in (slice(first, first + size) for first in range(0, shape[0], size)):
            check()
            box = {
                x: tuple(y if len(y) == 1 else y[rows] for y in both) for x, both in given.items()
            }
            spans = enclose(self._order, self.outside(time) | box)
            gain, legal, *moved = (spans[root] for root in self._roots)
            reward[rows] = np.where(np.less(legal[1], 1), -np.inf, np.fmin(gain[1], np.inf))
            for place, (axis, (low, high)) in enumerate(zip(axes, moved, strict=True)):
                ends[0, place, rows] = axis.place(np.fmax(low, -np.inf))
                ends[1, place, rows] = axis.place(np.fmin(high, np.inf))
        first, last = (np.ascontiguousarray(each.mT) for each in (ends[0], np.maximum(*ends)))
        return np.ascontiguousarray(reward.T), Reached(axes, first, last) if axes else None


class Reached:
    """For each entry, the largest value of the cells that it may reach."""

    def __init__(self, axes: Sequence[Axis], first: Array, last: Array) -> None:
        shape, self._entries = tuple(len(axis.low) for axis in axes), None
        widths = int((last - first).max()) + 1
        if len(axes) == 1 and shape[0] * widths < first.size:  # most entries share their block
            self._entries = (first * widths + last - first)[0].astype(np.intp)
            first, wider = np.divmod(np.arange(shape[0] * widths)[None], widths)
            last = np.minimum(first + wider, shape[0] - 1)
        self._maxima = BlockMaxima(shape, first, last)

    def __call__(self, values: Array) -> Array:
        found = self._maxima(values)
        return found if self._entries is None else found.take(self._entries, mode="clip")
