"""Stepping back from the horizon, for no more steps than it takes to tell the rest.

Where every step is alike, one more step changes the cost to go by no less and no more than the last
one did, anywhere. So once those two are close, the remaining steps need not be taken (MacQueen,
1966).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cgpo_framework.plugin import Array, Problem

#: A cost counts as known once its bounds are within this share of it.
PRECISION = 1e-9
#: Rounding in one operation is at most this share of the values.
ROUNDING = 2.3e-16


def narrowing(
    problem: Problem,
    step: Callable[[Array], Array],
    from_start: Callable[[Array], float],
    counts: Array,
    width: int,
    target: float | None,
) -> Iterator[tuple[float, float]]:
    """Bounds on the cost after each `step` back, until they meet or are on one side of a `target`.

    That cost depends on the values that `counts` marks, and a step adds up `width` of them.
    """
    values = np.zeros(len(counts))
    weights = np.cumsum([0.0, *problem.discount ** np.arange(1, problem.horizon)])
    for left, weight in reversed(list(enumerate(weights))):
        new = step(values)
        cost, is_finite = from_start(new), counts & (new < np.inf)
        if cost == math.inf or not left:
            yield cost, cost
            return
        low, high = -math.inf, math.inf
        if np.array_equal(is_finite, counts & (values < np.inf)):
            change = new[is_finite] - values[is_finite]
            error = ROUNDING * (width + 2) * np.abs(new[is_finite]).max()
            low = float(cost + weight * (change.min() - error))
            high = float(cost + weight * (change.max() + error))
        yield low, high
        is_decided = target is not None and not low < target <= high
        if is_decided or high - low <= PRECISION * (1 + abs(low)) < math.inf:
            return
        values = new
