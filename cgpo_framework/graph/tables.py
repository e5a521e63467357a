"""Looking a number up by its position, as one node however long the table is."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cgpo_framework.graph.expr import Expr, Value, apply, as_expr
from cgpo_framework.graph.functions import where
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import OPERATIONS, Operation, OwnOperation


class _Table:
    def __init__(self, values: Array) -> None:
        self._values = values

    def at(self, position: Array) -> Array:
        return self._values[self._place(position)]

    def enclose(self, positions: Interval) -> Interval:
        first = self._place(positions[0])
        last = np.maximum(first, self._place(np.fmin(positions[1], np.inf)))
        level = np.frexp(last - first + 1)[1] - 1  # two runs of this power of two cover the range
        second = last + 1 - (1 << level)
        least, most = self._runs
        return (
            np.minimum(least[level, first], least[level, second]),
            np.maximum(most[level, first], most[level, second]),
        )

    def _place(self, position: Array) -> Array:
        return np.minimum(np.fmax(position, 0), len(self._values) - 1).astype(int)

    @cached_property
    def _runs(self) -> list[Array]:
        """[level, position]: the least and the most of the 2**level values from there on."""
        found = []
        for extreme in (np.minimum, np.maximum):
            rows = [self._values]
            for level in range(len(self._values).bit_length() - 1):
                rows.append(extreme(rows[-1], np.roll(rows[-1], -(1 << level))))
            found.append(np.array(rows))
        return found


def look_up(values: Sequence[float] | Array, position: Value) -> Expr:
    """The value at a whole position, from 0. Beyond either end, the value there holds on."""
    data = np.array(values, dtype=float) + 0.0
    data.flags.writeable = False
    table, is_whole = _Table(data), bool(np.all(data == np.floor(data)))
    operation = Operation(1, table.at, table.enclose, "int" if is_whole else "real", table=data)
    name = f"table {hashlib.sha256(data.tobytes()).hexdigest()}"
    return apply(OwnOperation.of(name, operation), position)


def table_of(node: Expr) -> Array | None:
    """The data, if the node is a look-up."""
    return OPERATIONS[node.op].table if node.args else None


def as_cases(node: Expr, first: int, last: int) -> Expr:
    """A look-up as tests on its position, for where that lies between two of the table's."""
    data = table_of(node)
    assert data is not None
    if np.all(data[first : last + 1] == data[first]):
        return as_expr(data[first])
    middle = (first + last) // 2
    halves = as_cases(node, first, middle), as_cases(node, middle + 1, last)
    return where(node.args[0] <= middle, *halves)
