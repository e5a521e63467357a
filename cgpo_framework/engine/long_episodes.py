"""Looking for a violation that comes later than a run's simulated episodes reach."""

from collections.abc import Iterator

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import Finding, Scenario
from cgpo_framework.extensions import QUICK, Task
from cgpo_framework.model.simulator import Simulator

#: Each try has this multiple of the last one's steps.
_GROWTH = 7
#: It takes so many episodes, as far as they hold so many numbers.
_EPISODES, _NUMBERS = 48, 4_000_000


class LongEpisodes(Task):
    """Samples, mostly with the noise at its extremes; and the worst scenario so far, repeated."""

    #: It settles legality as a proof does, so it takes its turn among those, cheapest first.
    gives, heeds_no_end = "upper bound", True
    _steps = 0

    @property
    def _next(self) -> int:
        problem = self.search.problem
        most = min(limits.HORIZON, limits.UNROLLED_NODES // problem.size)
        return min(_GROWTH * max(self._steps, problem.horizon), most)

    def next_seconds(self) -> float | None:
        search, simulator = self.search, self.policy.simulator
        is_open = simulator.step.checks and not search.claims("legality", self.policy)
        if not is_open or self._next <= max(self._steps, search.problem.horizon):
            return None
        return max(QUICK, simulator.seconds(_EPISODES) * self._next / search.problem.horizon)

    def run(self, seconds: float) -> Iterator[Finding]:
        search, self._steps = self.search, self._next
        problem = attrs.evolve(search.problem, horizon=self._steps)
        simulator, pool = Simulator(problem, self.policy.expressions), Pool(problem, False)
        width = len(problem.states) + len(problem.actions) + 2 * len(problem.draws)
        count = int(np.clip(_NUMBERS / (self._steps * width), 1, _EPISODES))
        start, noise = pool.sample(search.rng, count)
        worst = search.pool[search.pool.worst(self.policy)[0]]
        start[0], noise[0] = worst.start, np.resize(worst.noise, noise.shape[1:])
        broken = simulator.run(start, noise, record=True).broken.any(axis=-1)
        broken &= pool.is_valid(start, noise)[:, None]
        search.clock.count(simulator.seconds(count))
        for time, episode in np.argwhere(broken.T)[:1]:
            yield Scenario(start[episode], noise[episode, : max(time + 1, search.problem.horizon)])
