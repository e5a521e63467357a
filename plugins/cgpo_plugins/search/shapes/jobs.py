"""What a worker does: one round of an island, or the cleaning of some rules."""

from __future__ import annotations

import contextlib
import math
import pickle
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cgpo_framework import InputError
from cgpo_framework.plugin import (
    Array,
    ShapeRequest,
)
from cgpo_plugins.compiled import Llvm
from cgpo_plugins.search.fitness import Cases
from cgpo_plugins.search.shapes.adversary import climbed
from cgpo_plugins.search.shapes.cleaning import Cleaner
from cgpo_plugins.search.shapes.island import Island
from cgpo_plugins.search.shapes.machines import Compiled, Machine, Reference
from cgpo_plugins.search.shapes.samples import Sample
from cgpo_plugins.search.shapes.space import Space
from cgpo_plugins.search.shapes.trees import Genome

#: Under the worst cost, a job has so many turns. After each, so many of its rules are attacked.
_TURNS, _CLIMBED = 3, 5
#: The climbs after the last turn take about this share of a turn's work.
_FOR_CLIMBS = 0.3
#: This thread's `machine`, and the `key` of its search. A forked worker compiles nothing again.
_own = threading.local()


@attrs.frozen
class Job:
    key: str
    #: The pickled request, for a worker that is no fork; and whether that may compile.
    request: bytes
    may_compile: bool
    seed: tuple[int, ...]
    work: float
    seconds: float
    episodes: int
    genomes: Sequence[Genome]
    hard: Cases | None
    rivals: Sequence[Genome]

    def sample(self, rng: np.random.Generator) -> Sample:
        if getattr(_own, "key", None) != self.key:
            if not self.request:
                raise InputError("The objective cannot be sent to a worker. Define it in a module.")
            machine_for(self.key, pickle.loads(self.request), self.may_compile)
        return Sample(_own.machine, rng, self.episodes, self.hard, self.rivals)


def machine_for(key: str, request: ShapeRequest, may_compile: bool) -> Machine:
    """A new machine, which this thread keeps for the jobs of that key."""
    space, machine = Space(request), None
    if may_compile and Llvm().compile_seconds(space.simulator) < math.inf:
        with contextlib.suppress(ImportError, OSError):  # the run's own simulator says why
            machine = Compiled(space)
    _own.key, _own.machine = key, machine or Reference(space)
    return _own.machine  # type: ignore[no-any-return]


class Finds(NamedTuple):
    """An island's front, all that it has kept, its own view of its gain, and its counts."""

    front: list[Genome]
    kept: list[Genome]
    gain: float
    tried: Array
    #: The scenarios that its own adversary has found.
    scenarios: list[Cases]


def search(job: Job) -> Finds:
    """One island's round, from the job's genomes."""
    deadline, rng = time.monotonic() + job.seconds, np.random.default_rng(job.seed)
    tried, scenarios = np.zeros(2, int), list[Cases]()
    with np.errstate(all="ignore"):
        sample = job.sample(rng)
        machine, request = sample.machine, sample.space.request
        # A regret needs plans, and assumptions need the pool, so the run's own attack serves those.
        can_climb = sample.is_minimax and request.objective.kind == "worst"
        turns = _TURNS if can_climb and not request.problem.assumptions else 1
        end, genomes, hard = machine.work + job.work, list(job.genomes), job.hard
        for left in range(turns, 0, -1):
            island = Island(sample, rng, genomes)
            island.run((end - machine.work) / (left + _FOR_CLIMBS * (turns > 1)), deadline)
            (leaders, genomes), tried = island.finds, tried + sample.tried
            if turns > 1 and hard is not None and time.monotonic() < deadline:
                for each in sample.score(leaders[-_CLIMBED:]):
                    worst = sample.cases[[int(np.argmax(each.costs))]]
                    scenarios.append(climbed(machine, each.genome, worst, rng))
                    hard += scenarios[-1]
                sample = Sample(machine, rng, job.episodes, hard, leaders)
    return Finds(leaders, genomes, island.gain, tried, scenarios[-_CLIMBED * 2 :])


def clean(job: Job) -> list[Genome]:
    """The first genome is the ladder's best, and the others are to be cleaned, the best first."""
    started, rng = time.monotonic(), np.random.default_rng(job.seed)
    with np.errstate(all="ignore"):
        cleaner, found = Cleaner(job.sample(rng), rng, job.genomes[0]), []
        for done, genome in enumerate(job.genomes[1:], 1):
            left = started + job.seconds - time.monotonic()
            found.append(cleaner.cleaned(genome, left / math.sqrt(len(job.genomes) - done)))
    return found
