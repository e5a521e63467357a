"""The starts that a bound on every policy may count on."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import (
    Array,
    Problem,
    Tape,
    Variable,
    conjuncts,
    enclose,
    exprs,
    inputs,
    walk,
)
from cgpo_plugins.provers.reachability.grid import Axis, share_out, values_in

#: A variable with up to so many values has them all tried, since they may be in no order.
_FEW_VALUES = 16


def uneven_states(problem: Problem) -> set[Expr]:
    """Those whose starts may not be drawn evenly, since an invariant or an assumption cuts them."""
    box = {each.expr: (each.low, each.high) for each in problem.states}
    tests = conjuncts(problem.valid_start)
    spans = enclose(walk(tests), box)
    read = {*inputs(*(x for x in tests if spans[x][0] < 1)), *problem.behind([problem.assumed])}
    return {node for node, (low, high) in box.items() if node in read and low < high}


def even_cells(states: Sequence[Variable], most: int) -> tuple[Array, Array, Array]:
    """[cell, state] lows and highs of about so many cells of the starts, and their chances."""
    box = {each.expr: (each.low, each.high) for each in states}
    counts = share_out(box, most)
    axes = [Axis.of(node, *box[node], counts[node]) for node in box]
    low, high = (_combinations([getattr(x, end) for x in axes]) for end in ("low", "high"))
    whole = [each.kind is not float for each in states]
    sizes = np.where(whole, high - low + 1, 1.0).prod(axis=1)
    return low, high, sizes / sizes.sum()


def extremes(variables: Sequence[Variable], most: int, with_middle: bool = False) -> Array:
    """[point, variable]: the corners of their box, or a fixed sample of so many of those."""
    axes = []
    for each in variables:
        count = values_in(each.expr, each.low, each.high)
        axis = np.linspace(
            each.low, each.high, int(count) if count <= _FEW_VALUES else 2 + with_middle
        )
        axes.append(axis if each.kind is float else np.rint(axis))
    if math.prod(map(len, axes)) <= most:
        return _combinations(axes)
    rng = np.random.default_rng(0)
    return np.array([[axis[0], axis[-1], *rng.choice(axis, most - 2)] for axis in axes]).T


def extreme_starts(problem: Problem, most: int) -> Array:
    """[start, state]: some that an adversary may pick. There may be none."""
    starts = extremes(problem.states, most, bool(uneven_states(problem)))
    (is_valid,) = Tape([problem.valid_start], exprs(problem.states))(list(starts.T))
    return starts[np.broadcast_to(is_valid, len(starts)) != 0]


def _combinations(axes: Sequence[Array]) -> Array:
    return np.array(list(itertools.product(*axes)), dtype=float)
