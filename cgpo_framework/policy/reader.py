"""One expression of the rule language: Python's syntax, parsed and never executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs

from cgpo_framework.errors import InputError, shorten, unknown
from cgpo_framework.graph import functions
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import TRUE, Expr, apply, as_expr
from cgpo_framework.graph.fitted import class_of
from cgpo_framework.graph.printing import FUNCTION_NAMES, OVER_GROUPS, RESERVED_WORDS
from cgpo_framework.graph.tables import look_up
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.rules import Named, Rules

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_UNARY: dict[type, Callable[[Any], Any]] = {
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.inv,
}
_TYPOGRAPHY = {
    "\u2212": "-",
    "\u2264": "<=",
    "\u2265": ">=",
    "\u2260": "!=",
    "\u00d7": "*",
    "\u00a0": " ",
}
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
TOKEN = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|`(?P<quoted>[^`]*)`|@(?P<enum>[\w-]*\w)"""
    rf"""|(?P<hole>\?\w+(?::-?{_NUMBER})?)|(?P<number>{_NUMBER})|(?P<word>[^\W\d]\w*(?:-+\w+)*)|.""",
    re.DOTALL,
)
_ONE_NAME = re.compile(r"\(\s*([\w-]+|`[^`]*`)\s*\)")
_OBJECTS = re.compile(r"\(\s*@?[\w-]+(?:\s*,\s*@?[\w-]+)*\s*\)")

#: Gives the parameter for a `?name` or `?name:START` in an action's rule; or with a `[position]`
#: after it, that position's.
Holes = Callable[[str, Variable, Expr | None], Expr]


class Reader:
    """Replaces names by placeholders, lets `ast` find the structure, and builds the graph."""

    def __init__(self, problem: Problem, hole: Holes | None) -> None:
        readable = *problem.constants, *problem.named_states
        self.states = {name: state for state in readable for name in state.spellings}
        self.longest = max(map(len, self.states), default=0)
        self.by_node = {state.expr: state for state in problem.readable}
        self._hidden = {x.expr for x in problem.named_states}.difference(self.by_node)
        self.groups = {state.group for state in readable if state.objects}
        self.hole, self.problem = hole, problem
        #: The text of each `let`, or None while it is being read.
        self._lets: dict[Variable, str | None] = {}
        #: What those have come to, each after those that it reads.
        self.names: list[Named] = []
        #: What stands for each of them in a rule, by its name and objects.
        self._defined_as: dict[tuple[str, tuple[str, ...]], Expr] = {}
        #: Whether the text so far has meant its own object by a group's name.
        self._reads_own = False
        #: For each hole that is followed by a position, what makes it from that.
        self.tables: dict[str, Callable[[Expr], Expr]] = {}
        self.slots: dict[str, Expr] = {}
        self.named: dict[str, Variable | None] = {}
        #: What the actions so far come to. Later rules may read them by name.
        self.values: dict[Expr, Expr] = {}

    @property
    def has_lets(self) -> bool:
        """Whether any name has been defined."""
        return bool(self._lets)

    def define(self, name: str, objects: tuple[str, ...], text: str) -> None:
        """Take a `let`. It is read where it is used, since a group's name may mean any object."""
        new, actions = Variable.declared_as("let", name, float, objects), self.problem.actions
        kin = {each.name for each in self._lets if each.group == name}
        taken = {*RESERVED_WORDS, *FUNCTION_NAMES, *(x.group or x.name for x in actions)}
        taken.update(self.problem.functions)
        is_group = name in self.groups and not (objects and kin)
        if name in taken or is_group or not self.states.keys().isdisjoint([name, *new.spellings]):
            raise InputError(f"The name in `let {new.label}` is taken. Choose another.")
        self._lets[new] = text
        self.states.update(dict.fromkeys(new.spellings, new))
        self.groups.update([name] * bool(objects))
        self.longest = max(self.longest, *map(len, new.spellings))

    def remember(self, action: Variable, rule: Expr) -> None:
        """Let later rules read an action."""
        self.by_node[action.expr] = action
        self.values[action.expr] = to_action(action, rule)
        free = (name for name in action.spellings if name not in self.groups)
        self.states.update({name: action for name in free if name not in self.states})
        self.longest = max(self.longest, *map(len, action.spellings))

    def read(self, text: str, action: Variable, what: str = "") -> Expr:
        """An expression in an action's rule. Errors say `what` it is, if it is not that rule."""
        enum, what = None if what else action, what or f"the rule for {action.label}"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self._prepare(text, action).strip(), mode="eval")
            return self._build(tree.body, enum)
        except InputError as error:
            raise InputError(f"In {what}: {error}") from None
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", str(error))
            raise InputError(
                f"Cannot read {what}, {shorten(text.strip())!r}: {reason}. "
                "Write a Python expression, such as '5 - x if x <= 2 else 0'."
            ) from None
        except (RecursionError, MemoryError):
            raise InputError(f"T{what[1:]} is nested too deeply. Simplify it.") from None

    def _prepare(self, text: str, action: Variable) -> str:
        out, place = [], 0
        while match := TOKEN.match(text, place):
            token, place = match.group(), match.end()
            if match.lastgroup == "word":
                token, place = self._word(text, match.start(), token, action)
            elif match.lastgroup == "quoted":
                token = self._slot(self._value(match.group("quoted"), action))
            elif match.lastgroup == "enum":
                token = repr(match.group("enum"))
            elif match.lastgroup == "hole":
                if self.hole is None:
                    raise InputError(
                        f"{token} is a hole. Fill it in, or let `solve --policy` choose it."
                    )
                made = partial(self.hole, token[1:], action)
                if text[place:].lstrip().startswith("["):
                    token = f"_table{len(self.tables)}"
                    self.tables[token] = made
                else:
                    token = self._slot(made(None))
            out.append(_TYPOGRAPHY.get(token, token))
        return "".join(out)

    def _word(self, text: str, start: int, word: str, action: Variable) -> tuple[str, int]:
        """Read the longest known name: `a-b` is one state if there is such a state."""
        ends = [m.start() for m in re.finditer("-", word[: self.longest + 1])]
        for end in (len(word), *reversed(ends)):
            name = word[:end]
            objects = _OBJECTS.match(text, start + end) if name not in RESERVED_WORDS else None
            full = name + re.sub(r"[\s@]", "", objects.group()) if objects else ""
            if full not in self.states and (over := self._over_group(name, text, start + end)):
                return over
            if objects and (
                full in self.states or (name in self.groups and name not in FUNCTION_NAMES)
            ):
                return self._slot(self._value(full, action)), objects.end()
            if objects and name in self.states and self.states[name].role == "let":
                own = attrs.evolve(action, objects=tuple(full[len(name) + 1 : -1].split(",")))
                if not self.problem.objects.issuperset(own.objects):
                    raise InputError(f"{full} names no objects. For a product, write a *.")
                outer, value = self._reads_own, self._defined(self.states[name], own)
                self._reads_own = outer
                return self._slot(value), objects.end()
            called = text[start + end : start + end + 9].lstrip().startswith("(")
            if name in self.problem.functions:
                if not called:
                    raise InputError(f"{name} is a function. Call it, as in {name}(x, y).")
                return name, start + end
            if name in RESERVED_WORDS or (called and name in FUNCTION_NAMES):
                return {"true": "True", "false": "False"}.get(name, name), start + end
            if name in self.states or name in self.groups:
                return self._slot(self._value(name, action)), start + end
        if text[start + len(word) :].startswith("("):
            known = [*self.problem.functions, *sorted(FUNCTION_NAMES), *sorted(self.groups)]
            raise unknown("function or state", word, known, "A network needs --function NAME=FILE.")
        return self._slot(self._value(word, action)), start + len(word)

    def _over_group(self, function: str, text: str, place: int) -> tuple[str, int] | None:
        """`sum(level)`, `min(level)` or `max(level)`, over all the states of a group."""
        called = _ONE_NAME.match(text, place) if function in ("sum", "min", "max") else None
        members = [
            self._visible(x)
            for x in self.problem.named_states
            if called and x.group == called[1].strip("`")
        ]
        if called is None or not members:
            return None
        return self._slot(OVER_GROUPS[function.replace("sum", "add")](members)), called.end()

    def _value(self, name: str, action: Variable) -> Expr:
        own = f"{name}({', '.join(action.objects)})"  # a group's name means the action's own object
        if name not in self.states and own not in self.states:
            known = (
                s.label
                for s in self.states.values()
                if s.role != "action" and s.expr not in self._hidden
            )
            for draw in (x for x in self.problem.draws if name in (x.group, *x.spellings)):
                raise InputError(
                    f"{draw.label} is drawn after the action, unless it has seen=True. "
                    f"{self.problem.about_readable}"
                )
            raise unknown("state", name, known)
        self._reads_own |= name not in self.states
        found = self.states.get(name) or self.states[own]
        return self._defined(found, action) if found.role == "let" else self._visible(found)

    def _visible(self, state: Variable) -> Expr:
        if state.expr in self._hidden:
            raise InputError(self.problem.about_hidden(state))
        return state.expr

    def _defined(self, let: Variable, action: Variable) -> Expr:
        """A `let` that reads an action's own objects has a value for each of them."""
        name, objects = let.group or let.name, let.objects or action.objects
        known = self._defined_as
        if (name, ()) not in known and (name, objects) not in known:
            if (text := self._lets[let]) is None:
                raise InputError(f"{let.label} is defined by itself. Use another name for one.")
            outer, self._reads_own, self._lets[let] = self._reads_own, False, None
            value = self.read(text, attrs.evolve(action, objects=objects), f"the line let {name}")
            own = objects if let.objects or self._reads_own else ()
            self._reads_own, self._lets[let], known[name, own] = outer, text, value
            if defined([value]) is TRUE:  # else each rule must show where it has no value
                variable = Variable.declared_as("let", name, value.kind, own)
                self.names.append(Named(variable, value))
                known[name, own] = variable.expr
                if value in self.by_node:
                    self.by_node[variable.expr] = self.by_node[value]
        self._reads_own |= (name, ()) not in known and not let.objects
        return known[name, () if (name, ()) in known else objects]

    def _slot(self, node: Expr) -> str:
        name = f"_{len(self.slots)}"
        self.slots[name] = self.values.get(node, node)
        self.named[name] = self.by_node.get(node)
        return f" {name} "

    def _build(self, node: ast.expr, enum: Variable | None = None) -> Expr:
        match node:
            case ast.Constant(value=str(name)):
                if enum is None or not enum.values:
                    raise InputError(
                        f"{shorten(name)!r} is text, which only an enum can be or be compared with."
                    )
                return as_expr(enum.encode(name))
            case ast.Constant(value=int(number) | float(number)):
                if not math.isfinite(as_expr(number).value):
                    raise InputError("A number is too large for floating point. Rescale it.")
                return as_expr(number)
            case ast.Name(id=name) if name in self.slots:
                return self.slots[name]
            case ast.BinOp(op=ast.BitXor()):
                raise InputError("Write ** for a power, and `and` for a conjunction, not ^.")
            case ast.BinOp():
                spine = []  # a long sum is a deep tree, so loop along it
                while isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
                    spine.append(node)
                    node = node.left
                if spine:
                    value = self._build(node)
                    for link in reversed(spine):
                        value = _BINARY[type(link.op)](value, self._build(link.right))
                    return value
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _UNARY:
                return as_expr(_UNARY[type(op)](self._build(operand)))
            case ast.BoolOp(op=op, values=values):
                return _connect(isinstance(op, ast.And), [self._build(each) for each in values])
            case ast.IfExp(test=test, body=yes, orelse=no):
                return functions.where(
                    self._build(test), self._build(yes, enum), self._build(no, enum)
                )
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _BINARY for op in ops
            ):
                return self._comparison([left, *rest], ops)
            case ast.Subscript(value=ast.List(elts=entries), slice=position) if entries:
                return self._table([self._build(each, enum) for each in entries], position)
            case ast.Subscript(value=ast.Name(id=name), slice=position) if name in self.tables:
                return self.tables[name](self._position(position))
            case ast.Call() | ast.Subscript() if (found := self._fitted(node, enum)) is not None:
                return found
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in FUNCTION_NAMES:
                return _call(name, [self._build(arg) for arg in args])
            case ast.Subscript(value=ast.Name()):
                raise InputError(
                    "A state has only its current value. To look ahead in data, declare a second "
                    "series that is shifted."
                )
        raise InputError(
            "Only numbers, states, + - * / // % **, comparisons, and, or, not, 'a if c else b', "
            "tables such as [4, 2, 7][t] "
            f"and the functions {', '.join(sorted(FUNCTION_NAMES))} are allowed."
        )

    def _fitted(self, node: ast.expr, enum: Variable | None) -> Expr | None:
        """`net(x)`, `net(x)[0]` or `argmax(net(x))`; or None for anything else."""
        call, position, is_argmax = node, None, False
        if isinstance(node, ast.Subscript):
            call, position = node.value, node.slice
        elif isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            is_argmax = getattr(node.func, "id", "") == "argmax"
            call = node.args[0] if is_argmax else node
        match call:
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                function = self.problem.functions.get(name)
            case _:
                function = None
        if function is None:
            return None
        outputs = function.outputs(*map(self._build, args))
        has_names = any(isinstance(each, str) for each in function.labels)
        if is_argmax and len(outputs) > 1 and not (has_names and enum is not None and enum.values):
            return functions.argmax(*outputs)
        if position is None and function.labels:
            if has_names and (enum is None or not enum.values):
                raise InputError(
                    f"The classes of {name}() are names, so it can only be the value of an enum "
                    f"action. Elsewhere use argmax({name}(...)), which counts them from 0 in the "
                    f"order {shorten(', '.join(map(str, function.labels)))}."
                )
            return class_of(outputs, [self._label(each, enum) for each in function.labels])
        index = as_expr(0) if position is None else self._build(position)
        is_picked = not is_argmax and (position is not None or len(outputs) == 1)
        if not (is_picked and index.op == "const" and index.value in range(len(outputs))):
            last, pick = len(outputs) - 1, f", or argmax({name}(...))" * (len(outputs) > 1)
            raise InputError(
                f"{name}() has the outputs 0 to {last}. Pick one, as in {name}(...)[{last}]{pick}."
            )
        return outputs[int(index.value)]

    def _label(self, label: float | str, enum: Variable | None) -> float:
        return float(self._build(ast.Constant(label), enum).value)

    def _position(self, node: ast.expr) -> Expr:
        written = Rules((self._build(node),), (), tuple(self.names))
        if (position := written.written_out(self.problem).asked[0]).kind is float:
            raise InputError("A table's position must be a whole number. Use floor() or round().")
        if position.op == "const" and position.value < 0:
            raise InputError("A table's positions count from 0, and not from its end. Give one.")
        return position

    def _table(self, entries: list[Expr], node: ast.expr) -> Expr:
        if any(each.op != "const" for each in entries):
            raise InputError("A table holds only numbers. For one of holes, write ?S[t].")
        position, steps = self._position(node), self.problem.horizon
        if position.value == ("state", self.problem.clock) and len(entries) < steps:
            raise InputError(
                f"Its table has {len(entries)} values, and the horizon is {steps} steps. Give a "
                f"value for each, or repeat them with [t % {len(entries)}]."
            )
        return look_up([each.value for each in entries], position)

    def _comparison(self, sides: Sequence[ast.expr], ops: Sequence[ast.cmpop]) -> Expr:
        named = [self.named.get(side.id) for side in sides if isinstance(side, ast.Name)]
        enum = next((each for each in named if each is not None and each.values), None)
        values = [self._build(side, enum) for side in sides]
        return functions.all_of(_BINARY[type(op)](*values[i : i + 2]) for i, op in enumerate(ops))


def _connect(is_and: bool, parts: list[Expr]) -> Expr:
    """As in Python, `x or 5` is one of its operands."""
    if all(part.kind is bool for part in parts):
        return apply("and" if is_and else "or", *parts)
    value = parts[-1]
    for part in reversed(parts[:-1]):
        value = functions.where(part, value, part) if is_and else functions.where(part, part, value)
    return value


def _call(name: str, args: list[Expr]) -> Expr:
    if name in ("min", "max") and len(args) >= 2:
        return (functions.minimum if name == "min" else functions.maximum)(*args)
    if name == "argmax" and len(args) >= 2:
        return functions.argmax(*args)
    if name == "sum":
        raise InputError("sum() takes the name of a group of states. Add other values with +.")
    wanted = {"clip": 3, "min": 2, "max": 2, "argmax": 2}.get(name, 1)
    if len(args) != wanted:
        raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}, not {len(args)}.")
    if name in ("clip", "sign"):
        return functions.clip(*args) if name == "clip" else functions.sign(*args)
    return apply(name, *args)
