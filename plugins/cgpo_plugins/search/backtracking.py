"""Backtracking from a leader that cannot be proven, towards the best policy that has been.

The least loss is often at the edge of what is safe, where proofs fail. A policy a little way back
may lose almost as little, and have a proof.
"""

import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array, Finding, Product, Search, Task
from cgpo_plugins.search.fitness import above
from cgpo_plugins.search.race import Race
from cgpo_plugins.search.simplification.tidying import to_digits
from cgpo_plugins.search.tasks import new_race

#: A try gets so many seconds for its proof. The leader's own cheaper proofs thus go first.
_SECONDS = 1.5
#: A policy is worth a try if it loses less than the proven one by this share.
_WORTH = 0.02


def halfway(race: Race, unproven: Array, proven: Array) -> list[Array]:
    """The policies between these two that are worth a try, best first.

    All numbers go half of the way, or the one that costs least to move does so alone.
    """
    roles = race.landscape.roles
    places = [i for i in roles.numeric(unproven, roles.free) if unproven[i] != proven[i]]
    if not places:
        return []
    moves = np.eye(len(unproven))[places] * (proven - unproven) / 2
    moves = np.where(roles.whole, moves.round(), moves)
    found = [unproven + moves[np.argmin(race.losses(unproven + moves))]]
    found += [unproven + moves.sum(axis=0)] * (len(places) > 1)
    *losses, to_beat = race.losses(np.array([*found, proven]))
    return [to_digits(found[i]) for i in np.argsort(losses) if above(losses[i], _WORTH) < to_beat]


class Backtracking(Task):
    """Tries to prove one such policy in each slice. A success halves the way that is left."""

    gives: Product = "candidates"
    is_per_policy = False

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: The two policies that it works between, and the weights that are still to try.
        self._between: list[tuple[str, ...]] = []
        self._waiting: list[Array] = []

    def next_seconds(self) -> float | None:
        search = self.search
        if not search.has_class or search.upper_bound == math.inf:
            return None
        choice = search.choice(replay=False)
        ends = [choice.others.get(reason, choice.chosen) for reason in ("unproven", "proven")]
        if ends[0] is ends[1] or any(each.weights is None for each in ends):
            return None
        if (between := [each.policy.rules for each in ends]) != self._between:
            self._between = between
            self._waiting = halfway(search.shared(new_race), *(each.weights for each in ends))
        return _SECONDS if self._waiting else None

    def run(self, seconds: float) -> Iterator[Finding]:
        self.search.propose(self._waiting.pop(0))
        self.search.certify(min(seconds, _SECONDS))
        yield None
