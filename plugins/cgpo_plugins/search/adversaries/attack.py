"""The attack that every policy gets before it is returned, by `solve` and by `certify` alike."""

from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import QUICK, Finding, Search, Task
from cgpo_plugins.search.adversaries.refutation import Refuter, Target

#: Plans are built a step at a time only once, with this effort.
_BEAM_EFFORT = 2
#: Roughly what each of the three slices takes. Proofs build on the first, so it goes before them.
_SECONDS = 2 * QUICK, 0.3, 0.8


class Attack(Task):
    """Hill climbing from the known scenarios, then from new ones, and then a beam search."""

    gives, is_plain = "scenarios", True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._slices = 0

    def next_seconds(self) -> float | None:
        slices = len(_SECONDS) - (not self.search.pool.needs_plans)  # the last is for plans
        is_open = self.search.strategy.shortcuts and self._slices < slices
        return _SECONDS[self._slices] if is_open else None

    def run(self, seconds: float) -> Iterator[Finding]:
        refuter, weights = self.search.shared(Refuter), self.search.certificate(self.policy).weights
        arena, self._slices = refuter.arena, self._slices + 1
        arena.pull()
        if weights is None:
            target = Target(self.search.fast(self.policy.simulator))
        else:  # the class's simulator is compiled already
            target = Target(arena.simulator, weights)
        if self._slices == 1:
            if weights is None or weights.tobytes() not in refuter.attacked:
                refuter.attack(target, whole=True)
        elif self._slices == 2:
            refuter.climb_afresh(target)
        else:
            refuter.build_plans(target, _BEAM_EFFORT)
            arena.solve_plans([int(np.argmax(refuter.losses(target)))])
        arena.publish()
        yield None
