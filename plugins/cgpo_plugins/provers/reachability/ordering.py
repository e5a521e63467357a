"""Tests that hold by the form of a rule, as `min(x, stock) <= stock` does, to the last digit."""

from collections import defaultdict
from collections.abc import Sequence

from cgpo_framework import Expr, where
from cgpo_framework.plugin import as_expr, conjuncts, substitute, walk

#: Each level of minima, maxima and cases may double a test.
_DEPTH = 8


def without_own_limits(condition: Expr) -> Expr:
    """The same condition, with each `a <= b` taken apart as far as `b <= b` then drops out."""
    parts = [each for each in conjuncts(condition) if each.op == "le"]
    return substitute([condition], {each: _at_most(each.args[0], each.args[1]) for each in parts})[
        0
    ]


def _at_most(small: Expr, large: Expr, depth: int = _DEPTH) -> Expr:
    if small is large:
        return as_expr(True)
    if depth and small.op == "where" and large in set(walk([small])):
        test, yes, no = small.args
        known = dict.fromkeys(conjuncts(test), True)
        (holds,) = substitute([yes <= large], known)
        first = holds if holds.op == "const" else _at_most(yes, large, depth - 1)
        return where(test, first, _at_most(no, large, depth - 1))
    if depth and small.op in ("min", "max") and large in set(walk([small])):
        first, second = (_at_most(each, large, depth - 1) for each in small.args)
        return first | second if small.op == "min" else first & second
    if depth and large.op in ("min", "max") and small in set(walk([large])):
        first, second = (_at_most(small, each, depth - 1) for each in large.args)
        return first & second if large.op == "min" else first | second
    return small <= large


def facts_of(conditions: Sequence[Expr]) -> dict[Expr, list[Expr]]:
    """For each node, those that it does not exceed where the conditions hold."""
    found = defaultdict(list)
    for part in (x for each in conditions for x in conjuncts(each) if x.op in ("le", "lt")):
        found[part.args[0]].append(part.args[1])
    return dict(found)
