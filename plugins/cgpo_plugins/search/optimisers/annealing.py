"""Simulated annealing on partial credit, for goals that pay all or nothing.

Meeting one part of a goal often undoes another, so a walker must be able to step aside and back.
"""

from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.plugin import Array, inputs
from cgpo_plugins.search.fitness import ROUNDING, Optimiser
from cgpo_plugins.search.optimisers.goals import Goal, with_partial_credit
from cgpo_plugins.search.optimisers.landscape import Landscape

#: So many walkers each try so many changes in a generation, in so many episodes.
_WALKERS, _TRIALS, _EPISODES = 8, 32, 8
#: The coldest and the hottest walker's temperature, in costs of one part that is never met.
_HEATS = 0.1, 0.4
#: The share of trials that react to a state, and of those that react to its start value. A rule
#: that is drawn blindly mostly acts all the time, and so keeps others from their turn.
_AIMED, _AT_START = 0.8, 0.5
#: Tests of a state that the action itself moves are so many times as likely as tests of any state.
_MOVED = 3
#: The generations after which the scales follow the walkers.
_RESCALE = 25


def anneal(landscape: Landscape, goals: list[Goal], weights: Array) -> Optimiser:
    """Walk from these weights, without end."""
    walkers = _Walkers(landscape, goals, weights)
    while True:
        walkers.step()
        yield walkers.best


class _Walkers:
    """Each `step` is a generation. `best` has the highest true return in its few episodes."""

    def __init__(self, landscape: Landscape, goals: list[Goal], weights: Array) -> None:
        self._landscape, self._roles, self._rng = landscape, landscape.roles, landscape.rng
        problem, self._cases = landscape.search.problem, landscape.sample(_EPISODES)
        lenient = attrs.evolve(landscape.template, problem=with_partial_credit(problem, goals))
        self._lenient = landscape.search.fast(lenient.simulator)
        steps = (problem.discount ** np.arange(problem.horizon)).sum()
        self._heats = np.geomspace(*_HEATS, _WALKERS) * steps * min(x.per_part for x in goals)
        self._walkers = np.tile(weights, (_WALKERS, 1))
        self._costs = self._with_credit(self._walkers)
        self.best, self._most = weights, -np.inf
        self._generations = 0
        self._settle()

    def step(self) -> None:
        if self._generations % _RESCALE == 0:
            self._moves = self._landscape.moves_near(self._walkers, self._cases)
        self._generations += 1
        trials = self._vary(np.repeat(self._walkers, _TRIALS, axis=0))
        costs = self._with_credit(trials).reshape(_WALKERS, _TRIALS)
        # Most trials cost what their walker does. They count as one, or it would never move.
        is_level = np.isclose(costs, self._costs[:, None], ROUNDING, ROUNDING)
        field = np.column_stack([self._costs, np.where(is_level, np.inf, costs)])
        luck = self._heats[:, None] * self._rng.exponential(size=field.shape)
        chosen = (field - luck).argmin(axis=1)
        rows = np.flatnonzero((chosen > 0) | is_level.any(axis=1))
        columns = np.where(chosen > 0, chosen - 1, is_level.argmax(axis=1))[rows]
        self._walkers[rows] = trials[rows * _TRIALS + columns]
        self._costs[rows] = costs[rows, columns]
        self._settle()

    def _vary(self, trials: Array) -> Array:
        rng, moves, chances = self._rng, self._moves, self._chances
        is_aimed = rng.random(len(trials)) < _AIMED * chances.any()
        if count := int(is_aimed.sum()):
            at_start = rng.random((count, 1)) < _AT_START
            pivots = np.where(at_start, self._cases.start[0], moves.some_states(count))
            picked = rng.choice(len(chances), count, p=chances / chances.sum())
            trials[is_aimed] = moves.react(trials[is_aimed], picked, pivots)
        rest = trials[~is_aimed]
        trials[~is_aimed] = moves.redraw(rest, moves.masks(rest, moves.some_owners(len(rest))))
        return trials

    @cached_property
    def _chances(self) -> Array:
        """For each parameter, its weight as the threshold that a trial reacts with."""
        problem, roles = self._landscape.search.problem, self._roles
        is_test, read = roles.tested >= 0, [set(inputs(each)) for each in problem.transitions]
        pairs = zip(roles.owner, roles.tested, strict=True)
        is_moved = is_test & np.array([problem.actions[a].expr in read[s] for a, s in pairs])
        return _MOVED * is_moved / max(is_moved.sum(), 1) + is_test / max(is_test.sum(), 1)

    def _with_credit(self, policies: Array) -> Array:
        return self._cases.losses(self._lenient, policies).mean(axis=1)

    def _settle(self) -> None:
        """Clear the rules that never acted, which would when another makes way. Keep the best."""
        cases, simulator = self._cases, self._landscape.arena.simulator
        run = simulator.run(cases.start, cases.noise, weights=self._walkers[:, None], record=True)
        self._walkers = self._landscape.without_idle(self._walkers, run)[0]
        means = np.where(run.faults > 0, -np.inf, run.returns).mean(axis=1)
        if means.max() > self._most:
            self.best, self._most = self._walkers[means.argmax()].copy(), means.max()
