"""Solving each proof a second time, briefly, and keeping the weaker bound.

Solvers now and then cut off the optimum, mostly in presolve and on nonlinear programs, and no
replay of their own solution can show that.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.errors import SolverError
from cgpo_framework.program.program import Program, Solution, SolveOptions
from cgpo_framework.solvers.answers import Doubt
from cgpo_framework.tolerances import TOLERANCE

if TYPE_CHECKING:
    from cgpo_framework.solvers.backends import Solvers

#: A check that runs beside the first solve: its seconds, and the most rows that it can load.
_BESIDE, _BESIDE_ROWS = 0.1, 3000
#: What a run may wait for checks of well-scaled linear programs: seconds, and a share of its time.
_ALLOWANCE = 0.15, 0.05


@attrs.frozen
class Running:
    """A check that has been started."""

    solver: str
    collect: Callable[[], Solution]


@attrs.frozen
class Opinion:
    """The answer that stands."""

    solver: str
    solution: Solution
    #: Whether a second solve ran to its end.
    checked: bool


class Opinions:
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

    def settle(
        self,
        name: str,
        doubt: Doubt,
        purpose: str,
        options: SolveOptions,
        risky: bool,
        beside: Running | None,
    ) -> Opinion:
        """Test a solver's answer, by another solver or on another path."""
        program, spent = doubt.program, self._solvers.log[-1].seconds
        found: list[tuple[str, Solution | None]] = []

        def ask(other: str, seconds: float) -> None:
            request = attrs.evolve(doubt.request(options), time_limit=seconds)
            found.append((other, self._solve(name, other, program, purpose, request)))

        def against() -> list[tuple[str, Solution]]:
            return [(by, each) for by, each in found if each and doubt.is_weakened_by(each)]

        def is_checked() -> bool:
            return any(each and each.status != "limit" for _, each in found)

        if beside is not None and beside.solver != name:
            if _BESIDE - spent > 0.02:  # the first solver would only wait meanwhile
                ask(name, _BESIDE - spent)
            found.append((beside.solver, self._collect(beside)))
        spare = _ALLOWANCE[0] + _ALLOWANCE[1] * self._clock.elapsed - self._waited
        seconds = min(max(0.05, spare / 2), 0.2 + 2 * spent)
        if risky:
            seconds = max(seconds, min(0.5 + spent, 2.0))
        answered = any(each for _, each in found)
        if not (is_checked() or against() or (answered and seconds < 2 * _BESIDE)):
            ask(self._other(name, program), seconds)
        if not against():
            return Opinion(name, doubt.first, is_checked())
        other, second = max(against(), key=lambda each: each[1].bound)
        if doubt.is_refuted_by(second):
            self._solvers.demote(name)
            self._note(
                f"Possible solver fault in {name}: a second solve, by {other}, found a point "
                "beyond its bound. The weaker bound stands."
            )
        if second.status == "limit" and options.time_limit - spent > 2 * seconds:
            rest = attrs.evolve(options, time_limit=options.time_limit - spent)
            third = self._solve(name, other, program, purpose, rest)
            second = third if third is not None and doubt.is_weakened_by(third) else second
        return Opinion(other, second, second.status != "limit")

    def _other(self, name: str, program: Program) -> str:
        """Who checks a solver: the best other one that is in good standing, or else itself."""
        unfit = {name, *self._solvers.demoted, *(n for n, k in self._failures.items() if k > 1)}
        return next(self._solvers.able(program, unfit), name)

    def _solve(
        self, first: str, name: str, program: Program, purpose: str, options: SolveOptions
    ) -> Solution | None:
        request = attrs.evolve(options, cautious=name == first)
        return self._collect(self._launch(name, program, purpose, request))

    def _launch(self, name: str, program: Program, purpose: str, options: SolveOptions) -> Running:
        return Running(
            name, self._solvers.launch(name, program, f"check of the {purpose}", options)
        )

    def _collect(self, running: Running) -> Solution | None:
        started = time.monotonic()
        try:
            return running.collect()
        except (SolverError, TimeoutError):  # the unusual path is allowed to fail
            self._failures[running.solver] += 1
            return None
        finally:
            self._waited += time.monotonic() - started
