"""Writing LLVM functions over vectors, as text.

llvmlite's own builder makes an object for each instruction, and has no vector intrinsics.
"""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator, Sequence

import attrs


@attrs.frozen
class Vector:
    """One value for each lane: a "double", an "i64" or an "i1"."""

    body: Body
    name: str
    scalar: str = "double"

    def __str__(self) -> str:
        return f"{self.body.type_of(self.scalar)} {self.name}"

    def binary(self, op: str, other: Operand, scalar: str | None = None) -> Vector:
        """The instruction `op` on this value and another of its type."""
        right = self.body.lift(other, self.scalar)
        return self.body.emit(f"{op} {self}, {right.name}", scalar or self.scalar)

    def test(self, predicate: str, other: Operand) -> Vector:
        """A comparison of doubles. Those that start with "o" are false on NaN."""
        return self.binary(f"fcmp {predicate}", other, "i1")

    def choose(self, yes: Operand, no: Operand) -> Vector:
        """`yes` in the lanes where this mask is set, and `no` in the others."""
        one, two = self.body.lift(yes), self.body.lift(no)
        return self.body.emit(f"select {self}, {one}, {two}", one.scalar)

    def cast(self, scalar: str) -> Vector:
        """The same bits as another type."""
        return self.body.emit(f"bitcast {self} to {self.body.type_of(scalar)}", scalar)

    def call(self, intrinsic: str, *others: Operand) -> Vector:
        """One of LLVM's functions from doubles to a double."""
        body, kind = self.body, self.body.type_of("double")
        args = [self, *map(body.lift, others)]
        name = f"@llvm.{intrinsic}.v{body.lanes}f64"
        body.needs[name] = f"declare {kind} {name}({', '.join([kind] * len(args))})"
        return body.emit(f"call {kind} {name}({', '.join(map(str, args))})")

    def at_least(self, bound: Operand) -> Vector:
        """The maximum, in one instruction. It is NaN if this value is, but not if `bound` is."""
        return self.test("olt", bound).choose(bound, self)

    def at_most(self, bound: Operand) -> Vector:
        """The minimum, likewise."""
        return self.test("ogt", bound).choose(bound, self)

    def __add__(self, other: Operand) -> Vector:
        return self.binary("fadd", other)

    def __sub__(self, other: Operand) -> Vector:
        return self.binary("fsub", other)

    def __rsub__(self, other: float) -> Vector:
        return self.body.lift(other) - self

    def __mul__(self, other: Operand) -> Vector:
        return self.binary("fmul", other)

    def __truediv__(self, other: Operand) -> Vector:
        return self.binary("fdiv", other)

    def __neg__(self) -> Vector:
        return self.body.emit(f"fneg {self}")

    def __abs__(self) -> Vector:
        return self.call("fabs")

    def __and__(self, other: Operand) -> Vector:
        return self.binary("and", other)

    def __or__(self, other: Operand) -> Vector:
        return self.binary("or", other)

    def __invert__(self) -> Vector:
        return self.binary("xor", True)


Operand = Vector | float


class Body:
    """The instructions of one function."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        #: The declarations and definitions that it calls, by name.
        self.needs: dict[str, str] = {}
        self._block = "entry"

    def type_of(self, scalar: str) -> str:
        """The vector type of a scalar type."""
        return f"<{self.lanes} x {scalar}>"

    def lift(self, value: Operand, scalar: str = "double") -> Vector:
        """A vector as it is, or a number in every lane."""
        if isinstance(value, Vector):
            return value
        text = f"0x{struct.pack('>d', value).hex()}" if scalar == "double" else str(int(value))
        return Vector(self, f"splat ({scalar} {text})", scalar)

    def scalar(self, instruction: str) -> str:
        """Add an instruction, and return the name of its value."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def emit(self, instruction: str, scalar: str = "double") -> Vector:
        """Add an instruction that gives a vector."""
        return Vector(self, self.scalar(instruction), scalar)

    def address(self, base: str, offset: int | str, unit: str = "i8") -> str:
        """A pointer, moved on by so many units."""
        return self.scalar(f"getelementptr {unit}, ptr {base}, i64 {offset}")

    def load(self, base: str, offset: int | str, scalar: str = "double") -> Vector:
        """The vector so many bytes into some memory."""
        place = self.address(base, offset)
        return self.emit(f"load {self.type_of(scalar)}, ptr {place}, align 1", scalar)

    def store(self, value: Vector, base: str, offset: int | str) -> None:
        """The inverse of `load`."""
        self.lines.append(f"store {value}, ptr {self.address(base, offset)}, align 1")

    def broadcast(self, pointer: str) -> Vector:
        """One double from memory, in every lane."""
        kind, number = self.type_of("double"), self.scalar(f"load double, ptr {pointer}")
        first = self.emit(f"insertelement {kind} poison, double {number}, i32 0")
        return self.emit(
            f"shufflevector {first}, {kind} poison, {self.type_of('i32')} zeroinitializer"
        )

    def label(self, name: str) -> None:
        """Start a block."""
        self.lines.append(f"{name}:")
        self._block = name

    def leave_if(self, condition: str, target: str) -> None:
        """Jump to a block if a scalar condition holds."""
        onward = f"on{len(self.lines)}"
        self.lines.append(f"br i1 {condition}, label %{target}, label %{onward}")
        self.label(onward)

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Run the instructions of the `with` block only if a scalar condition holds."""
        after = f"after{len(self.lines)}"
        self.leave_if(self.scalar(f"xor i1 {condition}, true"), after)
        yield
        self.lines.append(f"br label %{after}")
        self.label(after)

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[tuple[str, str]]:
        """Repeat the `with` block, at least once. Gives the index and the block after the loop."""
        head = f"loop{len(self.lines)}"
        self.lines.append(f"br label %{head}")
        before = self._block
        self.label(head)
        index = self.scalar(f"phi i64 [0, %{before}], [%{head}.next, %{head}.last]")
        yield index, f"{head}.end"
        self.lines.append(f"br label %{head}.last")
        self.label(f"{head}.last")
        self.lines.append(f"%{head}.next = add i64 {index}, 1")
        more = self.scalar(f"icmp slt i64 %{head}.next, {count}")
        self.lines.append(f"br i1 {more}, label %{head}, label %{head}.end")
        self.label(f"{head}.end")

    def function(self, signature: str, result: str = "void") -> str:
        """The whole definition. The attribute keeps LLVM from halving the widest vectors."""
        head = f'define {signature} nounwind "min-legal-vector-width"="512" {{'
        return "\n".join([head, "entry:", *self.lines, f"ret {result}", "}"])


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """The sum of coefficients[i] * x**i. Even and odd powers are two chains that run together."""
    square, halves = x * x, []
    for part in (coefficients[0::2], coefficients[1::2]):
        value = x.body.lift(part[-1])
        for coefficient in reversed(part[:-1]):
            value = value.call("fmuladd", square, coefficient)
        halves.append(value)
    return halves[1].call("fmuladd", x, halves[0])
