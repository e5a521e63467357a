"""Interval rules for the operations, over scalars or arrays.

Each rule encloses the floating-point values that the simulator computes. IEEE rounding is
monotone, so + - * / and sqrt need no outward rounding, and a point stays a point. Library
functions are not guaranteed monotone to the last bit, so their rules pad all but points.
A partial operation's rule encloses its defined values only.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

Array = Any  # a NumPy array or scalar; shapes broadcast
Interval = tuple[Array, Array]

_HUGE = float(np.finfo(float).max)
_TINY = 5e-324


def _finite(low: Array, high: Array) -> Interval:
    """Keep an overflow from turning into inf - inf later, and read NaN as 'unknown'."""
    return np.minimum(np.fmax(low, -np.inf), _HUGE), np.maximum(np.fmin(high, np.inf), -_HUGE)


def _padded(low: Array, high: Array, point: Array) -> Interval:
    low, high = _finite(low, high)
    slack = np.where(point, 0.0, 1e-15)
    return _finite(low * (1 - slack * np.sign(low)), high * (1 + slack * np.sign(high)))


def _hull(*values: Array) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _clipped(x: Interval, low: float, high: float) -> Interval:
    return np.clip(x[0], low, high), np.clip(x[1], low, high)


def add(*terms: Interval) -> Interval:
    low, high = terms[0]
    for term in terms[1:]:
        low, high = low + term[0], high + term[1]
    return low, high


def subtract(x: Interval, y: Interval) -> Interval:
    return x[0] - y[1], x[1] - y[0]


def negate(x: Interval) -> Interval:
    return -x[1], -x[0]


def _is_number(x: Interval) -> bool:
    return isinstance(x[0], float) and isinstance(x[1], float) and x[0] == x[1]


def multiply(x: Interval, y: Interval) -> Interval:
    for factor, other in ((x, y), (y, x)):
        if _is_number(factor) and 0 < abs(factor[0]) < 1e100:
            ends = factor[0] * other[0], factor[0] * other[1]
            return ends if factor[0] > 0 else ends[::-1]
    corners = [np.multiply(a, b) for a in x for b in y]
    return _finite(*_hull(*(np.where(c == c, c, 0.0) for c in corners)))  # 0 * inf is 0


def divide(x: Interval, y: Interval, gap: float = _TINY) -> Interval:
    """x / y over the non-zero y, which are at least `gap` from zero."""
    if _is_number(y) and 1e-100 < abs(y[0]) < 1e100:
        ends = x[0] / y[0], x[1] / y[0]
        return _finite(*(ends if y[0] > 0 else ends[::-1]))
    up = _hull(*(np.divide(a, np.maximum(b, gap)) for a in x for b in y))
    down = _hull(*(np.divide(a, np.minimum(b, -gap)) for a in x for b in y))
    positive, negative = y[1] > 0, y[0] < 0
    low = np.minimum(np.where(positive, up[0], np.inf), np.where(negative, down[0], np.inf))
    high = np.maximum(np.where(positive, up[1], -np.inf), np.where(negative, down[1], -np.inf))
    return _finite(np.where(positive | negative, low, 0), np.where(positive | negative, high, 0))


def absolute(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(-x[0], x[1])


def exact(function: Callable[..., Array]) -> Callable[..., Interval]:
    """The rule of a function that never decreases in any argument, even in floating point."""
    return lambda *args: (function(*(a[0] for a in args)), function(*(a[1] for a in args)))


def monotone(
    function: Callable[[Array], Array], low: float = -np.inf, high: float = np.inf
) -> Callable[[Interval], Interval]:
    """The rule of a library function that rises or falls over its domain [low, high]."""

    def rule(x: Interval) -> Interval:
        a, b = _clipped(x, low, high)
        return _padded(*_hull(function(a), function(b)), a == b)

    return rule


def _contains(x: Interval, phase: float, period: float) -> Array:
    slack = 1e-9 + 1e-15 * np.maximum(np.abs(x[0]), np.abs(x[1]))
    first, last = np.ceil((x[0] - phase - slack) / period), (x[1] - phase + slack) / period
    return ~(first > last) & np.not_equal(x[0], x[1])


def wave(function: Callable[[Array], Array], peak: float) -> Callable[[Interval], Interval]:
    """The rule of sin or cos, which reaches 1 at `peak`."""

    def rule(x: Interval) -> Interval:
        low, high = _padded(*_hull(function(x[0]), function(x[1])), x[0] == x[1])
        low = np.where(_contains(x, peak + np.pi, 2 * np.pi), -1.0, low)
        high = np.where(_contains(x, peak, 2 * np.pi), 1.0, high)
        return _clipped((low, high), -1.0, 1.0)

    return rule


def tangent(x: Interval) -> Interval:
    low, high = _padded(np.tan(x[0]), np.tan(x[1]), x[0] == x[1])
    pole = _contains(x, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def raise_to(x: Array, exponent: Array) -> Array:
    """x ** exponent. Small whole powers are products, which every platform rounds alike."""
    if isinstance(exponent, float) and exponent.is_integer() and 2 <= exponent <= 16:
        return reduce(np.multiply, [x] * int(exponent))
    return np.power(x, exponent)


def power(x: Interval, y: Interval) -> Interval:
    """x ** y for a non-negative constant y or any varying y."""
    point = np.equal(x[0], x[1]) & np.equal(y[0], y[1])
    if _is_number(y) and y[0] > 0:
        whole = y[0].is_integer()
        base = _clipped(x, 0, np.inf) if not whole else x if y[0] % 2 else absolute(x)
        ends = raise_to(base[0], y[0]), raise_to(base[1], y[0])
        if whole and y[0] <= 16:
            return _finite(*ends)
        return _padded(*ends, point)
    low, high = _hull(*(np.power(a, b) for a in absolute(x) for b in y))
    low, high = _padded(low, high, False)  # an array of exponents may round unlike a scalar
    return np.where(x[0] < 0, -high, low), high


def less(x: Interval, y: Interval) -> Interval:
    return np.less(x[1], y[0]) * 1.0, 1.0 - np.greater_equal(x[0], y[1])


def less_equal(x: Interval, y: Interval) -> Interval:
    return np.less_equal(x[1], y[0]) * 1.0, 1.0 - np.greater(x[0], y[1])


def equal(x: Interval, y: Interval) -> Interval:
    always = np.less_equal(x[1], y[0]) & np.greater_equal(x[0], y[1])
    return always * 1.0, 1.0 - (np.less(x[1], y[0]) | np.greater(x[0], y[1]))


def logical_not(x: Interval) -> Interval:
    return 1.0 - x[1], 1.0 - x[0]


def select(condition: Interval, x: Interval, y: Interval) -> Interval:
    always, never = condition[0] > 0, condition[1] < 1
    low = np.where(always, x[0], np.where(never, y[0], np.minimum(x[0], y[0])))
    return low, np.where(always, x[1], np.where(never, y[1], np.maximum(x[1], y[1])))
