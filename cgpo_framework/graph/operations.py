"""The table of operations: how each one evaluates, encloses and slopes."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Literal

import attrs
import numpy as np

from cgpo_framework.graph import intervals as iv
from cgpo_framework.graph.intervals import Array, Interval


@attrs.frozen
class Operation:
    """What the readers of a graph need to know about one operation."""

    arity: int | None  # None: two or more arguments
    evaluate: Callable[..., Array]
    enclose: Callable[..., Interval]
    #: "whole" is an integer when all arguments are; "same" also keeps Booleans Boolean.
    result: Literal["real", "int", "bool", "whole", "same"] = "real"
    #: Per argument, +1 if the result never falls as it grows, -1 if it never rises, else 0.
    #: The last entry stands for any further arguments.
    monotone: tuple[int, ...] = (0,)
    #: Encloses the derivative of a smooth function of one argument.
    slope: Callable[[Interval], Interval] | None = None
    #: Where a partial function is defined, given its arguments.
    domain: Callable[..., Any] | None = None
    #: For a look-up by position, the data.
    table: Array = None
    #: For a whole quantile: `cdf(k, *parameters)`, which its first argument is compared with.
    cdf: Callable[..., Array] | None = None
    #: +1 if it is convex in all its arguments together, -1 if concave, and else 0.
    curvature: int = attrs.field(default=0, kw_only=True)
    #: For an output of a fitted function: the `FittedFunction`, and which output.
    function: tuple[Any, int] | None = attrs.field(default=None, kw_only=True)


class OwnOperation(str):
    """The name of an operation that is not listed, such as one table's. It carries the rest."""

    operation: Operation

    @classmethod
    def of(cls, name: str, operation: Operation) -> "OwnOperation":
        """Operations that have the same name must be the same."""
        found = cls(name)
        found.operation = operation
        return found


class _Operations(dict[str, Operation]):
    def __missing__(self, name: str) -> Operation:
        if isinstance(name, OwnOperation):
            return name.operation
        raise KeyError(name)


def _fold(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *args: reduce(function, args)


def _inverse(x: Interval) -> Interval:
    return np.divide(1.0, np.maximum(x[1], 0.0)), np.divide(1.0, np.maximum(x[0], 0.0))


def _square(x: Interval) -> Interval:
    return iv.power(x, (2.0, 2.0))


def _asin_slope(x: Interval) -> Interval:
    return _inverse(_sqrt(iv.subtract(_ONE, _square(x))))


def _in_unit_range(x: Any) -> Any:
    return (x >= -1) & (x <= 1)


_ONE = (1.0, 1.0)
_UP, _DOWN = (1,), (-1,)
_sin, _cos = iv.wave(np.sin, np.pi / 2), iv.wave(np.cos, 0.0)
_exp, _tanh = iv.monotone(np.exp), iv.monotone(np.tanh)
_sqrt = iv.exact(lambda x: np.sqrt(np.maximum(x, 0.0)))

#: It lists the fixed operations. Indexing it also answers for those of tables and quantiles.
OPERATIONS: dict[str, Operation] = _Operations()
OPERATIONS |= {
    "add": Operation(None, _fold(np.add), iv.add, "whole", _UP),
    "sub": Operation(2, np.subtract, iv.subtract, "whole", (1, -1)),
    "neg": Operation(1, np.negative, iv.negate, "whole", _DOWN),
    "mul": Operation(2, np.multiply, iv.multiply, "whole"),
    "div": Operation(2, np.divide, iv.divide),
    "pow": Operation(2, iv.raise_to, iv.power),
    "min": Operation(2, np.minimum, iv.exact(np.minimum), "whole", _UP, curvature=-1),
    "max": Operation(2, np.maximum, iv.exact(np.maximum), "whole", _UP, curvature=1),
    "abs": Operation(1, np.abs, iv.absolute, "whole", curvature=1),
    "floor": Operation(1, np.floor, iv.exact(np.floor), "int", _UP),
    "ceil": Operation(1, np.ceil, iv.exact(np.ceil), "int", _UP),
    "round": Operation(1, np.rint, iv.exact(np.rint), "int", _UP),
    "lt": Operation(2, np.less, iv.less, "bool", (-1, 1)),
    "le": Operation(2, np.less_equal, iv.less_equal, "bool", (-1, 1)),
    "eq": Operation(2, np.equal, iv.equal, "bool"),
    "not": Operation(1, np.logical_not, iv.logical_not, "bool", _DOWN),
    "and": Operation(None, _fold(np.logical_and), iv.exact(_fold(np.minimum)), "bool", _UP),
    "or": Operation(None, _fold(np.logical_or), iv.exact(_fold(np.maximum)), "bool", _UP),
    "where": Operation(3, np.where, iv.select, "same", (0, 1)),
    "exp": Operation(1, np.exp, _exp, monotone=_UP, slope=_exp, curvature=1),
    "log": Operation(
        1, np.log, iv.monotone(np.log, 5e-324), "real", _UP, _inverse, lambda x: x > 0, curvature=-1
    ),
    "sqrt": Operation(
        1,
        np.sqrt,
        _sqrt,
        "real",
        _UP,
        lambda x: _inverse(iv.add(*[_sqrt(x)] * 2)),
        lambda x: x >= 0,
        curvature=-1,
    ),
    "sin": Operation(1, np.sin, _sin, slope=_cos),
    "cos": Operation(1, np.cos, _cos, slope=lambda x: iv.negate(_sin(x))),
    "tan": Operation(1, np.tan, iv.tangent, slope=lambda x: iv.add(_ONE, _square(iv.tangent(x)))),
    "tanh": Operation(
        1, np.tanh, _tanh, "real", _UP, lambda x: iv.subtract(_ONE, _square(_tanh(x)))
    ),
    "asin": Operation(
        1, np.arcsin, iv.monotone(np.arcsin, -1, 1), "real", _UP, _asin_slope, _in_unit_range
    ),
    "acos": Operation(
        1,
        np.arccos,
        iv.monotone(np.arccos, -1, 1),
        monotone=_DOWN,
        slope=lambda x: iv.negate(_asin_slope(x)),
        domain=_in_unit_range,
    ),
    "atan": Operation(
        1,
        np.arctan,
        iv.monotone(np.arctan),
        "real",
        _UP,
        lambda x: _inverse(iv.add(_ONE, _square(x))),
    ),
}
