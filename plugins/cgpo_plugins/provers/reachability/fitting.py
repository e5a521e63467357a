"""Fitting a potential by constraint generation, with simulated steps for constraints.

Nothing here is trusted: any potential gives a true bound once its stages have been solved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework import Expr, maximum, total
from cgpo_framework.plugin import Array, Interval, Tape, substitute
from cgpo_plugins.provers.reachability.stages import Chain, Stage

#: Up to so many directions, each gets kinks at these quantiles of the visited states. With more,
#: the programs would have too many binaries, so only the gaps between twins get one, at 0.
_FEW_DIRECTIONS, _QUANTILES = 9, (0, 0.25, 0.5, 0.75, 1)
#: In each round, a stage's search has so many generations of so many steps, and adds so many.
_GENERATIONS, _POINTS, _CUTS = 10, 384, 24
#: The fit ends after so many rounds, or when the search adds less than this share to the total.
_ROUNDS, _CLOSE = 30, 0.002
#: A weight is at most this many times the gains' spread, and costs this share of its size.
_LARGEST, _COST = 1e3, 1e-4
#: Of a point's changes, this share goes to an end of the range; the rest are steps of these powers
#: of ten of it.
_TO_END, _STEP_POWERS = 0.25, (-4, 0)
_KEYS = "direction", "knot", "kinked", "weight"


@attrs.frozen(eq=False)
class Features:
    """Each is a direction times the states, less a knot; and if `kinked`, at least 0."""

    directions: Array
    knots: Array
    kinked: Array

    @classmethod
    def of(cls, chain: Chain, visited: Array) -> Features:
        """Scaled so that each moves by about 1 over the visited states."""
        place = {state: index for index, state in enumerate(chain.states)}
        spread = np.ptp(visited, axis=0)
        axes = np.diag(1 / np.where(spread > 0, spread, 1.0))
        gaps = [axes[place[b]] - axes[place[a]] for a, b in chain.twins.items()]
        rows = [(each, float(np.median(visited @ each)), False) for each in axes]
        rows += [(each, 0.0, True) for each in gaps]
        if len(axes) + len(gaps) <= _FEW_DIRECTIONS:
            curved = [
                x for x, state in zip(axes, chain.states, strict=True) if state.kind is not bool
            ]
            for each in curved:
                rows += [
                    (each, k, True) for k in np.unique(np.quantile(visited @ each, _QUANTILES))
                ]
            rows += [(each, knot, True) for each in gaps for knot in (-1.0, -0.5, 0.5, 1.0)]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def values(self, states: Array) -> Array:
        """[point, feature]."""
        linear = states @ self.directions.T - self.knots
        return np.where(self.kinked, np.maximum(linear, 0), linear)


@attrs.frozen(eq=False)
class Potential:
    """A weighted sum of features."""

    features: Features
    weights: Array

    def of(self, states: Sequence[Expr]) -> Expr:
        """As an expression of these states."""
        terms = []
        for term in self.saved():
            parts = zip(term["direction"], states, strict=True)
            linear = total(c * x for c, x in parts if c) - term["knot"]
            terms.append(term["weight"] * (maximum(linear, 0) if term["kinked"] else linear))
        return total(terms)

    def size(self, spans: Sequence[Interval]) -> float:
        """The most that its terms add up to over these states, if nothing cancels."""
        most = np.abs(np.array(spans, dtype=float)).max(axis=1)
        terms = np.abs(self.features.directions) @ most + np.abs(self.features.knots)
        return float(np.abs(self.weights) @ terms)

    def saved(self) -> list[dict[str, Any]]:
        """Its terms, as a run file keeps them."""
        columns = (*attrs.astuple(self.features), self.weights)
        rows = zip(*(each.tolist() for each in columns), strict=True)
        return [dict(zip(_KEYS, row, strict=True)) for row in rows if row[-1]]

    @classmethod
    def read(cls, saved: Sequence[Mapping[str, Any]], states: int) -> Potential:
        """From its saved terms."""
        directions, knots, kinked, weights = (
            np.array([term[key] for term in saved], dtype=float) for key in _KEYS
        )
        return cls(Features(directions.reshape(-1, states), knots, kinked != 0), weights)


class _Sampler:
    """Searches one stage for the steps that a potential does least for."""

    def __init__(
        self, stage: Stage, features: Features, discount: float, repair: Mapping[Expr, Expr]
    ) -> None:
        self._stage, self._features, self._discount = stage, features, discount
        roots = substitute([stage.gain, stage.given, *stage.now, *stage.after], repair)
        self._tape = Tape(roots, list(stage.box))
        self._low, self._high = np.array(list(stage.box.values()), dtype=float).reshape(-1, 2).T
        self._whole = np.array([node.kind is not float for node in stage.box], dtype=bool)
        self._best = np.zeros((0, len(stage.box)))

    def worst(self, weights: Array, seeds: Mapping[Expr, Array], rng: np.random.Generator) -> Array:
        """Steps as rows, worst first: the gain, and then the change of each feature."""
        shares = rng.uniform(-0.5, 1.5, (2 * _POINTS, len(self._low)))
        points = self._low + (self._high - self._low) * shares
        for place, node in enumerate(self._stage.box):
            if node in seeds:
                points[:_POINTS, place] = seeds[node]
        points = np.concatenate([self._best, points])
        others: list[Array] = []
        for _ in range(_GENERATIONS):
            points = np.clip(np.where(self._whole, np.rint(points), points), self._low, self._high)
            rows = self._rows(points)
            scores = np.nan_to_num(rows[:, 0] + rows[:, 1:] @ weights, nan=-np.inf, neginf=-np.inf)
            if not len(self._best):  # with the worst alone, any weight looks good
                others = [rows[:: len(rows) // (2 * _CUTS)]]
            # Equal scores are mostly one step, and the cuts should differ.
            order = np.unique(-scores, return_index=True)[1][:_CUTS]
            self._best, rows = points[order], rows[order]
            points = np.concatenate([self._best, self._varied(self._best, rng)])
        rows = np.concatenate([rows, *others])
        return rows[np.isfinite(rows).all(axis=1)]

    def _rows(self, points: Array) -> Array:
        values = [np.broadcast_to(each, len(points)) for each in self._tape(list(points.T))]
        count, change = len(self._stage.now), np.zeros((len(points), len(self._features.knots)))
        for states, factor in (
            (values[2 : 2 + count], -1.0),
            (values[2 + count :], self._discount),
        ):
            if states:
                change += factor * self._features.values(np.array(states, dtype=float).T)
        return np.column_stack([np.where(values[1], values[0], -np.inf), change])

    def _varied(self, parents: Array, rng: np.random.Generator) -> Array:
        points = parents[(len(parents) * rng.random(_POINTS) ** 2).astype(int)]
        sizes = (self._high - self._low) * 10.0 ** rng.uniform(*_STEP_POWERS, (_POINTS, 1))
        moved = points + np.maximum(sizes, self._whole) * rng.normal(size=points.shape)
        ends = np.where(rng.integers(2, size=points.shape), self._low, self._high)
        moved = np.where(rng.random(points.shape) < _TO_END, ends, moved)
        count = max(points.shape[1], 1)
        return np.where(
            rng.random(points.shape) < count ** -rng.random((_POINTS, 1)), moved, points
        )


def fit(
    chain: Chain,
    stages: Sequence[Stage],
    features: Features,
    visited: Array,
    discount: float,
    repair: Mapping[Expr, Expr],
    bar: float,
    is_late: Callable[[], bool],
) -> Array | None:
    """The features' weights for the least total; None if that does not get below the bar."""
    rng, shares = np.random.default_rng(0), np.array([stage.weight for stage in stages])
    samplers = [_Sampler(stage, features, discount, repair) for stage in stages]
    weights, least = np.zeros(len(features.knots)), -math.inf
    cuts = [np.zeros((0, 1 + len(weights)))] * len(stages)
    tried = []
    for _ in range(_ROUNDS):
        seeds = dict(
            zip(chain.states, visited[rng.integers(len(visited), size=_POINTS)].T, strict=True)
        )
        with np.errstate(all="ignore"):
            found = [each.worst(weights, seeds, rng) for each in samplers]
        cuts = [np.concatenate(pair) for pair in zip(cuts, found, strict=True)]
        if not all(map(len, cuts)):
            return None
        tried.append(weights)
        reached = _total(cuts, shares, weights)
        if reached - least <= _CLOSE * abs(reached) or is_late():
            break
        weights, least = _best_weights(cuts, shares)
        if least >= bar:
            return None
    best = min(tried, key=lambda each: _total(cuts, shares, each))
    return best if _total(cuts, shares, best) < bar else None


def _total(cuts: Sequence[Array], shares: Array, weights: Array) -> float:
    return float(shares @ [np.max(rows[:, 0] + rows[:, 1:] @ weights) for rows in cuts])


def _best_weights(cuts: Sequence[Array], shares: Array) -> tuple[Array, float]:
    """The linear program over these steps, and its total. Each weight is a difference of two."""
    from scipy.optimize import linprog

    rows, count = np.concatenate(cuts), cuts[0].shape[1] - 1
    unit = float(np.ptp(rows[:, 0])) or 1.0
    stage = np.repeat(np.eye(len(cuts)), [len(each) for each in cuts], axis=0)
    found = linprog(
        np.concatenate([np.full(2 * count, _COST), shares]),
        np.hstack([rows[:, 1:], -rows[:, 1:], -stage]),
        -rows[:, 0] / unit,
        bounds=[(0, _LARGEST)] * (2 * count) + [(None, None)] * len(cuts),
    )
    if found.x is None:
        return np.zeros(count), math.inf
    weights = unit * (found.x[:count] - found.x[count : 2 * count])
    return weights, _total(cuts, shares, weights)
