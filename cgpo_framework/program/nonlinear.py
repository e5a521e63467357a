"""Nonlinear operations through the functions that solvers have, inside their domains."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework.graph.expr import Expr, apply
from cgpo_framework.graph.functions import cos, exp, log, maximum, sin, where
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.program.builder import is_narrow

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


def without_narrow_ranges(
    node: Expr, arguments: Sequence[Ends], result: Ends, anything: Callable[[float, float], Expr]
) -> Expr | None:
    """A stand-in for a node whose curvature is too slight for a solver's tolerances, if it is so.

    Solvers call such constraints infeasible. The stand-in takes every value that the node does.
    """
    if node.op == "mul":
        for x, y, (low, high) in zip(node.args, node.args[::-1], arguments, strict=True):
            if x.kind is float and is_narrow(low, high):
                return low * y + (x - low) * y
        return None
    least, greatest = arguments[0]
    slopes = _slopes(node, least, greatest)
    if slopes is not None:
        slope, spread = (slopes[0] + slopes[1]) / 2, slopes[1] - slopes[0]
        narrow = is_narrow(least, greatest) or is_narrow(*result)
        if spread <= (1e-3 if narrow else 1e-6) * abs(slope):  # by the mean value theorem
            middle, radius = (least + greatest) / 2, (greatest - least) / 2
            rest = [arg.value for arg in node.args[1:]]
            value = float(OPERATIONS[node.op].evaluate(middle, *rest))
            error = 0.51 * spread * radius + 4e-15 * (abs(value) + abs(slope) * radius)
            return value + slope * (node.args[0] - middle) + anything(-error, error)
    if result[1] - result[0] < 1e-9 * max(map(abs, result)):
        return anything(*result)
    return None


def _slopes(node: Expr, least: float, greatest: float) -> Ends | None:
    """Bounds on the derivative of a function of one argument, if it is smooth over the range."""
    operation = OPERATIONS[node.op]
    if node.op == "pow" and node.args[1].op == "const" and least * greatest > 0:
        power = node.args[1].value
        ends = np.sort(power * np.power([least, greatest], power - 1))
    elif operation.slope is not None and (
        operation.domain is None or (operation.domain(least) and operation.domain(greatest))
    ):
        ends = np.array(operation.slope((least, greatest)), dtype=float)
    else:
        return None
    finite = np.isfinite([*ends, least, greatest]).all() and ends.any()
    return (float(ends[0]), float(ends[1])) if finite else None
