"""Boxes of states: a (low, high) pair for each."""

import math
from collections.abc import Iterator

from cgpo_framework import Expr

Box = dict[Expr, tuple[float, float]]


def hull(one: Box, other: Box) -> Box:
    """The smallest box that holds both."""
    return {x: (min(one[x][0], other[x][0]), max(one[x][1], other[x][1])) for x in one}


def holds(outer: Box, inner: Box) -> bool:
    """Whether one box contains another."""
    return all(outer[x][0] <= low and high <= outer[x][1] for x, (low, high) in inner.items())


def widened(box: Box, moved: Box, times: float = 1.0) -> Box:
    """A guess at where a box will stop growing: each end that moved out goes so many times on."""
    found = {}
    for state, (low, high) in hull(box, moved).items():
        if state.kind is float:
            low -= times * (box[state][0] - low + 1e-9 * abs(low)) if low < box[state][0] else 0.0
            high += (
                times * (high - box[state][1] + 1e-9 * abs(high)) if high > box[state][1] else 0.0
            )
        found[state] = low, high
    return found


def narrowed(box: Box, condition: Expr) -> Box | None:
    """The box, less what a condition rules out by comparing single states with constants.

    It is None if nothing is left.
    """
    found = dict(box)
    for state, low, high in _limits(condition):
        if state in found:
            if state.kind is not float:
                low, high = (
                    end if math.isinf(end) else float(whole(end))
                    for whole, end in ((math.ceil, low), (math.floor, high))
                )
            found[state] = max(found[state][0], low), min(found[state][1], high)
    return found if all(low <= high for low, high in found.values()) else None


def _limits(condition: Expr) -> Iterator[tuple[Expr, float, float]]:
    stack = [(condition, True)]
    while stack:
        node, value = stack.pop()
        if node.op == "not":
            stack.append((node.args[0], not value))
        elif node.op == ("and" if value else "or"):
            stack += [(arg, value) for arg in node.args]
        elif node.op == "var":
            yield node, float(value), float(value)
        elif node.op in ("le", "lt"):
            small, large = node.args if value else node.args[::-1]
            strict = (node.op == "lt") == value
            if large.op == "const":
                end = math.nextafter(large.value, -math.inf) if strict else large.value
                yield small, -math.inf, end
            elif small.op == "const":
                end = math.nextafter(small.value, math.inf) if strict else small.value
                yield large, end, math.inf
