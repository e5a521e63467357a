"""The best weights so far, which all search tasks start from and enter their finds into."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from cgpo_framework.plugin import Array, Search
from cgpo_plugins.search.adversaries.refutation import Refuter
from cgpo_plugins.search.fitness import HUGE, Optimiser
from cgpo_plugins.search.optimisers.landscape import Landscape
from cgpo_plugins.search.simplification.tidying import Acceptance, Tidier


class Race(ABC):
    """A field of policies, ranked by the run's objective as far as simulation can tell."""

    def __init__(self, search: Search) -> None:
        self.search, self.refuter = search, search.shared(Refuter)
        self.arena = self.refuter.arena
        self.landscape = Landscape(self.arena)
        #: Best first, and the leader's loss, which is huge if it is known to violate.
        self.field, self.loss = [search.template.defaults], np.inf
        self._arena_version, self._drafts, self._proposed = -1, 0, set[tuple[str, ...]]()

    @property
    def leader(self) -> Array:
        return self.field[0]

    @property
    def is_legal(self) -> bool:
        """Whether the leader is, as far as is known."""
        return self.loss < HUGE

    def catch_up(self) -> None:
        """Take over the scenarios and the policies that other tasks have found."""
        search = self.search
        self.arena.pull()
        proposed = [x for x in search.certificates if x.policy.rules not in self._proposed]
        self._proposed.update(each.policy.rules for each in proposed)
        drafts, self._drafts = search.drafts[self._drafts :], len(search.drafts)
        drafts = [each for each in drafts if not self._has(each)]
        for weights in [*(x.weights for x in proposed if x.weights is not None), *drafts]:
            self.enter(weights)
        if drafts:  # whoever found them may lack the scenarios that refute them
            self.arena.publish()
        if self._arena_version != self.arena.version:
            self._rank()

    def enter(self, weights: Array) -> None:
        """Add a candidate."""
        if not self._has(weights):
            self.field.append(weights)
            self._rank()

    def forget_losses(self) -> None:
        """Rank the field again, now that the requirements are judged otherwise."""
        self.arena.version += 1
        self._rank()

    def _has(self, weights: Array) -> bool:
        return any(np.array_equal(weights, each) for each in self.field)

    def _rank(self) -> None:
        self.rank()
        self._arena_version = self.arena.version

    def tidied(self, weights: Array, seconds: float) -> Array:
        """A policy in a readable form that is about as good."""
        return Tidier(self.landscape, weights, self.acceptance(weights)).run(seconds)

    @property
    @abstractmethod
    def is_content(self) -> bool:
        """Whether no policy can be better than the leader."""

    @abstractmethod
    def rank(self) -> None:
        """Sort the field, drop its tail, and set `loss`."""

    @abstractmethod
    def losses(self, weights: Array) -> Array:
        """Each policy's loss."""

    @abstractmethod
    def beats(self, weights: Array, others: Array) -> bool:
        """Whether a policy is better than all these others, by enough to be worth a proof."""

    @abstractmethod
    def survives(self, weights: Array) -> bool:
        """Attack a policy, and tell whether its loss has stayed as it was."""

    @abstractmethod
    def acceptance(self, weights: Array) -> Acceptance:
        """The acceptance test for simpler forms of a policy."""

    @abstractmethod
    def improve(self, effort: float) -> Optimiser:
        """A search near the field."""

    @abstractmethod
    def restart(self, effort: float) -> Optimiser:
        """A search from scratch."""
