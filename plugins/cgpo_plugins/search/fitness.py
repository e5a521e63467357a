"""What an optimiser minimises, and the best weights that it has tried so far."""

import math
from collections.abc import Iterator
from typing import Protocol

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Episodes, Objective

#: The one interface of all optimisers: it yields its best weights after each generation, and
#: ends when it has converged. So whoever runs it can pause it, and carry on later.
Optimiser = Iterator[Array]
#: The loss of an episode for each check that it fails.
ILLEGAL = 1e200
#: No real return is this large.
HUGE = 1e100
#: Values that differ by less, or by less than this share, differ by rounding alone.
ROUNDING = 1e-9
#: What the mean counts for beside the worst case, where it is only to break ties.
TIE = 1e-6
#: In more cases than this, distinct policies run one at a time, since a batch would fill memory.
_MANY_CASES = 9_000


class Evaluator(Protocol):
    """The class's fast simulator, or a stand-in for it."""

    def run(self, start: Array, noise: Array, *, weights: Array) -> Episodes: ...


@attrs.frozen(eq=False)
class Cases:
    """Scenarios, each with the return that regret is measured from."""

    start: Array
    noise: Array
    goals: Array

    def __len__(self) -> int:
        return len(self.goals)

    def __getitem__(self, chosen: Array) -> "Cases":
        return Cases(self.start[chosen], self.noise[chosen], self.goals[chosen])

    def __add__(self, other: "Cases") -> "Cases":
        pairs = zip(*(attrs.astuple(each, recurse=False) for each in (self, other)), strict=True)
        return Cases(*map(np.concatenate, pairs))

    def losses(self, simulator: Evaluator, weights: Array) -> Array:
        """[policy, scenario]: how far it falls short of the goal; negative where it beats that."""
        if len(self) > _MANY_CASES and len(weights) > 1:
            distinct, places = np.unique(weights, axis=0, return_inverse=True)
            return np.concatenate([self.losses(simulator, x[None]) for x in distinct])[
                places.ravel()
            ]
        run = simulator.run(self.start, self.noise, weights=weights[:, None, :])
        with np.errstate(invalid="ignore"):
            regrets = np.clip(self.goals - run.returns, -ILLEGAL / 1e50, ILLEGAL / 1e50)
        if not run.faults.any():
            return regrets
        # Among episodes that fail alike, the better return leads towards one that does not.
        grade = 0.5 + np.arcsinh(np.nan_to_num(regrets)) / (2 * math.asinh(ILLEGAL))
        return np.where(run.faults > 0, ILLEGAL * (run.faults + grade), regrets)


def above(value: float, share: float) -> float:
    """A value plus a share of its size. A cost may be negative."""
    return value + share * abs(value)


def is_progress(score: float, record: float, share: float) -> bool:
    """Whether a score is below the record by this share of itself; by anything, while illegal."""
    return score < record - share * abs(score) * (score < ILLEGAL / 1e20)


class Judge:
    """Marks policies by their worst regret in the `hard` cases and their mean in the `usual` ones.

    Without hard cases, the mean is all that counts. So it is for regrets up to `floor`.
    """

    def __init__(
        self,
        simulator: Evaluator,
        hard: Cases,
        usual: Cases,
        enough: float = -math.inf,
        floor: float = -math.inf,
    ) -> None:
        self._simulator, self._cases, self._hard = simulator, hard + usual, len(hard)
        self._enough, self._floor = enough, floor
        self.best: Array = None
        self.marks = np.full(2, math.inf)
        #: For each hard case, the least regret that any policy had there, and its weights.
        self.records = np.zeros(self._hard)
        self.record_holders: dict[int, Array] = {}

    @property
    def blends(self) -> tuple[float, ...]:
        """Weights of the mean to search with, in turn. It rewards progress in any one scenario."""
        return (1.0, TIE) if self._hard and len(self._cases) > 1 else (1.0,)

    @property
    def is_content(self) -> bool:
        """Whether no better policy is wanted."""
        return bool(self.marks[0] <= self._enough)

    def __call__(self, weights: Array) -> Array:
        """[policy, 2]: the mark that counts, and the mean regret."""
        marks = self._marks(weights, self._cases.losses(self._simulator, weights))
        leader = np.argmin(marks @ (1, TIE))
        if marks[leader] @ (1, TIE) < self.marks @ (1, TIE):
            self.best, self.marks = weights[leader].copy(), marks[leader].copy()
        return marks

    def _marks(self, weights: Array, regrets: Array) -> Array:
        mean = first = regrets.mean(axis=1)
        if self._hard:
            hard = regrets[:, : self._hard]
            first = np.maximum(hard.max(axis=1), self._floor)
            if self._floor > -math.inf:
                mean = regrets[:, self._hard :].mean(axis=1)
            first = np.where(mean > ILLEGAL / 1e20, np.maximum(first, mean), first)
            for case in np.flatnonzero(hard.min(axis=0) < self.records):
                holder = np.argmin(hard[:, case])
                self.records[case] = hard[holder, case]
                self.record_holders[int(case)] = weights[holder].copy()
        return np.stack([first, mean], axis=1)


def statistic(objective: Objective, costs: Array, guards: int = 0) -> Array:
    """Each policy's loss; huge if it violates. The first few cases count for that alone."""
    is_illegal = costs.max(axis=1) > ILLEGAL / 1e20
    return np.where(is_illegal, costs.mean(axis=1), objective.of(costs[:, guards:]))


class SampleJudge(Judge):
    """Marks policies by an objective's statistic in a sample, if they are legal in the `guards`."""

    def __init__(
        self,
        simulator: Evaluator,
        objective: Objective,
        guards: Cases,
        sample: Cases,
        enough: float,
    ) -> None:
        super().__init__(simulator, guards[:0], guards + sample, enough)
        self._objective, self._guards = objective, len(guards)

    def _marks(self, weights: Array, regrets: Array) -> Array:
        return statistic(self._objective, regrets, self._guards)[:, None].repeat(2, axis=1)
