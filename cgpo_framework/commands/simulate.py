"""`simulate`: how a policy does on average, under the true noise."""

from __future__ import annotations

from cgpo_framework import limits
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath
from cgpo_framework.options import Options
from cgpo_framework.results.result import Result, as_result
from cgpo_framework.results.simulation import Simulation, simulation_of


def simulate(run: Result | AnyPath, episodes: int = 10_000, *, seed: int = 0) -> Simulation:
    """Estimate the return of a run's policy."""
    if not isinstance(episodes, int) or episodes < 1:
        raise InputError(f"--episodes must be a whole number from 1 up; got {episodes!r}.")
    limits.at_most("The number of episodes", episodes, limits.EPISODES, "Give fewer --episodes.")
    return simulation_of(as_result(run), episodes, Options(seed=seed).seed)
