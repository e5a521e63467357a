"""Noise under its law, given assumptions that too little of it keeps to draw it until it fits.

Many episodes grow side by side, and at each step those that keep the assumptions replace those
that do not (sequential Monte Carlo). Episodes with a common beginning are not independent, so a
sample says how many independent ones it is worth.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import attrs
import numpy as np

from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.budgets import are_budgets
from cgpo_framework.model.uncertainty import UncertaintySet

#: A run draws so many numbers, for at least so many episodes. A sample takes up to so many runs,
#: or until it is worth this multiple of its size.
_NUMBERS, _FEWEST, _RUNS, _AMPLE = 2_500_000, 200, 4, 2
#: More runs would not save a sample that is worth no more than this.
_HOPELESS = 5
#: A tilt is fitted in so many runs of so many numbers, to the draws of so many episodes.
_FITS, _FOR_FIT, _FITTED = 8, 250_000, 1_000
#: A tilt cuts each draw's probability at these levels, finely towards both ends.
_LEVELS = np.concatenate([[0.0], 1 / (1 + np.exp(-np.linspace(-7, 7, 43))), [1.0]])
#: The share of a draw's own law that stays in a tilt, so that no value is lost.
_KEPT = 1e-3
#: A tilt that misses part of the set can look good, but finds less of its probability. The
#: logarithm of that counts so many times as much as that of the worth.
_FOR_MASS = 3

Starts = Callable[[np.random.Generator, int], Array]


@attrs.frozen(eq=False)
class _Run:
    """The episodes that got furthest, for as many steps as they got."""

    starts: Array
    #: For each step: the draws that fit, as shares of their laws, and the rows that they follow.
    steps: list[tuple[Array, Array]]
    #: The logarithm of each episode's weight, and the start that it goes back to.
    weights: Array
    roots: Array

    def picked(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Some episodes, each by its weight: their starts and their shares."""
        chances = np.exp(self.weights - self.weights.max())
        rows, found = rng.choice(len(chances), count, p=chances / chances.sum()), []
        for shares, parents in reversed(self.steps):
            found.append(shares[rows])
            rows = parents[rows]
        return self.starts[rows], np.stack(found[::-1], axis=1)

    @property
    def families(self) -> Array:
        """The logarithm of the weight of all the episodes with one start, for each."""
        top = self.weights.max()
        sums = np.bincount(self.roots, np.exp(self.weights - top))
        return np.log(sums[sums > 0]) + top


def given_assumptions(
    allowed: UncertaintySet, starts: Starts, rng: np.random.Generator, count: int
) -> tuple[Array, Array, float] | None:
    """Starts, the draws that the assumptions read, and their worth. None if none got through."""
    tilt, horizon = _best_tilt(allowed), allowed.problem.horizon
    picks, families = [], []
    for _ in range(_RUNS):
        run = _run(allowed, starts(rng, _size(allowed, _NUMBERS)), tilt, rng)
        if len(run.steps) == horizon:
            picks.append(run.picked(rng, count))
            families.append(run.families)
        if not picks or not _HOPELESS < _worth(np.concatenate(families)) < _AMPLE * count:
            break
    if not picks:
        return None
    totals = np.array([np.logaddexp.reduce(each) for each in families])
    chosen = rng.choice(len(picks), count, p=np.exp(totals - np.logaddexp.reduce(totals)))
    start, shares = (np.array(each)[chosen, np.arange(count)] for each in zip(*picks, strict=True))
    return start, allowed.values(shares), _worth(np.concatenate(families))


def _worth(families: Array) -> float:
    """How many independent episodes of equal weight would give as exact a mean."""
    return float(np.exp(2 * np.logaddexp.reduce(families) - np.logaddexp.reduce(2 * families)))


def _size(allowed: UncertaintySet, numbers: int) -> int:
    problem = allowed.problem
    return max(_FEWEST, numbers // (problem.horizon * len(allowed.reads) + len(problem.states)))


def _run(allowed: UncertaintySet, starts: Array, tilt: Array, rng: np.random.Generator) -> _Run:
    """`tilt[draw, level]` is the share of the law at which the drawn values reach each level."""
    count, width = len(starts), len(allowed.reads)
    ratios, columns = np.diff(tilt) / np.diff(_LEVELS), np.arange(width)
    costs = np.log(ratios)
    memory, roots, weights = allowed.memory(starts), np.arange(count), np.zeros(count)
    steps: list[tuple[Array, Array]] = []
    drawn = np.zeros((len(allowed.problem.draws), count))
    for _ in range(allowed.problem.horizon):
        parents = ((np.arange(count) + rng.random()) * (len(roots) / count)).astype(int)
        parents = np.minimum(parents, len(roots) - 1)
        levels = rng.random((count, width))
        bins = np.searchsorted(_LEVELS, levels, side="right") - 1
        shares = tilt[columns, bins] + (levels - _LEVELS[bins]) * ratios[columns, bins]
        drawn[allowed.reads] = allowed.values(shares).T
        before = [each[parents] for each in memory]
        if not len(fit := np.flatnonzero(allowed.allows(before, drawn.T))):
            break
        memory = allowed.after([each[fit] for each in before], drawn[:, fit].T)
        parents, crowding = parents[fit], math.log(len(roots) / count)
        weights = weights[parents] + costs[columns, bins[fit]].sum(axis=1) + crowding
        roots = roots[parents]
        steps.append((shares[fit], parents.astype(np.int32)))
    return _Run(starts, steps, weights, roots)


@lru_cache(maxsize=4)
def _best_tilt(allowed: UncertaintySet) -> Array:
    """Under a budget, draws that lean as the set's own do get through far more often.

    Under a limit on each change they do not, so the law itself is among those tried. It alone
    serves for other sets, since a tilt would settle on one piece and hide the others.
    """
    rng, tilt = np.random.default_rng(0), np.tile(_LEVELS, (len(allowed.reads), 1))
    if not are_budgets(allowed.problem):
        return tilt
    size, tried = _size(allowed, _FOR_FIT), []
    for _ in range(_FITS):
        run = _run(allowed, allowed.some_starts(rng, size), tilt, rng)
        merit = math.log(_worth(run.families)) + _FOR_MASS * np.logaddexp.reduce(run.families)
        tried.append((len(run.steps), merit, tilt))
        if not run.steps:
            break
        soft = attrs.evolve(run, weights=run.weights / max(1.0, float(run.weights.std())))
        shares = soft.picked(rng, _FITTED)[1].reshape(-1, len(tilt))
        tilt = np.quantile(shares, _LEVELS, axis=0).T
        tilt[:, 0], tilt[:, -1] = 0.0, 1.0
        tilt = (1 - _KEPT) * tilt + _KEPT * _LEVELS
    return max(tried, key=lambda each: each[:2])[2]
