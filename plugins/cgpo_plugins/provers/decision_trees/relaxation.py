"""The least mean cost where some states' actions are fixed and the others are free."""

import numpy as np

from cgpo_framework.plugin import Array, Problem
from cgpo_plugins.provers.finite.chains.dense import Dense

#: Stands for an action that is not fixed.
FREE = -1
#: Where the discount leaves less weight to what comes after the horizon, policy iteration serves.
_NEGLIGIBLE = 2e-4
#: It seldom takes more rounds than this. Fewer would only loosen the bound.
_ROUNDS = 12
#: An illegal move costs this multiple of the largest legal cost, for each step of the horizon.
_ILLEGAL = 1e3
#: Rounding in one step is below this share of the values.
_ROUNDING = 1e-13
#: Measured seconds for a number of a table's moves in one step, and for one of a linear solve.
_PER_MOVE, _PER_ENTRY = 6e-9, 2.5e-8


class Relaxation:
    def __init__(self, problem: Problem, dense: Dense) -> None:
        self._horizon, self._discount, self._dense = problem.horizon, problem.discount, dense
        costs, is_illegal = np.moveaxis(dense.costs, -1, 0)
        self._costs = np.where(
            is_illegal, _ILLEGAL * self._horizon * (1 + np.abs(costs).max()), costs
        )
        self._moves = self._discount * dense.matrices.reshape(costs.size, -1).T
        #: The weight of what comes after the horizon.
        self._rest = 0.0 if problem.is_endless else self._discount**self._horizon
        self._is_long = self._discount < 1 and self._rest < _NEGLIGIBLE
        #: Roughly what one table takes.
        self.seconds = _PER_MOVE * costs.size * self._horizon
        self._guess = np.zeros((1, len(costs)))
        if self._is_long:
            self.seconds = 3 * (_PER_ENTRY * len(costs) ** 2 + _PER_MOVE * costs.size)
            self._guess = self._iterated(self._costs[None])

    def __call__(self, tables: Array) -> Array:
        """A lower bound for each row of actions by state."""
        is_open = (tables[..., None] == FREE) | (
            tables[..., None] == np.arange(self._costs.shape[1])
        )
        costs = np.where(is_open, self._costs, np.inf)
        if not self._is_long:
            values = np.zeros(tables.shape)
            for _ in range(self._horizon):
                values = self._ahead(costs, values).min(axis=-1)
            return (
                values @ self._dense.start
                - _ROUNDING * self._horizon * np.abs(values) @ self._dense.start
            )
        # Whatever these values are, each step costs at least their fall, less its shortfall.
        values = self._iterated(costs)
        shortfall = (values - self._ahead(costs, values).min(axis=-1)).max(axis=-1, initial=0.0)
        shortfall += _ROUNDING * np.abs(values).max(axis=-1)
        left = self._rest * values.max(axis=-1, initial=0.0)
        return (
            values @ self._dense.start - (1 - self._rest) / (1 - self._discount) * shortfall - left
        )

    def _ahead(self, costs: Array, values: Array) -> Array:
        return costs + (values @ self._moves).reshape(len(values), *costs.shape[1:])

    def _iterated(self, costs: Array) -> Array:
        """Policy iteration (Howard, 1960), without the horizon."""
        states, rows = np.arange(costs.shape[1]), np.arange(len(costs))
        values, chosen = np.zeros(costs.shape[:2]), self._ahead(costs, self._guess).argmin(axis=-1)
        for _ in range(_ROUNDS):
            matrices = np.eye(len(states)) - self._discount * self._dense.matrices[states, chosen]
            values[rows] = np.linalg.solve(matrices, self._costs[states, chosen, None])[..., 0]
            ahead = self._ahead(costs[rows], values[rows])
            gains = values[rows] - ahead.min(axis=-1) > 1e-10 * (1 + np.abs(values[rows]))
            chosen = np.where(gains, ahead.argmin(axis=-1), chosen)
            rows, chosen = rows[gains.any(axis=-1)], chosen[gains.any(axis=-1)]
            if not len(rows):
                break
        return values
