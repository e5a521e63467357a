"""The least expected cost of a finite process without end: discounted, or in the long run.

Any values of the states give true bounds, by how much one step changes them (MacQueen, 1966; Odoni,
1969). So value iteration and policy iteration only have to find good values.

In the long run, a step costs the same all over an end component: a set of states in which one can
stay for ever, and get from each to each. What is left is the choice of where to settle (Ashok and
others, 2017).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.provers.finite.chains.stepping import PRECISION, ROUNDING

#: Value iteration gets so many sweeps. Then policy iteration gets so many rounds, if there are at
#: most so many states; or else value iteration goes on, for so many operations.
_SWEEPS, _ROUNDS, _MOST_STATES, _OPERATIONS = 60, 100, 20_000, 2e9
#: One choice of moves is solved for so many times. Each takes away most of the last one's rounding.
_REFINEMENTS = 6
#: Each sweep of the long run keeps this share of the old values, so that no period lasts.
_DAMPING = 0.3
#: A system of the long run is singular. It is solved with so slight a discount.
_LEAK = 1e-12
#: An adversary's strategy is improved so many times, at this discount if there is none.
_IMPROVEMENTS, _NEARLY_ONE = 30, 1 - 1e-7

#: Bounds for each state.
Bounds = tuple[Array, Array]


@attrs.frozen(eq=False, slots=False)
class Process:
    """Each move has a state that owns it, a cost, and a row of the next states' chances."""

    #: In order. Every state has a move.
    owners: Array
    costs: Array
    chances: Any
    check: Callable[[], None]

    @classmethod
    def of(
        cls,
        owners: Array,
        costs: Array,
        successors: Array,
        chances: Array,
        check: Callable[[], None],
    ) -> Process:
        """From [move, outcome] tables. A chance of 0 is no way to a state."""
        from scipy.sparse import csr_array

        moves, outcomes = np.nonzero(chances)
        entries = chances[moves, outcomes], (moves, successors[moves, outcomes])
        return cls(owners, costs, csr_array(entries, (len(owners), owners[-1] + 1)), check)

    @property
    def count(self) -> int:
        return int(self.chances.shape[1])

    def least(self, discount: float) -> Bounds:
        """The discounted cost, or at a discount of 1 that of a step in the long run."""
        if discount == 1:
            return self._long_run()
        return self._scaled(discount)._totals(1 / (1 - discount))

    def _scaled(self, factor: float) -> Process:
        return attrs.evolve(self, chances=factor * self.chances)

    def _only(self, moves: Array, places: Array, count: int) -> tuple[Array, Array, Any]:
        """The owners, costs and chances of some moves, with the states at new `places`."""
        from scipy.sparse import csr_array

        old = np.flatnonzero(places >= 0)
        merged = csr_array((np.ones(len(old)), (old, places[old])), (self.count, count))
        return places[self.owners[moves]], self.costs[moves], self.chances[moves] @ merged

    def _changes(self, values: Array) -> tuple[Array, Array, Array]:
        """What a step does to each state's value, the rounding in that, and the best move."""
        self.check()
        ahead = self.costs + self.chances @ values
        firsts = np.searchsorted(self.owners, np.arange(self.count))
        least = np.minimum.reduceat(ahead, firsts)
        is_best = np.flatnonzero(ahead <= least[self.owners])
        width = np.diff(self.chances.indptr).max(initial=0) + 4
        error = ROUNDING * width * (np.abs(least) + 2 * np.abs(values).max())
        return least - values, error, is_best[np.searchsorted(is_best, firsts)]

    def _narrowed(
        self, bounds: Callable[[Array, Array, Array], Bounds], groups: Array | None = None
    ) -> Bounds:
        """The best `bounds` that values and their least and greatest changes give.

        In the long run, only the differences within each of the `groups` count.
        """
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        values, low, high = np.zeros(self.count), -np.inf, np.inf
        is_small, tried = self.count <= _MOST_STATES, Counter[bytes]()
        for turn in range(_SWEEPS + (_ROUNDS if is_small else int(_OPERATIONS / self.chances.nnz))):
            change, error, moves = self._changes(values)
            least, most = bounds(values, change - error, change + error)
            low, high = np.fmax(low, least), np.fmin(high, most)
            if np.all((high - low <= PRECISION * (1 + np.abs(low))) & np.isfinite(low)):
                break
            change = change if groups is None else change - change[groups]
            if turn >= _SWEEPS and is_small:
                tried[moves.tobytes()] += 1
                if tried[moves.tobytes()] > _REFINEMENTS:
                    break
                kept = self.chances[moves] * (1 - _LEAK)
                values = values + splu((eye_array(self.count) - kept).tocsc()).solve(change)
            else:
                values = values + change * (1 if groups is None else 1 - _DAMPING)
            values = values if groups is None else values - values[groups]
        return low, high

    def _totals(self, steps: float) -> Bounds:
        """The sum of the costs, where no way lasts more than so many `steps` on average."""
        return self._narrowed(
            lambda values, least, most: (
                values + steps * min(least.min(), 0.0),
                values + steps * max(most.max(), 0.0),
            )
        )

    def _end_components(self) -> tuple[Array, Array]:
        """Which moves stay in one, and a number for each state that all of one share."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        moves, after = self.chances.nonzero()
        stays = np.ones(len(self.owners), bool)
        while True:
            self.check()
            edges = self.owners[moves[stays[moves]]], after[stays[moves]]
            graph = csr_array((np.ones(len(edges[0])), edges), (self.count,) * 2)
            labels = connected_components(graph, connection="strong")[1]
            leaving = moves[(labels[self.owners[moves]] != labels[after]) & stays[moves]]
            if not len(leaving):
                return stays, labels
            stays[leaving] = False

    def _long_run(self) -> Bounds:
        stays, labels = self._end_components()
        inside = np.unique(self.owners[stays])
        places = np.full(self.count, -1)
        places[inside] = np.arange(len(inside))
        names, firsts, groups = np.unique(labels[inside], return_index=True, return_inverse=True)

        def by_component(_: Array, least: Array, most: Array) -> Bounds:
            low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
            np.minimum.at(low, groups, least)
            np.maximum.at(high, groups, most)
            return low, high

        within = Process(*self._only(np.flatnonzero(stays), places, len(inside)), self.check)
        low, high = within._narrowed(by_component, firsts[groups])
        ends = np.full(self.count, low.min()), np.full(self.count, high.max())
        if high.max() - low.min() <= PRECISION * (1 + abs(low.min())):
            return ends
        least, most = self._settling(~stays, labels, names, low)
        return np.fmax(ends[0], least[labels]), np.fmin(ends[1], most[labels] + (high - low).max())

    def _settling(self, leaves: Array, labels: Array, names: Array, gains: Array) -> Bounds:
        """With each component as one state, in which one may stop and pay its gain."""
        from scipy.sparse import csr_array, vstack

        count = labels.max() + 1
        owners, _, chances = self._only(np.flatnonzero(leaves), labels, count)
        order = np.argsort(owners := np.concatenate([owners, names]), kind="stable")
        chances = vstack([chances, csr_array((len(names), count))], format="csr")[order]
        costs = np.concatenate([np.zeros(leaves.sum()), gains])[order]
        process = Process(owners[order], costs, chances, self.check)

        def lasting(values: Array, least: Array, _: Array) -> Bounds:
            """If each step counts at least half in them, no way lasts more than twice as long."""
            is_shown = least.min() > -0.5
            return (2 * values, 2 * values) if is_shown else (-np.inf, np.inf)

        steps = -np.min(attrs.evolve(process, costs=-np.ones(len(costs)))._narrowed(lasting)[0])
        return (
            process._totals(steps)
            if steps < np.inf
            else tuple(np.full((count, 2), [-np.inf, np.inf]).T)
        )


def least_worst(
    owners: Array, costs: Array, successors: Array, discount: float, check: Callable[[], None]
) -> Bounds:
    """The same where an adversary picks each outcome, and `costs` is [move, outcome].

    Where there are choices, any fixed strategy of the adversary gives a lower bound. It is improved
    as Hoffman and Karp (1966) do.
    """
    moves, width = np.arange(len(owners)), costs.shape[1]
    if len(owners) == owners[-1] + 1:
        sure = successors.reshape(-1, 1), np.ones((costs.size, 1))
        low, high = Process.of(np.repeat(owners, width), -costs.ravel(), *sure, check).least(
            discount
        )
        return -high, -low
    picked, near = costs.argmax(axis=1), min(discount, _NEARLY_ONE)
    for _ in range(_IMPROVEMENTS):
        sure = successors[moves, picked, None], np.ones((len(moves), 1))
        process = Process.of(owners, costs[moves, picked], *sure, check)
        ahead = costs + near * np.mean(process.least(near), axis=0)[successors]
        gains = ahead.max(axis=1) - ahead[moves, picked] > 1e-12 * (1 + np.abs(ahead).max(axis=1))
        if not gains.any():
            break
        picked = np.where(gains, ahead.argmax(axis=1), picked)
    return process.least(discount)[0], np.full(process.count, np.inf)
