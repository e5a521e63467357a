"""Hill climbing on starts and noise in an island, so that its rules do not fit a few scenarios."""

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.adversaries.climbing import Mutations, with_gains_merged
from cgpo_plugins.search.fitness import Cases
from cgpo_plugins.search.shapes.machines import Machine
from cgpo_plugins.search.shapes.trees import Genome

#: A climb has at most so many generations of so many trials, and ends after so many without a gain.
_GENERATIONS, _TRIALS, _PATIENCE = 24, 32, 3
#: Measured seconds to vary a generation, beside simulating it; and more for each of its numbers.
_PER_GENERATION, _PER_NUMBER = 4e-4, 1e-8


def climbed(machine: Machine, genome: Genome, case: Cases, rng: np.random.Generator) -> Cases:
    """A scenario near this one in which the genome costs more, or breaks a constraint."""
    simulator, mutations = machine.space.simulator, Mutations(machine.space.problem, rng)

    def costs(start: Array, noise: Array) -> Array:
        rows = np.resize(np.arange(len(start)), -(-len(start) // machine.lanes) * machine.lanes)
        loaded, blocks = (
            machine.load(start[rows, 0], noise[rows]),
            range(len(rows) // machine.lanes),
        )
        returns, faults, _ = machine.run([genome], loaded, blocks)[:, 0, : len(start)]
        return np.where(
            simulator.valid_start(start[:, 0]), np.where(faults > 0, np.inf, -returns), -np.inf
        )

    best, idle = [case.start[:, None], case.noise], 0
    record = costs(*best)[0]
    for _ in range(_GENERATIONS):
        if idle == _PATIENCE or record == np.inf:
            break
        trials = [part.repeat(_TRIALS, axis=0) for part in best]
        for place in filter(mutations.can_move, range(len(trials))):
            mutations.mutate(place, trials[place], rng.random(_TRIALS) < (0.3, 0.9)[place])
        machine.work += _PER_GENERATION + _PER_NUMBER * trials[1].size
        found = costs(*trials)
        helped, idle = np.argsort(-found)[: np.count_nonzero(found > record)], idle + 1
        if len(helped):
            merged = (with_gains_merged(x[0], y, helped) for x, y in zip(best, trials, strict=True))
            trials = [
                np.concatenate([x[helped[:1]], y]) for x, y in zip(trials, merged, strict=True)
            ]
            top = int(np.argmax(found := costs(*trials)))
            best, record, idle = [part[top : top + 1] for part in trials], found[top], 0
    return Cases(best[0][:, 0], best[1], case.goals)
