"""How a policy does on average, under the true noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework.engine.baseline import Baseline, gain_on
from cgpo_framework.engine.measures import Measurement, sampled_measures
from cgpo_framework.engine.returns import Estimate, sample_of
from cgpo_framework.errors import InputError
from cgpo_framework.results.record import RunRecord
from cgpo_framework.results.wording import about_own_data

QUANTILES = (0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 1.0)


@attrs.frozen
class Simulation:
    """Returns from starts drawn evenly from the start set, with untruncated noise or data."""

    episodes: int
    seed: int
    mean: float
    #: The 95 % confidence interval of the mean. A short replay has none.
    confidence_interval: tuple[float, float] | None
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
    baseline: Baseline | None = None
    #: For a replay: its rows, the share of them that lie outside the certified intervals, and the
    #: share that the model is known to have been made from.
    rows: int | None = None
    rows_outside: float | None = None
    rows_in_sample: float | None = None
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return attrs.asdict(self)


def simulation_of(
    result: RunRecord, episodes: int, seed: int = 0, baseline: Sequence[str] = ()
) -> Simulation:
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
        quantiles={f"{share:g}": float(np.quantile(returns, share)) for share in QUANTILES},
        inside_intervals=float(inside.mean()),
        coverage=result.coverage,
        violations=found.violations,
        undrawn=sample.undrawn,
        measures=sampled_measures(result.policy, [seed], episodes),
        baseline=gain_on(result.policy, baseline, seed, episodes) if baseline else None,
        notes=tuple(filter(None, [about_own_data(result.problem)] * bool(baseline))),
    )
