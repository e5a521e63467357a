"""Judging how far a solver's answer to a program can be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs

from cgpo_framework.errors import SolverError
from cgpo_framework.program.program import Program, ProgramSize, Solution, SolveOptions
from cgpo_framework.tolerances import TOLERANCE

#: Stands among a bound's sources if it rests on a program whose second solve did not finish.
UNCHECKED = "an unchecked solve"


def checked(solution: object, program: Program) -> Solution:
    """Make status, bound and incumbent agree, always in the safe direction."""
    if not isinstance(solution, Solution) or solution.status not in (
        "optimal",
        "limit",
        "infeasible",
        "unbounded",
    ):
        raise SolverError("it returned something other than a Solution")
    if solution.status == "infeasible":
        return Solution("infeasible", -math.inf)
    try:
        bound = float(solution.bound)
        values = None if solution.values is None else [float(each) for each in solution.values]
    except (TypeError, ValueError):
        raise SolverError("it returned a bound or values that are not numbers") from None
    if math.isnan(bound):
        raise SolverError("it returned NaN for a bound")
    if solution.status == "unbounded" or not abs(bound) < 1e19:
        bound = math.inf
    if values is not None and (
        len(values) != len(program.low) or not all(map(math.isfinite, values))
    ):
        raise SolverError("it returned values that do not fit the program")
    return Solution(solution.status, max(bound, _reached(program, values)), values)


@attrs.frozen
class Doubt:
    """A first answer, as a second solve is to test it."""

    solver: str
    program: Program
    first: Solution
    #: The program's objective is the quantity's times this.
    scale: float
    purpose: str
    options: SolveOptions

    @property
    def tolerance(self) -> float:
        """Half of the stated tolerance, in the program's units, and no less than a solver's."""
        size = abs(self.first.bound) if self.first.bound > -math.inf else 0.0
        return TOLERANCE / 2 * (max(self.scale, 0.1) + size)

    def request(self, seconds: float) -> SolveOptions:
        """Gaps at which a solve cannot end while the first bound may yet be too low."""
        options = attrs.evolve(self.options, time_limit=seconds)
        reached = _reached(self.program, self.first.values)
        if reached == -math.inf:
            return options
        allowed = max(options.absolute_gap, options.relative_gap * abs(reached))
        gap = min(allowed, self.first.bound - reached + self.tolerance)
        return attrs.evolve(options, absolute_gap=gap, relative_gap=0.0)

    def is_weakened_by(self, second: Solution) -> bool:
        """Whether the second solve found a point beyond the first bound, or ended above it."""
        ended = second.status == "optimal" and second.bound < math.inf
        reached = second.bound if ended else _reached(self.program, second.values)
        return reached > self.first.bound + self.tolerance

    def is_refuted_by(self, second: Solution) -> bool:
        """Whether the two disagree by more than their tolerances can explain."""
        reached = _reached(self.program, second.values)
        if self.first.status == "infeasible":  # a point near 0 may be feasible by tolerance alone
            return 1e3 * self.tolerance < abs(reached) < math.inf
        return reached > self.first.bound + 1e3 * self.tolerance


def _reached(program: Program, values: Sequence[float] | None) -> float:
    if values is None:
        return -math.inf
    return program.objective.constant + sum(
        c * values[i] for i, c in program.objective.terms.items()
    )


@attrs.frozen
class ProgramRun:
    """One call of a solver."""

    purpose: str
    solver: str
    status: str
    seconds: float
    size: ProgramSize
