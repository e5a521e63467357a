"""Affine arithmetic, which knows that x - x is 0.

A value is centre + sum(slopes[i] * e_i) +- error, where e_i in [-1, 1] is input i's place in
its range. Each value also keeps its interval, and each of the two narrows the other.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import (
    OPERATIONS,
    Array,
    Bounder,
    Interval,
    Network,
    enclose_node,
    function_of,
)
from cgpo_plugins.bounders.interval import schedule
from cgpo_plugins.bounders.networks import through_network

_MOST_SYMBOLS = 400  # further inputs count as plain error
_ROUNDING = 2e-15  # several units in the last place: ours and the simulator's


@attrs.define
class Form:
    """`slopes` has the symbols on its first axis, or is None when the interval is all there is."""

    low: Array
    high: Array
    centre: Array = None
    slopes: Array = None
    error: Array = None

    def parts(self) -> tuple[Array, Array, Array]:
        if self.slopes is not None:
            return self.centre, self.slopes, self.error
        if self.low is self.high:
            return self.low, 0.0, 0.0
        return (self.low + self.high) / 2, 0.0, (self.high - self.low) / 2


Parts = tuple[Array, Array, Array]


class AffineBounder(Bounder):
    strength = 20

    def compile(self, roots: Sequence[Expr]) -> Callable[[Mapping[Expr, Interval]], list[Interval]]:
        steps = schedule(roots)
        variables = [node for node, _ in steps if node.op == "var"]

        def bound(box: Mapping[Expr, Interval]) -> list[Interval]:
            with np.errstate(all="ignore"):
                found = symbols_for({node: box[node] for node in variables})
                for node, spent in steps:
                    if node.op != "var":
                        found[node] = form_of(node, [found[arg] for arg in node.args])
                    for arg in spent:
                        del found[arg]
            return [(found[root].low, found[root].high) for root in roots]

        return bound


def symbols_for(box: Mapping[Expr, Interval]) -> dict[Expr, Form]:
    """The forms of a box's variables, with a symbol for each one that varies."""
    variables = list(box)
    found = {node: Form(*box[node]) for node in variables}
    wide = [node for node in variables if np.any(box[node][0] != box[node][1])][:_MOST_SYMBOLS]
    axes = max((np.ndim(end) for node in variables for end in box[node]), default=0)
    for index, node in enumerate(wide):
        centre, _, radius = found[node].parts()
        slopes = np.zeros((len(wide),) + (1,) * (axes - np.ndim(radius)) + np.shape(radius))
        slopes[index] = radius
        found[node] = Form(*box[node], centre, slopes, _ROUNDING * (np.abs(centre) + radius))
    return found


def form_of(node: Expr, args: Sequence[Form]) -> Form:
    """A node's form, from those of its arguments."""
    low, high = enclose_node(node, [(arg.low, arg.high) for arg in args])
    if all(arg.slopes is None for arg in args):
        exact = all(arg.low is arg.high for arg in args) and np.all(low == high)
        return Form(low, low if exact else high)
    if node.op in ("lt", "le", "eq"):
        gap_low, gap_high = _range(combined(args, (1.0, -1.0)))
        surely, possibly = OPERATIONS[node.op].enclose((gap_low, gap_high), (0.0, 0.0))
        return Form(np.maximum(low, surely), np.minimum(high, possibly))
    parts = None if node.kind is bool else _affine(node, args)
    if parts is None or np.ndim(parts[1]) == 0:
        return Form(low, high)
    ends = _range(parts)
    error = parts[2] + _ROUNDING * np.maximum(np.abs(ends[0]), np.abs(ends[1]))
    pad = error - parts[2]
    low, high = np.fmax(low, ends[0] - pad), np.fmin(high, ends[1] + pad)
    if node.kind is not float:
        low, high = np.ceil(low), np.floor(high)
    # Where the form has become worse than the bare interval (or is NaN), start again from that.
    lost = ~(error <= (high - low) / 2)
    if np.any(lost):
        radius = (high - low) / 2 + _ROUNDING * np.abs(high)
        return Form(
            low,
            high,
            np.where(lost, (low + high) / 2, parts[0]),
            np.where(lost, 0.0, parts[1]),
            np.where(lost, radius, error),
        )
    return Form(low, high, parts[0], parts[1], error)


def _radius(parts: Parts) -> Array:
    return np.abs(parts[1]).sum(axis=0) + parts[2] if np.ndim(parts[1]) else parts[2]


def _range(parts: Parts) -> Interval:
    radius = _radius(parts)
    return parts[0] - radius, parts[0] + radius


def combined(args: Sequence[Form], weights: Sequence[Array]) -> Parts:
    """A weighted sum."""
    centre = slopes = error = 0.0
    for arg, weight in zip(args, weights, strict=True):
        own = arg.parts()
        size = np.maximum(np.abs(arg.low), np.abs(arg.high)) + np.abs(own[0])
        centre, slopes = centre + weight * own[0], slopes + weight * own[1]
        error = error + np.abs(weight) * (own[2] + len(args) * _ROUNDING * size)
    return centre, slopes, error


def _affine(node: Expr, args: Sequence[Form]) -> Parts | None:
    first = args[0]
    match node.op:
        case "add" | "sub" | "neg":
            return combined(
                args, {"add": [1.0] * len(args), "sub": [1.0, -1.0], "neg": [-1.0]}[node.op]
            )
        case "mul":
            return _product(first, args[1])
        case "div" if args[1].low is args[1].high:
            return combined([first], [1 / np.asarray(args[1].low, dtype=float)])
        case "div":
            bottom = args[1]
            near, far = (
                np.minimum(abs(bottom.low), abs(bottom.high)),
                np.maximum(abs(bottom.low), abs(bottom.high)),
            )
            steepest = np.where(bottom.low * bottom.high > 0, -1 / np.square(near), np.nan)
            inverse = _tangent(bottom, np.reciprocal, (steepest, -1 / np.square(far)))
            return _product(first, Form(*_range(inverse), *inverse))
        case "max" | "min":
            return _maximum(first, args[1], 1.0 if node.op == "max" else -1.0)
        case "abs":
            return _maximum(first, Form(-first.high, -first.low, *combined([first], [-1.0])), 1.0)
        case "floor" | "ceil" | "round":
            return (
                first.centre + {"floor": -0.5, "ceil": 0.5, "round": 0.0}[node.op],
                first.slopes,
                first.error + 0.5,
            )
        case "where":
            return _either(first, args[1], args[2])
        case "pow" if node.args[1].op == "const" and node.args[1].kind is int:
            power = node.args[1].value
            low, high = OPERATIONS["pow"].enclose((first.low, first.high), (power - 1, power - 1))
            return _tangent(first, lambda x: np.power(x, power), (power * low, power * high))
    operation, called = OPERATIONS[node.op], function_of(node)
    if called is not None and isinstance(called[0], Network):
        return through_network(called[0], called[1], [each.parts() for each in args])
    if operation.slope is None:
        return None
    low, high = operation.slope((first.low, first.high))
    if operation.domain is not None:
        low = np.where(operation.domain(first.low) & operation.domain(first.high), low, np.nan)
    return _tangent(first, operation.evaluate, (low, high))


def _product(x: Form, y: Form) -> Parts:
    for factor, other in ((x, y), (y, x)):
        if factor.low is factor.high:
            return combined([other], [factor.low])
    a, b = x.parts(), y.parts()
    radii = _radius(a), _radius(b)
    error = np.abs(a[0]) * b[2] + np.abs(b[0]) * a[2] + radii[0] * radii[1]
    error = error + _ROUNDING * (np.abs(a[0]) + radii[0]) * (np.abs(b[0]) + radii[1])
    return a[0] * b[0], a[0] * b[1] + b[0] * a[1], error


def _tangent(x: Form, function: Callable[[Array], Array], slope: Interval) -> Parts:
    """The mean value theorem: f(x) = f(m) + f'(somewhere) * (x - m)."""
    middle, radius = (x.low + x.high) / 2, (x.high - x.low) / 2
    gradient, value = (slope[0] + slope[1]) / 2, function(middle)
    centre, slopes, error = combined([x], [gradient])
    spread = (slope[1] - slope[0]) / 2 + 1e-12 * (1 + np.abs(gradient))
    return (
        value + (centre - gradient * middle),
        slopes,
        error + spread * radius + _ROUNDING * np.abs(value),
    )


def _maximum(x: Form, y: Form, sign: float) -> Parts:
    """max(x, y) = y + relu(x - y), with the chord of relu moved halfway down; min mirrors it."""
    low, high = _range(combined([x, y], (sign, -sign)))
    ends = sign * (x.low - y.high), sign * (x.high - y.low)
    low, high = np.fmax(low, np.minimum(*ends)), np.fmin(high, np.maximum(*ends))
    share = np.where(low >= 0, 1.0, np.where(high <= 0, 0.0, high / (high - low)))
    sag = np.where((low < 0) & (high > 0), -share * low / 2, 0.0)
    centre, slopes, error = combined([x, y], (share, 1 - share))
    return centre + sign * sag, slopes, error + sag


def _either(test: Form, yes: Form, no: Form) -> Parts:
    """Undecided, the value is within half the branches' difference of their mean."""
    share = (test.low + test.high) / 2
    low, high = _range(combined([yes, no], (1.0, -1.0)))
    centre, slopes, error = combined([yes, no], (share, 1 - share))
    return (
        centre,
        slopes,
        error + (test.high - test.low) / 2 * np.maximum(np.abs(low), np.abs(high)),
    )
