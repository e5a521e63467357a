"""`simulate`: how a policy does on average, under the true noise or on recorded data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cgpo_framework import limits
from cgpo_framework.commands.shared.loading import baseline_rules
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath
from cgpo_framework.options import Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results.replay import replay
from cgpo_framework.results.result import Result, as_result
from cgpo_framework.results.simulation import Simulation, simulation_of

_EPISODES = 10_000


def simulate(
    run: Result | AnyPath,
    episodes: int = _EPISODES,
    *,
    seed: int = 0,
    data: Any = None,
    baseline: str | Sequence[str] | Policy | None = None,
) -> Simulation:
    """Estimate the return of a run's policy, and its gain over a `baseline`, or over the run's.

    `data` is a file's path, a data frame or a mapping of columns, which is replayed instead.
    """
    if not isinstance(episodes, int) or episodes < 1:
        raise InputError(f"--episodes must be a whole number from 1 up; got {episodes!r}.")
    limits.at_most("The number of episodes", episodes, limits.EPISODES, "Give fewer --episodes.")
    if data is not None and episodes != _EPISODES:
        raise InputError(
            "With --data, the rows decide how many episodes there are. Drop --episodes."
        )
    result, seed = as_result(run), Options(seed=seed).seed
    rules = baseline_rules(result.problem, baseline, result.baseline)
    if data is not None:
        return replay(result.policy, rules, data, seed)
    return simulation_of(result, episodes, seed, rules)
