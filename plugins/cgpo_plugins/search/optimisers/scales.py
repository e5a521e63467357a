"""Coordinates in which a step of 1 changes a rule by about its action's range.

They come from the states that are really visited, so a box may be as wide as it likes.
"""

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.optimisers.roles import Roles

#: A feature that hardly varies is treated as if it did, by the root of this share of its size.
_RIDGE = 1e-4


class Scales:
    """For one policy, and the states that it visits."""

    def __init__(self, roles: Roles, weights: Array, states: Array) -> None:
        self.roles, self.states = roles, states
        self.centre = np.median(states, axis=0)
        self._factors = roles.factors(states, weights)
        anchors = roles.anchors(states, np.tile(weights, (len(states), 1)))
        with np.errstate(all="ignore"):
            spread = np.ptp(np.quantile(anchors, [0.05, 0.95], axis=0), axis=0)
        usual = np.where(spread > 0, spread, 0.1 * np.abs(anchors[0]) + 1.0)
        #: How far each parameter's site moves for a change that matters.
        self.reach = np.where(roles.action_width > 0, roles.action_width, 1.0)
        for index in np.flatnonzero(roles.threshold):
            self.reach[roles.site == roles.site[index]] = usual[index]
        size = np.sqrt(self._factors.var(axis=0) + _RIDGE * np.mean(self._factors**2, axis=0))
        size = np.where(roles.slope & (size > 0), 3 * size, 1.0)
        #: The same in terms of the parameter, when the levels follow.
        self.unit = np.minimum(self.reach / size, roles.high - roles.low)

    def basis(self, chosen: Array) -> Array:
        """[coordinate, chosen parameter]: moves whose effects on each site are uncorrelated.

        Levels come first, so a slope's coordinate turns the rule about the mean state.
        """
        roles, found = self.roles, np.zeros((len(chosen),) * 2)
        for site in np.unique(roles.site[chosen]):
            own = np.flatnonzero(roles.site[chosen] == site)
            own = own[np.argsort(roles.slope[chosen[own]], kind="stable")]
            columns = self._factors[:, chosen[own]]
            sizes = np.sqrt(np.mean(columns**2, axis=0))
            sizes[sizes == 0] = 1.0
            columns = columns / sizes
            gram = columns.T @ columns / len(columns)
            np.fill_diagonal(gram, 1 + _RIDGE)
            moves = np.linalg.inv(np.linalg.cholesky(gram)) / sizes * self.reach[chosen[own]]
            moves[roles.slope[chosen[own]]] /= 3 * np.sqrt(max(1, len(own) - 1))
            # No move is longer than the box is wide.
            excess = np.abs(moves) / (roles.high - roles.low)[chosen[own]]
            found[np.ix_(own, own)] = moves / np.maximum(excess.max(axis=1, keepdims=True), 1)
        return found
