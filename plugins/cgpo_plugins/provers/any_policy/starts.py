"""The starts that a bound on every policy may count on."""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import (
    Array,
    Draw,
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
#: The mean of a whole start is added up from at most so many values.
_MOST_VALUES = 100_000


def uneven_states(problem: Problem) -> set[Expr]:
    """Those whose starts `start_cells` cannot weigh, as where an invariant cuts them."""
    box = {each.expr: (each.low, each.high) for each in problem.states}
    tests = conjuncts(problem.valid_start)
    spans = enclose(walk(tests), box)
    read = {*inputs(*(x for x in tests if spans[x][0] < 1)), *problem.behind([problem.assumed])}
    read.update(each.expr for each in problem.drawn_starts if not _has_exact_means(each))
    return {node for node, (low, high) in box.items() if node in read and low < high}


def _has_exact_means(state: Draw) -> bool:
    is_listed = state.kind is not float and state.high - state.low < _MOST_VALUES
    return is_listed or state.law.family in ("uniform", "normal")


@attrs.frozen(eq=False)
class StartCells:
    """[cell, state] lows, highs and conditional means of the start, and each cell's chance."""

    low: Array
    high: Array
    means: Array
    chances: Array


def start_cells(states: Sequence[Variable], most: int) -> StartCells:
    """About so many cells. With only one, its ends hold for `uneven_states` too."""
    counts = share_out({each.expr: (each.low, each.high) for each in states}, most)
    axes = [_cells_of(each, counts[each.expr]) for each in states]
    low, high, means, masses = (_combinations([x[part] for x in axes]) for part in range(4))
    return StartCells(low, high, means, masses.prod(axis=1) / masses.prod(axis=1).sum())


def _cells_of(state: Variable, count: int) -> tuple[Array, Array, Array, Array]:
    """One state's lows, highs, conditional means, and weights in proportion to the chances."""
    axis = Axis.of(state.expr, state.low, state.high, count)
    low, high, is_whole = axis.low, axis.high, state.kind is not float
    law = state.law if isinstance(state, Draw) and _has_exact_means(state) else None
    if law is None or law.family == "uniform" or state.low == state.high:
        return low, high, (low + high) / 2, high - low + 1 if is_whole else np.ones(len(low))
    if is_whole:
        values = np.arange(state.low, state.high + 1)
        each, firsts = law.below(values + 1) - law.below(values), (low - state.low).astype(int)
        masses, moments = np.add.reduceat(each, firsts), np.add.reduceat(each * values, firsts)
    else:  # the standard normal's density is minus the integral of x times itself
        masses = law.below(high) - law.below(low)
        moments = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / math.sqrt(2 * math.pi)
    return low, high, np.clip(moments / np.maximum(masses, 1e-300), low, high), masses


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
