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
from cgpo_framework.plugin import Array, Simulator, exprs, table_of, walk
from cgpo_plugins.compiled.counts import COUNTS
from cgpo_plugins.compiled.elementary import FUNCTIONS
from cgpo_plugins.compiled.ir import Body, Vector

#: LLVM's time grows faster than a function's length, and Ctrl-C must wait for it.
_OPERATIONS_PER_FUNCTION = 400
#: With more elementary functions than this in a step, they are called instead of written out.
_MOST_INLINED = 48
#: What each part is called with: working memory, this state, the next, the draws and the plan.
_POINTERS = "%work", "%now", "%next", "%draws", "%plan"
_SIGNATURE = f"void @part({', '.join(f'ptr noalias {name}' for name in _POINTERS)})"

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
    """Where a vector is kept: so many bytes from one of a part's pointers."""

    base: str
    offset: int
    scalar: str = "double"


class Layout:
    """The working memory. Vectors of one sort lie in a row, so that a loop can fill them."""

    def __init__(self, simulator: Simulator, lanes: int) -> None:
        problem = simulator.problem
        self.lanes, self.width, self.size = lanes, 8 * lanes, 0
        #: This state and the next. A Boolean is a mask, in the first bits of its vector's room.
        self.states = [self.row(len(problem.states)) for _ in range(2)]
        self.weights = self.row(len(simulator.parameters))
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

    def along(self, base: str, nodes: Sequence[Expr], offset: int = 0) -> dict[Expr, Slot]:
        """The slots of some nodes that lie in a row."""
        return {node: Slot(base, offset + i * self.width) for i, node in enumerate(nodes)}


def translate(
    simulator: Simulator, layout: Layout, fused: bool, weights_vary: bool = False
) -> tuple[list[str], list[str]]:
    """Modules that each define `@part`: those to run once an episode, and once a step.

    The former turn the start, in `%now`, into the first state. `fused` says that the processor
    has a fused multiply-add. If the `weights_vary`, they are read afresh at each step.
    """
    problem, step = simulator.problem, simulator.step
    start = layout.along("%now", exprs(problem.states))
    now = {node: attrs.evolve(slot, scalar=_scalar(node)) for node, slot in start.items()}
    following = [attrs.evolve(slot, base="%next") for slot in now.values()]
    weights = layout.along("%work", simulator.parameters, layout.weights)
    outputs = [
        *zip(step.states, following, strict=True),
        (step.reward, Slot("%work", layout.reward)),
    ]
    if step.checks:
        outputs.append((total(~each.holds for each in step.checks), Slot("%work", layout.failed)))
    if problem.terminal.op != "const":
        outputs.append((step.ends, layout.ends))
    order = walk(node for node, _ in outputs)
    steady = () if weights_vary else _fixed(order, simulator.parameters)
    fixed = {node: layout.slot(_scalar(node)) for node in steady}
    writer = _Writer(
        layout,
        may_be_nan=_following(order, simulator, _is_nonlinear),
        needs_divider=_following(order, simulator, _is_unbounded) if fused else set(order),
        inline=sum(map(_is_function, order)) <= _MOST_INLINED,
    )
    first = [*fixed.items(), *zip(start, following, strict=True), (problem.terminal, layout.ends)]
    draws = layout.along("%draws", exprs(problem.draws))
    plan = layout.along("%plan", exprs(problem.actions))
    return (
        writer.modules(first, {**start, **weights}),
        writer.modules(outputs, {**now, **draws, **plan, **weights, **fixed}),
    )


def readings(simulator: Simulator, layout: Layout, nodes: Sequence[Expr], offset: int) -> list[str]:
    """Modules that write some functions of the state, as numbers, to a row of working memory."""
    now = layout.along("%now", exprs(simulator.problem.states))
    now = {node: attrs.evolve(slot, scalar=_scalar(node)) for node, slot in now.items()}
    writer = _Writer(layout, may_be_nan=set(), needs_divider=set(walk(nodes)), inline=False)
    return writer.modules(list(layout.along("%work", nodes, offset).items()), now)


def _scalar(node: Expr) -> str:
    return "i1" if node.kind is bool else "double"


def _is_product(node: Expr) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(2, 17)


def _fixed(order: Sequence[Expr], parameters: Sequence[Expr]) -> list[Expr]:
    """The largest expressions of the weights alone, which an episode need compute only once."""
    steady, found = set(parameters), dict[Expr, None]()
    for node in order:
        if node.op != "var" and steady.issuperset(node.args):
            steady.add(node)
        else:
            found.update({a: None for a in node.args if a in steady and a.op != "const"})
    return [node for node in found if node.args or node.kind is bool]


def _is_function(node: Expr) -> bool:
    return node.op in FUNCTIONS and not _is_product(node)


def _is_unbounded(node: Expr) -> bool:
    """Whether it can be infinite on moderate arguments."""
    if node.op == "div":
        return node.args[1].op != "const"
    return _is_function(node) and node.op in ("exp", "log", "pow")


def _is_nonlinear(node: Expr) -> bool:
    if node.op == "mul":
        return all(arg.op != "const" for arg in node.args)
    return node.op == "sqrt" or node.op in FUNCTIONS or _is_unbounded(node)


def _following(
    order: Sequence[Expr], simulator: Simulator, is_source: Callable[[Expr], bool]
) -> set[Expr]:
    """The numbers that may follow from a source, in this step or through a state."""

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
    #: The nodes that `_quotient` cannot divide.
    needs_divider: set[Expr]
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
            found.append("\n".join([part.body.function(_SIGNATURE), *part.body.needs.values()]))
        return found


def _quotient(x: Vector, constant: float) -> Vector:
    """A finite x / constant, in a third of the divider's time.

    The product with the reciprocal may be off by a last digit, and its exact remainder mends that.
    """
    if not 1e-100 < abs(constant) < 1e100:
        return x / constant
    guess = x * (1 / constant)
    return guess.call("fma", -constant, x).call("fma", 1 / constant, guess)


def _look_up(data: Array, position: Vector) -> Vector:
    """The data stay where they are, since the simulator keeps its nodes alive."""
    body = position.body
    inside = position.test("ogt", 0).choose(position, 0).at_most(len(data) - 1)
    places = body.emit(f"fptosi {inside} to {body.type_of('i64')}", "i64")
    first, found = body.scalar(f"inttoptr i64 {data.ctypes.data} to ptr"), body.lift(0.0)
    for lane in range(body.lanes):
        place = body.scalar(f"extractelement {places}, i32 {lane}")
        value = body.scalar(f"load double, ptr {body.address(first, place, 'double')}")
        found = body.emit(f"insertelement {found}, double {value}, i32 {lane}")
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
        if op == "div" and args[1].op == "const" and args[0] not in self.writer.needs_divider:
            return _quotient(self.read(args[0]), args[1].value)
        values = [self.read(arg) for arg in args]
        if (data := table_of(node)) is not None:
            return _look_up(data, values[0])
        if op in COUNTS:
            return COUNTS[op](*values)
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
