"""Reading a precondition's shape: its separate demands, and how each depends on the actions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import attrs

from cgpo_framework.graph.expr import ONE, TRUE, ZERO, Expr, apply
from cgpo_framework.graph.functions import all_of, where
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import enclose, inputs, walk

#: Each `abs`, `max` and case doubles the demands, so they are taken apart only this deep.
_DEPTH = 24


def actions_in(node: Expr) -> list[Expr]:
    """The actions that an expression reads."""
    return [each for each in inputs(node) if each.value[0] == "action"]


def demands(
    condition: Expr, guard: Expr = TRUE, depth: int = _DEPTH
) -> Iterator[tuple[Expr, Expr]]:
    """Pairs of a guard on the state and a test, such that each guard must imply its test."""
    node, negated = (condition.args[0], True) if condition.op == "not" else (condition, False)
    args = [~arg for arg in node.args] if negated and node.op in ("and", "or") else list(node.args)
    parts: list[tuple[Expr, Expr]] = []
    if node.op in ("and", "or") and (node.op == "and") != negated:
        parts = [(guard, arg) for arg in args]
    elif node.op in ("and", "or"):
        acting = [arg for arg in args if actions_in(arg)]
        if len(acting) == 1:
            parts = [(guard & all_of(~arg for arg in args if arg is not acting[0]), acting[0])]
    elif node.op == "where" and not actions_in(args[0]):
        yes, no = (~arg if negated else arg for arg in args[1:])
        parts = [(guard & args[0], yes), (guard & ~args[0], no)]
    elif node.op in ("le", "lt") and negated:
        parts = [(guard, apply("lt" if node.op == "le" else "le", args[1], args[0]))]
    elif node.op in ("le", "lt"):
        parts = [(guard, apply(node.op, *pair)) for pair in _sides(*args)]
    if not parts or not depth:
        yield guard, condition
        return
    for inner, part in parts:
        yield from demands(part, inner, depth - 1)


def _sides(small: Expr, large: Expr) -> list[tuple[Expr, Expr]]:
    """The pairs that must all be in order, where one side is the extreme of several."""
    if small.op in ("abs", "max") and actions_in(small):
        options = small.args if small.op == "max" else (small.args[0], -small.args[0])
        return [(each, large) for each in options]
    if large.op == "min" and actions_in(large):
        return [(small, each) for each in large.args]
    return []


@attrs.frozen(eq=False)
class LinearTest:
    """The sum of coefficient * action is related to `right - left` by `op`: "le", "lt" or "eq"."""

    op: str
    coefficients: dict[Expr, Expr]
    left: Expr
    right: Expr

    @classmethod
    def of(cls, test: Expr) -> LinearTest | None:
        """The form of a comparison, if it is linear in the actions."""
        if test.op not in ("le", "lt", "eq"):
            return None
        forms: dict[Expr, _Form] = {}
        for node in walk(test.args):
            form = _form(node, [forms[arg] for arg in node.args])
            if form is None:
                return None
            forms[node] = form
        left, right = (forms[arg] for arg in test.args)
        terms = _combined("sub", [left, right])[0]
        return cls(test.op, {a: c for a, c in terms.items() if c is not ZERO}, left[1], right[1])


_Form = tuple[dict[Expr, Expr], Expr]  # each action's coefficient, and the rest


def _combined(op: str, forms: list[_Form], *first: Expr) -> _Form:
    actions = dict.fromkeys(action for terms, _ in forms for action in terms)
    return (
        {a: apply(op, *first, *(terms.get(a, ZERO) for terms, _ in forms)) for a in actions},
        apply(op, *first, *(rest for _, rest in forms)),
    )


def _form(node: Expr, args: list[_Form]) -> _Form | None:
    if node.op == "var" and node.value[0] == "action":
        return {node: ONE}, ZERO
    acting = [bool(terms) for terms, _ in args]
    if not any(acting):
        return {}, node
    if node.op in ("add", "sub", "neg"):
        return _combined(node.op, args)
    if node.op == "not":
        return _combined("sub", [({}, ONE), *args])
    if node.op == "where" and not acting[0]:
        return _combined("where", args[1:], node.args[0])
    if node.op == "where" and not any(acting[1:]):  # no + test * (yes - no)
        (terms, rest), step = args[0], node.args[1] - node.args[2]
        return {a: c * step for a, c in terms.items()}, where(rest, node.args[1], node.args[2])
    if (node.op == "mul" and not all(acting)) or (node.op == "div" and not acting[1]):
        (terms, rest), factor = args[acting[1]], node.args[not acting[1]]
        scaled = {action: apply(node.op, each, factor) for action, each in terms.items()}
        return scaled, ZERO if rest is ZERO else apply(node.op, rest, factor)
    return None


def directions(test: Expr, ranges: Mapping[Expr, Interval]) -> dict[Expr, set[int]]:
    """For each action: +1 if raising it can make the test true, -1 if it can make it false."""
    order = walk([test])
    spans, found = enclose(order, ranges), {test: {1}}
    for node in reversed(order):
        for place, arg in enumerate(node.args):
            signs = OPERATIONS[node.op].monotone
            sign = signs[min(place, len(signs) - 1)]
            if node.op == "mul":
                sign = _sign(spans[node.args[1 - place]], (0.0, 0.0))
            elif node.op == "eq":  # a count that must be 0 can only be too large
                sign = _sign(spans[node.args[1 - place]], spans[arg])
            elif node.op == "where" and place == 0:
                sign = _sign(spans[node.args[1]], spans[node.args[2]])
            moved = {sign * each for each in found[node]} if sign else {1, -1}
            found.setdefault(arg, set()).update(moved)
    return {action: found[action] for action in actions_in(test)}


def _sign(one: Interval, other: Interval) -> int:
    return 1 if one[0] >= other[1] else -1 if one[1] <= other[0] else 0
