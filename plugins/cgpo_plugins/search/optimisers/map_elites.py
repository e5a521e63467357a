"""MAP-Elites (Mouret and Clune, 2015), for rewards that only a chain of actions earns.

Until the last link is there, each one only costs, so a search on the return stays at doing nothing.
This one keeps elites for each mark, a behaviour descriptor, and varies those of the rarest.
"""

from collections import Counter

import numpy as np

from cgpo_framework.plugin import Array, Episodes
from cgpo_plugins.search.fitness import HUGE, Optimiser, above
from cgpo_plugins.search.optimisers.descriptors import Marks
from cgpo_plugins.search.optimisers.landscape import Landscape

#: A generation has so many policies at most, and at least; it holds about so many numbers.
_POLICIES, _NUMBERS = (32, 256), 1_000_000
#: The episodes that each policy gets, those for an elite, and those for the best of all. Chance
#: favours some of so many trials in any few.
_EPISODES, _FOR_ELITE, _FOR_BEST = 2, 16, 256
#: A return is ahead of the best by this share, which no count of uses makes up.
_CLEARLY = 1e-4
#: The generations after which the scales follow the elites.
_RESCALE = 25
#: The share of trials whose parents are chosen for a pair of marks.
_FOR_PAIRS = 0.5
#: The shares of trials that react to a mark, of those that react to their own, and that take
#: another's rules.
_AIMED, _OWN, _CROSSED = 0.8, 0.6, 0.1
#: Most new rules never act, so this share of trials gives them to many actions at once.
_MANY = 0.5
#: What each use of an action costs an elite. One that acts all the time blocks the next link.
_PER_USE = 1e-7
#: A closer look takes longer than a run. So many of a generation get one, and so many in all of
#: those with the same marks and return.
_MOST_NEWS, _LOOKS = 32, 3


def map_elites(landscape: Landscape, weights: Array) -> Optimiser:
    """Explore from these weights, without end."""
    archive = _Archive(landscape, weights)
    while True:
        archive.step()
        yield archive.best


class _Archive:
    """The elites. Each `step` is a generation."""

    def __init__(self, landscape: Landscape, weights: Array) -> None:
        self._landscape, self._roles, self._rng = landscape, landscape.roles, landscape.rng
        problem = landscape.search.problem
        self._all_cases = landscape.sample(_FOR_BEST)
        self._cases = self._all_cases[:_EPISODES]
        numbers = len(self._cases) * problem.horizon * len(problem.states) + len(weights)
        self._count = int(np.clip(_NUMBERS / numbers, *_POLICIES))
        self._marks = marks = Marks(problem, self._cases.start)
        #: For each mark, the policy that earns most with it, and the one that has most marks.
        self._elites = [[weights] * marks.count for _ in range(2)]
        self._scores, self._seen = np.full((2, marks.count), -np.inf), np.zeros(marks.count)
        self._is_single = np.arange(marks.count) < marks.singles
        #: The marks that a rule can react to.
        self._is_cue = np.zeros(marks.count, bool)
        self._is_cue[self._is_single] = np.isin(marks.states, self._roles.tested) & marks.is_away
        self._looks: Counter[int] = Counter()
        self._generations = 0
        self._judge(weights[None])

    @property
    def best(self) -> Array:
        """The elite with the highest mean return."""
        return self._elites[0][int(np.argmax(self._scores[0]))]

    def step(self) -> None:
        rng, count, owners = self._rng, self._count, self._roles.owner
        (marks, parents), (_, others) = self._parents(), self._parents()
        if self._generations % _RESCALE == 0:
            self._moves = self._landscape.moves_near(parents, self._cases)
        self._generations += 1
        taken = rng.random((count, owners.max() + 1)) < 0.5 * (rng.random((count, 1)) < _CROSSED)
        trials: Array = np.where(taken[:, owners], others, parents)
        is_known = self._is_cue & (self._seen > 0)
        cues = np.where((rng.random(count) < _OWN) & is_known[marks], marks, self._rare(is_known))
        is_aimed = (rng.random(count) < _AIMED) & is_known[cues]
        moves, rest, cues = self._moves, trials[~is_aimed], cues[is_aimed]
        states, pivots = self._marks.states[cues], np.tile(self._cases.start[0], (len(cues), 1))
        pivots[np.arange(len(cues)), states] = self._marks.values[cues]
        tested = self._roles.tested
        picked = np.array([rng.choice(np.flatnonzero(tested == x)) for x in states], dtype=int)
        trials[is_aimed] = moves.react(trials[is_aimed], picked, pivots, _MANY)
        trials[~is_aimed] = moves.redraw(rest, moves.masks(rest, moves.some_owners(len(rest))))
        self._judge(trials)

    def _parents(self) -> tuple[Array, Array]:
        """For each trial, a single mark and an elite that has it."""
        rng, has_elite = self._rng, np.isfinite(self._scores[0])
        marks, sides = self._rare(has_elite & self._is_single), rng.integers(2, size=self._count)
        if (pairs := has_elite & ~self._is_single).any():
            is_pair = rng.random(self._count) < _FOR_PAIRS
            marks, sides = np.where(is_pair, self._rare(pairs), marks), sides * ~is_pair
        elites = [self._elites[side][mark] for side, mark in zip(sides, marks, strict=True)]
        return self._marks.single(marks, rng), np.array(elites)

    def _rare(self, allowed: Array) -> Array:
        """A mark for each trial, leaning to the rare ones; any single one, if none is allowed."""
        chances = (allowed if allowed.any() else self._is_single) / np.sqrt(self._seen + 1)
        return self._rng.choice(len(chances), self._count, p=chances / chances.sum())

    def _run(self, policies: Array) -> Episodes:
        cases, simulator = self._cases, self._landscape.arena.simulator
        return simulator.run(cases.start, cases.noise, weights=policies[:, None], record=True)

    def _judge(self, policies: Array) -> None:
        run = self._run(policies)
        has = self._marks.of(run) & (run.faults == 0).all(axis=1)[:, None]
        self._seen += has.sum(axis=0)
        means = np.nan_to_num(run.returns.mean(axis=1), nan=-HUGE)
        scores = np.stack([means, has[:, self._is_single].sum(axis=1)])
        rows, marks = np.nonzero(has)
        is_hopeful = (scores[:, rows] > self._scores[:, marks]).any(axis=0)
        news: list[int] = []
        for row in dict.fromkeys(
            rows[is_hopeful][np.argsort(self._seen[marks[is_hopeful]])].tolist()
        ):
            outcome = hash((has[row].tobytes(), means[row]))
            if len(news) < _MOST_NEWS and self._looks[outcome] < _LOOKS:
                self._looks[outcome] += 1
                news.append(row)
        if news:
            self._admit(policies[news], has[news], scores[:, news])

    def _admit(self, policies: Array, has: Array, scores: Array) -> None:
        """Make elites of those that earn it, without the rules that never acted."""
        arena = self._landscape.arena
        pruned, uses = self._landscape.without_idle(policies, self._run(policies))
        if len(self._all_cases) > 1:
            scores[0] = -self._all_cases[:_FOR_ELITE].losses(arena.simulator, pruned).mean(axis=1)
            if (top := scores[0] > above(self._scores[0].max(initial=-HUGE), _CLEARLY)).any():
                scores[0, top] = -self._all_cases.losses(arena.simulator, pruned[top]).mean(axis=1)
        kept = [each.copy() for each in pruned]
        for side, score in enumerate(scores - _PER_USE * uses.sum(axis=1)):
            table = np.where(has, score[:, None], -np.inf)
            winners = table.argmax(axis=0)
            for mark in np.flatnonzero(table.max(axis=0) > self._scores[side]):
                self._elites[side][mark] = kept[winners[mark]]
                self._scores[side, mark] = score[winners[mark]]
