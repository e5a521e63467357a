"""Searching under requirements, by Deb's feasibility rules (2000), so that no penalty is chosen.

A policy that meets the requirements in a sample beats any that does not, and those are ranked by
how far they miss. The sample is fixed, and leaves a margin for its own error. A control variate
narrows that margin near the leader, which is measured on far more episodes.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from cgpo_framework.plugin import (
    Array,
    Episodes,
    Problem,
    Requirement,
    Search,
    Simulator,
    Tape,
    draw_episodes,
    exprs,
)
from cgpo_plugins.search.fitness import Evaluator

#: What any miss adds to a loss, and what a miss by the whole limit adds. No real loss comes near.
MISSED, _PER_MISS = 1e20, 1e30
#: A sample should hold so many of the rare events that a limit allows.
_EVENTS = 40
#: It takes at least so many operations and episodes, and holds at most so many numbers.
_OPERATIONS, _FEWEST, _MOST_NUMBERS = 5e6, 256, 6_000_000
#: A first look takes this share of it, and settles policies that are so many errors from a limit.
_FIRST_LOOK, _CLEAR = 1 / 16, 6.0
#: The margin, in standard errors. It allows for the search's bias, and for the final test's error.
_ERRORS = 3.0
#: The leader is measured on so many fresh samples, as far as they hold so many numbers.
_REPEATS, _CALIBRATION_NUMBERS = 64, 30_000_000
#: Measured seconds to draw a number of noise.
_PER_DRAW = 2e-8
_REMEMBERED = 20_000


def episodes_to_tell(problem: Problem) -> float:
    """How many a sample needs, for the rarest event that a requirement limits."""
    counts = [0.0]
    for each in problem.requirements:
        allowed = abs(each.limit) * (1 if each.measure.per is None else problem.horizon)
        counts += [_EVENTS * problem.span_of(each.measure.value) / allowed] if allowed else []
    return min(max(counts), _MOST_NUMBERS / _numbers(problem))


def _numbers(problem: Problem) -> int:
    return problem.horizon * len(problem.draws) + len(problem.states) + 1


def initial_excess(problem: Problem, requirement: Requirement, start: Array) -> Array:
    """What each start adds to an episode's excess."""
    (found,) = Tape([requirement.initial], exprs(problem.states))(list(start.T))
    return np.broadcast_to(found * 1.0, len(start))


def standard_error(values: Array, jump: float) -> Array:
    """That of the mean of each row. One more `jump` stands for an event that has not come up."""
    count = values.shape[-1]
    return np.sqrt(values.var(axis=-1) / count + (jump / count) ** 2)


def penalty(requirement: Requirement, upper: Array, resolution: float) -> Array:
    """For upper confidence limits on the excess.

    The `resolution` is the margin of a sample without any event. A chance whose limit is below
    that is taken to be kept in such a sample.
    """
    least = resolution - abs(requirement.limit) if requirement.measure.per is None else 0.0
    miss = np.nan_to_num(upper - max(least, 0.0), nan=math.inf) / (abs(requirement.limit) or 1.0)
    return np.where(miss > 1e-12, MISSED + _PER_MISS * np.minimum(miss, MISSED), 0.0)


@attrs.frozen(eq=False)
class _Anchor:
    """A policy's excess in each episode of the sample, and its mean and error in many others."""

    excess: Array
    mean: float
    error: float


class _Limit:
    """One requirement, on the sample."""

    def __init__(
        self, search: Search, requirement: Requirement, start: Array, noise: Array
    ) -> None:
        template, self._problem, self._requirement = search.template, search.problem, requirement
        summing = search.problem.summing(requirement.excess)
        self._simulator = search.fast(
            Simulator(summing, template.rules, exprs(template.parameters))
        )
        self._start, self._noise = start, noise
        is_random = len(start) > 1
        self._jump = search.problem.span_of(requirement.measure.value) * is_random
        self._initial = initial_excess(search.problem, requirement, start)
        self._anchor: _Anchor | None = None

    def excess(self, weights: Array, start: Array, noise: Array) -> Array:
        """[policy, episode], on other episodes."""
        sums = self._simulator.run(start, noise, weights=weights[:, None]).returns
        return sums + initial_excess(self._problem, self._requirement, start)

    def _in_sample(self, weights: Array, count: int | None = None) -> Array:
        run = self._simulator.run(
            self._start[:count], self._noise[:count], weights=weights[:, None]
        )
        return run.returns + self._initial[:count]

    def penalties(self, weights: Array) -> Array:
        count = len(self._start)
        first = self._in_sample(weights, max(int(_FIRST_LOOK * count), _FEWEST // 4))
        upper = first.mean(axis=1)
        for row in np.flatnonzero(np.abs(upper) < _CLEAR * standard_error(first, self._jump)):
            upper[row] = self._upper(self._in_sample(weights[[row]])[0])
        return penalty(self._requirement, upper, _ERRORS * self._jump / count)

    def _upper(self, excess: Array) -> float:
        """By the plain mean, or by the difference from the anchor, whichever has less error."""
        mean, error, anchor = excess.mean(), standard_error(excess, self._jump), self._anchor
        if anchor is not None:
            paired = math.hypot(anchor.error, standard_error(excess - anchor.excess, 0.0))
            if paired < error:
                mean, error = anchor.mean + (excess - anchor.excess).mean(), paired
        return float(mean + _ERRORS * error)

    def is_near(self, weights: Array) -> bool:
        """Whether a policy is so near the limit that a narrower margin could matter."""
        excess = self._in_sample(weights[None])[0]
        is_new = self._anchor is None or not np.array_equal(excess, self._anchor.excess)
        return is_new and bool(abs(excess.mean()) < _CLEAR * standard_error(excess, self._jump))

    def anchor_at(self, weights: Array, fresh: Array) -> None:
        error = float(standard_error(fresh, self._jump))
        self._anchor = _Anchor(self._in_sample(weights[None])[0], float(fresh.mean()), error)


class Requirements:
    """What the policies of a run's class lose for missing a requirement. For `Search.shared`."""

    def __init__(self, search: Search) -> None:
        problem, self._search = search.problem, search
        fitting = min(
            _OPERATIONS / search.template.simulator.cost, _MOST_NUMBERS / _numbers(problem)
        )
        count = int(max(episodes_to_tell(problem), fitting, _FEWEST))
        self._count = 1 if problem.whole_law.has_one_scenario else count
        drawn = draw_episodes(search.template.simulator, search.rng, self._count)
        start, noise = map(np.concatenate, zip(*drawn, strict=True))
        self._limits = [_Limit(search, each, start, noise) for each in problem.requirements]
        self._known: dict[bytes, float] = {}

    def penalties(self, weights: Array) -> Array:
        """For each row. It is 0 for one that meets them all."""
        keys = [each.tobytes() for each in weights]
        self._known = self._known if len(self._known) < _REMEMBERED else {}
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            with np.errstate(all="ignore"):
                found = sum(each.penalties(weights[list(new.values())]) for each in self._limits)
            self._known.update(zip(new, np.asarray(found).tolist(), strict=True))
        return np.array([self._known[key] for key in keys])

    def wants_calibration(self, weights: Array) -> bool:
        """Whether `calibrate` would tell anything new."""
        return any(each.is_near(weights) for each in self._limits)

    @property
    def calibration_seconds(self) -> float:
        """Roughly what `calibrate` takes."""
        return _PER_DRAW * min(
            _REPEATS * self._count * _numbers(self._search.problem), _CALIBRATION_NUMBERS
        )

    def calibrate(self, weights: Array) -> None:
        """Measure a policy on many fresh episodes, and judge its neighbours by the difference."""
        search, parts = self._search, []
        count = int(self.calibration_seconds / _PER_DRAW / _numbers(search.problem))
        for start, noise in draw_episodes(search.template.simulator, search.rng, count):
            parts.append([each.excess(weights[None], start, noise)[0] for each in self._limits])
        for limit, fresh in zip(self._limits, np.hstack(parts), strict=True):
            limit.anchor_at(weights, fresh)
        search.clock.count(self.calibration_seconds)
        self._known = {}


@attrs.frozen
class _Penalised:
    evaluator: Evaluator
    penalties: Callable[[Array], Array]

    def run(self, start: Array, noise: Array, *, weights: Array) -> Episodes:
        found = self.evaluator.run(start, noise, weights=weights)
        return Episodes(found.returns - self.penalties(weights[:, 0])[:, None], found.faults)


def with_requirements(search: Search, evaluator: Evaluator) -> Evaluator:
    """The same, but each episode of a policy that misses a requirement pays for that."""
    if not search.problem.requirements:
        return evaluator
    return _Penalised(evaluator, search.shared(Requirements).penalties)
