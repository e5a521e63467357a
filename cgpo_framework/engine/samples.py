"""Monte Carlo samples of the cost that allow for rare events.

A sample cannot show what it has missed. So it comes with probes: copies of its episodes with one
draw, or one start value, at an extreme. They show what a rare event would cost. They never enter
an estimate, but they widen its interval, and tell when more episodes are needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np

from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.model.sampling import draw_with_worth
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.model.uncertainty import UncertaintySet

#: An estimate may take so many operations, which is about a tenth of a second.
_OPERATIONS = 5e7
#: What a draw costs, in operations of the simulator. SciPy's quantiles are far slower than ours.
_PER_DRAW, _PER_SCIPY_DRAW = 20, 200
#: No sample grows beyond this, which meets an event of 1 in 10,000 about 20 times.
MOST_EPISODES = 200_000
#: An outlier is more than so many standard deviations from the mean, as no usual episode is.
_OUTLIER = 10
#: The fewest probes, so that each extreme meets several steps and states.
_PROBES = 64
#: Noise that is not cut to its intervals is probed where this much probability lies beyond.
_TAIL = 5e-7


@attrs.frozen(eq=False)
class Batch:
    """Some episodes. The rows from `count` on are probes."""

    start: Array
    noise: Array
    count: int
    #: The effective sample size of the pool that they were picked from; infinite if there is none.
    worth: float


@attrs.frozen(eq=False)
class Sample:
    """One policy's episodes."""

    costs: Array
    #: Which of them broke a constraint.
    broke: Array
    #: The costs of the probes.
    probed: Array
    #: The labels of the draws that have a listed outcome which no episode had.
    undrawn: tuple[str, ...]
    #: Each batch's `count` and `worth`.
    sizes: tuple[tuple[int, float], ...]

    @classmethod
    def of(
        cls,
        problem: Problem,
        drawn: Iterable[Batch],
        simulate: Callable[[Array, Array], Episodes],
        inside: bool = False,
    ) -> Sample:
        """Simulate the batches as they come, without keeping their noise."""
        listed = [(i, x) for i, x in enumerate(problem.draws) if x.law.family == "categorical"]
        missing = {i: _extremes(draw, inside) for i, draw in listed}
        parts, sizes = [], []
        for batch in drawn:
            run, count = simulate(batch.start, batch.noise), batch.count
            parts.append((-run.returns[:count], run.faults[:count] > 0, -run.returns[count:]))
            sizes.append((count, batch.worth))
            for i, values in missing.items():
                missing[i] = [x for x in values if x not in batch.noise[:count, :, i]]
        costs, broke, probed = map(np.concatenate, zip(*parts, strict=True))
        # An assumption may rule an outcome out.
        ruled = UncertaintySet(problem).reads if inside and problem.assumptions else []
        undrawn = tuple(draw.label for i, draw in listed if missing[i] and i not in ruled)
        return cls(costs, broke, probed, undrawn, tuple(sizes))

    @property
    def defined(self) -> Array:
        """The costs that are finite."""
        return self.costs[np.isfinite(self.costs)]

    @property
    def _ends(self) -> Array:
        known = np.concatenate([self.defined, self.probed[np.isfinite(self.probed)]])
        return np.array([known.min(), known.max()])

    @property
    def is_too_small(self) -> bool:
        """Whether it lacks a listed outcome, or an episode or a probe is an outlier."""
        if not len(costs := self.defined):
            return False
        with np.errstate(all="ignore"):
            has_outlier = np.abs(self._ends - costs.mean()).max() > _OUTLIER * costs.std()
        return bool(self.undrawn or has_outlier)

    def interval(
        self, value: float, plain: Callable[[Array], tuple[float, float]]
    ) -> tuple[float, float]:
        """Agresti and Coull's adjustment: the `plain` interval, with two more costs at each end.

        Without it, the interval of a skewed cost is too short on the side of its tail.
        """
        least, most = ends = self._ends
        low, high = plain(np.concatenate([self.defined, ends, ends]))
        return float(min(max(low, least), value)) + 0.0, float(max(min(high, most), value)) + 0.0


def affordable(problem: Problem) -> float:
    """How many episodes an estimate has time for."""
    drawing = sum(_PER_SCIPY_DRAW if "scipy" in x.law.family else _PER_DRAW for x in problem.draws)
    return _OPERATIONS / (problem.horizon * (problem.size + drawing))


def grown(draw: Callable[[int], list[Sample]], episodes: int, most: float) -> list[Sample]:
    """Samples of so many episodes; or of the `most`, if one of those is too small.

    There are only two stages. To stop once enough outliers have come up would bias the mean.
    """
    most, found = int(round(min(most, MOST_EPISODES), -2)), draw(episodes)
    return draw(most) if 2 * episodes <= most and any(x.is_too_small for x in found) else found


def batches(
    simulator: Simulator, seed: int | Sequence[int], episodes: int, inside: bool = False
) -> Iterator[Batch]:
    """The episodes of a seed, a batch at a time. The first batch has the probes."""
    lots = draw_with_worth(simulator, np.random.default_rng(seed), episodes, inside)
    for number, (start, noise, worth) in enumerate(lots):
        count = len(start)
        if number == 0:
            pairs = zip((start, noise), _probes(simulator, start, noise, inside), strict=True)
            start, noise = map(np.concatenate, pairs)
        yield Batch(start, noise, count, worth)


def _probes(simulator: Simulator, start: Array, noise: Array, inside: bool) -> tuple[Array, Array]:
    problem, rng = simulator.problem, np.random.default_rng(0)
    changes = [
        (True, i, x) for i, draw in enumerate(problem.draws) for x in _extremes(draw, inside)
    ]
    for i, state in enumerate(problem.states):
        ends = [state.low, state.high] * (state.low < state.high)
        changes += [
            (False, i, x) for x in (_extremes(state, inside) if isinstance(state, Draw) else ends)
        ]
    count = min(max(_PROBES, len(changes)), len(start)) if changes else 0
    start, noise = start[:count].copy(), noise[:count].copy()
    for row, change in enumerate(np.resize(rng.permutation(len(changes)), count)):
        is_draw, column, value = changes[change]
        (noise[row, rng.integers(problem.horizon)] if is_draw else start[row])[column] = value
    valid = simulator.valid_start(start)
    if inside and problem.assumptions and count:
        valid = valid & UncertaintySet(problem).holds(start, noise)
    return start[valid], noise[valid]


def _extremes(draw: Draw, inside: bool) -> list[float]:
    """The ends of a draw's range; or its outcomes, if they are listed."""
    low, high = draw.low, draw.high
    if not inside:
        low = min(low, float(draw.law.quantile(np.array(_TAIL))))
        high = max(high, float(draw.law.quantile(np.array(1 - _TAIL))))
    if draw.law.family == "categorical":
        return [i for i, chance in enumerate(draw.law.args) if chance > 0 and low <= i <= high]
    return [end for end in (low, high) if math.isfinite(end)]
