"""Immutable, hash-consed expressions: equal structure means the same object.

That identity is what makes plan and policy share everything computed from the noise alone.
Every simplification here keeps the floating-point value that the simulator would compute.
"""

from __future__ import annotations

import math
import numbers
import operator
import sys
import threading
import weakref
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any, NoReturn, Union

import numpy as np

from cgpo_framework.errors import NOT_A_POSITION, CgpoError, InputError, users_line
from cgpo_framework.graph.operations import OPERATIONS

Value = Union["Expr", float]

#: The key of `Domain.time`, until the problem is finished and its name is known.
TIME = ("state", "(time)")


class Expr:
    """A node of the expression graph. Build it with Python's operators.

    `op` is "const", "var" or the name of an operation; `kind` is float, int or bool; `value`
    is a constant's number or a variable's key.
    """

    __slots__ = ("__weakref__", "args", "kind", "op", "value")
    __hash__ = object.__hash__

    op: str
    args: tuple[Expr, ...]
    kind: type
    value: Any

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("expressions are immutable")

    def __repr__(self) -> str:
        return f"Expr({self.op}, {self.value if not self.args else '...'})"

    def __bool__(self) -> bool:
        if self.op == "const":
            return bool(self.value)
        raise InputError(
            f"{users_line()}An expression has no truth value yet, so Python's if, and, or, not, "
            "min, max and chained comparisons cannot take it, nor can np.where, or np.maximum, "
            "np.minimum, np.clip and comparisons of an array of expressions. Use &, |, ~ and "
            "cgpo_framework's where(), clip(), minimum() and maximum(), which take arrays too."
        )

    def __float__(self) -> float:
        if self.op == "const":
            return float(self.value)
        raise InputError(
            f"{users_line()}An expression is not a number yet. In place of math's sin, exp, sqrt "
            "and so on, use those of cgpo_framework or of NumPy."
        )

    def __index__(self) -> int:
        if self.op == "const" and self.kind is not float:
            return int(self.value)
        raise InputError(users_line() + NOT_A_POSITION)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy's functions of expressions, element by element."""
        function = UFUNCS.get(ufunc.__name__)
        is_plain = method == "__call__" and not set(options) - {"out"}
        if function is None or not is_plain or _means_otherwise(ufunc.__name__, inputs):
            raise InputError(
                f"{users_line()}An expression cannot take this use of np.{ufunc.__name__}. Write "
                "it with the operators and with cgpo_framework's functions. On conditions, + "
                "counts, and &, |, ^ and ~ are logical."
            )
        found = elementwise(function, *inputs)
        for out in options.get("out", ()):  # as in `array += x`
            if out.dtype == object:
                out[...] = found
                return out
        return found

    def clip(self, low: Any = None, high: Any = None, **options: Any) -> Expr:
        """What `np.clip` calls."""
        raised = self if low is None else apply("max", self, low)
        return raised if high is None else apply("min", raised, high)

    def conjugate(self) -> Expr:
        """What `np.vdot` and `np.linalg.norm` call."""
        return self

    def __add__(self, other: Value) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Value) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Value) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Value) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Value) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: Value) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Value) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Value) -> Expr:
        return apply("div", other, self)

    def __floordiv__(self, other: Value) -> Expr:
        return apply("floor", self / other)

    def __rfloordiv__(self, other: Value) -> Expr:
        return apply("floor", other / self)

    def __mod__(self, other: Value) -> Expr:
        return self - other * (self // other)

    def __rmod__(self, other: Value) -> Expr:
        return as_expr(other) % self

    def __pow__(self, other: Value) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Value) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __floor__(self) -> Expr:
        return apply("floor", self)

    def __ceil__(self) -> Expr:
        return apply("ceil", self)

    def __round__(self) -> Expr:
        return apply("round", self)

    def __lt__(self, other: Value) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Value) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Value) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Value) -> Expr:
        return apply("le", other, self)

    def __eq__(self, other: Value) -> Expr:  # type: ignore[override]
        return apply("eq", self, other)

    def __ne__(self, other: Value) -> Expr:  # type: ignore[override]
        return apply("not", apply("eq", self, other))

    def __and__(self, other: Value) -> Expr:
        return apply("and", self, other)

    def __rand__(self, other: Value) -> Expr:
        return apply("and", other, self)

    def __or__(self, other: Value) -> Expr:
        return apply("or", self, other)

    def __ror__(self, other: Value) -> Expr:
        return apply("or", other, self)

    def __xor__(self, other: Value) -> Expr:
        return truth(self) != truth(other)

    def __invert__(self) -> Expr:
        return apply("not", self)


class _OfTime(Expr):
    """A whole number that follows from `Domain.time` alone, such as the hour of the day.

    As a key it would match nothing, so `prices.get(t, 0)` would silently give 0.
    """

    __slots__ = ()

    def __hash__(self) -> int:
        package = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
        if package in ("cgpo_framework", "cgpo_plugins"):
            return object.__hash__(self)
        # An InputError is a ValueError, which pandas takes for a missing key.
        raise (CgpoError if package == "pandas" else InputError)(users_line() + NOT_A_POSITION)

    def __call__(self, *args: object) -> NoReturn:
        """pandas calls a key that can be called, and never hashes one for its default index."""
        raise CgpoError(users_line() + NOT_A_POSITION)


def _class_of(args: tuple[Expr, ...], value: Any) -> type[Expr]:
    if not args:
        return _OfTime if value is TIME else Expr
    if type(args[0]) is Expr and type(args[-1]) is Expr:
        return Expr
    return _OfTime if all(type(arg) is _OfTime or arg.op == "const" for arg in args) else Expr


class _Table:
    """The live nodes. Dead entries are swept in bulk: a weak-reference callback would run
    Python code at arbitrary moments, where it could swallow a time limit or a Ctrl-C."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], weakref.ref[Expr]] = {}
        self.sweep_at = 100_000
        self.lock = threading.RLock()

    def get(self, op: str, args: tuple[Expr, ...], kind: type, value: Any = None) -> Expr:
        # A live node keeps its arguments alive, so their ids are not reused while it is listed.
        key = (op, *map(id, args)) if args else (op, kind, value)
        with self.lock:
            listed = self.nodes.get(key)
            node = listed() if listed is not None else None
            if node is None:
                node = object.__new__(_class_of(args, value))
                for name, field in (("op", op), ("args", args), ("kind", kind), ("value", value)):
                    object.__setattr__(node, name, field)
                self.nodes[key] = weakref.ref(node)
                if len(self.nodes) > self.sweep_at:
                    self.nodes = {k: ref for k, ref in self.nodes.items() if ref() is not None}
                    self.sweep_at = max(100_000, 2 * len(self.nodes))
            return node


_node = _Table().get


def variable(key: tuple[Any, ...], kind: type = float) -> Expr:
    """The input with this key, such as ("state", "stock")."""
    return _node("var", (), kind, key)


def as_expr(value: Value) -> Expr:
    """An expression as it is, or a number as a constant."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, bool | np.bool_):
        return _node("const", (), bool, float(value))
    if not isinstance(value, float | int | numbers.Real):
        what, cure = repr(value), ""
        if is_array(value) or isinstance(value, list):
            has_nodes = any(isinstance(x, Expr) for x in np.array(value, object).flat)
            what, cure = "a list of them", " For one value a step, use domain.series()."
            cure = " Take one at a time, or combine them, as total() does." if has_nodes else cure
        raise InputError(f"{users_line()}Expected a number or an expression, not {what}.{cure}")
    try:
        number = float(value) + 0.0  # no negative zero
    except OverflowError:
        raise InputError("A constant is too large for floating point. Rescale it.") from None
    if math.isnan(number):
        raise InputError(f"{users_line()}A constant is NaN. Give a number.")
    return _node("const", (), int if number.is_integer() else float, number)


TRUE, FALSE, ZERO, ONE = as_expr(True), as_expr(False), as_expr(0), as_expr(1)


def is_array(value: object) -> bool:
    """Whether it is one of NumPy's, or a column of pandas."""
    return hasattr(value, "__array__") and not isinstance(value, np.generic)


def elementwise(function: Callable[..., Any], *values: Any) -> Any:
    """A function of each element, as the values broadcast; a single result if none is an array."""
    return np.frompyfunc(function, len(values), 1)(*(np.asarray(x, dtype=object) for x in values))


def truth(value: Value) -> Expr:
    """A Boolean as it is; a number is true unless it is zero."""
    node = as_expr(value)
    return node if node.kind is bool else node != 0


def apply(op: str, *values: Value) -> Expr:
    """The node for an operation, folded and simplified; for arrays, an array of them."""
    try:
        args = tuple([v if isinstance(v, Expr) else as_expr(v) for v in values])
    except InputError:
        if not any(map(is_array, values)):
            raise
        return elementwise(partial(apply, op), *values)  # type: ignore[no-any-return]
    if op in ("and", "or", "not"):
        args = tuple(map(truth, args))
    elif op == "where":
        args = (truth(args[0]), *args[1:])
    kind = _kind(op, args)
    if args and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            number = float(OPERATIONS[op].evaluate(*[arg.value for arg in args]))
        if math.isfinite(number) and _is_defined(op, args):  # 1/0 stays, to be seen as such
            return as_expr(bool(number) if kind is bool else number)
    simpler = _SIMPLIFIERS[op](op, args) if op in _SIMPLIFIERS else None
    return simpler if simpler is not None else _node(op, args, kind)


def _is_defined(op: str, constants: tuple[Expr, ...]) -> bool:
    domain = OPERATIONS[op].domain
    return domain is None or bool(domain(*(each.value for each in constants)))


def _kind(op: str, args: tuple[Expr, ...]) -> type:
    result = OPERATIONS[op].result
    if result == "same":
        args = args[1:]
        if all(arg.kind is bool for arg in args):
            return bool
    if op == "pow" and args[1].op == "const" and 0 <= args[1].value <= 16:
        result = "whole"
    if result in ("whole", "same"):
        return float if any(arg.kind is float for arg in args) else int
    return {"real": float, "int": int, "bool": bool}[result]


def _is(node: Expr, number: float) -> bool:
    return node.op == "const" and bool(node.value == number)


def _add(op: str, args: tuple[Expr, ...]) -> Expr | None:
    kept = [arg for arg in args if not _is(arg, 0)]
    if len(kept) <= 1:
        return kept[0] if kept else ZERO
    return apply(op, *kept) if len(kept) < len(args) else None


def _subtract(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args
    return a if _is(b, 0) else -b if _is(a, 0) else None


def _involution(op: str, args: tuple[Expr, ...]) -> Expr | None:
    return args[0].args[0] if args[0].op == op else None


def _multiply(op: str, args: tuple[Expr, ...]) -> Expr | None:
    for a, b in (args, args[::-1]):
        if a.op == "const" and a.value in (0, 1, -1):
            return ZERO if a.value == 0 else b if a.value == 1 else -b
    for a, b in (args, args[::-1]):
        if a.kind is bool and b.op != "const":
            return a & b if b.kind is bool else apply("where", a, b, ZERO)
    return args[0] ** 2 if args[0] is args[1] else None


def _divide(op: str, args: tuple[Expr, ...]) -> Expr | None:
    return args[0] if _is(args[1], 1) else None


def _power(op: str, args: tuple[Expr, ...]) -> Expr | None:
    base, exponent = args
    if exponent.op != "const":
        return None
    if exponent.value < 0:
        return apply("div", 1, apply("pow", base, -exponent.value))
    if exponent.value == 0.5:
        return apply("sqrt", base)
    return (
        ONE if exponent.value == 0 else base if exponent.value == 1 or base.kind is bool else None
    )


def _extreme(op: str, args: tuple[Expr, ...]) -> Expr | None:
    neutral = math.inf if op == "min" else -math.inf
    a, b = args
    return a if a is b or _is(b, neutral) else b if _is(a, neutral) else None


def _to_integer(op: str, args: tuple[Expr, ...]) -> Expr | None:
    return args[0] if args[0].kind is not float else None


def _compare(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args
    if a is b and a.op == "var":
        return as_expr(op != "lt")
    for side, other in ((0, b), (1, a)):
        this = args[side]
        if this.op == "const" and math.isinf(this.value):
            return as_expr(op != "eq" and (this.value > 0) == (side == 1))
        if other.op != "const":
            continue
        if this.kind is bool:
            test, yes, no = this, ONE, ZERO
        elif this.op == "where" and _is_table(this):
            test, yes, no = this.args
        else:
            continue
        pairs = [(other, leaf) if side else (leaf, other) for leaf in (yes, no)]
        return apply("where", test, *(apply(op, *pair) for pair in pairs))
    return None


def _is_table(node: Expr) -> bool:
    """Whether this is a short chain of cases that all give constants."""
    for _ in range(32):
        if node.op != "where" or node.args[1].op != "const":
            break
        node = node.args[2]
    return node.op == "const"


def _connect(op: str, args: tuple[Expr, ...]) -> Expr | None:
    neutral, decisive = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
    kept = dict.fromkeys(arg for arg in args if arg is not neutral)
    if decisive in kept or any(
        a.op == "not" and a.args[0] in kept and a.args[0].op == "var" for a in kept
    ):
        return decisive
    if len(kept) <= 1:
        return next(iter(kept), neutral)
    return apply(op, *kept) if len(kept) < len(args) else None


def _select(op: str, args: tuple[Expr, ...]) -> Expr | None:
    test, yes, no = args
    if test.op == "const":
        return yes if test.value else no
    if yes is no:
        return yes
    if yes.kind is bool and no.kind is bool:
        if yes.op == "const":
            return test | no if yes.value else ~test & no
        if no.op == "const":
            return ~test | yes if no.value else test & yes
    return None


_SIMPLIFIERS = {
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "where": _select,
    **dict.fromkeys(("neg", "not"), _involution),
    **dict.fromkeys(("min", "max"), _extreme),
    **dict.fromkeys(("floor", "ceil", "round"), _to_integer),
    **dict.fromkeys(("lt", "le", "eq"), _compare),
    **dict.fromkeys(("and", "or"), _connect),
}


def _by_operator(function: Callable[..., Expr]) -> Callable[..., Expr]:
    return lambda first, *others: function(as_expr(first), *others)


def _means_otherwise(ufunc: str, inputs: tuple[Any, ...]) -> bool:
    """NumPy adds Booleans with `or`, and its bitwise functions take whole numbers apart."""
    if ufunc == "add":
        kinds = (x.kind if isinstance(x, Expr) else np.asarray(x).dtype.type for x in inputs)
        return all(kind in (bool, np.bool_) for kind in kinds)
    is_bitwise = ufunc.startswith("bitwise") or ufunc == "invert"
    return is_bitwise and any(isinstance(x, Expr) and x.kind is not bool for x in inputs)


def _method(node: Expr, op: str) -> Expr:
    return apply(op, node)


#: NumPy's names for our functions of one argument. Arrays of objects call them as methods.
_METHODS = {
    **{op: op for op in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil")},
    **{f"arc{op}": f"a{op}" for op in ("sin", "cos", "tan")},
    "rint": "round",
    "fabs": "abs",
}
for _name, _op in _METHODS.items():
    setattr(Expr, _name, partialmethod(_method, op=_op))

_NAMED = (
    "add=add subtract=sub multiply=mul divide=truediv floor_divide=floordiv remainder=mod "
    "power=pow float_power=pow negative=neg positive=pos absolute=abs less=lt less_equal=le "
    "greater=gt greater_equal=ge equal=eq not_equal=ne logical_and=and_ bitwise_and=and_ "
    "logical_or=or_ bitwise_or=or_ logical_xor=xor bitwise_xor=xor logical_not=inv invert=inv"
)
#: By NumPy's names. `functions` adds those that must look into their arguments.
UFUNCS: dict[str, Callable[..., Expr]] = {
    **{name: partial(apply, op) for name, op in _METHODS.items()},
    **{
        name: _by_operator(getattr(operator, function))
        for name, _, function in (pair.partition("=") for pair in _NAMED.split())
    },
    "minimum": partial(apply, "min"),
    "maximum": partial(apply, "max"),
    "clip": _by_operator(Expr.clip),
    "square": _by_operator(lambda x: x**2),
    "reciprocal": _by_operator(lambda x: 1 / x),
    "hypot": _by_operator(lambda x, y: apply("sqrt", x * x + y * y)),
    "sign": _by_operator(lambda x: apply("where", x > 0, 1, apply("where", x < 0, -1, 0))),
}
