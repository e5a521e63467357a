"""Expressions as text. `Printer` writes the rule language; exporters subclass it."""

import enum
import keyword
import re
from collections.abc import Callable, Sequence

from cgpo_framework.graph.expr import Expr, as_expr
from cgpo_framework.graph.fitted import function_of
from cgpo_framework.graph.functions import argmax, maximum, minimum, total
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.tables import table_of
from cgpo_framework.graph.traversal import walk
from cgpo_framework.graph.variables import Variable


class Binding(enum.IntEnum):
    """How tightly a piece of text binds, as in Python."""

    CASE, OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)


CASE, OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = Binding
Piece = tuple[str, int]

_PLAIN_NAME = re.compile(r"[^\W\d]\w*(-+\w+)*(\([\w-]+(, [\w-]+)*\))?")
_MIRRORED = {"<": ">", "<=": ">=", "==": "==", "!=": "!="}
RESERVED_WORDS = frozenset({*keyword.kwlist, "true", "false"})
FUNCTION_NAMES = frozenset(
    [
        "min",
        "max",
        "abs",
        "floor",
        "ceil",
        "round",
        "exp",
        "log",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "tanh",
        "asin",
        "acos",
        "atan",
        "clip",
        "sign",
        "argmax",
        "sum",
    ]
)


#: What `sum`, `min` and `max` make of a group's states, by the operation at the top.
OVER_GROUPS: dict[str, Callable[[Sequence[Expr]], Expr]] = {
    "add": total,
    "min": lambda members: minimum(*members),
    "max": lambda members: maximum(*members),
}


def format_number(number: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return str(int(number)) if number.is_integer() and abs(number) < 1e15 else repr(number)


class Printer:
    """Writes expressions so that reading them back gives the same floating-point results.

    Each method returns a piece: the text, and how tightly it binds.
    """

    words = {
        "and": "and",
        "or": "or",
        "not": "not ",
        "times": "*",
        "true": "True",
        "false": "False",
    }
    signs = {"<": "<", "<=": "<=", ">": ">", ">=": ">=", "==": "==", "!=": "!="}
    chains = True  # whether `a <= x <= b` exists

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = {each.expr: each for each in variables}
        self._pieces: dict[Expr, Piece] = {}

    def __call__(self, node: Expr, values_of: Variable | None = None) -> str:
        """The text of an expression. With `values_of`, its results are that enum's names."""
        return self.piece(node, values_of)[0]

    def piece(self, node: Expr, values_of: Variable | None = None) -> Piece:
        """The piece for an expression."""
        if values_of is not None and values_of.values:
            if node.op == "const" and node.value in range(len(values_of.values)):
                return self.enum_value(values_of.values[int(node.value)]), ATOM
            if node.op == "where":
                yes, no = (self.piece(arg, values_of) for arg in node.args[1:])
                return self.case(self.piece(node.args[0]), yes, no)
        if node not in self._pieces:
            for each in walk([node], self._pieces):
                self._pieces[each] = self._node(each)
        return self._pieces[node]

    def wrap(self, piece: Piece, strength: int) -> str:
        """The text, in brackets unless it binds at least this tightly."""
        return piece[0] if piece[1] >= strength else f"({piece[0]})"

    def name(self, variable: Variable) -> str:
        """A variable."""
        if variable.role == "parameter":
            return f"?{variable.name}"
        head = variable.group or variable.name
        clashes = head in RESERVED_WORDS or (variable.objects and head in FUNCTION_NAMES)
        plain = _PLAIN_NAME.fullmatch(variable.label) and not clashes
        return variable.label if plain else f"`{variable.label}`"

    def number(self, value: float) -> str:
        """A non-negative number."""
        return format_number(value)

    def enum_value(self, name: str) -> str:
        """A value of an enum."""
        return repr(name)

    def call(self, op: str, args: Sequence[Piece]) -> Piece:
        """A function."""
        return f"{op}({', '.join(text for text, _ in args)})", ATOM

    def table(self, node: Expr) -> Piece:
        """A look-up. `table_of` gives its data, and its one argument is the position."""
        entries = ", ".join(self(as_expr(each)) for each in OPERATIONS[node.op].table)
        return f"[{entries}][{self(node.args[0])}]", ATOM

    def case(self, test: Piece, yes: Piece, no: Piece) -> Piece:
        """A conditional."""
        return f"{self.wrap(yes, OR)} if {self.wrap(test, OR)} else {no[0]}", CASE

    def power(self, base: Expr, exponent: Expr) -> Piece:
        """A power."""
        return (
            f"{self.wrap(self.piece(base), ATOM)}**{self.wrap(self.piece(exponent), ATOM)}",
            POWER,
        )

    def divide(self, top: Piece, bottom: Piece) -> Piece:
        """A quotient."""
        return f"{self.wrap(top, PRODUCT)}/{self.wrap(bottom, SIGN)}", PRODUCT

    def negation(self, inner: Piece) -> Piece:
        """A logical not."""
        return self.words["not"] + self.wrap(inner, ATOM), NOT

    def _node(self, node: Expr) -> Piece:
        args = [self._pieces[arg] for arg in node.args]
        match node.op:
            case "var":
                return self.name(self.variables[node]), ATOM
            case "const" if node.kind is bool:
                return self.words["true" if node.value else "false"], ATOM
            case "const":
                text = self.number(abs(node.value))
                return (f"-{text}", SIGN) if node.value < 0 else (text, ATOM)
            case "add" | "sub":
                text = self.wrap(args[0], SUM)
                return text + "".join(
                    self._term(arg, node.op == "sub") for arg in node.args[1:]
                ), SUM
            case "neg":
                return f"-{self.wrap(args[0], POWER)}", SIGN
            case "mul":
                return self._product(*args)
            case "div":
                return self.divide(*args)
            case "pow":
                return self.power(*node.args)
            case "lt" | "le" | "eq":
                return self._comparison({"lt": "<", "le": "<=", "eq": "=="}[node.op], *node.args)
            case "not" if node.args[0].op in ("lt", "le", "eq"):
                inner = node.args[0]
                if inner.op == "eq":
                    return self._comparison("!=", *inner.args)
                return self._comparison("<=" if inner.op == "lt" else "<", *inner.args[::-1])
            case "not":
                return self.negation(args[0])
            case "and" | "or":
                return self._connective(node)
            case "where":
                return self.case(*args)
        if (called := function_of(node)) is not None:
            function, output = called
            index = f"[{output}]" * (function.shape[1] > 1 or bool(function.labels))
            return self.call(function.name, args)[0] + index, ATOM
        return self.call(node.op, args) if table_of(node) is None else self.table(node)

    def _product(self, left: Piece, right: Piece) -> Piece:
        return self.wrap(left, PRODUCT) + self.words["times"] + self.wrap(right, POWER), PRODUCT

    def _term(self, node: Expr, minus: bool) -> str:
        """A later term of a sum, with a leading minus folded into the operator."""
        piece = self._pieces[node]
        if node.op == "neg":
            piece, minus = self._pieces[node.args[0]], not minus
        elif node.op == "const" and node.value < 0:
            piece, minus = (self.number(-node.value), ATOM), not minus
        elif node.op == "mul" and node.args[0].op == "const" and node.args[0].value < 0:
            size = self.number(-node.args[0].value), ATOM
            piece, minus = self._product(size, self._pieces[node.args[1]]), not minus
        return f" {'-' if minus else '+'} {self.wrap(piece, PRODUCT)}"

    def _comparison(self, sign: str, left: Expr, right: Expr) -> Piece:
        if left.op == "const":
            left, right, sign = right, left, _MIRRORED[sign]
        named = self.variables.get(left) if sign in ("==", "!=") else None
        sides = self.wrap(self.piece(left), SUM), self.wrap(self.piece(right, named), SUM)
        return f"{sides[0]} {self.signs[sign]} {sides[1]}", COMPARE

    def _connective(self, node: Expr) -> Piece:
        first, last = node.args[0], node.args[-1]
        ordered = len(node.args) == 2 and {first.op, last.op} <= {"lt", "le"}
        if self.chains and node.op == "and" and ordered and first.args[1] is last.args[0]:
            low, middle, high = (self.wrap(self.piece(n), SUM) for n in (*first.args, last.args[1]))
            if low == high and first.op == last.op == "le":
                return self._comparison("==", first.args[1], last.args[1])
            one, two = (self.signs["<" if each.op == "lt" else "<="] for each in (first, last))
            return f"{low} {one} {middle} {two} {high}", COMPARE
        strength = AND if node.op == "and" else OR
        texts = (self.wrap(self._pieces[arg], strength) for arg in node.args)
        return f" {self.words[node.op]} ".join(texts), strength


class RulePrinter(Printer):
    """With the short forms that only the rule language has."""

    def piece(self, node: Expr, values_of: Variable | None = None) -> Piece:
        """The piece for an expression. An `argmax` gives positions, and not an enum's names."""
        return super().piece(node, None if _compared(node) else values_of)

    def _whole_group(self, node: Expr) -> Variable | None:
        """The group of states that a node is the sum, the minimum or the maximum of, if it is."""
        last = self.variables.get(node.args[-1]) if node.op in OVER_GROUPS else None
        if last is None or not last.objects or last.role != "state":
            return None
        members = [
            x.expr for x in self.variables.values() if (x.role, x.group) == ("state", last.group)
        ]
        is_whole = (
            len(members) > 2 and members[-1] is last.expr and node is OVER_GROUPS[node.op](members)
        )
        # With a group of that name, the call could be one of its states.
        is_free = is_whole and all(x.group not in ("sum", node.op) for x in self.variables.values())
        return Variable.declared_as("state", last.group, last.kind) if is_free else None

    def _node(self, node: Expr) -> Piece:
        if (group := self._whole_group(node)) is not None:
            return self.call("sum" if node.op == "add" else node.op, [(self.name(group), ATOM)])
        if values := _compared(node):
            return self.call("argmax", [self.piece(each) for each in values])
        if node.op == "sub" and node.args[1].op == "mul":
            whole, size = node.args[0], node.args[1].args[0]
            if size.op == "const" and node is whole % size:
                left, right = (
                    self.wrap(self.piece(whole), PRODUCT),
                    self.wrap(self.piece(size), ATOM),
                )
                return f"{left} % {right}", PRODUCT
        return super()._node(node)


def _compared(node: Expr) -> list[Expr]:
    """The three or more values of which a node is the `argmax`; else none."""
    values, rest = list[Expr](), node
    while rest.op == "where" and rest.args[0].op == "le" and rest.args[1] is as_expr(len(values)):
        last, value = rest.args[0].args
        values.append(value)
        rest = rest.args[2]
    return [*values, last] if len(values) > 1 and node is argmax(*values, last) else []
