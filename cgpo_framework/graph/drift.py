"""How far a state can get in many steps, without taking them one by one."""

import math
from collections.abc import Mapping

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.traversal import walk

#: Far more than the rounding of all the steps, as a share of the numbers that are added.
_MARGIN = 1e-9


def furthest(
    state: Expr, moved: Expr, sign: int, end: float, steps: int, spans: Mapping[Expr, Interval]
) -> float:
    """An end that a state keeps for so many steps, if it starts within `end` on that side.

    `moved` is its next value, and `spans` hold in all those steps. For each node, this works out
    how far it can lie beyond any end of the state that is at least as far out.
    """

    def outer(node: Expr, side: int = sign) -> float:
        value = side * float(spans[node][side > 0])
        return value + _MARGIN * abs(value) if math.isfinite(value) else math.inf

    level, beyond = sign * end, {state: 0.0}
    for node in walk([moved], beyond):
        args, found = node.args, [outer(node) - level]
        if node.op == "add":
            terms = [outer(arg) for arg in args]
            found += [
                beyond[arg] + sum(terms[:i]) + sum(terms[i + 1 :])
                for i, arg in enumerate(args)
                if beyond[arg] < terms[i] - level
            ]
        elif node.op == "sub":
            found.append(beyond[args[0]] + outer(args[1], -sign))
        elif node.op in ("min", "max", "where"):
            is_cut = node.op == ("min" if sign > 0 else "max")
            found.append((min if is_cut else max)(beyond[arg] for arg in args[-2:]))
        elif node.op == "mul":
            found += [
                share.value * beyond[arg] - (1 - share.value) * level
                for share, arg in (args, args[::-1])
                if share.op == "const" and 0 < share.value <= 1
            ]
        beyond[node] = min(found)
    far = level + steps * max(beyond[moved], 0.0)
    return sign * (far + _MARGIN * (abs(far) + abs(level)))
