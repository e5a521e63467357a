"""The mixed-integer program that every solver backend receives, and what it answers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs
import numpy as np


@attrs.frozen
class Linear:
    """constant + the sum of coefficient * x[index] over `terms`."""

    terms: Mapping[int, float] = attrs.field(factory=dict)
    constant: float = 0.0

    def plus(self, other: Linear, times: float = 1.0) -> Linear:
        """self + times * other."""
        terms = dict(self.terms)
        for index, coefficient in other.terms.items():
            terms[index] = terms.get(index, 0.0) + times * coefficient
            if not terms[index]:
                del terms[index]
        return Linear(terms, self.constant + times * other.constant)

    def scaled(self, times: float, shift: float = 0.0) -> Linear:
        """times * self + shift."""
        terms = {index: times * value for index, value in self.terms.items()} if times else {}
        return Linear(terms, times * self.constant + shift)


@attrs.frozen
class Row:
    """low <= the sum of coefficient * x[index] <= high. Either side may be infinite."""

    terms: Mapping[int, float]
    low: float = -math.inf
    high: float = math.inf


@attrs.frozen
class Indicator:
    """If x[binary] equals `active`, the sum of coefficient * x[index] is at most `high`."""

    binary: int
    active: bool
    terms: Mapping[int, float]
    high: float


@attrs.frozen
class Function:
    """x[result] = factor * op(args), where op is "mul", "pow", "exp", "log", "sin" or "cos"."""

    result: int
    op: str
    args: tuple[Linear, ...]
    factor: float = 1.0
    exponent: float = 1.0


@attrs.frozen
class ProgramSize:
    """The counts of the paper's Table 2."""

    binary: int
    integer: int
    real: int
    linear: int
    quadratic: int
    general: int


@attrs.frozen
class Program:
    """Maximise `objective` over x, with low[i] <= x[i] <= high[i]."""

    low: Sequence[float]
    high: Sequence[float]
    integer: Sequence[bool]
    objective: Linear
    rows: Sequence[Row] = ()
    indicators: Sequence[Indicator] = ()
    functions: Sequence[Function] = ()

    @property
    def features(self) -> frozenset[str]:
        """What a backend must support: "integer", "indicator", and the functions' ops."""
        found = {function.op for function in self.functions}
        found.update(["integer"] * any(self.integer), ["indicator"] * bool(self.indicators))
        return frozenset(found)

    def matrices(self) -> tuple[Any, Any, Any, Any]:
        """The objective's coefficients, and A (sparse), low and high with low <= A x <= high."""
        from scipy.sparse import csr_array

        costs = np.zeros(len(self.low))
        costs[list(self.objective.terms)] = list(self.objective.terms.values())
        values = np.array([value for row in self.rows for value in row.terms.values()], dtype=float)
        columns = np.array([index for row in self.rows for index in row.terms], dtype=np.int32)
        starts = np.cumsum([0, *(len(row.terms) for row in self.rows)], dtype=np.int32)
        matrix = csr_array((values, columns, starts), shape=(len(self.rows), len(self.low)))
        return (
            costs,
            matrix,
            np.array([row.low for row in self.rows]),
            np.array([row.high for row in self.rows]),
        )

    @property
    def size(self) -> ProgramSize:
        """How many variables and constraints of each sort there are."""
        ranges = [
            (a, b) for a, b, whole in zip(self.low, self.high, self.integer, strict=True) if whole
        ]
        binary = sum(low >= 0 and high <= 1 for low, high in ranges)
        quadratic = sum(each.op == "mul" or each.exponent == 2 for each in self.functions)
        general = len(self.functions) - quadratic + len(self.indicators)
        return ProgramSize(
            binary,
            len(ranges) - binary,
            len(self.low) - len(ranges),
            len(self.rows),
            quadratic,
            general,
        )


@attrs.frozen
class SolveOptions:
    """Limits for one solve. It may stop once either gap is met."""

    time_limit: float = 300.0
    relative_gap: float = 0.0
    absolute_gap: float = 1e-6
    node_limit: int | None = None
    seed: int = 0
    #: This is a second opinion: take another numerical path, such as one without presolve.
    cautious: bool = False
    #: The user's parameters, under the solver's own names.
    parameters: Mapping[str, str] = attrs.field(factory=dict)


@attrs.frozen
class Solution:
    """Why a solver stopped, what it proved and what it found, kept apart."""

    status: Literal["optimal", "limit", "infeasible", "unbounded"]
    #: The dual bound: no feasible point has a higher objective. Never the incumbent's value.
    bound: float = math.inf
    values: Sequence[float] | None = None
