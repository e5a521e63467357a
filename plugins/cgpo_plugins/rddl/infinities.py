"""pyRDDLGym computes on through infinity and NaN: `min[6 / 0, 20]` is 20, and `NaN < 1` is false.

In a graph such values are undefined. So each operation that can make a number of them again gets
a case of its own for that, and is undefined only where pyRDDLGym's value is not finite.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

import attrs
import numpy as np

from cgpo_framework import Expr, any_of, floor, sqrt, where
from cgpo_framework.plugin import Interval, as_expr, defined, enclose_node, substitute, walk

_TRUE, _FALSE = as_expr(True), as_expr(False)
#: The limits at minus and plus infinity, of the functions that have a finite one.
_LIMITS = {"exp": (0, None), "tanh": (-1, 1), "atan": (-math.pi / 2, math.pi / 2)}


@attrs.frozen(eq=False)
class _Number:
    """A value, and when it is of each sort. A cast of NaN to an integer is of none."""

    value: Expr
    finite: Expr
    up: Expr = _FALSE
    down: Expr = _FALSE
    nan: Expr = _FALSE

    @property
    def endless(self) -> Expr:
        return self.up | self.down

    @property
    def known(self) -> Expr:
        return any_of([self.finite, self.up, self.down, self.nan])

    @property
    def positive(self) -> Expr:
        return self.up | (self.finite & (self.value > 0))

    @property
    def negative(self) -> Expr:
        return self.down | (self.finite & (self.value < 0))

    @property
    def zero(self) -> Expr:
        return self.finite & (self.value == 0)

    def __neg__(self) -> "_Number":
        return _Number(-self.value, self.finite, self.down, self.up, self.nan)


#: When a result is plus infinity, minus infinity and NaN.
_Sorts = tuple[Expr, Expr, Expr]


def _sum(a: _Number, b: _Number) -> _Number:
    up = (a.up & (b.up | b.finite)) | (b.up & a.finite)
    down = (a.down & (b.down | b.finite)) | (b.down & a.finite)
    nan = any_of([a.nan, b.nan, a.up & b.down, a.down & b.up])
    return _Number(a.value, a.finite & b.finite, up, down, nan)


def _signed(endless: Expr, a: _Number, above: Expr, below: Expr, nan: Expr) -> _Sorts:
    up = (a.positive & above) | (a.negative & below)
    return endless & up, endless & ((a.positive & below) | (a.negative & above)), nan


def _product(a: _Number, b: _Number) -> _Sorts:
    nan = any_of([a.nan, b.nan, a.endless & b.zero, b.endless & a.zero])
    return _signed(a.endless | b.endless, a, b.positive, b.negative, nan)


def _quotient(a: _Number, b: _Number) -> _Sorts:
    nan = any_of([a.nan, b.nan, a.zero & b.zero, a.endless & b.endless])
    return _signed(b.zero | (a.endless & b.finite), a, b.positive | b.zero, b.negative, nan)


def _sizes(a: _Number) -> tuple[Expr, Expr]:
    """When a value is further from 0 than 1 is, and when nearer."""
    return a.endless | (a.finite & (abs(a.value) > 1)), a.finite & (abs(a.value) < 1)


def _power(a: _Number, b: _Number) -> _Sorts:
    large, small = _sizes(a)
    endless = any_of([a.zero & b.negative, a.endless & b.positive, large & b.up, small & b.down])
    down = a.down & b.positive & b.finite & (b.value % 2 == 1)
    is_root = a.finite & a.negative & b.finite & (floor(b.value) != b.value)
    nan = any_of([a.nan & ~b.zero, b.nan & ~(a.finite & (a.value == 1)), is_root])
    return endless & ~down, down, nan


def _least(a: _Number, b: _Number) -> _Sorts:
    nan = a.nan | b.nan
    return a.up & b.up, (a.down | b.down) & a.known & b.known & ~nan, nan


def _greatest(a: _Number, b: _Number) -> _Sorts:
    down, up, nan = _least(-a, -b)
    return up, down, nan


def _sorts(number: _Number) -> _Sorts:
    return number.up, number.down, number.nan


def _cases(test: _Number, a: _Number, b: _Number) -> _Sorts:
    pairs = zip(_sorts(a), _sorts(b), strict=True)
    up, down, nan = (test.finite & where(test.value, *pair) for pair in pairs)
    return up, down, nan


def _size(a: _Number) -> _Sorts:
    return a.endless, _FALSE, a.nan


def _exponential(a: _Number) -> _Sorts:
    return a.up, _FALSE, a.nan


def _logarithm(a: _Number) -> _Sorts:
    return a.up, a.zero, a.nan | a.negative


def _root(a: _Number) -> _Sorts:
    return a.up, _FALSE, a.nan | a.negative


def _difference(a: _Number, b: _Number) -> _Sorts:
    return _sorts(_sum(a, -b))


def _total(*terms: _Number) -> _Sorts:
    return _sorts(reduce(_sum, terms))


def _opposite(a: _Number) -> _Sorts:
    return _sorts(-a)


def _bounded(a: _Number) -> _Sorts:
    return _FALSE, _FALSE, a.nan


def _periodic(a: _Number) -> _Sorts:
    return _FALSE, _FALSE, a.nan | a.endless


def _inverse_wave(a: _Number) -> _Sorts:
    return _FALSE, _FALSE, a.nan | _sizes(a)[0]


_SORTS: dict[str, Callable[..., _Sorts]] = {
    "add": _total,
    "sub": _difference,
    "neg": _opposite,
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "min": _least,
    "max": _greatest,
    "where": _cases,
    "abs": _size,
    "exp": _exponential,
    "log": _logarithm,
    "sqrt": _root,
    "tanh": _bounded,
    "atan": _bounded,
    "sin": _periodic,
    "cos": _periodic,
    "tan": _periodic,
    "asin": _inverse_wave,
    "acos": _inverse_wave,
}
_RECOVERING = frozenset({"lt", "le", "eq", "min", "max", "div", "pow", *_LIMITS})


def _recoveries(op: str, a: _Number, b: _Number) -> list[tuple[Expr, Expr | float]]:
    """When an operation is finite although an argument is not, and its value then."""
    if op in _LIMITS:
        return [(on, x) for on, x in zip((a.down, a.up), _LIMITS[op], strict=True) if x is not None]
    if op == "min":
        return [(a.up, b.value), (b.up, a.value)]
    if op == "max":
        return [(a.down, b.value), (b.down, a.value)]
    if op == "div":
        return [(a.finite & b.endless, 0)]
    if op == "pow":
        large, small = _sizes(a)
        vanishes = any_of([large & b.down, small & b.up, a.endless & b.negative])
        is_one = ((a.endless | a.nan) & b.zero) | (b.nan & a.finite & (a.value == 1))
        return [(vanishes, 0), (is_one | (b.endless & a.finite & (abs(a.value) == 1)), 1)]
    less = (a.down & (b.finite | b.up)) | (a.finite & b.up)
    equal = (a.up & b.up) | (a.down & b.down)
    applies = ((a.endless | a.nan) & b.known) | (a.finite & (b.endless | b.nan))
    return [(applies, {"lt": less, "le": less | equal, "eq": equal}[op])]


class Infinities:
    """Rewrites the expressions of one problem, and remembers what it knows of each."""

    def __init__(self) -> None:
        self._rewritten: dict[Expr, Expr] = {}
        self._finite: dict[Expr, Expr] = {}
        self._spans: dict[Expr, Interval] = {}
        self._numbers: dict[Expr, _Number] = {}
        #: Whether a result depends on the sign of a divisor's zero, which is taken to be plus.
        self.assumes_a_sign = False

    def follow(self, value: Expr) -> Expr:
        """The expression, defined wherever pyRDDLGym's value for it is finite."""
        done = self._rewritten
        for node in walk([value], done):
            args = [done[arg] for arg in node.args]
            is_same = all(map(operator.is_, args, node.args))
            new = (
                node if is_same else substitute([node], dict(zip(node.args, args, strict=True)))[0]
            )
            if new.op == node.op and new.op in _RECOVERING and not all(map(self.is_total, args)):
                numbers = [self._number(arg) for arg in new.args]
                for applies, result in _recoveries(new.op, numbers[0], numbers[-1]):
                    new = where(applies, result, new)
                if node.op in ("min", "max", "div", "pow", *_LIMITS):
                    sorts = _SORTS[node.op](*numbers)
                    self._numbers.setdefault(new, _Number(new, self._is_finite(new), *sorts))
            done[node] = done[new] = new
        return done[value]

    def is_total(self, value: Expr) -> bool:
        """Whether a value is finite everywhere. The core deals with infinite constants."""
        return self._is_finite(value) is _TRUE

    def product(self, a: Expr, b: Expr) -> Expr:
        """`a * b`, which is NaN and not 0 where one is zero and the other is not finite."""
        for factor, other in ((a, b), (b, a)):
            hides = factor.kind is bool or factor is as_expr(0)
            if hides and not self.is_total(other):
                number = self._number(other)
                zero = self._zero_if(number.finite, number.endless | number.nan)
                return self.as_it_is(where(factor, other, zero))
        return self.follow(a * b)

    def remainder(self, value: Expr, divisor: Expr) -> Expr:
        """`fmod`, which is NaN for a divisor of zero."""
        rest, is_zero = self.follow(value % divisor), self._number(divisor).zero
        return self.as_it_is(where(is_zero, self._zero_if(_FALSE, _TRUE), rest))

    def sign(self, value: Expr, sign: Expr) -> Expr:
        """`sgn`, whose cast of NaN to an integer has no meaning."""
        has_sign = ~self._number(value).nan
        return self.as_it_is(self.follow(sign) + floor(self._zero_if(has_sign, _FALSE)))

    def as_it_is(self, value: Expr) -> Expr:
        """Keep `follow` from rewriting a value."""
        return self._rewritten.setdefault(value, value)

    def _zero_if(self, holds: Expr, nan: Expr) -> Expr:
        """0 where a condition holds, and undefined elsewhere. Its interval is a point."""
        zero = floor(sqrt(holds - 1))
        if nan is not _FALSE:
            self._numbers[zero] = _Number(zero, self._is_finite(zero), nan=nan)
        return zero

    def _is_finite(self, value: Expr) -> Expr:
        """When a value is defined. Most that could fail by their form never do by their range."""
        for node in walk([value], self._finite):
            holds = _TRUE if node.op == "const" else defined([node], self._finite)
            if node.op == "div" and node.args[1].op == "cos":  # no floating-point number makes it 0
                holds = self._finite[node.args[0]] & self._finite[node.args[1]]
            self._finite[node] = _TRUE if self._span(holds)[0] else holds
        return self._finite[value]

    def _span(self, value: Expr) -> Interval:
        """The interval of a value, whatever its variables are."""
        spans = self._spans
        with np.errstate(all="ignore"):
            for node in walk([value], spans):
                if node.op == "var":
                    spans[node] = (0.0, 1.0) if node.kind is bool else (-math.inf, math.inf)
                else:
                    spans[node] = enclose_node(node, [spans[arg] for arg in node.args])
        return spans[value]

    def _number(self, value: Expr) -> _Number:
        if value not in self._numbers:
            finite, sorts = self._is_finite(value), (_FALSE, _FALSE, _FALSE)
            if finite is not _TRUE and value.op in _SORTS:
                sorts = _SORTS[value.op](*map(self._number, value.args))
                self.assumes_a_sign |= value.op == "div" and _may_be_minus_zero(value.args[1])
            self._numbers[value] = _Number(value, finite, *sorts)
        return self._numbers[value]


def _may_be_minus_zero(value: Expr) -> bool:
    if value.op == "mul" and any(arg.op == "const" and arg.value > 0 for arg in value.args):
        return any(map(_may_be_minus_zero, value.args))
    if value.op in ("neg", "mul", "div"):
        return True
    if value.op == "pow" and value.args[1].op == "const" and value.args[1].value % 2 == 0:
        return False
    passes = [_may_be_minus_zero(arg) for arg in value.args if arg.kind is not bool]
    if value.op in ("add", "sub"):
        return bool(passes) and all(passes if value.op == "add" else passes[:1])
    return value.op not in ("abs", "exp", "log", "cos", "acos") and any(passes)
