"""Exact rewrites and margins that keep "both branches on the boundary" from loosening a bound.

Allowing both branches costs nothing where the boundary is a limit of both sides. It costs a
lot where many scenarios sit exactly on it, as with `max(0, x) > 0`, or a coin whose plan and
policy have the same probability.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cgpo_framework.graph.expr import TRUE, ZERO, Expr
from cgpo_framework.graph.functions import where
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import rebuild, walk

_DEPTH = 4
_MOST_VALUES = 200
_MOST_COMBINATIONS = 20_000


def with_one_comparison(roots: Sequence[Expr]) -> list[Expr]:
    """Write < and == with <= alone, so that a test and its opposite share one binary."""
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node.op in ("le", "lt", "eq"):
            a, b = (done[arg] for arg in node.args)
            if node.op == "eq":
                done[node] = (
                    where(a, b, ~b) if a.kind is b.kind is bool else _at_most(a, b) & _at_most(b, a)
                )
            else:
                done[node] = _at_most(a, b) if node.op == "le" else ~_at_most(b, a)
        else:
            rebuild([node], done)
    return [done[root] for root in roots]


def _options(node: Expr) -> tuple[Expr, ...]:
    return node.args if node.op in ("min", "max") else node.args[1:] if node.op == "where" else ()


def _can_be(node: Expr, other: Expr, depth: int = _DEPTH) -> bool:
    return node is other or (
        depth > 0 and any(_can_be(each, other, depth - 1) for each in _options(node))
    )


def _at_most(a: Expr, b: Expr) -> Expr:
    """a <= b, split by cases where one side can be the other itself."""
    if a is b:
        return TRUE
    for side, (this, other) in enumerate(((a, b), (b, a))):
        if this.op == "sub" and other is ZERO and _can_be(this.args[1], this.args[0]):
            return _at_most(*this.args[:: -1 if side else 1])  # a difference's sign is exact
        if this.kind is float and _can_be(this, other):
            one, two = (
                _at_most(other, each) if side else _at_most(each, other) for each in _options(this)
            )
            if this.op == "where":
                return where(this.args[0], one, two)
            return one & two if (this.op == "min") == bool(side) else one | two
    return a <= b


def free_margins(
    order: Sequence[Expr], roots: Sequence[Expr], spans: Mapping[Expr, Interval]
) -> dict[Expr, float]:
    """For some tests a <= b, a distance by which a exceeds b in any scenario that matters.

    That is so if both sides take few values. It is also so for an input that is only ever
    compared with such sides: inside a gap between their values, the middle is as good as any.
    """
    tests = [
        node
        for node in order
        if node.op == "le" and float in (node.args[0].kind, node.args[1].kind)
    ]
    values = _finite_values(walk(arg for test in tests for arg in test.args), spans)
    margins: dict[Expr, float] = {}
    compared: dict[Expr, list[Expr]] = {}
    for test in tests:
        a, b = test.args
        if a in values and b in values:
            differences = np.subtract.outer(values[a], values[b])
            margins[test] = float(differences[differences > 0].min(initial=2.0)) / 2
        for this, other in ((a, b), (b, a)):
            if this.op == "var" and this.kind is float and other in values:
                compared.setdefault(this, []).append(test)
    listed = {test for own in compared.values() for test in own}
    used_otherwise = {*roots, *(arg for node in order if node not in listed for arg in node.args)}
    for variable, own in compared.items():
        if variable not in used_otherwise and variable not in values:
            marks = [values[arg] for test in own for arg in test.args if arg is not variable]
            gaps = np.diff(np.unique(np.concatenate([spans[variable], *marks])))
            margins.update(dict.fromkeys(own, float(gaps.min()) / 2))
    return margins


def _finite_values(order: Sequence[Expr], spans: Mapping[Expr, Interval]) -> dict[Expr, Array]:
    """For the nodes that take few values, a set that holds all that the simulator computes."""
    values: dict[Expr, Array] = {}
    for node in order:
        low, high = spans[node]
        if low == high or (node.kind is not float and high - low < _MOST_VALUES):
            found = low + np.arange(high - low + 1) if np.isfinite(low) else np.array([np.nan])
        elif node.op == "where" and all(arg in values for arg in node.args[1:]):
            found = np.union1d(values[node.args[1]], values[node.args[2]])
        elif node.args and all(arg in values for arg in node.args):
            found = _combine(node, [values[arg] for arg in node.args])
        else:
            continue
        if len(found) <= _MOST_VALUES and np.isfinite(found).all():
            values[node] = found
    return values


def _combine(node: Expr, sets: Sequence[Array]) -> Array:
    evaluate, found = OPERATIONS[node.op].evaluate, sets[0]
    with np.errstate(all="ignore"):
        for arg, other in zip(node.args[1:], sets[1:], strict=True):
            if len(found) * len(other) > _MOST_COMBINATIONS:
                return np.array([np.nan])
            found = np.unique(evaluate(found[:, None], arg.value if arg.op == "const" else other))
        return found if len(sets) > 1 else np.unique(evaluate(found))
