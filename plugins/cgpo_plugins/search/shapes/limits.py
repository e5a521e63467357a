"""The requirements, on a sample of genomes' episodes. Only the final tuning settles the margin."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cgpo_framework.plugin import Array, draw_episodes
from cgpo_plugins.search.requirements import (
    episodes_to_tell,
    initial_excess,
    penalty,
    standard_error,
)
from cgpo_plugins.search.shapes.machines import Machine

#: A rare event may make the sample this multiple of that for the cost.
_MOST_GROWTH = 8
#: The margin, in standard errors. Most finds then still hold in the sample that judges them.
_ERRORS = 2.0


class Limits:
    def __init__(
        self, machine: Machine, rng: np.random.Generator, episodes: int, is_judge: bool
    ) -> None:
        """`episodes` is the size of the sample for the cost. A judge needs no margin."""
        self._errors = 0.0 if is_judge else _ERRORS
        self._machine, self._parts, problem = machine, [], machine.space.problem
        for requirement, own in zip(problem.requirements, machine.excesses, strict=True):
            count = int(np.clip(episodes_to_tell(problem), episodes, _MOST_GROWTH * episodes))
            is_random = not problem.whole_law.has_one_scenario
            blocks = max(1, count * is_random // own.lanes)
            drawn = draw_episodes(machine.space.simulator, rng, blocks * own.lanes)
            start, noise = map(np.concatenate, zip(*drawn, strict=True))
            initial = initial_excess(problem, requirement, start)
            jump = problem.span_of(requirement.measure.value) * is_random
            self._parts.append((requirement, own, own.load(start, noise), blocks, initial, jump))

    def penalties(self, run: Callable[[Machine, Any, range], Array]) -> Array:
        """For each of the rules that `run` takes through a machine; 0 if it meets them all."""
        found = 0.0
        for requirement, own, loaded, blocks, initial, jump in self._parts:
            excess = run(own, loaded, range(blocks))[0] + initial
            self._machine.work, own.work = self._machine.work + own.work, 0.0
            upper = excess.mean(axis=1) + self._errors * standard_error(excess, jump)
            found = found + penalty(requirement, upper, self._errors * jump / len(initial))
        return found
