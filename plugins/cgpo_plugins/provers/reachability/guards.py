"""Letting intervals see what a branch's tests say: `-x if x < 0` becomes `-min(x, 0) if x < 0`.

The rewritten expression has the same value everywhere, since a clip that the tests imply does
nothing in the branch that is taken.
"""

import math
from collections.abc import Sequence

from cgpo_framework import Expr, clip, maximum, minimum, where
from cgpo_framework.plugin import readers, substitute, walk
from cgpo_plugins.provers.reachability.boxes import limits

#: Cases are followed this deep, and a branch may grow by so many nodes.
_DEPTH, _MOST_NODES = 8, 40


def with_guards(roots: Sequence[Expr]) -> list[Expr]:
    """The roots, with each numeric branch reading its tested values clipped to what was tested."""
    order = walk(roots)
    inner = {arg for node in order if node.op == "where" for arg in node.args[1:]}
    inner -= {*roots, *(arg for node in order if node.op != "where" for arg in node.args)}
    done: dict[Expr, Expr] = {}
    for node in order:
        (done[node],) = substitute([node], {arg: done[arg] for arg in node.args})
        if done[node].op == "where" and node.kind is not bool and node not in inner:
            done[node] = _guarded(done[node], [])
        elif done[node].op in ("max", "min") and _have_opposite_signs(*done[node].args):
            done[node] = (maximum if done[node].op == "max" else minimum)(done[node], 0)
    return [done[root] for root in roots]


def _have_opposite_signs(*sides: Expr) -> bool:
    """As in max(2*x, -9*x), the usual way to write holding and shortage costs."""
    scaled = []
    for side in sides:
        if side.op == "mul" and side.args[0].op == "const":
            scaled.append((side.args[1], side.args[0].value))
        else:
            scaled.append((side.args[0], -1.0) if side.op == "neg" else (side, 1.0))
    return scaled[0][0] is scaled[1][0] and scaled[0][1] * scaled[1][1] < 0


def _guarded(node: Expr, tests: list[Expr]) -> Expr:
    if node.op == "where" and len(tests) < _DEPTH:
        test, yes, no = node.args
        return where(test, _guarded(yes, [*tests, test]), _guarded(no, [*tests, ~test]))
    known = {x: ends for x, ends in limits(tests).items() if x.kind is not bool}
    order, reading = walk([node]) if known else [], readers(known, [node] if known else [])
    if len(reading) - len(known) > _MOST_NODES:
        return node
    done: dict[Expr, Expr] = {}
    for each in (each for each in order if each in reading):
        (value,) = substitute([each], {arg: done.get(arg, arg) for arg in each.args})
        low, high = known.get(each, (-math.inf, math.inf))
        possible = low <= high and low < math.inf and high > -math.inf
        done[each] = clip(value, low, high) if possible else value
    return done.get(node, node)
