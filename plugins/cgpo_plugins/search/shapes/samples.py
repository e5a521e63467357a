"""Scoring genomes on common random numbers, with racing."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework.plugin import Array, draw_episodes
from cgpo_plugins.search.fitness import Cases
from cgpo_plugins.search.shapes.limits import Limits
from cgpo_plugins.search.shapes.machines import Machine
from cgpo_plugins.search.shapes.trees import Genome

#: A race starts with so many episodes, and has so many times more at each later stage.
_FIRST, _GROWTH = 16, 3
#: A child is dropped once it is behind by so many standard errors.
_ERRORS = 1.0
#: An episode that breaks a constraint costs this multiple of 1 plus what doing nothing costs. That
#: is beyond any gain, and still leaves digits to rank such episodes by their returns.
_PENALTY = 1e11
#: Against an adversary, the mean counts for this much beside the worst, and guides the search.
_BLEND = 0.1
#: A sample holds at most so many numbers of noise.
_MOST_NUMBERS = 4_000_000


@attrs.define(eq=False)
class Scored:
    """A genome with its costs in each episode of a sample."""

    genome: Genome
    size: int
    #: What the search minimises. It is far higher if the genome broke a constraint.
    fitness: float
    costs: Array
    is_legal: bool
    #: Genomes with the same checksum have very likely acted alike.
    checksum: float
    #: What its fitness holds for missing a requirement.
    missed: float = 0.0


class Sample:
    """Usual episodes, and after them some hard scenarios.

    For a statistic of the cost, the hard ones count only where a genome breaks a constraint in
    them. Against an adversary all count, and those without a plan get that of the best rival.
    """

    def __init__(
        self,
        machine: Machine,
        rng: np.random.Generator,
        episodes: int,
        hard: Cases | None = None,
        rivals: Sequence[Genome] = (),
        is_judge: bool = False,
    ) -> None:
        """With `rivals`, it is against an adversary. A judge only scores what others have found."""
        self.machine, self.space, self._objective = (
            machine,
            machine.space,
            machine.space.request.objective,
        )
        problem, lanes = self.space.problem, machine.lanes
        most = (
            1
            if problem.has_one_scenario
            else _MOST_NUMBERS // (problem.horizon * len(problem.draws) + 1)
        )
        #: The blocks of usual episodes.
        self.blocks = max(1, min(episodes, most) // lanes)
        drawn = draw_episodes(self.space.simulator, rng, self.blocks * lanes, True)
        start, noise = map(np.concatenate, zip(*drawn, strict=True))
        cases = Cases(start, noise, np.zeros(len(start)))
        if hard:
            cases += hard[np.resize(np.arange(len(hard)), -(-len(hard) // lanes) * lanes)]
        self.is_minimax, self._usual, self._all = bool(rivals), len(start), len(cases) // lanes
        #: How many rules it has raced, and how many it has scored for tuning.
        self.tried = np.zeros(2, int)
        self.cases, self.loaded = cases, machine.load(cases.start, cases.noise)
        known = machine.run([self.space.idle, *rivals], self.loaded, range(self._all))
        finite = np.abs(known[0, 0][np.isfinite(known[0, 0])])
        self._penalty = _PENALTY * (1 + float(finite.mean() if len(finite) else 0))
        self._limits = Limits(machine, rng, episodes, is_judge)
        self._goals = np.zeros(len(cases))
        if self.is_minimax and self._objective.kind == "regret":
            best = np.where(known[1] > 0, -np.inf, known[0]).max(axis=0)
            given = np.where(np.arange(len(cases)) < self._usual, -np.inf, cases.goals)
            known = np.isfinite(goals := np.fmax(best, given))
            self._goals = np.where(known, goals, goals[known].min(initial=0))

    def _costs(self, run: Array, blocks: range) -> Array:
        lanes, (returns, faults, _) = self.machine.lanes, run
        costs = self._goals[blocks.start * lanes : blocks.stop * lanes] - returns
        if not (faults.any() or not np.abs(costs).max() < self._penalty):
            return costs
        costs = np.where(np.abs(costs) < self._penalty, costs, self._penalty)
        return costs + self._penalty * (faults > 0) * (3 + faults / self.space.problem.horizon)

    def fitness(self, costs: Array) -> Array:
        """That of each row of costs in the first episodes."""
        if self.is_minimax:
            return costs.max(axis=-1) + _BLEND * costs.mean(axis=-1)
        usual, hard = costs[..., : self._usual], costs[..., self._usual :]
        if self._objective.kind in ("mean", "statistic"):
            found = self._objective.of(usual)
        else:  # until an adversary has had a turn
            found = usual.mean(axis=-1)
        if self._objective.kind == "statistic":  # it might overlook an episode
            found = found + self._mean_penalty(usual)
        return found + self._mean_penalty(hard) if hard.size else found

    def _mean_penalty(self, costs: Array) -> Array:
        """Each row's mean cost, counting only the episodes that break a constraint."""
        penalties: Array = np.where(costs > self._penalty, costs, 0).mean(axis=-1)
        return penalties

    def loss(self, known: Scored) -> float:
        """The objective's own figure."""
        if not known.is_legal:
            return math.inf
        return float(known.costs.max()) if self.is_minimax else known.fitness

    def error(self, one: Scored, other: Scored) -> float:
        """The standard error of the difference between two losses."""
        differences = (one.costs - other.costs)[: self._usual]
        return 0.0 if self.is_minimax else float(differences.std()) / math.sqrt(self._usual)

    def score(self, genomes: Sequence[Genome]) -> list[Scored]:
        """Each one in all episodes."""
        run = self.machine.run(genomes, self.loaded, range(self._all))
        return self._scored(genomes, self._costs(run, range(self._all)), run[2])

    def _scored(self, genomes: Sequence[Genome], costs: Array, checksums: Array) -> list[Scored]:
        missed = self._limits.penalties(lambda machine, *given: machine.run(genomes, *given))
        missed = np.broadcast_to(missed, len(costs))
        fitness, sums = self.fitness(costs) + missed, self._checksums(checksums).tolist()
        is_legal = ((costs.max(axis=1) <= self._penalty) & (missed == 0)).tolist()
        rows = zip(genomes, fitness.tolist(), costs, is_legal, sums, missed.tolist(), strict=True)
        return [Scored(x, self.space.size(x), *row) for x, *row in rows]

    def _checksums(self, by_episode: Array) -> Array:
        return np.nan_to_num(by_episode[:, : self.machine.lanes].sum(axis=1))

    def race(
        self, genomes: Sequence[Genome], parent: Scored, bars: Array, wants_twins: bool = False
    ) -> tuple[list[Scored], Array]:
        """Those that may be below their bars; and each one's estimated fitness.

        An estimate is the parent's fitness, plus the difference in the episodes so far. A twin,
        which has acted as its parent did, goes on only if it is smaller or if it `wants_twins`.
        Requirements can only add to a fitness, so they are tested last.
        """
        lanes, left, done = self.machine.lanes, np.arange(len(genomes)), 0
        estimates, costs, checksums = np.zeros(len(left)), np.empty((len(left), 0)), None
        self.tried[0] += len(genomes)
        unmissed = float(self.fitness(parent.costs)) if parent.missed else parent.fitness
        while len(left) and done < self._all:
            stop = max(_FIRST // lanes, _GROWTH * done, 1)
            stop = self._all if self.is_minimax or 1.5 * stop > self.blocks else stop
            run = self.machine.run(
                [genomes[i] for i in left.tolist()], self.loaded, range(done, stop)
            )
            costs = np.hstack([costs, self._costs(run, range(done, stop))])
            checksums, own = (
                run[2] if checksums is None else checksums,
                parent.costs[: stop * lanes],
            )
            estimates[left] = unmissed + self.fitness(costs) - self.fitness(own)
            margins = 0.0
            if stop < self._all:
                margins = _ERRORS * (costs - own).std(axis=1) / math.sqrt(len(own))
            going = estimates[left] - margins <= bars[left]
            if not (done or wants_twins):
                is_twin = (costs == own).all(axis=1) & (
                    self._checksums(checksums) == parent.checksum
                )
                for index in np.flatnonzero(going & is_twin).tolist():
                    going[index] = self.space.size(genomes[index]) < parent.size
            left, costs, checksums, done = left[going], costs[going], checksums[going], stop
        if not len(left):
            return [], estimates
        found = self._scored([genomes[i] for i in left.tolist()], costs, checksums)
        estimates[left] += [each.missed for each in found]
        return [x for x, i in zip(found, left, strict=True) if estimates[i] <= bars[i]], estimates

    def vary(self, genome: Genome, numbers: Array, first: int, blocks: int) -> Array:
        """The fitness of each row of numbers: in some usual blocks, and in all the hard ones."""
        blocks = self.blocks if self.is_minimax else min(blocks, self.blocks)
        self.tried[1] += len(numbers)
        first = first * blocks % (self.blocks - blocks + 1)
        parts = range(first, first + blocks), range(self.blocks, self._all)
        usual, *hard = (
            self._costs(self.machine.vary(genome, numbers, self.loaded, each), each)
            for each in parts
            if each
        )
        missed = self._limits.penalties(
            lambda machine, *given: machine.vary(genome, numbers, *given)
        )
        if self.is_minimax or not hard:
            return self.fitness(np.hstack([usual, *hard])) + missed
        return self.fitness(usual) + self._mean_penalty(hard[0]) + missed
