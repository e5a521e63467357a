"""The acceptance test for a simplified policy, where the worst case counts."""

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.fitness import ILLEGAL, ROUNDING, Cases
from cgpo_plugins.search.optimisers.landscape import Landscape

#: Scenarios that each change is tried in beside the worst of the arena: fresh, and usual ones.
_FRESH, _USUAL = 32, 32
#: The share of its size, or of the regret if less, that the mean return may lose to round numbers.
_MEAN_LOSS = 0.005
#: It may also lose this share of the returns' deviation, well within its own uncertainty.
_OF_DEVIATION = 0.05


class WorstCaseAcceptance:
    """Tells which weights keep the regret within `allowed`, and nearly the mean."""

    def __init__(self, landscape: Landscape, weights: Array, allowed: float) -> None:
        search, arena = landscape.search, landscape.arena
        self._simulator, self._allowed = arena.evaluator, allowed

        def regrets(cases: Cases) -> Array:
            return cases.losses(arena.evaluator, weights[None])[0]

        cases = arena.cases[np.argsort(-regrets(arena.cases), kind="stable")[: 3 * arena.room]]
        usual = landscape.usual[: _USUAL * (not search.problem.has_one_scenario)]
        if len(usual):  # beyond the arena, the untidied policy stands in for the plan
            start, noise = search.pool.sample(landscape.rng, _FRESH)
            losses = regrets(Cases(start, noise, np.zeros(_FRESH)))
            goals = -losses if search.pool.needs_plans else np.minimum(0.0, allowed - losses)
            usable = search.pool.planner.valid_start(start) & (losses < ILLEGAL)
            cases += Cases(start, noise, goals)[usable]
            usual = usual[regrets(usual) < ILLEGAL]
        losses = regrets(usual) if len(usual) else np.zeros(1)
        self._mean_allowed = losses.mean() + _OF_DEVIATION * losses.std() + ROUNDING
        self._mean_allowed += _MEAN_LOSS * min(abs(allowed), abs(losses.mean()))
        self._cases, self._hard = cases + usual, len(cases)

    def __call__(self, trials: Array, is_strict: Array | bool = False) -> Array:
        hard, usual = np.split(self._cases.losses(self._simulator, trials), [self._hard], axis=1)
        good = hard.max(axis=1) <= self._allowed
        return good & (usual.mean(axis=1) <= self._mean_allowed) if usual.size else good
