"""One text, two meanings: a CGPO expression, and plain NumPy that shares no code with CGPO."""

import ast
import functools
import operator

import numpy as np

import cgpo_framework as cgpo

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_SAME_NAME = ["floor", "ceil", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "sign"]

NUMPY = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "abs": np.abs,
    "round": np.rint,
    "min": np.minimum,
    "max": np.maximum,
    "clip": np.clip,
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    # A test of an undefined value is undefined.
    "compare": lambda op, x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, op(x, y)),
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "number": np.float64,
    "result": lambda value: value * 1.0,
}
CGPO = {
    **{name: getattr(cgpo, name) for name in [*_SAME_NAME, "asin", "acos", "atan", "where"]},
    "abs": abs,
    "round": round,
    "min": cgpo.minimum,
    "max": cgpo.maximum,
    "compare": lambda op, x, y: op(x, y),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.inv,
    "number": lambda value: cgpo.total([value]),
    "result": lambda value: value,
}


@functools.lru_cache(maxsize=512)
def _tree(text):
    return ast.parse(text, mode="eval").body


def evaluate(text, names, words=NUMPY):
    def value(node):
        return words["result"](raw(node))

    def raw(node):
        match node:
            case ast.Constant():
                return words["number"](node.value)
            case ast.Name():
                return names[node.id]
            case ast.UnaryOp(op=ast.Not()):
                return words["not"](value(node.operand))
            case ast.UnaryOp():
                return -value(node.operand)
            case ast.BinOp():
                return _ARITHMETIC[type(node.op)](value(node.left), value(node.right))
            case ast.BoolOp():
                word = "and" if isinstance(node.op, ast.And) else "or"
                return functools.reduce(words[word], map(value, node.values))
            case ast.Subscript():  # a table, at a position that is the same in all episodes
                return value(node.value.elts[int(np.max(value(node.slice)))])
            case ast.IfExp():
                return words["where"](value(node.test), value(node.body), value(node.orelse))
            case ast.Compare():
                sides = [value(side) for side in (node.left, *node.comparators)]
                signs = (_ARITHMETIC[type(op)] for op in node.ops)
                tests = map(words["compare"], signs, sides, sides[1:])
                return functools.reduce(words["and"], tests)
        return words[node.func.id](*map(value, node.args))

    with np.errstate(all="ignore"):
        return value(_tree(text))
