"""Boxes of states: a (low, high) pair for each."""

import math
from collections.abc import Iterator, Sequence

from cgpo_framework import Expr

Box = dict[Expr, tuple[float, float]]
#: An end that moves at all is given this share of the width, so that jitter does not move it again.
_ROOM = 0.01


def hull(one: Box, other: Box) -> Box:
    """The smallest box that holds both."""
    return {x: (min(one[x][0], other[x][0]), max(one[x][1], other[x][1])) for x in one}


def holds(outer: Box, inner: Box, nearly: bool = False) -> bool:
    """Whether one box contains another; or `nearly` does, but for rounding."""
    for state, (low, high) in inner.items():
        slack = 1e-9 * (high - low) if nearly and high - low < math.inf else 0.0
        if not (outer[state][0] - slack <= low and high <= outer[state][1] + slack):
            return False
    return True


def widened(box: Box, moved: Box, times: float = 1.0) -> Box:
    """A guess at where a box will stop growing: each end that moved out goes so many times on."""
    found = {}
    for state, (low, high) in hull(box, moved).items():
        if state.kind is float:
            least = _ROOM * (high - low) + 1e-9 * abs(low)
            low -= max(least, times * (box[state][0] - low)) if low < box[state][0] else 0.0
            high += max(least, times * (high - box[state][1])) if high > box[state][1] else 0.0
        found[state] = low, high
    return found


def narrowed(box: Box, condition: Expr) -> Box | None:
    """The box, less what a condition rules out by comparing single states with constants.

    It is None if nothing is left.
    """
    found = dict(box)
    for state, (low, high) in limits([condition]).items():
        if state in found:
            found[state] = max(found[state][0], low), min(found[state][1], high)
    return found if all(low <= high for low, high in found.values()) else None


def limits(conditions: Sequence[Expr]) -> Box:
    """The ranges that some conditions give to whatever they compare with constants."""
    found: Box = {}
    stack = [(each, True) for each in conditions]
    choices: list[tuple[Expr, bool]] = []  # one of the node's arguments has this value
    while stack or choices:
        if not stack:  # where all but one of them cannot, that one must
            node, value = choices.pop()
            left = [arg for arg in node.args if not _is_excluded(arg, value, found)]
            stack += [(arg, value) for arg in left if len(left) == 1]
            continue
        node, value = stack.pop()
        if node.op == "not":
            stack.append((node.args[0], not value))
        elif node.op == ("and" if value else "or"):
            stack += [(arg, value) for arg in node.args]
        elif node.op in ("and", "or"):
            choices.append((node, value))
        for subject, low, high in _ranges(node, value):
            least, most = found.get(subject, (-math.inf, math.inf))
            found[subject] = max(low, least), min(high, most)
    return found


def _is_excluded(test: Expr, value: bool, known: Box) -> bool:
    return any(
        subject in known and (high < known[subject][0] or known[subject][1] < low)
        for subject, low, high in _ranges(test, value)
    )


def _ranges(test: Expr, value: bool) -> Iterator[tuple[Expr, float, float]]:
    """What follows from a single test having this value."""
    if test.op == "var":
        yield test, float(value), float(value)
    elif test.op in ("le", "lt"):
        small, large = test.args if value else test.args[::-1]
        strict = (test.op == "lt") == value
        if large.op == "const":
            end = _inside(large.value, -1, strict, small)
            yield small, -math.inf, end
            if small.op == "abs":
                yield small.args[0], -end, end
        elif small.op == "const":
            yield large, _inside(small.value, 1, strict, large), math.inf


def _inside(end: float, inward: int, strict: bool, subject: Expr) -> float:
    end = math.nextafter(end, inward * math.inf) if strict else end
    if subject.kind is float or abs(end) > 2**52:
        return end
    return float(math.ceil(end) if inward > 0 else math.floor(end))
