"""Beam search for plans, for rewards that only a long sequence of actions earns.

Varying a whole plan finds nothing until it is nearly right. This keeps a beam of episodes instead:
the best that has reached each cell of states, with room for those whose states are rare.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework.plugin import Array, FastSimulator, Problem, Variable, snap
from cgpo_plugins.search.arena import Arena

#: At an effort of 1, the beam holds so many numbers over all steps, which takes about 0.4 s. A
#: step costs as much as so many more. The effort counts up to a limit, and so do a step's numbers.
_NUMBERS, _PER_STEP, _MOST_EFFORT, _IN_MEMORY = 700_000, 10, 16, 200_000
#: Measured seconds for each of those numbers.
_PER_NUMBER = 0.4 / _NUMBERS
#: A narrower beam finds less than varying whole plans does.
_LEAST_WIDTH = 32
#: Each episode of the beam is continued in so many ways.
_TRIES = 12
#: The share of the beam for the best scores. The rest goes to rare states.
_BY_SCORE = 0.4
#: Real states start with so many cells each. That grows or shrinks by this factor at each step, to
#: keep the occupied cells near this multiple of the beam.
_FIRST_CELLS, _CELLS_CHANGE, _OCCUPIED = 32.0, 1.25, 1.5
_FEWEST_CELLS, _MOST_CELLS = 2.0, 4096.0
#: Values are counted in so many bins, to tell how rare they are.
_BINS = 32
#: Tries by cumulative share: the last action again, that with a few changes, the default with a
#: few changes, and the policy's action with a few or none. The rest change any of them.
_AGAIN, _VARIED, _SPARSE, _GUIDED = 0.1, 0.25, 0.7, 0.85
#: Each change is a try's last with this chance.
_LAST_CHANGE = 0.6
#: The shares of new values that are at an end of their range, and near the old one; and the least
#: share of the range for such a step.
_AT_END, _NEARBY, _FINEST = 0.5, 0.25, 1e-3
#: A beam that is out of time finishes with so few episodes.
_NARROW = 8


def _numbers(problem: Problem) -> int:
    return _PER_STEP + len(problem.states) + len(problem.actions) + len(problem.draws)


def width_for(problem: Problem, effort: float) -> int:
    """The beam's width at an effort; 0 if one that is worth having would take too long."""
    numbers = _numbers(problem)
    width = min(effort, _MOST_EFFORT) * _NUMBERS / (numbers * problem.horizon)
    return int(min(width, _IN_MEMORY / numbers)) * (width >= _LEAST_WIDTH)


@attrs.frozen(eq=False)
class _Rows:
    """Episodes up to one step. `own` is the policy's state, if it runs beside the plan."""

    state: Array
    own: Array
    score: Array
    #: The last step, and the row of the beam that it went on from.
    action: Array
    noise: Array
    parent: Array

    def __getitem__(self, chosen: Array) -> _Rows:
        return _Rows(*(each[chosen] for each in attrs.astuple(self, recurse=False)))


class Beam:
    """One search, for the plan that gains most on a policy."""

    def __init__(
        self,
        arena: Arena,
        policy: FastSimulator,
        weights: Array,
        width: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._clock, self._rng = arena.problem, arena.search.clock, rng
        self._planner, self._policy = arena.planner.one_step, policy.one_step
        self._weights, self._width, self._cells = weights, width, _FIRST_CELLS

    def run(self, start: Array, noise: Array, is_free: bool) -> tuple[Array, Array] | None:
        """The noise and the plan; None if no plan is legal. Noise that `is_free` is chosen too."""
        problem, zero = self._problem, np.zeros(1)
        rest = np.array([[each.rest for each in problem.actions]])
        own = start[None] if is_free else np.zeros((1, 0))
        beam, history = _Rows(start[None], own, zero, rest, noise[:1], zero), []
        for time in range(problem.horizon):
            self._clock.check()
            if self._width > _NARROW and self._clock.is_late():
                self._width = _NARROW
            tried = self._continued(beam, noise[time], problem.discount**time)
            if not len(tried.score):
                return None
            beam = tried[self._chosen(tried)]
            self._clock.count(_PER_NUMBER * self._width * _numbers(problem))
            history.append((beam.noise, beam.action, beam.parent))
        row, steps = int(np.argmax(beam.score)), []
        for drawn, actions, parents in reversed(history):
            steps.append((drawn[row], actions[row]))
            row = parents[row]
        noise, plan = map(np.array, zip(*reversed(steps), strict=True))
        return noise, plan

    def _continued(self, beam: _Rows, noise: Array, weight: float) -> _Rows:
        """Legal next steps. An episode that has ended stays as it is."""
        parents = np.arange(self._width * _TRIES) % len(beam.score)
        old, is_free = beam[parents], beam.own.size > 0
        drawn = np.broadcast_to(noise, old.noise.shape)
        if is_free:
            drawn = self._varied(self._problem.draws, old.noise, drawn, drawn)
        guide = self._policy.run(beam.state, beam.noise[:, None], None, self._weights, record=True)
        rest = [each.rest for each in self._problem.actions]
        guided = np.nan_to_num(guide.actions[parents, 0])
        actions = self._varied(self._problem.actions, old.action, rest, guided)
        run = self._planner.run(old.state, drawn[:, None], actions[:, None], record=True)
        state, own, gain = np.where(run.alive, run.states[:, 1], old.state), old.own, run.returns
        if is_free:
            beside = self._policy.run(own, drawn[:, None], None, self._weights, record=True)
            own, gain = np.where(beside.alive, beside.states[:, 1], own), gain - beside.returns
        new = _Rows(state, own, old.score + weight * gain, run.actions[:, 0], drawn, parents)
        is_finite = np.isfinite(new.score + state.sum(axis=1) + own.sum(axis=1))
        return new[np.flatnonzero((run.faults == 0) & is_finite)]

    def _varied(
        self, variables: Sequence[Variable], last: Array, usual: Array, guided: Array
    ) -> Array:
        """One step's actions or noise for each try."""
        rng, (count, width) = self._rng, last.shape
        sort = rng.random((count, 1))
        values = np.where(sort < _VARIED, last, np.where(sort < _SPARSE, usual, guided))
        changes = np.where(
            sort < _AGAIN, 0, rng.geometric(_LAST_CHANGE, sort.shape) - (sort >= _SPARSE)
        )
        keys = rng.random((count, width))
        picked = (keys * width < changes - 1) | (
            (sort >= _GUIDED) & (keys < rng.random(sort.shape))
        )
        picked[np.arange(count), rng.integers(width, size=count)] |= changes[:, 0] > 0
        rows, columns = np.nonzero(picked)
        ranges = np.array([(x.low, x.high, x.kind is not float) for x in variables])[columns].T
        values[rows, columns] = self._changed(values[rows, columns], *ranges)
        return snap(variables, values)

    def _changed(self, old: Array, low: Array, high: Array, whole: Array) -> Array:
        shares, how = self._rng.random((2, len(old)))
        new = low + (high - low) * np.where(how < _AT_END, shares > 0.5, shares)
        step = (high - low) * _FINEST**shares * self._rng.normal(size=len(old)) / 2
        new = np.where((how > 1 - _NEARBY) & (whole == 0), old + step, new)
        return np.where((whole > 0) & (high - low == 1), low + high - old, new)

    def _chosen(self, tried: _Rows) -> Array:
        """The rows that go on."""
        states = np.hstack([tried.state, tried.own])
        is_real = np.resize([each.kind is float for each in self._problem.states], states.shape[1])
        low, span = states.min(axis=0), np.ptp(states, axis=0)
        shares = (states - low) / np.where(span > 0, span, 1.0)
        cells = np.where(is_real, np.floor(shares * self._cells), states)
        order = np.argsort(-tried.score, kind="stable")
        keys = np.einsum("ij,j->i", cells, self._rng.random(cells.shape[1]))
        best = order[np.sort(np.unique(keys[order], return_index=True)[1])]
        change = _CELLS_CHANGE if len(best) < _OCCUPIED * self._width else 1 / _CELLS_CHANGE
        self._cells = float(np.clip(self._cells * change, _FEWEST_CELLS, _MOST_CELLS))
        if len(best) <= self._width:
            return best
        bins = (shares[best] * (_BINS - 1)).astype(int) + _BINS * np.arange(shares.shape[1])
        rarity = (1 / np.bincount(bins.ravel())[bins]).sum(axis=1)
        rarity *= 1 + self._rng.random(len(best))
        ranked = np.lexsort((-rarity, -tried.score[best]))
        top = int(_BY_SCORE * self._width) + 1
        others = ranked[top:][np.argsort(-rarity[ranked[top:]], kind="stable")]
        return best[np.concatenate([ranked[:top], others[: self._width - top]])]
