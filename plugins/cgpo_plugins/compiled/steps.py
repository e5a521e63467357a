"""One step's graph as LLVM functions over a block of working memory.

Arithmetic is the reference simulator's, operation for operation and in the same order, so only
the elementary functions can differ from it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import attrs

from cgpo_framework import Expr, total
from cgpo_framework.plugin import Simulator, exprs, walk
from cgpo_plugins.compiled.elementary import FUNCTIONS
from cgpo_plugins.compiled.ir import Body, Vector

#: LLVM's time grows faster than a function's length, and Ctrl-C must wait for it.
_OPERATIONS_PER_FUNCTION = 400
#: With more elementary functions than this in a step, they are called instead of written out.
_MOST_INLINED = 48
#: What each part is called with: the working memory, this state, and the next.
SIGNATURE = "void @part(ptr noalias %work, ptr noalias %now, ptr noalias %next)"

_ARITHMETIC: dict[str, Callable[..., Vector]] = {
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "abs": abs,
    "floor": lambda x: x.call("floor"),
    "ceil": lambda x: x.call("ceil"),
    "round": lambda x: x.call("rint"),
    "sqrt": lambda x: x.call("sqrt"),
    "lt": lambda x, y: x.test("olt", y),
    "le": lambda x, y: x.test("ole", y),
    "eq": lambda x, y: x.test("oeq", y),
}
_LOGIC: dict[str, Callable[..., Vector]] = {
    "not": operator.invert,
    "and": lambda *masks: reduce(operator.and_, masks),
    "or": lambda *masks: reduce(operator.or_, masks),
}


@attrs.frozen
class Slot:
    """Where a vector is kept: so many bytes from one of the three pointers."""

    base: str
    offset: int
    scalar: str = "double"


class Layout:
    """The working memory. Vectors of one sort lie in a row, so that a loop can fill them."""

    def __init__(self, simulator: Simulator, lanes: int) -> None:
        problem = simulator.problem
        self.lanes, self.width, self.size = lanes, 8 * lanes, 0
        self.states = [self.row(len(problem.states)) for _ in range(2)]
        self.draws, self.plan = self.row(len(problem.draws)), self.row(len(problem.actions))
        self.weights = self.row(len(simulator.parameters))
        self.actions = self.row(len(problem.actions))
        self.reward, self.failed = self.row(1), self.row(1)
        self.ends = self.slot("i1")

    def row(self, count: int) -> int:
        """Reserve aligned room for so many vectors of doubles; return its offset."""
        offset = -(-self.size // self.width) * self.width
        self.size = offset + count * self.width
        return offset

    def slot(self, scalar: str) -> Slot:
        """Reserve room for one vector."""
        if scalar == "double":
            return Slot("%work", self.row(1))
        self.size += self.lanes // 8
        return Slot("%work", self.size - self.lanes // 8, scalar)

    def along(self, base: str, offset: int, nodes: Sequence[Expr]) -> list[tuple[Expr, Slot]]:
        """Some nodes with the slots of a row."""
        return [(node, Slot(base, offset + i * self.width)) for i, node in enumerate(nodes)]


def translate(simulator: Simulator, layout: Layout) -> tuple[list[str], list[str]]:
    """Modules that each define `@part`: those to run once an episode, and once a step."""
    problem, step = simulator.problem, simulator.step
    known = dict(
        layout.along("%now", 0, exprs(problem.states))
        + layout.along("%work", layout.draws, exprs(problem.draws))
        + layout.along("%work", layout.plan, exprs(problem.actions))
        + layout.along("%work", layout.weights, simulator.parameters)
    )
    outputs = [
        *layout.along("%work", layout.actions, step.actions),
        *layout.along("%next", 0, step.states),
        (step.reward, Slot("%work", layout.reward)),
        (total(~check.holds for check in step.checks), Slot("%work", layout.failed)),
        (step.ends, layout.ends),
    ]
    order = walk(node for node, _ in outputs)
    fixed = {node: layout.slot(_scalar(node)) for node in _fixed(order, simulator.parameters)}
    inline = sum(node.op in FUNCTIONS and not _is_product(node) for node in order) <= _MOST_INLINED
    writer = _Writer(layout, _may_be_nan(order, simulator), inline)
    once = writer.modules([*fixed.items(), (problem.terminal, layout.ends)], known)
    return once, writer.modules(outputs, {**known, **fixed})


def _scalar(node: Expr) -> str:
    return "i1" if node.kind is bool else "double"


def _is_product(node: Expr) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(2, 17)


def _fixed(order: Sequence[Expr], parameters: Sequence[Expr]) -> list[Expr]:
    """The largest expressions of the weights alone, which an episode need compute only once."""
    steady, found = set(parameters), {}
    for node in order:
        if node.op != "var" and steady.issuperset(node.args):
            steady.add(node)
        else:
            found.update({a: None for a in node.args if a in steady and a.op != "const"})
    return [node for node in found if node.args or node.kind is bool]


def _may_be_nan(order: Sequence[Expr], simulator: Simulator) -> set[Expr]:
    """The nodes that follow from anything but piecewise linear arithmetic."""

    def is_source(node: Expr) -> bool:
        if node.op in ("mul", "div"):
            return node.args[1].op != "const" and (node.op == "div" or node.args[0].op != "const")
        return node.op == "sqrt" or node.op in FUNCTIONS

    def spread(found: set[Expr]) -> set[Expr]:
        for node in order:
            if node.kind is not bool and (is_source(node) or not found.isdisjoint(node.args)):
                found.add(node)
        return found

    found = spread(set())
    if found.isdisjoint(simulator.step.states):
        return found
    return spread({each.expr for each in simulator.problem.states if each.kind is not bool})


@attrs.frozen
class _Writer:
    layout: Layout
    may_be_nan: set[Expr]
    inline: bool

    def modules(
        self, outputs: Sequence[tuple[Expr, Slot]], known: Mapping[Expr, Slot]
    ) -> list[str]:
        """Functions that, called in turn, write the outputs to their slots."""
        slots, targets = dict(known), dict[Expr, list[Slot]]()
        for node, slot in outputs:
            targets.setdefault(node, []).append(slot)
        order = [n for n in walk(targets, known) if n.args]
        order += [n for n in targets if n in known or not n.args]
        chunks: list[list[Expr]] = []
        room = 0
        for node in order:
            if room <= 0:
                chunks.append([])
                room = _OPERATIONS_PER_FUNCTION
            chunks[-1].append(node)
            room -= max(1, len(node.args) - 1)
        last = {arg: i for i, chunk in enumerate(chunks) for node in chunk for arg in node.args}
        found = []
        for number, chunk in enumerate(chunks):
            part = _Part(self, slots)
            for node in chunk:
                if node.args and node not in known:
                    part.values[node] = part.operation(node)
                    if last.get(node, 0) > number:
                        slots[node] = self.layout.slot(_scalar(node))
                        part.write(node, slots[node])
                for slot in targets.get(node, ()):
                    part.write(node, slot)
            found.append("\n".join([part.body.function(SIGNATURE), *part.body.needs.values()]))
        return found


class _Part:
    """One function, with the values that it has computed or loaded so far."""

    def __init__(self, writer: _Writer, slots: Mapping[Expr, Slot]) -> None:
        self.writer, self.slots = writer, slots
        self.body = Body(writer.layout.lanes)
        self.values: dict[Expr, Vector] = {}

    def write(self, node: Expr, slot: Slot) -> None:
        self.body.store(self.read(node, slot.scalar), slot.base, slot.offset)

    def read(self, node: Expr, scalar: str = "double") -> Vector:
        if node.op == "const":
            return self.body.lift(node.value, scalar)
        if node not in self.values:
            slot = self.slots[node]
            self.values[node] = self.body.load(slot.base, slot.offset, slot.scalar)
        value = self.values[node]
        if value.scalar == scalar:
            return value
        return value.test("une", 0) if scalar == "i1" else value.choose(1, 0)

    def operation(self, node: Expr) -> Vector:
        op, args = node.op, node.args
        if op in _LOGIC:
            return _LOGIC[op](*(self.read(arg, "i1") for arg in args))
        if op == "where":
            return self.read(args[0], "i1").choose(*(self.read(a, _scalar(node)) for a in args[1:]))
        if op == "add":
            return reduce(operator.add, map(self.read, args))
        if op in ("min", "max"):
            return self._extreme(op, *sorted(args, key=self.writer.may_be_nan.__contains__))
        if _is_product(node):
            return reduce(operator.mul, [self.read(args[0])] * int(args[1].value))
        values = [self.read(arg) for arg in args]
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](*values)
        return FUNCTIONS[op](*values) if self.writer.inline else self._call(op, values)

    def _extreme(self, op: str, safer: Expr, other: Expr) -> Vector:
        """NumPy's minimum and maximum are NaN if either side is, which costs more to match."""
        bound, value = self.read(safer), self.read(other)
        found = value.at_most(bound) if op == "min" else value.at_least(bound)
        if safer in self.writer.may_be_nan:
            return bound.test("uno", bound).choose(bound, found)
        return found

    def _call(self, op: str, values: Sequence[Vector]) -> Vector:
        body, kind = self.body, self.body.type_of("double")
        if op not in body.needs:
            inner = Body(body.lanes)
            args = [Vector(inner, f"%x{i}") for i in range(len(values))]
            result = FUNCTIONS[op](*args)
            signature = f"internal fastcc {kind} @lanes.{op}({', '.join(map(str, args))})"
            body.needs.update({**inner.needs, op: inner.function(signature, str(result))})
        return body.emit(f"call fastcc {kind} @lanes.{op}({', '.join(map(str, values))})")
