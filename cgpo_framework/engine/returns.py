"""Mean returns under the whole noise law. They are estimates, and no bound rests on them."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import all_of
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import UncertaintySet

#: A result's estimate takes as many episodes as fit into so many operations, within these limits.
_OPERATIONS, _FEWEST, _MOST = 5e7, 100, 1_000
#: What a draw costs, in operations of the simulator. SciPy's quantiles are far slower than ours.
_PER_DRAW, _PER_SCIPY_DRAW = 20, 200


@attrs.frozen
class Estimate:
    """A mean return. Episodes with no defined return are left out of it."""

    mean: float | None
    #: The 95 % confidence interval of the mean.
    confidence_interval: tuple[float, float] | None
    #: The share of episodes that broke a constraint.
    violations: float


@attrs.frozen
class Returns:
    """A policy and the default actions on the same fresh episodes, with untruncated noise."""

    episodes: int
    policy: Estimate
    default: Estimate


class Estimator:
    """The estimates of one run."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._means: dict[tuple[str, ...], float] = {}

    @cached_property
    def episodes(self) -> int:
        """How many an estimate takes."""
        problem = self._problem
        if not problem.draws and problem.has_one_scenario:
            return 1
        drawing = sum(
            _PER_SCIPY_DRAW if "scipy" in each.law.family else _PER_DRAW for each in problem.draws
        )
        fit = _OPERATIONS / (problem.horizon * (problem.size + drawing))
        return int(np.clip(round(fit, -2), _FEWEST, _MOST))

    def mean_return(self, policy: Policy) -> float:
        """For breaking ties, on episodes of their own: the reported ones must not pick a winner."""
        if policy.rules not in self._means:
            try:
                mean = self._estimates([policy.expressions], stream=1)[0].mean
            except InputError:
                mean = None
            self._means[policy.rules] = -math.inf if mean is None else mean
        return self._means[policy.rules]

    def returns(self, policy: Policy) -> Returns:
        """Raises `InputError` if the start set cannot be sampled."""
        idle = Policy.idle(self._problem)
        return Returns(self.episodes, *self._estimates([policy.expressions, idle.expressions], 2))

    def _estimates(self, rules: list[list[Expr]], stream: int) -> list[Estimate]:
        simulators = [Simulator(ending_at_invariants(self._problem), each) for each in rules]
        rng = np.random.default_rng([self._seed, stream])
        runs = [
            [each.run(start, noise) for each in simulators]
            for start, noise in draw_episodes(simulators[0], rng, self.episodes)
        ]
        return [
            _estimate(
                *(np.concatenate([getattr(r, k) for r in own]) for k in ("returns", "faults"))
            )
            for own in zip(*runs, strict=True)
        ]


def _estimate(returns: Array, faults: Array) -> Estimate:
    defined, violations = returns[np.isfinite(returns)], float(np.mean(faults > 0))
    mean, margin = mean_and_margin(defined) if len(defined) else (math.nan, 0.0)
    if not math.isfinite(abs(mean) + margin):
        return Estimate(None, None, violations)
    return Estimate(mean + 0.0, (mean - margin + 0.0, mean + margin + 0.0), violations)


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


def ending_at_invariants(problem: Problem) -> Problem:
    """The problem as it is run outside a proof: an episode ends where it breaks an invariant."""
    if not problem.invariants:
        return problem
    kept = all_of(each.holds for each in problem.invariants)
    return attrs.evolve(problem, terminal=problem.terminal | ~kept)


def sample_returns(policy: Policy, episodes: int, seed: int) -> tuple[Array, Array, Array]:
    """For each episode: its return, whether it stayed in the intervals, whether it violated."""
    problem, parts, assumed = policy.problem, [], UncertaintySet(policy.problem)
    simulator = Simulator(ending_at_invariants(problem), policy.expressions)
    low, high = ([getattr(draw, end) for draw in problem.draws] for end in ("low", "high"))
    for start, noise in draw_episodes(simulator, np.random.default_rng(seed), episodes):
        run, inside = simulator.run(start, noise), (noise >= low) & (noise <= high)
        is_covered = inside.all(axis=(1, 2)) & assumed.holds(start, noise)
        parts.append((run.returns, is_covered, run.faults > 0))
    returns, inside, broke = (np.concatenate(part) for part in zip(*parts, strict=True))
    return returns, inside, broke
