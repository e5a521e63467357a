"""Checks on the parameters of distributions.

A provider hands the conditions on as `Noise.requires`, unless its draw has no value without them.
"""

import math

from cgpo_framework import Expr, InputError, all_of, floor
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
    """The condition that a parameter is in its range. A constant outside it is refused now."""
    node = as_expr(value)
    holds = (node > low if strict else node >= low) & (node <= high)
    if node.op == "const" and not (holds and node.value < math.inf):
        wanted = f"{'above' if strict else 'at least'} {low:g}"
        if high < math.inf:
            wanted = f"{wanted} and at most {high:g}" if strict else f"from {low:g} to {high:g}"
        raise InputError(f"A distribution's {name} must be {wanted}, not {node.value:g}.")
    return holds


def positive(**parameters: Value) -> Expr:
    """The same, for parameters that must be above zero."""
    return all_of(within(name, value, strict=True) for name, value in parameters.items())


def whole(name: str, value: Value) -> Expr:
    """The same, for a parameter that must be a whole number."""
    node = as_expr(value)
    if node.op == "const" and node.kind is float:
        raise InputError(f"A distribution's {name} must be a whole number, not {node.value:g}.")
    return floor(node) == node if node.kind is float else as_expr(True)
