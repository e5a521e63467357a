"""How a policy does on average, under the true noise."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from cgpo_framework.engine.measures import Measurement, sampled_measures
from cgpo_framework.engine.returns import Estimate, sample_of
from cgpo_framework.errors import InputError
from cgpo_framework.results.result import Result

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
    #: The labels of the draws that have a listed outcome which no episode had.
    undrawn: tuple[str, ...] = ()
    #: The problem's measures by name, on the same episodes.
    measures: dict[str, Measurement] = attrs.field(factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return attrs.asdict(self)


def simulation_of(result: Result, episodes: int, seed: int = 0) -> Simulation:
    """Simulate a result's policy."""
    sample, inside = sample_of(result.policy, episodes, seed)
    returns, found = -sample.defined, Estimate.of(sample)
    if found.mean is None or found.confidence_interval is None:
        raise InputError(
            "No episode had a defined return. Certify the policy to see where it fails."
        )
    return Simulation(
        episodes=episodes,
        seed=seed,
        mean=found.mean,
        confidence_interval=found.confidence_interval,
        standard_deviation=float(returns.std(ddof=int(len(returns) > 1))),
        quantiles={f"{share:g}": float(np.quantile(returns, share)) for share in _QUANTILES},
        inside_intervals=float(inside.mean()),
        coverage=result.coverage,
        violations=found.violations,
        undrawn=sample.undrawn,
        measures=sampled_measures(result.policy, [seed], episodes),
    )
