"""A class's lower bound by branch and bound over its parameters, against the scenario pool.

Policies have few parameters where the outer program has hundreds of binaries. The pool only
grows and the target only falls, so the tree carries over from one call to the next.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Interval, Prover, Search, Unknowns, snap, unroll

#: With more parameters no tree closes, and more scenarios seldom bind in one batch.
_MOST_PARAMETERS, _MOST_SCENARIOS = 24, 24
_MOST_OPEN = 400_000  # boxes, which keeps the tree within some 150 MB
_CANDIDATE_SPLITS = 6  # parameters to try for each box, since each costs two bounds
_BATCH_ELEMENTS = 16_000  # boxes times scenarios in one call of the bounder
_WORK_PER_EFFORT = 1.5e7  # elements, which keeps step with a search of the same effort
_PER_ELEMENT = 1.5e-8  # measured seconds
_TO_COMPILE = 5_000  # what it costs to unroll and compile one operation, in elements
_PER_CALL = 500  # what a call into NumPy costs, in elements


class BranchAndBound(Prover):
    name = "branch and bound"
    priority, objectives = 20, ("regret", "worst")
    heeds_assumptions = True  # it reads only the pool

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.parameters = search.template.parameters if search.has_class else ()
        self.whole = np.array([each.kind is not float for each in self.parameters], dtype=bool)
        #: The open boxes, and a lower bound for each.
        self.low = np.array([[each.low for each in self.parameters]])
        self.high = np.array([[each.high for each in self.parameters]])
        self.bounds = np.full(1, search.pool.floor)
        self.extent = np.maximum(self.high[0] - self.low[0], 1e-300)
        #: The least bound among the boxes that are closed.
        self.floor = math.inf
        self.credit = 0.0

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns.of(self.search.problem)

    @cached_property
    def enclose(self) -> Callable[[Mapping[Expr, Interval]], list[Interval]]:
        """Integer boxes soon shrink to points, where the cheapest bounder is exact."""
        episode = unroll(self.search.problem, self.search.template.simulator.step, self.unknowns)
        bounders = list(self.search.bounders.values())
        return bounders[0 if self.whole.all() else -1].compile([episode.value, episode.legal])

    def bound_class(self, target: float, effort: int) -> Array | None:
        search, count = self.search, len(self.parameters)
        if count > _MOST_PARAMETERS or not search.bounders:
            return None
        tries = max(1, min(count, _CANDIDATE_SPLITS))
        cost = search.template.simulator.cost * (1 if self.whole.all() else 4 + count)
        self.credit = min(self.credit, 0.0) + effort * _WORK_PER_EFFORT
        # On a long episode even the smallest batch is dear, so it waits until the effort covers it.
        setup = 0 if "enclose" in vars(self) else _TO_COMPILE * search.template.simulator.cost
        least = max(0.0, cost * _PER_CALL / 2 + setup - _WORK_PER_EFFORT)
        while len(self.bounds) and self.credit > least and len(self.bounds) < _MOST_OPEN:
            if search.clock.is_late():
                break
            size = max(4, _BATCH_ELEMENTS // (2 * tries * min(len(search.pool), _MOST_SCENARIOS)))
            # Lowest bound first; among equals the newest, which dives towards good policies.
            order = len(self.bounds) - 1 - np.argsort(self.bounds[::-1], kind="stable")
            batch, rest = order[:size], np.sort(order[size:])
            centres = snap(self.parameters, (self.low[batch] + self.high[batch]) / 2)
            regrets = search.regrets(centres)
            values = regrets.max(axis=1, initial=search.pool.floor)
            if values.min() < target:
                return centres[np.argmin(values)]
            scenarios = _binding(regrets)
            low, high, bounds = self._split(
                self.low[batch],
                self.high[batch],
                self.bounds[batch],
                values,
                scenarios,
                tries,
                target,
            )
            work = cost * (_PER_CALL + 2 * tries * len(batch) * len(scenarios)) / 2
            self.credit -= work
            search.clock.count(work * _PER_ELEMENT)
            low, high, bounds = (
                np.concatenate([old[rest], new])
                for old, new in ((self.low, low), (self.high, high), (self.bounds, bounds))
            )
            keep = bounds < target
            self.floor = min(self.floor, float(bounds[~keep].min(initial=math.inf)))
            self.low, self.high, self.bounds = low[keep], high[keep], bounds[keep]
        search.raise_lower_bound(
            min(self.floor, float(self.bounds.min(initial=math.inf))), self.name
        )
        return None

    def _split(
        self,
        low: Array,
        high: Array,
        bounds: Array,
        at_centre: Array,
        scenarios: Array,
        tries: int,
        target: float,
    ) -> tuple[Array, Array, Array]:
        """Halve each box along the parameter whose halves are bounded best."""
        shares = np.where(self.whole, np.log2(1 + high - low), (high - low) / self.extent * 8)
        shares[~self.whole & (shares < 1e-11)] = 0
        divisible = shares.max(axis=1, initial=0.0) > 0
        # A point's bound is its value. A speck that still resists lies on a discontinuity.
        final = np.where(np.all(low == high, axis=1), at_centre, bounds)[~divisible]
        self.floor = min(self.floor, float(final.min(initial=math.inf)))
        low, high, bounds, shares = (
            low[divisible],
            high[divisible],
            bounds[divisible],
            shares[divisible],
        )
        if not len(low):
            return low, high, bounds
        ranking = (
            shares
            if tries == low.shape[1]
            else np.where(shares > 0, shares + 8 * self.search.rng.random(shares.shape), 0)
        )
        axes = np.argsort(-ranking, axis=1, kind="stable")[:, :tries]
        along = axes[..., None] == np.arange(low.shape[1])  # [box, try, parameter]
        middle = ((low + high) / 2)[:, None]
        lows, highs = (
            np.broadcast_to(low[:, None], along.shape),
            np.broadcast_to(high[:, None], along.shape),
        )
        below = np.where(self.whole, np.floor(middle), middle)
        above = np.minimum(below + self.whole, highs)
        new_low = np.stack([lows, np.where(along, above, lows)], axis=2)
        new_high = np.stack([np.where(along, below, highs), highs], axis=2)
        found, slack = (
            each.reshape(len(low), tries, 2) for each in self._bound(new_low, new_high, scenarios)
        )
        found = np.maximum(found, bounds[:, None, None])
        share = np.take_along_axis(shares, axes, axis=1)
        left_open = np.where(found < target, slack + 1e-300, 0.0).sum(axis=2)
        score = np.where(
            share > 0, np.log(left_open + 1e-305) - 0.02 * np.log(share + 1e-300), np.inf
        )
        best = np.arange(len(low)), np.argmin(score, axis=1)
        return (
            new_low[best].reshape(-1, low.shape[1]),
            new_high[best].reshape(-1, low.shape[1]),
            found[best].ravel(),
        )

    def _bound(self, low: Array, high: Array, scenarios: Array) -> tuple[Array, Array]:
        """Each box's least possible regret, and how uncertain its returns still are."""
        pool = self.search.pool
        start, noise, goals = (each[scenarios] for each in (*pool.arrays[:2], pool.goals))
        low, high = (
            each.reshape(-1, len(self.parameters)).T[..., None].copy() for each in (low, high)
        )
        box: dict[Expr, Interval] = {
            each.expr: (low[i], high[i]) for i, each in enumerate(self.parameters)
        }
        rows = [
            (self.unknowns.start, start),
            *((row, noise[:, time]) for time, row in enumerate(self.unknowns.noise)),
        ]
        for nodes, values in rows:
            box.update(
                {
                    node: (column, column)
                    for node, column in zip(nodes, values.T.copy(), strict=True)
                }
            )
        (least, most), (surely, possibly) = self.enclose(box)
        shape = low.shape[1], len(scenarios)
        with np.errstate(invalid="ignore"):
            regrets = np.where(np.equal(possibly, 0), np.inf, np.fmax(goals - most, pool.floor))
            slack = np.fmin(most - least, 1e100) + (possibly - surely)
        return np.broadcast_to(regrets, shape).max(axis=1), np.broadcast_to(slack, shape).mean(
            axis=1
        )


def _binding(regrets: Array) -> Array:
    """The scenarios that are worst for most of these policies."""
    if regrets.shape[1] <= _MOST_SCENARIOS:
        return np.arange(regrets.shape[1])
    ranks = np.argsort(np.argsort(-regrets, axis=1, kind="stable"), axis=1)
    return np.argsort(-(0.3**ranks).sum(axis=0), kind="stable")[:_MOST_SCENARIOS]
