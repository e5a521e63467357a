"""One search: an archive of the best rules of each size, and the loop that edits them."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from cgpo_plugins.search.shapes.edits import Editor
from cgpo_plugins.search.shapes.samples import Sample, Scored
from cgpo_plugins.search.shapes.sites import Visits
from cgpo_plugins.search.shapes.trees import Genome, skeleton
from cgpo_plugins.search.shapes.tuning import directions, tuned

#: The rules that are kept of each size, all of different shapes.
_KEPT = 3
#: A rule is not kept if it is worse than the front was so many rungs below its size.
_BEHIND = 1
#: The children of one parent that race together.
_BROOD = 32
#: Tuning takes this share of the work.
_FOR_TUNING = 0.4
#: A rule is tuned for so many generations, each on about so many episodes.
_GENERATIONS, _EPISODES = 10, 32
#: The first step of a tuning is between these multiples of the rule's scale.
_STEPS = 0.03, 0.6
#: The chances that a parent is the best rule, and that it is any of the front. Else it is any rule.
_BEST, _FRONT = 0.25, 0.45
#: Measured seconds to make a child, for each unit of its size, and to look at a parent's states.
_PER_CHILD, _PER_SIZE, _PER_PARENT = 9e-5, 6e-6, 8e-4


@attrs.define(eq=False)
class _Elite:
    scored: Scored
    shape: object
    tunings: int = 0
    editor: Editor | None = None


def front(found: Iterable[Scored]) -> list[Scored]:
    """Those that are better than all smaller ones, smallest first."""
    kept: list[Scored] = []
    for each in sorted(found, key=lambda each: (each.size, each.fitness)):
        kept += [each] * (not kept or each.fitness < kept[-1].fitness)
    return kept


class Island:
    def __init__(self, sample: Sample, rng: np.random.Generator, seeds: Sequence[Genome]) -> None:
        self.sample, self._space, self._rng = sample, sample.space, rng
        self._random = random.Random(int(rng.integers(2**62)))
        self._archive: dict[int, list[_Elite]] = {}
        self._seen: set[Genome] = set()
        self._behaviours: dict[tuple[float, float], int] = {}
        self._front: list[_Elite] = []
        #: Children that came near, and might get in once they are tuned.
        self._hopeful: list[Genome] = []
        self._tuning = 0.0
        for each in sample.score([self._space.idle, *seeds]):
            self._enter(each, tunings=1)
        self._first = self._front[-1].scored.fitness

    @property
    def finds(self) -> tuple[list[Genome], list[Genome]]:
        """The front, and all the rules that are kept."""
        kept = (each.scored for own in self._archive.values() for each in own)
        fair = [each.genome for each in kept if each.fitness <= self._bar(each.size)]
        return [each.scored.genome for each in self._front], fair

    @property
    def gain(self) -> float:
        """What its best rule has gained on the seeds, in its own sample."""
        return self._first - self._front[-1].scored.fitness

    def run(self, work: float, deadline: float) -> None:
        """Do so many seconds of counted work, or stop at that time of the monotonic clock."""
        machine = self.sample.machine
        started = machine.work
        while (spent := machine.work - started) < work and time.monotonic() < deadline:
            if self._tuning < _FOR_TUNING * spent and self._tune():
                self._tuning += machine.work - started - spent
            else:
                self._breed(self._parent())

    def _parent(self) -> _Elite:
        luck = self._random.random()
        if luck < _BEST + _FRONT:
            return self._front[-1] if luck < _BEST else self._random.choice(self._front)
        return self._random.choice(self._random.choice(list(self._archive.values())))

    def _visits(self, genome: Genome) -> Visits:
        self.sample.machine.work += _PER_PARENT
        return Visits(self.sample, genome, self._rng)

    def _breed(self, parent: _Elite) -> None:
        space, genome = self._space, parent.scored.genome
        if parent.editor is None or self._random.random() < 0.1:
            parent.editor = Editor(space, genome, self._visits(genome), self._random)
        mates = [each.scored.genome for each in self._front]
        children = {parent.editor.child(mates): None for _ in range(_BROOD)}
        self.sample.machine.work += _BROOD * (_PER_CHILD + _PER_SIZE * parent.scored.size)
        sizes = {x: space.size(x) for x in children if x not in self._seen}
        new = [each for each, size in sizes.items() if size <= space.max_size]
        if not new:
            return
        self._seen.update(new)
        bars = np.array([self._bar(sizes[each]) for each in new])
        survivors, estimates = self.sample.race(new, parent.scored, bars)
        for each in survivors:
            self._enter(each)
        for index in np.argsort(estimates):
            if estimates[index] > bars[index] and _shape(new[index]) != parent.shape:
                self._hopeful = [*self._hopeful[-7:], new[index]]
                break

    def _bar(self, size: int) -> float:
        """What a rule of this size must reach to be kept."""
        own = self._archive.get(size, [])
        rungs = [each.scored.fitness for each in self._front if each.scored.size <= size]
        bar = rungs[-1 - _BEHIND] if len(rungs) > _BEHIND else math.inf
        return min([bar, *(each.scored.fitness for each in own[_KEPT - 1 :])])

    def _enter(self, new: Scored, tunings: int = 0) -> None:
        """Among equals the newest goes first, so that the search drifts across a plateau."""
        behaviour = new.fitness, new.checksum
        if self._behaviours.get(behaviour, math.inf) <= new.size:
            return
        self._behaviours[behaviour] = new.size
        own, shape = self._archive.setdefault(new.size, []), _shape(new.genome)
        twin = next((each for each in own if each.shape == shape), None)
        if twin is not None and twin.scored.fitness < new.fitness:
            return
        elite = _Elite(new, shape, max(tunings, twin.tunings if twin else 0))
        others = (each for each in own if each is not twin)
        own[:] = sorted([elite, *others], key=lambda each: each.scored.fitness)[:_KEPT]
        if own[0] is elite:
            leaders = {each[0].scored: each[0] for each in self._archive.values()}
            self._front = [leaders[each] for each in front(leaders)]

    def _tune(self) -> bool:
        """Tune a rule that is new in the archive, or one that came near."""
        choose, tunings = self._random, 1
        elite = min(self._front[::-1], key=lambda each: each.tunings)
        if elite.tunings and self._hopeful and choose.random() < 0.3:
            genome = self._hopeful.pop(choose.randrange(len(self._hopeful)))
        else:
            if elite.tunings:
                elite = min((self._parent() for _ in range(3)), key=lambda each: each.tunings)
            genome, elite.tunings = elite.scored.genome, elite.tunings + 1
            tunings = elite.tunings
        basis = directions(self.sample, genome, self._visits(genome))
        if len(basis):
            step = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** choose.random()
            blocks = max(1, _EPISODES // self.sample.machine.lanes)
            generations = _GENERATIONS + len(basis)
            self._enter(
                tuned(self.sample, genome, basis, self._rng, step, generations, blocks), tunings
            )
        return True


def _shape(genome: Genome) -> object:
    return tuple([(each.members, skeleton(each.tree)) for each in genome])
