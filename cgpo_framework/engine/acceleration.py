"""Moving a search's simulations to a faster backend, once that pays.

The choice rests on counted operations and not on the clock, so a seed fixes it.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable

import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.errors import describe
from cgpo_framework.extensions import SimulatorBackend
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.simulator import Episodes, Runner, Simulator
from cgpo_framework.registry import registry

#: What the reference simulator is called in a result.
REFERENCE = "numpy"
#: Measured seconds of compiled code: for a call, and for one operation in one episode.
_PER_CALL, _PER_OPERATION = 2e-4, 1.5e-10


def usable_cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Accelerator:
    """The simulator backends of one run."""

    def __init__(self, threads: int | None, clock: Clock, note: Callable[[str], None]) -> None:
        self.threads, self.clock = threads or usable_cores(), clock
        #: The backend that has compiled something, if any has.
        self.used = REFERENCE
        #: The estimated seconds that searches have spent in the reference simulator.
        self.spent = 0.0
        self._note = note
        self._backends: dict[str, SimulatorBackend] = dict(
            sorted(registry().all("simulator").items(), key=lambda item: -item[1].priority)
        )
        self._made: dict[Simulator, FastSimulator] = {}
        self._costs: dict[tuple[str, Simulator], float] = {}

    def of(self, simulator: Simulator) -> FastSimulator:
        """The same episodes, by whichever way is fastest."""
        if simulator not in self._made:
            self._made[simulator] = FastSimulator(simulator, self)
        return self._made[simulator]

    def beside_a_solver(self, step: Callable[[], bool]) -> bool:
        """Take a step with one thread fewer, since the solver has a core."""
        threads = self.threads
        try:
            self.threads = threads - 1
            return step()
        finally:
            self.threads = threads

    def compile(self, simulator: Simulator, spent: float) -> Runner | None:
        """A runner, if going without one has by now cost as much as making it would."""
        for name, backend in list(self._backends.items()):
            try:
                started = self.used == name or self.spent >= backend.start_seconds
                if not started or spent < self._cost(name, simulator):
                    return None
                runner: Runner = registry().get("simulator", name).compile(simulator)
                self.clock.count(self._cost(name, simulator))
                self.used = name
                return runner
            except Exception as error:
                self.drop(name, error)
        return None

    def _cost(self, name: str, simulator: Simulator) -> float:
        if (name, simulator) not in self._costs:
            self._costs[name, simulator] = self._backends[name].compile_seconds(simulator)
        return self._costs[name, simulator]

    def drop(self, name: str, error: Exception) -> None:
        """Use a backend no more, and say so."""
        self._backends.pop(name, None)
        self.used = REFERENCE
        instead = next(iter(self._backends), "the slower NumPy simulator")
        self._note(
            f"The simulator {name} cannot run ({describe(error).rstrip('.')}), so the search "
            f"used {instead}. Reinstall its package, or turn its plugin off with --disable-plugin."
        )


class FastSimulator:
    """Runs like a `Simulator`. Its last digits may differ, so no bound may rest on it."""

    def __init__(self, simulator: Simulator, accelerator: Accelerator) -> None:
        self._simulator, self._accelerator = simulator, accelerator
        self._runner: Runner | None = None
        self._backend, self._spent = REFERENCE, 0.0

    @property
    def is_compiled(self) -> bool:
        """Whether a backend has taken over from the reference simulator."""
        return self._runner is not None

    @property
    def one_step(self) -> FastSimulator:
        """The same, for episodes of a single step from any state."""
        return self._accelerator.of(self._simulator.one_step)

    def run(
        self,
        start: Array,
        noise: Array,
        plan: Array = None,
        weights: Array = None,
        record: bool = False,
    ) -> Episodes:
        """Simulate the batch. Of the paths, only `states`, `actions` and `alive` are recorded."""
        simulator, accelerator = self._simulator, self._accelerator
        shapes = [start.shape[:-1], noise.shape[:-2], np.shape(plan)[:-2]]
        episodes = math.prod(np.broadcast_shapes(*shapes, np.shape(weights)[:-1]))
        seconds = simulator.seconds(episodes)
        if self._runner is None:
            self._spent += seconds
            accelerator.spent += seconds
            self._runner = accelerator.compile(simulator, self._spent)
            self._backend = accelerator.used
        if self._runner is not None:
            accelerator.clock.count(_PER_CALL + _PER_OPERATION * simulator.cost * episodes)
            try:
                return self._runner(start, noise, plan, weights, record, accelerator.threads)
            except MemoryError:
                raise
            except Exception as error:
                self._runner = None
                accelerator.drop(self._backend, error)
        accelerator.clock.count(seconds)
        return simulator.run(start, noise, plan, weights, record)
