"""A model's step as machine code, with a small interpreter for the rule that picks its actions.

Compiling a rule takes as long as running a thousand. So the step is compiled once, and a rule is
data: a program for a register machine, whose every register holds a block of episodes.
"""

import ctypes
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Simulator
from cgpo_plugins.compiled.ir import Body, Vector
from cgpo_plugins.compiled.programs import FIELDS, Op
from cgpo_plugins.compiled.steps import Layout, readings, translate
from cgpo_plugins.compiled.target import FEWEST_LANES, Target

#: What each puts into d. The arguments are functions, so that it loads only what it reads.
_Load = Callable[[], Vector]
_RESULTS: dict[Op, Callable[[_Load, _Load, _Load, _Load, Vector], Vector]] = {
    Op.SET: lambda d, a, b, c, w: w,
    Op.ADD: lambda d, a, b, c, w: d() + w * a(),
    Op.MIN: lambda d, a, b, c, w: d() + w * a().at_most(b()),
    Op.MAX: lambda d, a, b, c, w: d() + w * a().at_least(b()),
    Op.PRODUCT: lambda d, a, b, c, w: d() + w * (a() * b()),
    Op.IF: lambda d, a, b, c, w: d() + w * a().test("ogt", 0).choose(b(), c()),
    Op.RECORD: lambda d, a, b, c, w: b().test("ogt", a()).choose(w, d()),
    Op.CLIP: lambda d, a, b, c, w: a().at_least(b()).at_most(c()),
    Op.ROUND: lambda d, a, b, c, w: a().call("rint").at_least(b()).at_most(c()),
    Op.TEST: lambda d, a, b, c, w: a().test("ogt", 0).choose(1, 0),
}
_POINTERS = "work", "start", "noise", "programs", "discounts", "results", "trace", "times"
_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_POINTERS), ctypes.c_int64, ctypes.c_int64)
#: For each episode: its return, its faults, and a checksum of where it ended.
_OUTPUTS = 3


@attrs.frozen(eq=False)
class Blocks:
    """Episodes, laid out as the machine code reads them."""

    start: Array  # [block, state, lane]
    noise: Array  # [block, step, draw, lane]


class Interpreter:
    """Runs programs. The registers are the `features`, the actions, the weights, and `spare` more.

    The simulator's rules read the actions as they are asked for, and its weights may vary by step.
    """

    def __init__(self, simulator: Simulator, features: Sequence[Expr], spare: int) -> None:
        self._target, problem = Target(), simulator.problem
        self.lanes = FEWEST_LANES if problem.has_one_scenario else self._target.lanes_for(simulator)
        layout, self._problem = Layout(simulator, self.lanes), problem
        #: The registers that a trace holds: the features, and the actions.
        self._traced = len(features) + len(problem.actions)
        first, last = layout.row(self._traced), layout.row(spare)
        rows = (first, self._traced), (layout.weights, len(simulator.parameters)), (last, spare)
        #: What stands for each register in a program.
        self.addresses = np.concatenate([at + layout.width * np.arange(n) for at, n in rows])
        once, each = translate(simulator, layout, self._target.is_fused, weights_vary=True)
        parts = once, readings(simulator, layout, features, first), each
        writer = _Driver(simulator, layout, first, len(features))
        text = writer.module(*([self._target.load(each) for each in part] for part in parts))
        self._entry = _ENTRY(self._target.load(text))
        self._memory = np.zeros(layout.size + 64, dtype=np.uint8)
        self._work = -(-self._memory.ctypes.data // 64) * 64
        self._discounts = problem.discount ** np.arange(problem.horizon, dtype=float)

    def load(self, start: Array, noise: Array) -> Blocks:
        """Episodes that fill whole blocks."""
        start, noise = (
            x.reshape(len(x) // self.lanes, self.lanes, *x.shape[1:]) for x in (start, noise)
        )
        return Blocks(*(np.ascontiguousarray(np.moveaxis(x, 1, -1), float) for x in (start, noise)))

    def run(self, code: Array, firsts: Array, blocks: Blocks, chosen: range) -> Array:
        """[output, program, episode] in some blocks, for the programs that start at these rows."""
        found = self._call(code, firsts, blocks, chosen, None, None)
        return found.transpose(2, 1, 0, 3).reshape(_OUTPUTS, len(firsts), -1)

    def trace(self, code: Array, blocks: Blocks, block: int, times: Array) -> Array:
        """[register, point]: features and actions at some steps of a block's episodes."""
        slots = np.full(self._problem.horizon, -1, dtype=np.int64)
        slots[times] = np.arange(len(times))
        found = np.zeros((len(times), 1 + self._traced, self.lanes))
        self._call(code, np.zeros(1, np.int64), blocks, range(block, block + 1), found, slots)
        points = found.transpose(1, 0, 2).reshape(1 + self._traced, -1)
        return points[1:, points[0] > 0]

    def _call(
        self, code: Array, firsts: Array, blocks: Blocks, chosen: range, trace: Array, slots: Array
    ) -> Array:
        if not (0 <= chosen.start < chosen.stop <= len(blocks.start) and code.flags.c_contiguous):
            raise ValueError("machine code checks nothing, and these inputs do not fit")
        found = np.empty((len(chosen), len(firsts), _OUTPUTS, self.lanes))
        programs = code.ctypes.data + 8 * FIELDS * np.asarray(firsts, np.int64)
        start, noise = blocks.start[chosen.start :], blocks.noise[chosen.start :]
        arrays = start, noise, programs, self._discounts, found, trace, slots
        pointers = (None if each is None else each.ctypes.data for each in arrays)
        self._entry(self._work, *pointers, len(chosen), len(firsts))
        return found


class _Driver:
    """Writes the function that runs each program on each block."""

    def __init__(self, simulator: Simulator, layout: Layout, first: int, features: int) -> None:
        self.problem, self.layout, self.body = simulator.problem, layout, Body(layout.lanes)
        self.has_checks, self.first, self.features = bool(simulator.step.checks), first, features
        self.returns, self.faults, self.checksum = (layout.row(1) for _ in range(_OUTPUTS))
        self.alive = layout.slot("i1").offset
        self.counter = self.body.scalar("alloca ptr")

    def module(self, once: Sequence[int], reads: Sequence[int], each: Sequence[int]) -> str:
        """The arguments are the addresses of the compiled parts."""
        body, problem = self.body, self.problem
        with body.loop("%blocks") as (block, _), body.loop("%count") as (index, _):
            start = self._row("%start", block, len(problem.states))
            noise = self._row("%noise", block, len(problem.draws) * problem.horizon)
            program = body.scalar(f"load ptr, ptr {body.address('%programs', index, 'ptr')}")
            self._call(once, start, body.address("%work", self.layout.states[0]), "null", "null")
            self._episodes(self._interpret(program), noise, reads, each)
            place = body.scalar(f"add i64 {body.scalar(f'mul i64 {block}, %count')}, {index}")
            self._finish(self._row("%results", place, _OUTPUTS))
        pointers = ", ".join(f"ptr %{name}" for name in _POINTERS)
        text = body.function(f"void @part({pointers}, i64 %blocks, i64 %count)")
        return "\n".join([text, *body.needs.values()])

    def _row(self, base: str, index: str, vectors: int) -> str:
        return self.body.address(base, index, f"[{vectors * self.layout.width} x i8]")

    def _call(self, parts: Sequence[int], *pointers: str) -> None:
        arguments = ", ".join(f"ptr {each}" for each in ("%work", *pointers))
        self.body.lines += [f"call void inttoptr (i64 {x} to ptr)({arguments})" for x in parts]

    def _episodes(
        self, program: str, noise: str, reads: Sequence[int], each: Sequence[int]
    ) -> None:
        body, layout, problem = self.body, self.layout, self.problem
        states = [body.address("%work", offset) for offset in layout.states]
        plan = body.address("%work", self.first + self.features * layout.width)
        body.store(~body.load("%work", layout.ends.offset, "i1"), "%work", self.alive)
        for offset in (self.returns, self.faults):
            body.store(body.lift(0), "%work", offset)
        with body.loop(problem.horizon) as (time, ended):
            odd = body.scalar(f"trunc i64 {time} to i1")
            now, following = (
                body.scalar(f"select i1 {odd}, ptr {a}, ptr {b}") for a, b in (states[::-1], states)
            )
            self._call(reads, now, "null", "null", "null")
            self._interpret(program)
            self._call(each, now, following, self._row(noise, time, len(problem.draws)), plan)
            alive = body.load("%work", self.alive, "i1")
            discount = body.broadcast(body.address("%discounts", time, "double"))
            self._add(self.returns, body.load("%work", layout.reward) * discount, alive)
            if self.has_checks:
                self._add(self.faults, body.load("%work", layout.failed), alive)
            with body.when(body.scalar("icmp ne ptr %trace, null")):
                self._record(time, alive)
            if problem.terminal.op != "const":
                alive &= ~body.load("%work", layout.ends.offset, "i1")
                body.store(alive, "%work", self.alive)
                bits = body.scalar(f"bitcast {alive} to i{layout.lanes}")
                body.leave_if(body.scalar(f"icmp eq i{layout.lanes} {bits}, 0"), ended)

    def _add(self, offset: int, gain: Vector, alive: Vector) -> None:
        so_far = self.body.load("%work", offset)
        self.body.store(alive.choose(so_far + gain, so_far), "%work", offset)

    def _interpret(self, program: str) -> str:
        """Run one part of a program, and return where the next starts."""
        body, name = self.body, f"op{len(self.body.lines)}"
        body.lines += [f"store ptr {program}, ptr {self.counter}", f"br label %{name}"]
        body.label(name)
        row = body.scalar(f"load ptr, ptr {self.counter}")
        following = body.address(row, FIELDS, "double")
        body.lines.append(f"store ptr {following}, ptr {self.counter}")

        def field(place: int) -> str:
            return body.scalar(f"load i64, ptr {body.address(row, place, 'i64')}")

        def register(place: int) -> _Load:
            return lambda: body.load("%work", field(place))

        cases = " ".join(f"i64 {int(op)}, label %{name}.{op.name}" for op in _RESULTS)
        body.lines.append(f"switch i64 {field(0)}, label %{name}.END [{cases}]")
        d, a, b, c = map(register, range(1, 5))
        for op, result in _RESULTS.items():
            body.label(f"{name}.{op.name}")
            w = body.broadcast(body.address(row, FIELDS - 1, "double"))
            body.store(result(d, a, b, c, w), "%work", field(1))
            if op is Op.RECORD:
                body.store(a().at_least(b()), "%work", field(2))
            body.lines.append(f"br label %{name}")
        body.label(f"{name}.END")
        return following

    def _record(self, time: str, alive: Vector) -> None:
        body, count = self.body, self.features + len(self.problem.actions)
        slot = body.scalar(f"load i64, ptr {body.address('%times', time, 'i64')}")
        with body.when(body.scalar(f"icmp sge i64 {slot}, 0")):
            target, source = self._row("%trace", slot, 1 + count), body.address("%work", self.first)
            body.store(alive.choose(1, 0), target, 0)
            with body.loop(count) as (index, _):
                value = body.load(self._row(source, index, 1), 0)
                body.store(value, self._row(target, index, 1), self.layout.width)

    def _finish(self, results: str) -> None:
        body, width = self.body, self.layout.width
        body.store(body.lift(0), "%work", self.checksum)
        with body.loop(self.features) as (index, _):
            value = body.load(self._row(body.address("%work", self.first), index, 1), 0)
            mixed = body.load("%work", self.checksum) * (math.pi / 3.15) + value
            body.store(mixed, "%work", self.checksum)
        for place, offset in enumerate((self.returns, self.faults, self.checksum)):
            body.store(body.load("%work", offset), results, place * width)
