"""What is known of each policy's measures, and whether it meets its requirements.

A run tests many policies, and looks at each one's sample several times. So all those tests share
the 1 % of error that a verdict may have (alpha spending; Lan and DeMets, 1983). Whichever policy is
then returned, its verdict holds at 99 % confidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist

import attrs
import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine.acceleration import FastSimulator
from cgpo_framework.engine.samples import Batch, batches
from cgpo_framework.graph.expr import ZERO
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs
from cgpo_framework.model.measures import Measure, Requirement
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.policy.policy import Policy

#: The confidence of a verdict, and of a measure's interval.
CONFIDENCE = 0.99
#: About so many tests share the first half of the error, and all later ones the second.
_FIRST_TESTS = 10
#: An exact value may pass its limit by this share of it, and by this much, through rounding alone.
_ROUNDING = 1e-9, 1e-12
#: A chance is known well enough once its interval reaches this share of it to either side; any
#: other measure, at this share.
_PRECISE_CHANCE, _PRECISE = 0.03, 0.001
#: A first look draws so many numbers, for at least and at most so many episodes.
_FIRST_NUMBERS, _FIRST_EPISODES = 200_000, (200, 4_000)
#: Each later look has this multiple of the episodes so far.
_GROWTH = 4
#: Measured seconds to draw a number of noise.
_PER_DRAW = 2e-8
#: A random stream that no search draws from.
_FOR_MEASURES = 6


@attrs.frozen
class Measurement:
    """A measure of one policy."""

    #: None if it has no value, as where nothing is counted `per`.
    value: float | None
    #: At 99 % confidence. That of an exact value has no width.
    confidence_interval: tuple[float, float] | None
    #: How many were sampled, none of which any search has seen; 0 if it is exact.
    episodes: int
    #: Whether it keeps its limits. None if that cannot be told, or if it has none.
    met: bool | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it was computed, and not sampled."""
        return not self.episodes


class Tally:
    """The sums of one measure's two parts over some episodes, and their products."""

    def __init__(self, problem: Problem, measure: Measure) -> None:
        self.measure, self.count = measure, 0
        self._rows: list[Array] = []
        self._extremes = np.zeros((2, 0))
        #: What one unseen event can add to each sum. A state can make it last for all the steps.
        self._least_jumps = [
            problem.span_of(x) * (problem.horizon if problem.behind([x]) - draws else 1)
            for draws in [set(exprs(problem.draws))]
            for x in (measure.value, ZERO if measure.per is None else measure.per)
        ]

    def add(self, batch: Batch, sums: Array) -> None:
        """`sums` is [value or per, episode], with the batch's probes at its end."""
        own = sums[:, : batch.count]
        with np.errstate(all="ignore"):
            self._rows.append(np.array([batch.count, *own.mean(axis=1), *np.cov(own, ddof=0).flat]))
            off = sums[0] - np.nan_to_num(own[0].sum() / own[1].sum()) * sums[1]
        ends = [np.argmin(np.nan_to_num(off)), np.argmax(np.nan_to_num(off))]
        self._extremes, self.count = (
            np.hstack([self._extremes, sums[:, ends]]),
            self.count + batch.count,
        )

    def estimate(self, error: float) -> tuple[float, float, float] | None:
        """The value, and two limits, beyond each of which it lies with a chance of `error`."""
        counts, *means = np.array(self._rows).T[:3]
        value, per = (float(each @ counts) / self.count for each in means)
        if not (math.isfinite(value + per) and per):
            return None
        ratio = value / per
        if self.measure.per is None:
            return ratio, *_clopper_pearson(round(ratio * self.count), self.count, error)
        # The delta method, with Bernstein's term for what a sample of this size may have missed.
        weights = np.array([1, -ratio])
        within = np.array(self._rows)[:, 3:] @ np.outer(weights, weights).ravel()
        variance = max(float((within + (weights @ means) ** 2) @ counts) / self.count, 0.0)
        seen, unseen = np.abs(weights @ self._extremes), np.abs(weights) * self._least_jumps
        jump = float(np.nanmax([*seen, *unseen]))
        margin = -NormalDist().inv_cdf(error) * math.sqrt(variance / self.count)
        margin = (margin - math.log(error) * jump / self.count) / abs(per)
        return (ratio, ratio - margin, ratio + margin) if math.isfinite(margin) else None

    def measurement(self, error: float = 1 - CONFIDENCE) -> Measurement:
        """With a verdict that is wrong with a chance of at most `error`."""
        shown, tested = self.estimate((1 - CONFIDENCE) / 2), self.estimate(error / 2)
        if shown is None or tested is None:
            return Measurement(None, None, self.count)
        return Measurement(shown[0], shown[1:], self.count, verdict(self.measure, *tested[1:]))


def _clopper_pearson(hits: int, count: int, error: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    low = float(betaincinv(hits, count - hits + 1, error)) if hits else 0.0
    return low, float(betaincinv(hits + 1, count - hits, 1 - error)) if hits < count else 1.0


def verdict(measure: Measure, low: float, high: float) -> bool | None:
    """Whether a measure that lies between two values keeps its limits, if that can be told."""
    sides = [(_is_kept(each, low), _is_kept(each, high)) for each in measure.requirements]
    if not all(map(any, sides)):
        return False
    return True if sides and all(map(all, sides)) else None


def _is_kept(requirement: Requirement, value: float) -> bool:
    slack = _ROUNDING[0] * abs(requirement.limit) + _ROUNDING[1]
    return requirement.sign * (value - requirement.limit) <= slack


def exactly(measure: Measure, value: float | None) -> Measurement:
    """A measurement that was computed."""
    if value is None or not math.isfinite(value):
        return Measurement(None, None, 0)
    return Measurement(value + 0.0, (value + 0.0,) * 2, 0, verdict(measure, value, value))


class Sampler:
    """One policy's measures, on episodes of the whole noise law."""

    def __init__(self, policy: Policy, fast: Callable[[Simulator], FastSimulator] | None) -> None:
        """Without `fast`, the reference simulator runs them."""
        self._problem = problem = policy.problem
        self._simulator = policy.simulator
        self.tallies = [Tally(problem, each) for each in problem.measures]
        parts = (x for each in problem.measures for x in (each.value, each.per) if x is not None)
        plain = {x: Simulator(problem.summing(x), policy.expressions) for x in dict.fromkeys(parts)}
        self._runs = {x: (fast(each) if fast else each).run for x, each in plain.items()}

    def add(self, seed: list[int], episodes: int) -> Iterator[int]:
        """Yield the number of episodes after each batch."""
        states = exprs(self._problem.states)
        for batch in batches(self._simulator, seed, episodes):
            sums = {x: run(batch.start, batch.noise).returns for x, run in self._runs.items()}
            for tally in self.tallies:
                measure = tally.measure
                value = (
                    sums[measure.value] + Tape([measure.at_start], states)(list(batch.start.T))[0]
                )
                per = np.ones(len(value)) if measure.per is None else sums[measure.per]
                tally.add(batch, np.array([value, per]))
            yield batch.count


def sampled_measures(policy: Policy, seed: list[int], episodes: int) -> dict[str, Measurement]:
    """One look at all of a policy's measures, by the reference simulator."""
    sampler = Sampler(policy, None)
    for _ in sampler.add(seed, episodes) if sampler.tallies else ():
        pass
    return {each.measure.name: each.measurement() for each in sampler.tallies}


class Measures:
    """The measurements of one run."""

    def __init__(
        self, problem: Problem, fast: Callable[[Simulator], FastSimulator], clock: Clock, seed: int
    ) -> None:
        self._problem, self._fast, self._clock, self._seed = problem, fast, clock, seed
        self._known: dict[tuple[str, ...], dict[str, Measurement]] = {}
        self._samplers: dict[tuple[str, ...], Sampler] = {}
        self._tests = 0
        self._numbers = problem.horizon * len(problem.draws) + len(problem.states)

    def of(self, policy: Policy) -> dict[str, Measurement]:
        """By name, as far as they are known."""
        known = self._known.get(policy.rules, {})
        return {x.name: known[x.name] for x in self._problem.measures if x.name in known}

    def enter(self, policy: Policy, name: str, value: float | None) -> None:
        """Keep a measure's exact value, in place of any estimate."""
        (measure,) = (each for each in self._problem.measures if each.name == name)
        self._known[policy.rules] = self.of(policy) | {name: exactly(measure, value)}

    def are_met(self, policy: Policy) -> bool:
        """Whether a policy is known to meet all the requirements."""
        known = self._known.get(policy.rules, {})
        names = (each.measure.name for each in self._problem.requirements)
        return all(name in known and known[name].met for name in names)

    def worst_miss(self, policy: Policy) -> tuple[Requirement, float] | None:
        """The requirement that it is known to miss by most, and by what share of the limit."""
        known = self._known.get(policy.rules, {})
        misses = [
            (each, each.sign * (found.value - each.limit) / (abs(each.limit) or 1.0))
            for each in self._problem.requirements
            if (found := known.get(each.measure.name))
            and found.met is False
            and found.value is not None
        ]
        return max(misses, key=lambda each: each[1], default=None)

    def is_precise(self, policy: Policy) -> bool:
        """Whether more episodes would tell a user nothing more."""
        known = self.of(policy)
        return all(
            x.name in known and _is_precise(x, known[x.name]) for x in self._problem.measures
        )

    def next_episodes(self, policy: Policy) -> int:
        """How many the next look at a policy adds."""
        if policy.rules in self._samplers:
            return (_GROWTH - 1) * self._samplers[policy.rules].tallies[0].count
        return int(np.clip(_FIRST_NUMBERS / max(self._numbers, 1), *_FIRST_EPISODES))

    def seconds_for(self, episodes: int) -> float:
        """Roughly what it takes to draw them."""
        return _PER_DRAW * max(self._numbers, self._problem.horizon) * episodes

    def look(self, policy: Policy, seconds: float = math.inf) -> None:
        """Sample more episodes, for so much work at most, and test the requirements again."""
        problem = self._problem
        episodes = math.ceil(min(self.next_episodes(policy), seconds / self.seconds_for(1)))
        sampler = self._samplers.get(policy.rules) or Sampler(policy, self._fast)
        is_fixed = problem.whole_law.has_one_scenario
        self._tests += 1
        for count in sampler.add(
            [self._seed, _FOR_MEASURES, self._tests], 1 if is_fixed else episodes
        ):
            self._samplers[policy.rules] = sampler
            self._clock.count(self.seconds_for(count))
            if self._clock.is_late():
                break
        # These add up to 1 over all tests.
        share = _FIRST_TESTS / ((self._tests + _FIRST_TESTS - 1) * (self._tests + _FIRST_TESTS))
        known = self.of(policy)
        for tally in sampler.tallies:
            new = tally.measurement((1 - CONFIDENCE) * share / len(problem.measures))
            old = known.get(tally.measure.name)
            if is_fixed:
                new = exactly(tally.measure, new.value)
            elif old is not None and new.met is None and new.confidence_interval is not None:
                # A later test has less error to spend, which must not undo an earlier verdict.
                is_borne_out = verdict(tally.measure, *new.confidence_interval) == old.met
                new = attrs.evolve(new, met=old.met if is_borne_out else None)
            known[tally.measure.name] = old if old is not None and old.is_exact else new
        self._known[policy.rules] = known


def _is_precise(measure: Measure, found: Measurement) -> bool:
    if found.value is None or found.confidence_interval is None or found.is_exact:
        return True
    share = _PRECISE_CHANCE if measure.per is None else _PRECISE
    low, high = found.confidence_interval
    is_told = found.met is not None or not measure.requirements
    # A chance that is far below its limit is of no more interest.
    size = max(abs(found.value), (measure.at_most or 0.0) * (measure.per is None) / 2)
    return is_told and high - low <= 2 * share * size
