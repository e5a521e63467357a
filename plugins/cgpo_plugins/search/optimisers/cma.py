"""CMA-ES, after Hansen's "The CMA Evolution Strategy: A Tutorial", for the numeric weights.

The libraries for it hand out one candidate at a time, which takes longer than simulating it.
"""

import math

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.fitness import Judge, Optimiser, is_progress
from cgpo_plugins.search.optimisers.moves import Moves

#: With more coordinates, only the covariance's diagonal is learnt, which takes far fewer samples.
_MOST_DENSE = 48
#: A search has converged once its steps are this small, in the units of `Scales`.
_SMALLEST_STEP = 1e-6
#: Generations come in blocks of this size, which fills the simulator's lanes; at most so many.
_BLOCK, _MOST_BLOCKS = 32, 8
#: The gain that counts as progress at an effort of 1: before the last blend, and in it.
_ROUGH, _FINE = 1e-2, 1e-3
#: The step size grows by this factor when the objective's weighting changes, and so its optimum.
_REOPENED = 3


def descend(
    judge: Judge, moves: Moves, origin: Array, step: float, effort: float, tied: bool = False
) -> Optimiser:
    """Search around some weights. If `tied`, all objects' rules move alike."""
    roles, chosen = moves.roles, moves.roles.numeric(origin, moves.free)
    basis = moves.scales.basis(chosen)
    if tied:
        kin = roles.kin[chosen]
        basis = (np.unique(kin)[:, None] == kin) @ basis
    size = _BLOCK * int(np.clip(math.sqrt(effort * (1 + len(basis) / 16)), 1, _MOST_BLOCKS))
    strategy = Strategy(len(basis), size, step)
    patience = (10 + 60 * len(basis) / size) * effort**0.25
    for blend in judge.blends:
        record, idle = math.inf, 0
        while idle < patience and strategy.reach > _SMALLEST_STEP and not judge.is_content:
            yield judge.best
            points = strategy.ask(moves.rng)
            trials = np.tile(origin, (size, 1))
            trials[:, chosen] += points @ basis
            scores = judge(roles.snap(trials)) @ (1, blend)
            strategy.tell(points[np.argsort(scores, kind="stable")])
            # The better half shows progress sooner than the best does, while steps are still long.
            level = float(np.quantile(scores, 0.25, method="lower"))
            share = (_FINE if blend == judge.blends[-1] else _ROUGH) / effort
            record, idle = (level, 0) if is_progress(level, record, share) else (record, idle + 1)
        strategy.step *= _REOPENED


class Strategy:
    """A normal distribution that moves towards the better samples, and takes on their shape."""

    def __init__(self, count: int, size: int, step: float) -> None:
        self.count, self.size, self.step = count, size, step
        self.dense = count <= _MOST_DENSE
        weights = math.log(size / 2 + 0.5) - np.log(np.arange(1, size // 2 + 1))
        self.weights = weights / weights.sum()
        self.mass = mass = 1 / float(np.sum(self.weights**2))
        self.step_rate = (mass + 2) / (count + mass + 5)
        self.damping = 1 + self.step_rate + 2 * max(0, math.sqrt((mass - 1) / (count + 1)) - 1)
        self.path_rate = (4 + mass / count) / (count + 4 + 2 * mass / count)
        faster = 1 if self.dense else (count + 2) / 3
        self.rank_one = faster * 2 / ((count + 1.3) ** 2 + mass)
        self.rank_many = min(
            1 - self.rank_one, faster * 2 * (mass - 2 + 1 / mass) / ((count + 2) ** 2 + mass)
        )
        self.mean, self.path, self.step_path = np.zeros((3, count))
        self.covariance: Array = np.eye(count) if self.dense else np.ones(count)
        self.lengths, self.axes = np.ones(count), np.eye(count if self.dense else 0)

    @property
    def reach(self) -> float:
        return self.step * float(self.lengths.max())

    def ask(self, rng: np.random.Generator) -> Array:
        moves = rng.standard_normal((self.size, self.count)) * self.lengths
        return self.mean + self.step * (moves @ self.axes.T if self.dense else moves)

    def tell(self, ranked: Array) -> None:
        moves = (ranked[: len(self.weights)] - self.mean) / self.step
        move = self.weights @ moves
        self.mean = self.mean + self.step * move
        white = self.axes @ (move @ self.axes / self.lengths) if self.dense else move / self.lengths
        self.step_path = self._faded(self.step_path, white, self.step_rate)
        excess = np.linalg.norm(self.step_path) / math.sqrt(self.count - 0.5 + 0.14 / self.count)
        self.path = self._faded(self.path, move * (excess < 2), self.path_rate)
        self.covariance *= 1 - self.rank_one - self.rank_many
        if self.dense:
            self.covariance += self.rank_one * np.outer(self.path, self.path)
            self.covariance += self.rank_many * (moves.T * self.weights) @ moves
            variances, self.axes = np.linalg.eigh(self.covariance)
        else:
            self.covariance += (
                self.rank_one * self.path**2 + self.rank_many * self.weights @ moves**2
            )
            variances = self.covariance
        self.lengths = np.sqrt(np.maximum(variances, 1e-14 * variances.max() + 1e-300))
        growth = math.exp(min(1.0, self.step_rate / self.damping * (excess - 1)))
        self.step = min(self.step * growth, 10 / float(self.lengths.max()))

    def _faded(self, path: Array, move: Array, rate: float) -> Array:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self.mass) * move
