"""What the methods share: each is one generator, which the scheduler runs a slice at a time."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from cgpo_framework import Expr, InputError, Policy
from cgpo_framework.plugin import (
    Array,
    Finding,
    Printer,
    Problem,
    Product,
    Search,
    Task,
    draw_episodes,
    exprs,
    walk,
)

#: A slice is so many seconds of counted work.
_SLICE = 0.25
#: A term of more nodes is named by its operation alone, since its text could fill a page.
_MOST_PRINTED = 30
#: A leader that diverges is followed only so far, so that sums of its values stay finite.
_HUGE = 1e30

#: A finding; "pause" before a dear step, which needs a slice of its own; or "wait", if only a new
#: leader could help.
Progress = Finding | Literal["pause", "wait"]


class Obstacle(Exception):
    """A method does not apply. The message says what stands in its way, for the user."""


def term(problem: Problem, node: Expr) -> str:
    """An expression as the user would know it, for an obstacle's message."""
    if len(walk([node])) > _MOST_PRINTED:
        return f"a long term whose last operation is {node.op}"
    return Printer([*problem.states, *problem.actions, *problem.draws])(node)


def _at_work(search: Search) -> set[str]:
    return set()


class Method(Task):
    gives: Product = "any-policy bound"
    is_per_policy = False
    #: The values of `search.loss_kind` that it knows.
    objectives: Collection[str] = ("mean", "worst")
    #: Roughly what its first slice takes. The cheapest method goes first.
    first_seconds = 0.05
    #: The same of the next. It may be raised before a "pause".
    slice_seconds = _SLICE
    #: The names of the methods that do better where they apply. It waits while one is at work.
    after: Collection[str] = ()

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._work: Iterator[Progress] | None = None
        self._is_done = False
        #: The methods that have been started, and are neither done nor waiting.
        self._at_work: set[str] = search.shared(_at_work)
        #: The leader that it has nothing more to learn from.
        self._waits_on: Policy | None = None

    @abstractmethod
    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        """Yield ever higher claims, or raise `Obstacle`. Count all work on the clock.

        The `saved` evidence of a run file goes first. Nothing in it may be taken on trust.
        """

    def next_seconds(self) -> float | None:
        if self.search.loss_kind not in self.objectives or self._is_done:
            return None
        # In `verify`, the method whose evidence was saved goes first.
        saved = [each.by[0] for each in self.search.saved_proof]
        if self.name not in saved and not self._at_work.isdisjoint([*self.after, *saved]):
            return None
        if self._waits_on is not None and self._waits_on.rules == self.leader.rules:
            return None
        return self.first_seconds if self._work is None else self.slice_seconds

    def run(self, seconds: float) -> Iterator[Finding]:
        search, self._waits_on = self.search, None
        until, self.slice_seconds = search.clock.work + _SLICE, _SLICE
        self._at_work.discard(self.name)
        try:
            if self._work is None:
                saved = (x.evidence for x in search.saved_proof if x.by[:1] == (self.name,))
                self._work = self.prove(next(saved, None))
            for progress in self._work:
                if progress == "wait":
                    self._waits_on = self.leader
                    return
                if progress != "pause":
                    yield progress
                if progress == "pause" or search.clock.work > until or search.clock.is_late():
                    if self.slice_seconds < search.clock.remaining:
                        self._at_work.add(self.name)
                    return
        except Obstacle as obstacle:
            self.obstacle = str(obstacle)
        self._is_done = True

    @property
    def leader(self) -> Policy:
        """The policy that the run would return now."""
        assert self.search.candidate is not None
        return self.search.candidate[0]

    def episodes(self, count: int, rng: np.random.Generator) -> dict[Expr, Array]:
        """[episode, step] values of each variable under the leader, to show where to be fine."""
        search, simulator = self.search, self.leader.simulator
        try:
            start, noise = next(draw_episodes(simulator, rng, count, True))
        except InputError:  # the scenarios are too thin a set to sample
            start, noise = search.pool.arrays[:2]
        search.clock.count(simulator.seconds(len(start)))
        run, problem = simulator.run(start, noise, record=True), search.problem
        table = np.nan_to_num(np.concatenate([run.states[:, :-1], run.actions, noise], axis=-1))
        names = exprs([*problem.states, *problem.actions, *problem.draws])
        return dict(zip(names, np.moveaxis(table.clip(-_HUGE, _HUGE), -1, 0), strict=True))
