"""One program's way to an answer: a first solve, a stand-in if that fails, and a second solve."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.errors import SolverError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.program.lowering import Lowered
from cgpo_framework.program.program import Program, Solution, SolveOptions
from cgpo_framework.solvers.answers import UNCHECKED, Doubt, ProgramRun
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.solvers.scaling import HOPELESS, is_poorly_scaled, magnitude, resolution
from cgpo_framework.solvers.second_solve import SecondSolves

#: A solver that has failed so often is dropped.
_MOST_FAILURES = 4
#: A linear program closes a gap this much smaller almost for free.
_FINER_IF_LINEAR = 50
#: Seconds of the run that are kept for the second solve of a plain program, and of a risky one.
_KEPT, _KEPT_IF_RISKY = 0.3, 2.2
#: In an objective that was scaled down this far, so many of a solver's last digits become visible.
_SCALED_DOWN, _LAST_DIGITS = 1 / 64, 1e-9
#: The work that a solve counts as, in seconds: for any program, and for each of its rows.
_PER_SOLVE, _PER_ROW = 0.02, 1e-4


@attrs.frozen(eq=False)
class Answer:
    """A solver's answer, in terms of the expressions that were lowered."""

    solver: str
    bound: float = math.inf
    values: dict[Expr, float] | None = None
    finished: bool = False
    #: Another solver, and the lower figure that it gave first. A replay may expose it.
    overruled: tuple[str, float] | None = None
    #: Whether the program is nonlinear or poorly scaled, and no second solve ran to its end.
    is_doubtful: bool = False
    #: Whether a second solve was due, and none ran to its end.
    is_unchecked: bool = False

    @property
    def sources(self) -> tuple[str, ...]:
        """What a bound that uses this answer rests on."""
        return (self.solver, UNCHECKED) if self.is_unchecked else (self.solver,)


class Supervisor:
    """Gets answers from the solvers of one run."""

    def __init__(
        self, solvers: Solvers, clock: Clock, note: Callable[[str], None], seed: int = 0
    ) -> None:
        #: The largest difference in a return that the tolerances of a proof's solve can hide.
        self.resolution = 0.0
        self._solvers, self._clock, self._note, self._seed = solvers, clock, note, seed % 2**30
        self._second = SecondSolves(solvers, clock, note)
        self._replaced: set[str] = set()

    def maximise(
        self,
        lowered: Lowered,
        purpose: str,
        seconds: float,
        absolute_gap: float,
        relative_gap: float = 0.0,
        node_limit: int | None = None,
        for_proof: bool = True,
    ) -> Answer:
        """Solve with the best backend that can. Raises `SolverError` if none can."""
        program, scale, clock = lowered.program, lowered.scale, self._clock
        size = magnitude(program)
        if (plain := self._without_solver(lowered, size)) is not None:
            return plain
        doubtful = is_poorly_scaled(program, size)
        risky = doubtful or bool(program.functions)
        if for_proof:
            # A risky program's check takes as long as its solve, so both must fit in the slice.
            left, kept = (clock.allowance, _KEPT_IF_RISKY) if risky else (clock.remaining, _KEPT)
            seconds = min(seconds, left - min(kept, left / 2))
        absolute_gap /= 1 if program.functions else _FINER_IF_LINEAR
        options = SolveOptions(seconds, relative_gap, absolute_gap * scale, node_limit, self._seed)
        beside, started = None, clock.elapsed
        if for_proof and not risky:
            beside = self._second.start(program, scale, purpose, options)
        # A proof counts as two solves, since the number of its checks depends on the clock.
        clock.count((1 + for_proof) * (_PER_SOLVE + _PER_ROW * len(program.rows)))
        name, solution = self._first_answer(program, purpose, options)
        first, is_checked = (name, solution.bound / scale), False
        if solution.status == "limit":  # by its nodes, or by the clock
            clock.is_past(0.0 if node_limit is None else started + 0.9 * seconds - 0.1)
        if for_proof and solution.bound < math.inf:
            doubt = Doubt(name, program, solution, scale, purpose, options)
            verdict = self._second.settle(doubt, risky, beside)
            clock.has_interfered |= verdict.solution is not solution
            name, solution, is_checked = verdict.solver, verdict.solution, verdict.checked
            self.resolution = max(self.resolution, resolution(program, scale))
            if doubtful:
                self._note(
                    "A program was poorly scaled (huge or unbounded values), so a solver's bound "
                    "is less trustworthy. A second solve "
                    f"{'checked it' if verdict.checked else 'did not finish'}."
                )
        return Answer(
            name,
            (solution.bound + _LAST_DIGITS * (scale < _SCALED_DOWN)) / scale,
            None if solution.values is None else lowered.values(solution.values),
            finished=solution.status != "limit",
            overruled=None if first[0] == name else first,
            is_doubtful=risky and not is_checked,
            is_unchecked=for_proof and solution.bound < math.inf and not is_checked,
        )

    def _without_solver(self, lowered: Lowered, size: float) -> Answer | None:
        """The answer to a program that needs no solver, or that none can be trusted with."""
        program = lowered.program
        if any(not row.terms and not row.low <= 0 <= row.high for row in program.rows):
            return Answer("constant folding", -math.inf, None, True)
        if not program.low:
            return Answer("constant folding", program.objective.constant / lowered.scale, {}, True)
        if size > HOPELESS:
            self._note(
                "A program held numbers beyond 1e15, which no solver handles reliably, so it was "
                "not used. Rescale the problem."
            )
            return Answer("no solver", finished=True)
        return None

    def _first_answer(
        self, program: Program, purpose: str, options: SolveOptions
    ) -> tuple[str, Solution]:
        deadline, overran = time.monotonic() + options.time_limit, None
        for cautious in (False, True):
            for name in self._solvers.able(program):
                left = max(0.05, deadline - time.monotonic())
                request = attrs.evolve(options, time_limit=left, cautious=cautious)
                try:
                    solution = self._solve(name, program, purpose, request)
                except TimeoutError:  # it used up the time, so the next one gets a share afresh
                    overran = name
                    deadline = time.monotonic() + min(options.time_limit, self._clock.remaining / 2)
                    continue
                if solution is not None:
                    return name, solution
            if overran is not None:
                return overran, Solution("limit")
        raise self._solvers.nobody_takes(program, purpose)

    def _solve(
        self, name: str, program: Program, purpose: str, options: SolveOptions
    ) -> Solution | None:
        """None if the solver fails. Raises `TimeoutError` if it overruns."""
        solvers, started = self._solvers, time.monotonic()
        try:
            return solvers.launch(name, program, purpose, options)()
        except TimeoutError:
            solvers.demote(name)
            self._clock.has_interfered = True
            self._note(
                f"The solver {name} overran its time limit, and was stopped."
                + " It was replaced where another could take over." * (len(solvers.backends) > 1)
            )
            solvers.log.append(
                ProgramRun(purpose, name, "overrun", time.monotonic() - started, program.size)
            )
            raise
        except SolverError as error:
            why = f"it failed on the {purpose} ({str(error).rstrip('.')})"
            failures = solvers.demote(name)
            if name not in self._replaced:
                self._replaced.add(name)
                self._note(f"The solver {name} was replaced where another could take over: {why}.")
            elif failures >= _MOST_FAILURES:
                solvers.distrust(name, why)
            return None
