"""The stage's program, by the dual simplex method (Lemke, 1954) on many states at once.

    minimise over the actions:  the highest cut  +  penalty * the largest excess over a limit

Through a solver's interface each takes 150 microseconds, and here about 5. No bound rests on the
pivots: any weights on the rows give a true cut, once their slope in the actions is charged against
the actions' ranges.
"""

import numpy as np

from cgpo_framework.plugin import Array

#: A row counts as broken by more than this share of the values, and a pivot as nonzero likewise.
_TOLERANCE = 1e-9
#: So many pivots for each variable. It takes two or three, unless it cycles.
_MOST_PIVOTS = 12
#: So many products of a point and a row are held at once, which keeps them in the cache.
_AT_ONCE = 100_000


def with_one(points: Array) -> Array:
    """With a first column of ones, which an intercept multiplies."""
    return np.concatenate([np.ones((*points.shape[:-1], 1)), points], axis=-1)


def highest(points: Array, rows: Array) -> Array:
    """[node, point]: which of its node's [node, column, row] rows is highest at a point."""
    size = max(1, _AT_ONCE // (len(rows) * rows.shape[-1]))
    parts = (points[:, first : first + size] for first in range(0, points.shape[1], size))
    return np.hstack([(part @ rows).argmax(axis=-1) for part in parts])


def over_actions(cuts: Array, low: Array, high: Array) -> Array:
    """Cuts on the states alone: the least of each over the actions' ranges."""
    found, slopes = cuts[..., : -len(low)].copy(), cuts[..., -len(low) :]
    found[..., 0] += np.minimum(slopes * low, slopes * high).sum(axis=-1)
    return found


class StageProgram:
    """Arrays are [node, point or row, column]. A row's columns are 1, the states and the actions.

    The variables are the actions, the cost and the excess. A basis has one row for each.
    """

    def __init__(
        self, points: Array, cuts: Array, limits: Array, low: Array, high: Array, penalty: float
    ) -> None:
        """Each of the `points` is a state, and a guess at its best actions."""
        self._low, self._high, count = low, high, len(low)
        self._fixed, self._costs = points.shape[-1] + 1 - count, [*[0.0] * count, 1.0, penalty]
        ranges = np.zeros((len(points), 2 * count + 1, self._fixed + count + 2))
        ranges[:, :-1, 0] = [*low, *-high]
        ranges[:, :-1, self._fixed : -2] = np.vstack([-np.eye(count), np.eye(count)])
        ranges[:, -1, -1] = -1  # the excess is at least 0
        self._rows = np.concatenate([ranges, _widened(limits, 0, -1)], axis=1)
        self._first_limit, self._first_cut = ranges.shape[1], self._rows.shape[1]
        self.add(cuts)
        self._nodes = np.arange(len(points))[:, None]
        self._values = np.concatenate([with_one(points), np.zeros((*points.shape[:2], 2))], axis=-1)
        # The highest cut at the guess is least in one corner, and those rows are dual feasible.
        top = highest(self._values[..., :-2], cuts.mT)
        ends = np.arange(count) + count * (cuts[self._nodes, top, self._fixed :] < 0)
        others = np.stack([self._first_cut + top, np.full_like(top, 2 * count)], axis=-1)
        self._basis = np.concatenate([ends, others], axis=-1)
        self._inverse = np.linalg.inv(
            self._rows[self._nodes[..., None], self._basis, self._fixed :]
        )
        #: The numbers that pricing has gone through, and the rounds of pivots.
        self.priced = self.rounds = 0

    def add(self, cuts: Array) -> None:
        """More cuts. The bases stay dual feasible."""
        self._rows = np.concatenate([self._rows, _widened(cuts, -1, 0)], axis=1)

    def solve(self) -> tuple[Array, Array]:
        """The best actions in each state, and their cost by the cuts so far."""
        rows, nodes, fixed = self._rows, self._nodes, self._fixed
        held = rows[nodes[..., None], self._basis, :fixed]
        sides = np.einsum("nkvf,nkf->nkv", held, self._values[..., :fixed])
        self._values[..., fixed:] = -np.einsum("nkiv,nkv->nki", self._inverse, sides)
        scaled = np.ascontiguousarray(
            (rows / np.linalg.norm(rows[..., fixed:], axis=-1)[..., None]).mT
        )
        points = np.arange(self._values.shape[1])
        for _ in range(_MOST_PIVOTS * len(self._costs)):
            values = self._values[:, points]
            entering = highest(values, scaled)
            self.priced, self.rounds = self.priced + entering.size * rows.shape[1], self.rounds + 1
            terms = rows[nodes, entering] * values
            excess = terms.sum(axis=-1)
            is_broken = excess > _TOLERANCE * np.abs(terms).sum(axis=-1) + 1e-12
            node, place = np.nonzero(is_broken)
            if not len(node):
                break
            self._pivot(node, points[place], entering[node, place], excess[node, place])
            points = points[is_broken.any(axis=0)]
        actions = np.clip(self._values[..., fixed:-2], self._low, self._high)
        return actions, self._values[..., -2]

    def cuts(self) -> Array:
        """For each state, a cut on the least cost of all states, which touches it in this one."""
        weights = np.maximum(-(self._costs @ self._inverse), 0.0) * (
            self._basis >= self._first_limit
        )
        weights /= (weights * (self._basis >= self._first_cut)).sum(axis=-1, keepdims=True)
        held = self._rows[self._nodes[..., None], self._basis, :-2]
        return over_actions(np.einsum("nkv,nkvc->nkc", weights, held), self._low, self._high)

    def _pivot(self, node: Array, point: Array, entering: Array, excess: Array) -> None:
        inverse, each = self._inverse[node, point], np.arange(len(node))
        shares = np.einsum("bi,biv->bv", self._rows[node, entering, self._fixed :], inverse)
        is_usable = shares > _TOLERANCE * np.abs(shares).max(axis=-1, keepdims=True)
        # Among rows of equal weight, the largest pivot leaves.
        weights = np.maximum(-(self._costs @ inverse), 0.0) + _TOLERANCE
        leaving = np.divide(weights, shares, np.full(shares.shape, np.inf), where=is_usable).argmin(
            axis=-1
        )
        column = inverse[each, :, leaving] / shares[each, leaving, None]
        inverse -= column[..., None] * shares[:, None]
        inverse[each, :, leaving] = column
        self._inverse[node, point], self._basis[node, point, leaving] = inverse, entering
        self._values[node, point, self._fixed :] -= excess[:, None] * column


def _widened(rows: Array, cost: float, excess: float) -> Array:
    return np.concatenate([rows, np.broadcast_to([cost, excess], (*rows.shape[:2], 2))], axis=-1)
