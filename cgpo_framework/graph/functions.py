"""The functions of the modelling language. Each takes numbers, expressions or arrays of them."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import cast

from cgpo_framework.graph.expr import FALSE, UFUNCS, Expr, Value, apply, as_expr, is_array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import walk


def where(condition: Value, then: Value, otherwise: Value) -> Expr:
    """`then` if the condition holds, else `otherwise`. The branch not taken may be undefined."""
    return apply("where", condition, then, otherwise)


def _given(value: Value) -> Expr:
    return cast(Expr, value) if is_array(value) else as_expr(value)


def minimum(first: Value, *others: Value) -> Expr:
    """The smallest argument."""
    return reduce(lambda a, b: apply("min", a, b), others, _given(first))


def maximum(first: Value, *others: Value) -> Expr:
    """The largest argument."""
    return reduce(lambda a, b: apply("max", a, b), others, _given(first))


def clip(value: Value, low: Value, high: Value) -> Expr:
    """The value, limited to [low, high]."""
    return minimum(maximum(value, low), high)


def total(terms: Iterable[Value]) -> Expr:
    """The sum of many terms, as one node."""
    return apply("add", *terms)


def all_of(conditions: Iterable[Value]) -> Expr:
    """True if every condition holds."""
    return apply("and", *conditions)


def any_of(conditions: Iterable[Value]) -> Expr:
    """True if some condition holds."""
    return apply("or", *conditions)


def argmax(*values: Value) -> Expr:
    """The position of the largest value, from 0. The earliest wins a tie."""
    found, largest = as_expr(len(values) - 1), as_expr(values[-1])
    for place in reversed(range(len(values) - 1)):
        value = as_expr(values[place])
        found = where(value >= largest, place, found)
        largest = maximum(largest, value) if value.op == "const" else maximum(value, largest)
    return found


def sign(value: Value) -> Expr:
    """-1, 0 or 1."""
    return where(apply("lt", 0, value), 1, where(apply("lt", value, 0), -1, 0))


def _passing_over_nan(op: str, *values: Value) -> Expr:
    """NumPy's fmin or fmax. An infinite argument has no value, but for fmax's log(0)."""
    a, b = map(as_expr, values)
    nan: dict[Expr, Expr] = {}
    for node in walk([a, b]):
        parts = [nan[arg] for arg in node.args]
        if node.kind is bool or not parts:
            nan[node] = FALSE
        elif node.op == "where":
            nan[node] = where(node.args[0], *parts[1:])
        elif node.op == "pow":  # NaN ** 0 and 1 ** NaN are 1
            nan[node] = parts[0] & (node.args[1] != 0)
        else:
            domain = OPERATIONS["sqrt" if node.op == "log" else node.op].domain
            nan[node] = any_of([*parts, domain is not None and ~domain(*node.args)])
    lost = [nan[x] | (x.args[0] <= 0 if (op, x.op) == ("max", "log") else False) for x in (a, b)]
    return where(lost[0], b, where(lost[1], a, apply(op, a, b)))


UFUNCS.update({f"f{op}": partial(_passing_over_nan, op) for op in ("min", "max")})


def _function(op: str, doc: str) -> Callable[[Value], Expr]:
    def function(value: Value) -> Expr:
        return apply(op, value)

    function.__name__ = function.__qualname__ = op
    function.__doc__ = doc
    return function


floor = _function("floor", "The largest integer that is not above the value.")
ceil = _function("ceil", "The smallest integer that is not below the value.")
exp = _function("exp", "The exponential.")
log = _function("log", "The natural logarithm; undefined unless the value is positive.")
sqrt = _function("sqrt", "The square root; undefined for negative values.")
sin = _function("sin", "The sine of an angle in radians.")
cos = _function("cos", "The cosine of an angle in radians.")
tan = _function("tan", "The tangent of an angle in radians.")
tanh = _function("tanh", "The hyperbolic tangent.")
asin = _function("asin", "The inverse sine; undefined outside [-1, 1].")
acos = _function("acos", "The inverse cosine; undefined outside [-1, 1].")
atan = _function("atan", "The inverse tangent.")
