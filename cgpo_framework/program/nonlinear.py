"""Nonlinear operations through the functions that solvers have, inside their domains."""

import math
from collections.abc import Callable

from cgpo_framework.model.expr import Expr, apply
from cgpo_framework.model.functions import cos, exp, log, maximum, sin, where

Ends = tuple[float, float]


def in_solver_terms(
    node: Expr, argument: Ends, result: Ends, anything: Callable[[float, float], Expr]
) -> Expr | None:
    """A stand-in for the node, given bounds on its first argument and on itself, if it needs one.

    `anything` makes a free variable, for where the node is undefined or out of a solver's reach.
    """
    x, (least, greatest), (low, high) = node.args[0], argument, result
    floor = 1e-6 * min(1.0, greatest)  # below this, a logarithm is just "very negative"
    match node.op:
        case "tan":
            return sin(x) / cos(x)
        case "tanh":  # written so that nothing in it grows
            small = exp(-2 * apply("min", abs(x), 20))
            size = 2 / (1 + small) - 1
            return where(x >= 0, size, -size)
        case "asin" | "acos" if max(-least, greatest) > 1:
            return apply(node.op, apply("min", maximum(x, -1), 1))
        case "sqrt" if least < 0:
            return apply("sqrt", maximum(x, 0))
        case "log" if least < floor:
            return where(x >= floor, log(maximum(x, floor)), anything(low, math.log(floor)))
        case "pow" if node.args[1].op != "const":
            if greatest <= 0:
                return anything(low, high)
            power = exp(node.args[1] * log(maximum(x, floor)))
            return where(x >= floor, power, anything(low, high))
        case "pow" if least < 0 and not node.args[1].value.is_integer():
            return maximum(x, 0) ** node.args[1]
    return None
