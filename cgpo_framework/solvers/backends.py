"""The backends of one run: which can take a program, and which are in good standing."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.errors import InputError, SolverError, unknown
from cgpo_framework.extensions import SolverBackend
from cgpo_framework.options import Options
from cgpo_framework.program.program import Program, Solution, SolveOptions
from cgpo_framework.registry import registry
from cgpo_framework.solvers.answers import ProgramRun, checked
from cgpo_framework.solvers.worker import Worker

_WAY_OUT = "Use --solver open, or --solver auto to let CGPO choose."
#: A solve that ends within so many seconds is not worth delaying with other work.
_BRIEF = 0.05
#: A worker is stopped once it has taken this multiple of its seconds, and so many more.
_OVERRUN, _OVERRUN_SECONDS = 1.1, 1.0


@attrs.frozen
class SolverUse:
    """A solver that a result rests on."""

    name: str
    version: str
    tolerances: dict[str, float]


class Solvers:
    """The backends that one run may use."""

    def __init__(
        self,
        options: Options,
        clock: Clock,
        note: Callable[[str], None],
        last_resort: Collection[str] = (),
    ) -> None:
        """Those in `last_resort` are tried last: `verify` wants another solver's word."""
        self.automatic = options.solver in ("auto", "open")
        if self.automatic:
            found = {
                n: b
                for n, b in registry().all("solver").items()
                if b.open_source or options.solver == "auto"
            }
        elif registry().has("solver", options.solver):
            found = {options.solver: registry().get("solver", options.solver)}
        else:
            raise unknown(
                "solver",
                options.solver,
                ["auto", "open", *registry().names("solver")],
                registry().failure_hint(),
            )
        self.backends: dict[str, SolverBackend] = dict(
            sorted(found.items(), key=lambda item: (-item[1].priority, item[0]))
        )
        self.used: dict[str, SolverUse] = {}
        self.log: list[ProgramRun] = []
        #: Brief work to do again and again while a solve is awaited, until it returns False.
        self.while_waiting: Callable[[], bool] | None = None
        self._options, self._clock, self._note = options, clock, note
        self._last_resort = last_resort
        self._workers = {name: Worker(backend) for name, backend in self.backends.items()}
        self._versions: dict[str, str] = {}
        self._broken: dict[str, str] = {}
        self._failures: Counter[str] = Counter()
        for key in options.solver_parameters:
            if self.automatic and key.partition(":")[0] not in self.backends:
                raise InputError(
                    f"Say whose parameter {key!r} is: SOLVER:{key}, with one of "
                    f"{', '.join(self.backends)}."
                )

    @property
    def has_failed(self) -> bool:
        """Whether a solver crashed or was contradicted, as opposed to turning a program down."""
        return bool(self.demoted or self._broken)

    def ran_out_of_time(self, *purposes: str) -> bool:
        """Whether a program of these sorts was cut short by its share of the time."""
        return any(
            run.status in ("limit", "overrun") for run in self.log if run.purpose in purposes
        )

    def close(self) -> None:
        """Leave no process behind."""
        for worker in self._workers.values():
            worker.close()

    def check(self) -> None:
        """Fail now if the user named a solver that cannot run."""
        for name in () if self.automatic else self.backends:
            if not self._available(name):
                raise SolverError(f"The solver {name} cannot run: {self._broken[name]}. {_WAY_OUT}")

    def refusal(self, name: str, program: Program) -> str | None:
        """Why a backend cannot take a program, or None if it can."""
        backend = self.backends[name]
        if missing := program.features - backend.features:
            return f"it does not support {', '.join(sorted(missing))}"
        if self._available(name) and type(backend).refusal is not SolverBackend.refusal:
            try:
                return self._workers[name].call(self._patience, "refusal", program)  # type: ignore[no-any-return]
            except (SolverError, TimeoutError) as error:
                self.distrust(name, f"it failed ({str(error) or 'it did not answer in time'})")
        return self._broken.get(name)

    @property
    def demoted(self) -> Collection[str]:
        """The solvers that have failed or were contradicted."""
        return +self._failures

    def demote(self, name: str) -> int:
        """Try a solver after those that have failed less often; return how often it has."""
        self._failures[name] += 1
        return self._failures[name]

    def distrust(self, name: str, why: str) -> None:
        """Use a solver no more, and say so."""
        if name in self.backends and name not in self._broken:
            self._broken[name] = why
            self._workers[name].close()
            self._note(
                f"The solver {name} was dropped: {why}." + " Others replace it." * self.automatic
            )

    def write(self, program: Program, path: str) -> None:
        """Save a program with the first backend that can."""
        reasons = []
        for name, backend in self.backends.items():
            try:
                if program.features <= backend.features and self._available(name):
                    self._workers[name].call(self._clock.remaining, "write", program, path)
                    return
                reasons.append(f"{name}: {self.refusal(name, program)}")
            except SolverError as error:
                reasons.append(f"{name}: {error}")
        raise InputError(
            f"No solver could write {path} ({'; '.join(reasons)}). Try the suffix .lp, .mps "
            "or .cip."
        )

    def nobody_takes(self, program: Program, purpose: str) -> SolverError:
        """The error that gives each backend's reason."""
        reasons = "; ".join(
            f"{name}: {self.refusal(name, program) or 'it failed'}" for name in self.backends
        )
        way_out = "Simplify the problem, or add a solver plugin." if self.automatic else _WAY_OUT
        return SolverError(f"No solver can take the {purpose} ({reasons}). {way_out}")

    def able(self, program: Program, but: Collection[str] = ()) -> Iterator[str]:
        """The backends that can take a program, best first."""
        order = sorted(
            self.backends, key=lambda name: (self._failures[name], name in self._last_resort)
        )
        return (name for name in order if name not in but and self.refusal(name, program) is None)

    def launch(
        self, name: str, program: Program, purpose: str, options: SolveOptions
    ) -> Callable[[], Solution]:
        """Start a solve. Waiting for it may raise `SolverError` or `TimeoutError`."""
        self._clock.check()
        seconds = max(0.02, min(options.time_limit, self._clock.remaining - 0.1))
        own = {
            key.removeprefix(f"{name}:"): value
            for key, value in self._options.solver_parameters.items()
            if key.startswith(f"{name}:") or ":" not in key
        }
        started, worker = time.monotonic(), self._workers[name]
        if name not in self.used:
            backend = registry().get("solver", name)
            self.used[name] = SolverUse(name, self._versions[name], dict(backend.tolerances))
            with contextlib.suppress(SolverError, TimeoutError):
                if notice := worker.call(self._patience, "notice"):
                    self._note(notice)
        request = attrs.evolve(options, time_limit=seconds, parameters=own)
        wait = worker.start(_OVERRUN * seconds + _OVERRUN_SECONDS, "solve", program, request)

        def collect() -> Solution:
            self._work_until(worker, started + seconds)
            solution = checked(wait(), program)
            took = time.monotonic() - started
            self.log.append(ProgramRun(purpose, name, solution.status, took, program.size))
            return solution

        return collect

    def _work_until(self, worker: Worker, deadline: float) -> None:
        if self.while_waiting is not None and not worker.is_ready(_BRIEF):
            while time.monotonic() < deadline and self.while_waiting() and not worker.is_ready(0):
                pass

    @property
    def _patience(self) -> float:
        """How long a solver may take over a question that needs no solving."""
        return min(20.0, 2 + self._clock.remaining / (5 if self.automatic else 1))

    def _available(self, name: str) -> bool:
        if name not in self._versions and name not in self._broken:
            try:
                self._versions[name] = str(self._workers[name].call(self._patience, "version"))
            except (SolverError, TimeoutError) as error:
                self._broken[name] = str(error).rstrip(".") or "it did not start in time"
                self._workers[name].close()
                if self.automatic:
                    self._note(f"The solver {name} is not available: {self._broken[name]}.")
        return name not in self._broken
