"""Which way the objective pushes each node.

A maximum that is only pushed down needs no binary, and a test that is only pushed to true
needs one implication instead of two. A one-sided encoding still admits the exact value, so
an error here could loosen a bound but never break one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.operations import OPERATIONS

UP, DOWN, BOTH = 1, 2, 3


def flipped(push: int) -> int:
    """The push on -x, given the push on x."""
    return (push & UP) << 1 | (push & DOWN) >> 1


def pushes(
    order: Sequence[Expr], roots: Sequence[Expr], spans: Mapping[Expr, Interval]
) -> dict[Expr, int]:
    """The push on every node of a walk, when all roots are pushed up."""
    found: dict[Expr, int] = defaultdict(int, dict.fromkeys(roots, UP))
    for node in reversed(order):
        push = found[node]
        for place, arg in enumerate(node.args):
            direction = _direction(node, place, spans)
            found[arg] |= push if direction > 0 else flipped(push) if direction < 0 else BOTH
    return dict(found)


def _direction(node: Expr, place: int, spans: Mapping[Expr, Interval]) -> int:
    if node.op == "mul" or (node.op == "div" and place == 0):
        other = node.args[1 - place]
        return 0 if other.op != "const" else 1 if other.value > 0 else -1
    if node.op == "where" and place == 0:
        yes, no = spans[node.args[1]], spans[node.args[2]]
        return 1 if yes[0] >= no[1] else -1 if yes[1] <= no[0] else 0
    operation = OPERATIONS[node.op]
    if operation.slope is not None:
        return 0  # a solver gets these as equations, with bounds that only exact values keep
    return operation.monotone[min(place, len(operation.monotone) - 1)]
