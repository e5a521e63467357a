"""The rounds of the search: islands on all workers, whose finds are merged on a larger sample."""

from __future__ import annotations

import contextlib
import math
import pickle
import uuid
from collections.abc import Sequence
from functools import partial

import numpy as np

from cgpo_framework import plugins
from cgpo_framework.plugin import (
    Scenario,
    Shape,
    ShapeRequest,
    ShapeSearch,
    Workers,
    allowed_gap,
)
from cgpo_plugins.search.fitness import Cases
from cgpo_plugins.search.shapes.island import front
from cgpo_plugins.search.shapes.jobs import Job, clean, machine_for, search
from cgpo_plugins.search.shapes.samples import Sample, Scored
from cgpo_plugins.search.shapes.trees import Genome
from cgpo_plugins.search.shapes.writing import with_holes

#: An island's sample takes so many seconds for one rule, within these numbers of episodes.
_SECONDS, _EPISODES = 5e-4, (64, 1_024)
#: The sample on which finds are merged is so many times as large, and that for cleaning so many.
_FOR_MERGING, _FOR_CLEANING = 6, 4
#: A sample has misled if less than this share of its gain holds up. It then doubles, up to this
#: multiple of its first size, and the larger samples grow half as fast.
_HELD, _MOST_GROWTH = 0.3, 4
#: Against an adversary, a sample has so many usual episodes, and so many hard scenarios.
_USUAL, _HARD = 32, 64
#: An island goes on alone while a round gains this share of its distance from the best rule.
_CATCHING_UP = 0.25
#: A rule is worth its size if it gains so many standard errors, and this share of the allowed gap.
_ERRORS, _OF_GAP = 2.0, 0.3
#: So many rules are cleaned at the end.
_MOST_RUNGS = 8


class LocalEdits(ShapeSearch):
    """Symbolic regression with an archive for each size, racing, and restarts."""

    priority = 10

    def __init__(self, request: ShapeRequest, workers: Workers) -> None:
        super().__init__(request, workers)
        self._may_compile = any(
            "llvm" in each.contributions.get("simulator", ()) for each in plugins()
        )
        self._key, self._pickled = uuid.uuid4().hex, b""
        self._machine = machine_for(self._key, request, self._may_compile)
        with contextlib.suppress(pickle.PicklingError, AttributeError):
            self._pickled = pickle.dumps(request)
        episodes = int(np.clip(_SECONDS / self._machine.seconds(1), *_EPISODES))
        self._episodes = self._first_episodes = max(episodes, 4 * request.objective.episodes)
        self._round = 0
        #: How many rules the islands have raced, and how many they have scored for tuning.
        self.tried = np.zeros(2, int)
        self._hard: Cases | None = None
        #: The scenarios that the sample holds, and the latest that the islands have found.
        self._known: list[Scenario] = []
        self._own: list[Scenario] = []
        self._is_minimax = False
        self._sample = self._new_sample([])
        self._scored: dict[Genome, Scored] = {}
        self._front = self._score([self._machine.space.idle])
        #: Each island's archive, and the fitness of its best. The first takes the finds of all.
        self._islands: list[tuple[list[Genome], float]] = [([], math.inf)] * workers.count
        self._texts: dict[Genome, str] = {}

    @property
    def _unit(self) -> int:
        """The episodes of which the larger samples are multiples."""
        return math.isqrt(self._episodes * self._first_episodes)

    def _new_sample(self, rivals: Sequence[Genome]) -> Sample:
        episodes = _USUAL if rivals else self._unit
        rng = np.random.default_rng([self.request.seed, 0])
        return Sample(
            self._machine, rng, _FOR_MERGING * episodes, self._hard, rivals, is_judge=True
        )

    def _score(self, genomes: Sequence[Genome]) -> list[Scored]:
        if new := [each for each in dict.fromkeys(genomes) if each not in self._scored]:
            with np.errstate(all="ignore"):
                self._scored.update(zip(new, self._sample.score(new), strict=True))
        return [self._scored[each] for each in genomes]

    def _take(self, hard: Sequence[Scenario]) -> None:
        """Score the front again, if there are new scenarios. Those that bind are kept."""
        request, genomes = self.request, [each.genome for each in self._front]
        hard = [*hard, *self._own]
        is_adversarial = request.objective.kind in ("regret", "worst")
        # The first round lowers the mean, which leads to sensible rules.
        is_minimax = is_adversarial and self._round > 0 and not request.problem.has_one_scenario
        if not hard or (list(hard), is_minimax) == (self._known, self._is_minimax):
            return
        self._known, self._is_minimax = list(hard), is_minimax
        rows = [(each.start, each.noise, each.plan_return) for each in hard]
        self._hard = Cases(*map(np.array, zip(*rows, strict=True)))
        self._sample, self._scored = self._new_sample(self._rivals), {}
        if len(hard) > _HARD:
            first = self._sample.blocks * self._machine.lanes
            costs = np.array([each.costs[first:][: len(hard)] for each in self._score(genomes)])
            ranks = np.argsort(np.argsort(-costs, axis=1), axis=1).min(axis=0)
            self._hard = self._hard[np.argsort(ranks, kind="stable")[:_HARD]]
        self._front = front(self._score(genomes))

    @property
    def _rivals(self) -> list[Genome]:
        return [each.genome for each in self._front] * self._is_minimax

    def _jobs(
        self, work: float, seconds: float, episodes: int, genomes: Sequence[Sequence[Genome]]
    ) -> list[Job]:
        self._round += 1
        episodes, seed = _USUAL if self._is_minimax else episodes, self.request.seed
        job = partial(Job, self._key, self._pickled, self._may_compile)
        return [
            job((seed, self._round, index), work, seconds, episodes, own, self._hard, self._rivals)
            for index, own in enumerate(genomes)
        ]

    def improve(self, work: float, seconds: float, hard: Sequence[Scenario]) -> Sequence[Shape]:
        self._take(hard)
        seeds = [own for own, _ in self._islands]
        seeds[0] = [*(each.genome for each in self._front), *seeds[0]] * (self._round > 0)
        found = self.workers.map(search, self._jobs(work, seconds, self._episodes, seeds))
        self.tried += sum(each.tried for each in found)
        self._own = self._own[-_HARD:] + [
            Scenario(case.start[0], case.noise[0]) for each in found for case in each.scenarios
        ]
        self._take(hard)
        leaders, record = [self._score(each.front) for each in found], self._front[-1].fitness
        self._front = front([*self._front, *(each for own in leaders for each in own)])
        best = self._front[-1].fitness
        for index, (finds, scored) in enumerate(zip(found, leaders, strict=True)):
            before, now = self._islands[index][1], min(each.fitness for each in scored)
            behind = max(now - best, allowed_gap(now, self.request.gap))
            goes_on = index == 0 or before - now > _CATCHING_UP * behind
            self._islands[index] = (finds.kept, now) if goes_on else ([], math.inf)
        is_promised = found[0].gain > _OF_GAP * allowed_gap(best, self.request.gap)
        if is_promised and record - best < _HELD * found[0].gain and not self._is_minimax:
            self._grow()
        return self._shapes(self._worthy(self._front))

    def _grow(self) -> None:
        """The islands' samples have misled them, so all samples get more episodes."""
        if self._episodes < _MOST_GROWTH * self._first_episodes:
            self._episodes *= 2
            self._sample, self._scored = self._new_sample([]), {}
            self._front = front(self._score([each.genome for each in self._front]))

    def finish(self, seconds: float, hard: Sequence[Scenario]) -> Sequence[Shape]:
        self._take(hard)
        genomes = [each.genome for each in self._worthy(self._front)][::-1]
        count = min(self.workers.count, len(genomes))
        shares = [[genomes[0], *genomes[index::count]] for index in range(count)]
        jobs = self._jobs(math.inf, seconds, _FOR_CLEANING * self._unit, shares)
        done = self.workers.map(clean, jobs)
        return self._shapes(self._worthy(front(self._score([x for own in done for x in own]))))

    def _worthy(self, scored: Sequence[Scored]) -> list[Scored]:
        """Those that gain enough on the last smaller one. Of too many, those that gain most."""
        kept, gap = [scored[0]], partial(allowed_gap, gap=self.request.gap)
        for each in scored[1:]:
            noise = _ERRORS * self._sample.error(each, kept[-1]) * kept[-1].is_legal
            if kept[-1].fitness - each.fitness > max(noise, _OF_GAP * gap(each.fitness)):
                kept.append(each)
        kept = [each for each in kept if each.is_legal] or kept[-1:]
        while len(kept) > _MOST_RUNGS:
            best = kept[-1].fitness
            behind = np.log([each.fitness - best + gap(best) for each in kept])
            worth = -np.diff(behind) / np.diff([each.size for each in kept])
            del kept[1 + int(np.argmin(worth[:-1]))]
        return kept

    def _shapes(self, scored: Sequence[Scored]) -> list[Shape]:
        for each in scored:
            if each.genome not in self._texts:
                self._texts[each.genome] = with_holes(self._machine.space, each.genome)
        cases, found = self._sample.cases, []
        for each in scored:
            at = int(np.argmax(each.costs))
            worst = (cases.start[at], cases.noise[at]) if self._is_minimax else None
            found.append(Shape(each.size, self._texts[each.genome], self._sample.loss(each), worst))
        return found
