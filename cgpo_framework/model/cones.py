"""What happens to a step as one variable goes far out, for many candidate ends at once.

It is worked out in interval arithmetic, so every operation is understood, with the simulator's own
rounding.
"""

import math
from collections.abc import Callable, Container, Sequence

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import enclose_node
from cgpo_framework.graph.variables import Variable

_SIZES = np.array([float(f"{d}e{p}") for p in range(-4, 13) for d in (1, 1.5, 2, 3, 5, 7)])
#: The round numbers that are tried first, beside those that the problem has.
_ROUND = np.concatenate([-_SIZES, [0.0], _SIZES])
#: An implied end is then narrowed down so many times, each to one more digit or two.
_REFINEMENTS = 2

#: Whether a node may rise as the variable goes further out, and whether it may fall.
_Trend = tuple[Array, Array]
_STILL = np.False_, np.False_


def users_of(order: Sequence[Expr]) -> dict[Expr, list[tuple[int, Expr]]]:
    """For each node, those that read it, with their places in the order."""
    found: dict[Expr, list[tuple[int, Expr]]] = {}
    for place, node in enumerate(order):
        for arg in node.args:
            found.setdefault(arg, []).append((place, node))
    return found


def _least(passes: Callable[[Array], Array], tried: Array) -> tuple[float, float]:
    """The least candidate that passes, and the one before it."""
    tried = np.unique(tried[np.isfinite(tried)])
    good = np.flatnonzero(np.broadcast_to(passes(tried), tried.shape))
    if not len(good):
        return math.inf, math.inf
    return float(tried[good[0]]), float(tried[good[0] - 1]) if good[0] else -math.inf


class Cone:
    """The nodes that one variable moves. The others keep their `spans`."""

    def __init__(
        self, moving: Expr, users: dict[Expr, list[tuple[int, Expr]]], spans: dict[Expr, Interval]
    ) -> None:
        self._moving, self._spans = moving, spans
        found: dict[int, Expr] = {}
        stack = [moving]
        while stack:
            fresh = {
                place: node for place, node in users.get(stack.pop(), ()) if place not in found
            }
            found |= fresh
            stack += fresh.values()
        self.order = [found[place] for place in sorted(found)]

    def _marks(self) -> Array:
        """The numbers that it meets, and round ones."""
        met = {arg for node in self.order if len(node.args) < 4 for arg in node.args}
        ends = np.array([float(end) for arg in met for end in self._spans[arg]])
        ends = ends[np.abs(ends) < 1e300]
        return np.concatenate([ends, -ends, _ROUND])

    def _beyond(self, sign: int, ends: Array) -> dict[Expr, Interval]:
        """The spans where the variable, times the sign, is at each of the ends or past it."""
        far = np.maximum(ends, sign * self._spans[self._moving][sign > 0])
        found = {self._moving: (ends, far) if sign > 0 else (-far, -ends)}
        with np.errstate(all="ignore"):
            for node in self.order:
                args = [found.get(arg) or self._spans[arg] for arg in node.args]
                low, high = enclose_node(node, args)
                found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
        return found

    def legal_end(self, sign: int, tests: Container[Expr]) -> float:
        """A number past which, on this side, one of the tests surely fails."""
        is_whole = self._moving.kind is not float

        def fails(ends: Array) -> Array:
            spans = self._beyond(
                sign, np.floor(ends) + 1 if is_whole else np.nextafter(ends, np.inf)
            )
            return np.any([spans[x][1] + 0 * ends == 0 for x in self.order if x in tests], axis=0)

        end, before = _least(fails, self._marks())
        for _ in range(_REFINEMENTS):
            if math.isfinite(end - before):
                finer = np.linspace(before, end, 51)
                digits = 2 - math.floor(math.log10(end - before)) if end - before > 1e-200 else 0
                end, before = _least(fails, np.append(np.round(finer, digits), end))
        return sign * (math.floor(end) if is_whole and math.isfinite(end) else end)

    def saturation(
        self, action: Variable, fixed: Sequence[Expr], reward: Expr
    ) -> tuple[float, float]:
        """A range that holds the default. Past it the `fixed` stay, and the reward cannot rise."""

        def end(sign: int) -> float:
            def is_flat(ends: Array) -> Array:
                spans = self._beyond(sign, ends)
                trends = {self._moving: (np.bool_(sign > 0), np.bool_(sign < 0))}
                for node in self.order:
                    args = [spans.get(arg) or self._spans[arg] for arg in node.args]
                    rises, falls = _trend(node, args, [trends.get(x, _STILL) for x in node.args])
                    varies = spans[node][0] != spans[node][1]
                    trends[node] = rises & varies, falls & varies
                moves = [side for x in fixed if x in trends for side in trends[x]]
                return ~np.any(
                    np.broadcast_arrays(ends != ends, trends.get(reward, _STILL)[0], *moves), axis=0
                )

            marks = self._marks() if action.kind is float else np.ceil(self._marks())
            found = _least(
                is_flat, np.append(marks[marks > sign * action.rest], sign * action.rest)
            )[0]
            return sign * (1.0 if found == _SIZES[0] else found)  # just past a test against 0

        return end(-1), end(1)


def _trend(node: Expr, spans: Sequence[Interval], trends: Sequence[_Trend]) -> _Trend:
    """A node's, from those of its arguments."""
    rises, falls = _STILL
    for (up, down), (direct, inverse) in zip(trends, _slopes(node, spans), strict=True):
        rises = rises | (up & direct) | (down & inverse)
        falls = falls | (up & inverse) | (down & direct)
    return rises, falls


def _slopes(node: Expr, spans: Sequence[Interval]) -> list[_Trend]:
    """For each argument: whether the node may move with it, and whether against it."""
    signs = [(~np.less_equal(high, 0), ~np.greater_equal(low, 0)) for low, high in spans]
    no, either = np.False_, (np.True_, np.True_)
    if node.op in ("min", "max"):
        below = np.less_equal(spans[0][1], spans[1][0]), np.less_equal(spans[1][1], spans[0][0])
        first, second = below if node.op == "min" else below[::-1]
        return [(~second, no), (~first, no)]
    if node.op == "where":
        return [either, (signs[0][0], no), (~np.greater_equal(spans[0][0], 1), no)]
    if node.op == "mul":
        return signs[::-1]
    if node.op == "abs" or (
        node.op == "pow" and node.args[1].op == "const" and node.args[1].value == 2
    ):
        return [signs[0], either][: len(spans)]
    if node.op == "div":
        return [(~np.less(spans[1][1], 0), ~np.greater(spans[1][0], 0)), either]
    known = OPERATIONS[node.op].monotone
    given = (known[min(place, len(known) - 1)] for place in range(len(spans)))
    return [(np.bool_(sign >= 0), np.bool_(sign <= 0)) for sign in given]
