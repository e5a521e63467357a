"""Behaviour descriptors for a MAP-Elites search.

A *mark* is a state in a band of values, or a pair of those that an episode ends in.
"""

import numpy as np

from cgpo_framework.plugin import Array, Episodes, Problem

#: A state's distance from its start falls into so many bands on either side, each twice as wide.
_BANDS = 7
_PER_STATE = 2 * _BANDS + 1
#: The first band of a real state is this share of its size.
_FINEST = 1 / 32
#: Pairs are made of the first so many marks of discrete states that episodes end in.
_PAIRED = 64


class Marks:
    """Numbers the marks: first those of one state, then the pairs."""

    def __init__(self, problem: Problem, start: Array) -> None:
        self._start = start[:, None]
        is_real = np.array([each.kind is float for each in problem.states])
        self._units = np.where(is_real, _FINEST * (1 + np.abs(start).max(axis=0)), 1.0)
        #: For each single mark: its state, a value that has it, and whether that is off the start.
        self.states, bands = np.divmod(np.arange(len(is_real) * _PER_STATE), _PER_STATE)
        self.values, self.is_away = np.zeros(len(bands)), bands != _BANDS
        self._may_pair = self.is_away & ~is_real[self.states]
        self._paired = np.zeros(0, int)
        self._pairs = np.array(np.tril_indices(min(_PAIRED, int(self._may_pair.sum())), -1))
        self.singles, self.count = len(bands), len(bands) + self._pairs.shape[1]

    def of(self, run: Episodes) -> Array:
        """[policy, mark]: whether it has the mark, in one of its episodes."""
        paths = run.states[:, :, 1:]
        if not run.alive.all():
            paths = np.where(run.alive[..., None], paths, self._start)
        reached = np.stack(
            [*(_over_steps(x, paths) for x in (np.minimum, np.maximum)), paths[:, :, -1]], 2
        )
        away = np.nan_to_num(reached - self._start)
        bands = np.clip(np.frexp(away / self._units)[1], 0, _BANDS) * np.sign(away).astype(int)
        places = bands + _BANDS + _PER_STATE * np.arange(len(self._units))
        self.values[places] = away + self._start
        has, ends = np.zeros((2, len(paths), self.count), bool)
        np.put_along_axis(has, places.reshape(len(paths), -1), True, axis=1)
        np.put_along_axis(ends, places[:, 0, -1], True, axis=1)
        new = np.flatnonzero(ends[:, : self.singles].any(axis=0) & self._may_pair)
        self._paired = np.append(self._paired, np.setdiff1d(new, self._paired))[:_PAIRED]
        one, two = self._paired[self._pairs[:, self._pairs[0] < len(self._paired)]]
        has[:, self.singles : self.singles + len(one)] = ends[:, one] & ends[:, two]
        return has

    def single(self, marks: Array, rng: np.random.Generator) -> Array:
        """The marks, with one of its two in the place of each pair."""
        found, rows = marks.copy(), np.flatnonzero(marks >= self.singles)
        sides = rng.integers(2, size=len(rows))
        found[rows] = self._paired[self._pairs[sides, marks[rows] - self.singles]]
        return found


def _over_steps(extreme: np.ufunc, paths: Array) -> Array:
    """By folding them in halves. With few states, NumPy's own reduction is many times slower."""
    while (steps := paths.shape[2]) > 1:
        paths = extreme(paths[:, :, : (steps + 1) // 2], paths[:, :, steps // 2 :])
    return paths[:, :, 0]
