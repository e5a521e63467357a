"""Checks on the parameters of distributions."""

import math

from cgpo_framework import Expr, InputError
from cgpo_framework.plugin import Value, as_expr


def constant(name: str, value: Value) -> float:
    """A parameter that may not depend on the state or the action."""
    node = as_expr(value)
    if node.op != "const":
        raise InputError(
            f"This distribution's {name} must be a constant. Scale or shift its draw instead, or "
            "use one of the named distributions, whose parameters may vary."
        )
    return float(node.value)


def within(
    name: str, value: Value, low: float = 0.0, high: float = math.inf, strict: bool = False
) -> Expr:
    """A parameter, checked against its range now if it is a constant."""
    node = as_expr(value)
    if node.op == "const" and not (
        low <= node.value <= high and node.value < math.inf and not (strict and node.value == low)
    ):
        wanted = (
            f"from {low:g} to {high:g}"
            if high < math.inf
            else f"{'above' if strict else 'at least'} {low:g}"
        )
        raise InputError(f"A distribution's {name} must be {wanted}, not {node.value:g}.")
    return node


def positive(name: str, value: Value) -> Expr:
    """A parameter that must be above zero."""
    return within(name, value, strict=True)
