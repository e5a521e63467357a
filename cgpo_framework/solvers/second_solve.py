"""Solving each proof a second time, briefly, and keeping the weaker bound.

Solvers now and then cut off the optimum, mostly in presolve and on nonlinear programs, and no
replay of their own solution can show that.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.errors import SolverError
from cgpo_framework.program.program import Program, Solution, SolveOptions
from cgpo_framework.solvers.answers import Doubt
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.tolerances import TOLERANCE

#: A check that runs beside the first solve: its seconds, and the most rows that it can load.
_BESIDE, _BESIDE_ROWS = 0.1, 3000
#: What a run may wait for checks of well-scaled linear programs: seconds, and a share of its time.
_ALLOWANCE = 0.15, 0.05
#: The check of any other program gets so many seconds more than its first solve, up to so many.
_RISKY = 0.5, 2.0
#: In fewer seconds, a solver does not even load a program.
_SHORTEST = 0.02


@attrs.frozen
class Running:
    """A check that has been started."""

    solver: str
    collect: Callable[[], Solution]


@attrs.frozen
class Verdict:
    """An answer that may stand."""

    solver: str
    solution: Solution
    #: Whether a second solve ran to its end, with a bound.
    checked: bool


class SecondSolves:
    """The second solves of one run."""

    def __init__(self, solvers: Solvers, clock: Clock, note: Callable[[str], None]) -> None:
        self._solvers, self._clock, self._note = solvers, clock, note
        self._waited = 0.0
        self._failures: Counter[str] = Counter()

    def start(
        self, program: Program, scale: float, purpose: str, options: SolveOptions
    ) -> Running | None:
        """Have a second solver work beside the first, where that costs little or no time."""
        if len(program.rows) > _BESIDE_ROWS or len(self._solvers.backends) < 2:
            return None
        first = next(self._solvers.able(program), None)
        if first is None or (other := self._other(first, program)) == first:
            return None
        gap = min(options.absolute_gap, TOLERANCE / 2 * scale)
        request = attrs.evolve(options, time_limit=_BESIDE, relative_gap=0.0, absolute_gap=gap)
        return self._launch(other, program, purpose, request)

    def settle(self, doubt: Doubt, risky: bool, beside: Running | None) -> Verdict:
        """Test a solver's answer, by another solver or on another path."""
        spent = self._solvers.log[-1].seconds
        checks = self._finish(beside, doubt, spent)
        seconds = self._seconds(spent, risky)
        if not self._suffice(checks, doubt, seconds):
            other = self._other(doubt.solver, doubt.program)
            checks += self._solve(other, doubt, doubt.request(seconds))
        weaker = [each for each in checks if doubt.is_weakened_by(each.solution)]
        if not weaker:
            return Verdict(doubt.solver, doubt.first, any(each.checked for each in checks))
        weakest = max(weaker, key=lambda each: each.solution.bound)
        self._blame(doubt, weakest)
        left = doubt.options.time_limit - spent
        return self._completed(weakest, doubt, left) if left > 2 * seconds else weakest

    def _finish(self, beside: Running | None, doubt: Doubt, spent: float) -> list[Verdict]:
        """Collect the check that ran beside. The first solver, which would wait, checks too."""
        if beside is None or beside.solver == doubt.solver:
            return []
        idle = _BESIDE - spent
        own = self._solve(doubt.solver, doubt, doubt.request(idle)) if idle > _SHORTEST else []
        return own + self._collect(beside)

    def _seconds(self, spent: float, risky: bool) -> float:
        """How long a check may take that the run has to wait for."""
        spare = _ALLOWANCE[0] + _ALLOWANCE[1] * self._clock.elapsed - self._waited
        seconds = min(max(_BESIDE / 2, spare / 2), 2 * (_BESIDE + spent))
        return max(seconds, min(_RISKY[0] + spent, _RISKY[1])) if risky else seconds

    @staticmethod
    def _suffice(checks: list[Verdict], doubt: Doubt, seconds: float) -> bool:
        """Whether one has decided, or another of so many seconds would get hardly any further."""
        decided = any(each.checked or doubt.is_weakened_by(each.solution) for each in checks)
        return decided or (bool(checks) and seconds < 2 * _BESIDE)

    def _blame(self, doubt: Doubt, check: Verdict) -> None:
        if doubt.is_refuted_by(check.solution):
            self._solvers.demote(doubt.solver)
            self._note(
                f"Possible solver fault in {doubt.solver}: a second solve, by {check.solver}, "
                "found a point beyond its bound. The weaker bound stands."
            )

    def _completed(self, check: Verdict, doubt: Doubt, seconds: float) -> Verdict:
        """The bound of a check that was cut short is loose, so it gets the time that is left."""
        if check.checked:
            return check
        again = self._solve(check.solver, doubt, attrs.evolve(doubt.options, time_limit=seconds))
        return next((each for each in again if doubt.is_weakened_by(each.solution)), check)

    def _other(self, name: str, program: Program) -> str:
        """Who checks a solver: the best other one that is in good standing, or else itself."""
        unfit = {name, *self._solvers.demoted, *(n for n, k in self._failures.items() if k > 1)}
        return next(self._solvers.able(program, unfit), name)

    def _solve(self, name: str, doubt: Doubt, options: SolveOptions) -> list[Verdict]:
        request = attrs.evolve(options, cautious=name == doubt.solver)
        return self._collect(self._launch(name, doubt.program, doubt.purpose, request))

    def _launch(self, name: str, program: Program, purpose: str, options: SolveOptions) -> Running:
        return Running(
            name, self._solvers.launch(name, program, f"check of the {purpose}", options)
        )

    def _collect(self, running: Running) -> list[Verdict]:
        """Its answer, or nothing if it fails."""
        started = time.monotonic()
        try:
            solution = running.collect()
            has_ended = solution.status != "limit" and solution.bound < math.inf
            return [Verdict(running.solver, solution, has_ended)]
        except (SolverError, TimeoutError):  # the unusual path is allowed to fail
            self._failures[running.solver] += 1
            return []
        finally:
            self._waited += time.monotonic() - started
