"""A search for policies that get somewhere new, for rewards that only a chain of actions earns.

Until the last link is there, each one only costs, so a search on the return stays at doing nothing.
This one keeps elites for each *mark*, a state in a band of its values, and varies those of the
rarest marks (after MAP-Elites, by Mouret and Clune).
"""

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.judging import HUGE
from cgpo_plugins.search.moves import Moves
from cgpo_plugins.search.proposal import Proposer
from cgpo_plugins.search.scales import Scales

#: A state's distance from its start falls into so many bands on either side, each twice as wide.
_BANDS = 7
_MARKS = 2 * _BANDS + 1
#: The first band of a real state is this share of its size.
_FINEST = 1 / 32
#: A generation has so many policies at most, and at least; it holds about so many numbers.
_POLICIES, _NUMBERS = (32, 256), 1_000_000
#: The episodes that each policy gets, and the generations after which the scales follow the elites.
_EPISODES, _RESCALE = 3, 25
#: The shares of trials that react to their mark, change a second rule, and take another's rules.
_AIMED, _AGAIN, _CROSSED = 0.7, 0.15, 0.15
#: What a rule costs an elite, so that rules that do nothing yet do not pile up and block others.
_PER_RULE = 1e-6


class Explorer:
    """Each `step` is a generation. `best` has the highest mean returns in its few episodes."""

    def __init__(self, proposer: Proposer, weights: Array) -> None:
        self._proposer, self._roles, self._rng = proposer, proposer.roles, proposer.rng
        problem = proposer.search.problem
        self._cases = proposer.sample(_EPISODES)
        numbers = len(self._cases) * problem.horizon * len(problem.states)
        self._count = int(np.clip(_NUMBERS / numbers, *_POLICIES))
        sizes = 1 + np.abs(self._cases.start).max(axis=0)
        self._units = np.where([x.kind is float for x in problem.states], _FINEST * sizes, 1.0)
        marks = len(problem.states) * _MARKS
        #: For each mark, the policy that earns most with it, and the one that has most marks.
        self._elites = np.tile(weights, (2, marks, 1))
        self._scores, self._seen = np.full((2, marks), -np.inf), np.zeros(marks)
        #: A value of its state that has each mark.
        self._values = np.zeros(marks)
        self._is_tested = np.isin(np.arange(len(problem.states)), self._roles.tested)
        self._generations = 0
        self._judge(weights[None])

    @property
    def best(self) -> Array:
        """The distinct elites, best first."""
        first = np.unique(-self._scores[0], return_index=True)[1]
        return self._elites[0, first[np.isfinite(self._scores[0, first])]]

    def step(self) -> None:
        rng, count = self._rng, self._count
        chances = np.where(self._seen > 0, 1 / np.sqrt(np.maximum(self._seen, 1)), 0.0)
        if not chances.any():  # none is legal so far
            chances += 1
        marks = rng.choice(len(chances), (2, count), p=chances / chances.sum())
        pairs: Array = self._elites[rng.integers(2, size=(2, count)), marks]
        trials, others = pairs
        if self._generations % _RESCALE == 0:
            self._moves = self._moves_near(trials)
        self._generations += 1
        moves, owners = self._moves, self._roles.owner
        taken = rng.random((count, owners.max() + 1)) < 0.5 * (rng.random((count, 1)) < _CROSSED)
        trials = np.where(taken[:, owners], others, trials)
        is_aimed = (rng.random(count) < _AIMED) & self._is_tested[marks[0] // _MARKS]
        trials[is_aimed] = self._reacting(trials[is_aimed], marks[0, is_aimed])
        for rows in (~is_aimed, rng.random(count) < _AGAIN):
            own = moves.some_owners(int(rows.sum()))
            trials[rows] = moves.redraw(trials[rows], moves.masks(trials[rows], own))
        self._judge(trials)

    def _reacting(self, base: Array, marks: Array) -> Array:
        """Give one action a new rule, with a case for just where a state has each mark."""
        roles, rng, states = self._roles, self._rng, marks // _MARKS
        tests = roles.tested == states[:, None]
        picked = np.argmax(tests * rng.random(tests.shape), axis=1)
        own = roles.owner == roles.owner[picked, None]
        values = own & ~roles.in_test & (roles.stage >= roles.stage[picked, None])
        trials = np.where(own & (rng.random((len(base), 1)) < 0.5), self._moves.defaults, base)
        trials = roles.choosing(self._moves.redraw(trials, values), picked)
        pivots = np.tile(self._cases.start[0], (len(base), 1))
        pivots[np.arange(len(base)), states] = self._values[marks]
        room = np.where(
            roles.whole, 0.0, self._moves.scales.reach * rng.normal(size=base.shape) / 2
        )
        near = tests & own & (roles.stage == roles.stage[picked, None])
        return roles.snap(np.where(near, roles.anchors(pivots, trials) + room, trials))

    def _moves_near(self, policies: Array) -> Moves:
        arena, roles = self._proposer.arena, self._roles
        states = np.concatenate([arena.visited(x, self._cases, self._rng) for x in policies[:4]])
        free = (roles.high > roles.low) & (roles.owner >= 0)
        return Moves(Scales(roles, policies[0], states), free, self._rng)

    def _judge(self, policies: Array) -> None:
        cases, count = self._cases, len(policies)
        run = self._proposer.arena.simulator.run(
            cases.start, cases.noise, weights=policies[:, None], record=True
        )
        paths = run.states[:, :, 1:]
        if not run.alive.all():
            paths = np.where(run.alive[..., None], paths, cases.start[:, None])
        reached = np.nan_to_num(
            np.stack([paths.min(axis=2), paths.max(axis=2), paths[:, :, -1]], 2)
        )
        away = reached - cases.start[:, None]
        bands = np.clip(np.frexp(away / self._units)[1], 0, _BANDS) * np.sign(away).astype(int)
        places = bands + _BANDS + _MARKS * np.arange(len(self._units))
        has = np.zeros((count, len(self._seen)), bool)
        np.put_along_axis(has, places.reshape(count, -1), True, axis=1)
        means = np.nan_to_num(run.returns.mean(axis=1), nan=-HUGE)
        has &= (run.faults == 0).all(axis=1)[:, None]
        self._seen += has.sum(axis=0)
        self._values[places] = reached
        rules = ((policies != self._roles.template.defaults) & self._roles.active(policies)).sum(
            axis=1
        )
        for side, score in enumerate((means, has.sum(axis=1))):
            scores = np.where(has, (score - _PER_RULE * rules)[:, None], -np.inf)
            wins = has.any(axis=0) & (scores.max(axis=0) >= self._scores[side])
            self._elites[side, wins] = policies[scores.argmax(axis=0)[wins]]
            self._scores[side, wins] = scores.max(axis=0)[wins]
