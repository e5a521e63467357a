"""RDDL's operators, functions and aggregations as expressions, with pyRDDLGym's meaning."""

import math
import operator
from collections.abc import Callable, Sequence

import cgpo_framework as cgpo
from cgpo_framework import Expr, InputError, exp, log, sqrt, where
from cgpo_framework.plugin import as_expr


def _of_constants(name: str, function: Callable[[float], float]) -> Callable[[Expr], Expr]:
    def apply(x: Expr) -> Expr:
        if x.op != "const" or not 0 < x.value < 171:
            raise InputError(
                f"{name} is supported only for constants between 0 and 171: no solver bounds it."
            )
        return as_expr(function(x.value))

    return apply


UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{
        name: getattr(cgpo, name)
        for name in [
            "floor",
            "ceil",
            "cos",
            "sin",
            "tan",
            "acos",
            "asin",
            "atan",
            "tanh",
            "exp",
            "sqrt",
        ]
    },
    "abs": abs,
    "round": round,
    "sgn": cgpo.sign,
    "ln": log,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "gamma": _of_constants("gamma", math.gamma),
    "lngamma": _of_constants("lngamma", math.lgamma),
}
BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "div": lambda x, y: where(y == 0, 0, x // y),  # as NumPy's integers do
    "mod": lambda x, y: where(y == 0, 0, x % y),
    "fmod": operator.mod,
    "min": cgpo.minimum,
    "max": cgpo.maximum,
    "pow": operator.pow,
    "log": lambda x, base: log(x) / log(base),
    "hypot": lambda x, y: sqrt(x * x + y * y),
}
OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.and_,
    "&": operator.and_,
    "|": operator.or_,
    "=>": lambda a, b: ~a | b,
    "<=>": lambda a, b: where(a, ~~b, ~b),
    "==": operator.eq,
    "~=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _first_best(
    values: Sequence[Expr], better: Callable[[Expr, Expr], Expr], keep: Callable[[Expr, Expr], Expr]
) -> Expr:
    index, best = as_expr(0), values[0]
    for place, value in enumerate(values[1:], 1):
        index, best = where(better(value, best), place, index), keep(best, value)
    return index


#: The aggregations whose last digit depends on their order. `summation` has these.
ORDERED = ("sum", "avg", "prod")
AGGREGATIONS: dict[str, Callable[[Sequence[Expr]], Expr]] = {
    "max": lambda values: cgpo.maximum(*values),
    "min": lambda values: cgpo.minimum(*values),
    "forall": cgpo.all_of,
    "exists": cgpo.any_of,
    "argmax": lambda values: _first_best(values, operator.gt, cgpo.maximum),
    "argmin": lambda values: _first_best(values, operator.lt, cgpo.minimum),
}
