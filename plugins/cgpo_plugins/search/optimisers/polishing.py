"""CMA-ES on a noisy loss: each generation meets other episodes, so none can be fitted to.

The distribution's centre then averages over many samples, and beats its members. It takes long to
learn the distribution's shape, so the search is kept, and carried on.
"""

from collections.abc import Callable

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.optimisers.cma import Strategy
from cgpo_plugins.search.optimisers.landscape import Landscape

#: The first and the smallest step, in the units of `Scales`.
_FIRST_STEP, _SMALLEST_STEP = 0.05, 1e-6
#: Policies in a generation. Past so many numbers there are local optima, and a larger one pays.
_SIZE, _LARGE, _MANY = 32, 128, 24


class Polisher:
    """Moves the numbers of one policy, and leaves its shape alone."""

    def __init__(self, landscape: Landscape, origin: Array) -> None:
        roles, self._rng, self._origin = landscape.roles, landscape.rng, origin
        self._snap, self._chosen = roles.snap, roles.numeric(origin, roles.within_own_class(origin))
        self.count = len(self._chosen)
        if self.count:
            self._basis = landscape.scales(origin, self._rng).basis(self._chosen)
            self._strategy = Strategy(
                self.count, _LARGE if self.count > _MANY else _SIZE, _FIRST_STEP
            )

    @property
    def has_converged(self) -> bool:
        return not self.count or self._strategy.reach < _SMALLEST_STEP

    @property
    def centre(self) -> Array:
        return self._weights(self._strategy.mean[None])[0]

    def step(self, losses: Callable[[Array], Array]) -> None:
        """One generation, by the losses of rows of weights."""
        points = self._strategy.ask(self._rng)
        self._strategy.tell(points[np.argsort(losses(self._weights(points)), kind="stable")])

    def _weights(self, points: Array) -> Array:
        trials = np.tile(self._origin, (len(points), 1))
        trials[:, self._chosen] += points @ self._basis
        return self._snap(trials)
