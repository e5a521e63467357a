"""Mean returns under the whole noise law. They are estimates, and no bound rests on them."""

from __future__ import annotations

import math
from functools import cached_property, partial

import attrs
import numpy as np

from cgpo_framework.engine.samples import Sample, affordable, batches, grown
from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import snap
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.model.uncertainty import UncertaintySet
from cgpo_framework.policy.policy import Policy

#: An estimate starts with as many episodes as it has time for, within these limits.
_FEWEST, _MOST = 100, 1_000
#: Random streams of their own, so that the reported episodes have picked no winner.
_FOR_TIES, FOR_RESULT = 1, 2


@attrs.frozen
class Estimate:
    """A mean return. Episodes with no defined return are left out of it."""

    mean: float | None
    #: The 95 % confidence interval of the mean.
    confidence_interval: tuple[float, float] | None
    #: The share of episodes that broke a constraint.
    violations: float

    @classmethod
    def of(cls, sample: Sample) -> Estimate:
        """That of a sample."""
        violations = float(np.mean(sample.broke))
        if len(costs := sample.defined):
            mean = mean_and_margin(costs)[0]
            low, high = sample.interval(mean, students_interval)
            if math.isfinite(abs(mean) + high - low):
                return cls(0.0 - mean, (0.0 - high, 0.0 - low), violations)
        return cls(None, None, violations)


@attrs.frozen
class Returns:
    """A policy and the default actions on the same fresh episodes, with untruncated noise."""

    episodes: int
    policy: Estimate
    default: Estimate
    #: The labels of the draws that have a listed outcome which no episode had.
    undrawn: tuple[str, ...] = ()

    @classmethod
    def of(cls, policy: Sample, default: Sample) -> Returns:
        """Those of two samples on the same episodes."""
        return cls(len(policy.costs), Estimate.of(policy), Estimate.of(default), policy.undrawn)


class Estimator:
    """The estimates of one run."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._means: dict[tuple[str, ...], float] = {}

    @cached_property
    def episodes(self) -> int:
        """How many an estimate starts with."""
        problem = self._problem
        if not (problem.draws or problem.drawn_starts) and problem.has_one_scenario:
            return 1
        return int(np.clip(round(affordable(problem), -2), _FEWEST, _MOST))

    def mean_return(self, policy: Policy) -> float:
        """For breaking ties, on episodes of their own: the reported ones must not pick a winner."""
        if policy.rules not in self._means:
            try:
                mean = Estimate.of(*self._samples([policy], _FOR_TIES, self.episodes)).mean
            except InputError:
                mean = None
            self._means[policy.rules] = -math.inf if mean is None else mean
        return self._means[policy.rules]

    def returns(self, policy: Policy) -> Returns:
        """Raises `InputError` if the start set cannot be sampled."""
        draw = partial(self.samples, policy)
        return Returns.of(*grown(draw, self.episodes, affordable(self._problem)))

    def samples(self, policy: Policy, episodes: int) -> list[Sample]:
        """The policy's and the default actions', as a result reports them."""
        return self._samples([policy, Policy.idle(self._problem)], FOR_RESULT, episodes)

    def _samples(self, policies: list[Policy], stream: int, episodes: int) -> list[Sample]:
        problem = ending_at_invariants(self._problem)
        simulators = [Simulator(problem, each.expressions) for each in policies]
        drawn = list(batches(simulators[0], [self._seed, stream], episodes))
        return [Sample.of(problem, drawn, each.run) for each in simulators]


def mean_and_margin(values: Array) -> tuple[float, float]:
    """The mean, and half the width of its 95 % interval by Student's t."""
    freedom = len(values) - 1
    with np.errstate(all="ignore"):
        if np.all(values == values[0]):
            return float(values[0]), 0.0
        mean, error = float(np.mean(values)), float(np.std(values, ddof=1)) / math.sqrt(freedom + 1)
    if freedom >= 50:  # the quantile's series in 1/freedom, good to 1e-4, spares importing SciPy
        return mean, (1.959964 + 2.372272 / freedom + 2.8225 / freedom**2) * error
    from scipy.special import stdtrit

    return mean, float(stdtrit(freedom, 0.975)) * error


def students_interval(values: Array) -> tuple[float, float]:
    """The same interval, by its ends."""
    mean, margin = mean_and_margin(values)
    return mean - margin, mean + margin


def ending_at_invariants(problem: Problem) -> Problem:
    """An episode ends as it does outside a proof, but the draws keep their intervals for probes."""
    return (
        attrs.evolve(problem, terminal=problem.whole_law.terminal)
        if problem.invariants
        else problem
    )


def sample_of(policy: Policy, episodes: int, seed: int) -> tuple[Sample, Array]:
    """A sample under the whole law, and which of its episodes a bound speaks of."""
    problem, covered, assumed = policy.problem, [], UncertaintySet(policy.problem)
    simulator = Simulator(ending_at_invariants(problem), policy.expressions)

    def run(start: Array, noise: Array) -> Episodes:
        inside = (noise == snap(problem.draws, noise)).all(axis=(1, 2))
        inside &= (start == snap(problem.states, start)).all(axis=1)
        covered.append(inside & assumed.holds(start, noise))
        return simulator.run(start, noise)

    sample = Sample.of(problem, batches(simulator, seed, episodes), run)
    pairs = zip(covered, sample.sizes, strict=True)
    return sample, np.concatenate([each[:count] for each, (count, _) in pairs])


def sample_returns(policy: Policy, episodes: int, seed: int) -> tuple[Array, Array, Array]:
    """For each episode: its return, whether it stayed in the intervals, whether it violated."""
    sample, inside = sample_of(policy, episodes, seed)
    return -sample.costs, inside, sample.broke
