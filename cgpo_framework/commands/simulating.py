"""`simulate`: how a policy does on average, under the true noise."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.engine.options import Options
from cgpo_framework.engine.result import Result
from cgpo_framework.errors import InputError
from cgpo_framework.model.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import spread
from cgpo_framework.runfile.document import as_result
from cgpo_framework.runfile.files import AnyPath

_QUANTILES = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)


@attrs.frozen
class Simulation:
    """Returns from starts drawn evenly from the start set, with untruncated noise."""

    episodes: int
    seed: int
    mean: float
    #: The 95 % confidence interval of the mean.
    confidence_interval: tuple[float, float]
    standard_deviation: float
    quantiles: dict[str, float]
    #: The share of episodes whose draws all fell inside the intervals, and its expected value.
    inside_intervals: float
    coverage: float
    #: The share that broke a constraint. Those with no defined return are left out of the rest.
    violations: float

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return attrs.asdict(self)


def simulate(run: Result | AnyPath, episodes: int = 10_000, *, seed: int = 0) -> Simulation:
    """Estimate the return of a run's policy."""
    if not isinstance(episodes, int) or episodes < 1:
        raise InputError(f"--episodes must be a whole number from 1 up; got {episodes!r}.")
    limits.at_most("The number of episodes", episodes, limits.EPISODES, "Give fewer --episodes.")
    result = as_result(run)
    returns, inside, broke = sample_returns(result.policy, episodes, Options(seed=seed).seed)
    returns = returns[np.isfinite(returns)]
    if not len(returns):
        raise InputError(
            "No episode had a defined return. Certify the policy to see where it fails."
        )
    mean, half = mean_and_margin(returns)
    return Simulation(
        episodes=episodes,
        seed=seed,
        mean=mean,
        confidence_interval=(mean - half, mean + half),
        standard_deviation=float(returns.std(ddof=int(len(returns) > 1))),
        quantiles={f"{share:g}": float(np.quantile(returns, share)) for share in _QUANTILES},
        inside_intervals=float(inside.mean()),
        coverage=result.coverage,
        violations=float(broke.mean()),
    )


def mean_and_margin(values: Array) -> tuple[float, float]:
    """The mean, and half the width of its 95 % interval by Student's t."""
    from scipy.special import stdtrit

    count = len(values)
    spread_of_mean = float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else 0.0
    return float(np.mean(values)), float(stdtrit(max(count - 1, 1), 0.975)) * spread_of_mean


def sample_returns(policy: Policy, episodes: int, seed: int) -> tuple[Array, Array, Array]:
    """For each episode: its return, whether it stayed in the intervals, whether it violated."""
    problem, simulator, rng = policy.problem, policy.simulator, np.random.default_rng(seed)
    chunk = max(
        1, 4_000_000 // (problem.horizon * max(1, len(problem.draws)) + len(problem.states))
    )
    parts = []
    for done in range(0, episodes, chunk):
        count = min(chunk, episodes - done)
        start = spread(problem.states, rng.random((count, len(problem.states))))
        for _ in range(1000):
            invalid = ~simulator.valid_start(start)
            if not invalid.any():
                break
            start[invalid] = spread(
                problem.states, rng.random((int(invalid.sum()), len(problem.states)))
            )
        else:
            raise InputError(
                "Too little of the start box keeps the invariants to sample it. Narrow it with "
                "--init."
            )
        noise = np.clip(rng.random((count, problem.horizon, len(problem.draws))), 1e-300, None)
        inside = np.ones(count, dtype=bool)
        for index, draw in enumerate(problem.draws):
            noise[..., index] = values = draw.law.quantile(noise[..., index])
            inside &= np.all((values >= draw.low) & (values <= draw.high), axis=1)
        run = simulator.run(start, noise)
        parts.append((run.returns, inside, run.faults > 0))
    returns, inside, broke = (np.concatenate(part) for part in zip(*parts, strict=True))
    return returns, inside, broke
