"""A class's least cost on a finite problem, by branch and bound over its parameters.

In each state, the policies of a box take only some of the actions. None of them costs less than
the best way of choosing among those, which dynamic programming finds.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Search
from cgpo_plugins.provers.finite.chains.boxes import Box, Boxes
from cgpo_plugins.provers.finite.chains.factored import Factored
from cgpo_plugins.provers.finite.chains.measures import Limits
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions

#: With more parameters no tree closes, so only the whole box is bounded.
_MOST_PARAMETERS = 32
#: A box with more entries is split instead; so many times more are allowed if it cannot be.
_MOST_ENTRIES, _IF_WHOLE = 1_000_000, 10
#: Open boxes, of about 1 kB each.
_MOST_OPEN = 200_000
#: After a bound of so many operations, some hundredths of a second, a cut is placed with care.
_DEAR = 2e7


class Tree:
    """Best first, so that the least open bound is a lower bound at every moment."""

    def __init__(
        self,
        search: Search,
        table: Transitions,
        outside: float,
        least_cost: Callable[[Array], float],
        factored_for: Callable[[Transitions], Factored | None],
    ) -> None:
        """`least_cost` bounds one policy's without a window, from its weights.

        A box that the table cannot hold is bounded in factored form, if the problem has one.
        """
        self._least_cost, self._factored_for = least_cost, factored_for
        self._search, self._table, self._outside = search, table, outside
        self._boxes, self._limits = Boxes(search.template), Limits(search)
        #: Whether a box was closed because its policies miss a requirement.
        self.has_misses = False
        #: A rule may pass these ends, where the table has no choice. It costs no less than at them.
        self._idle_beyond = np.array(
            [
                np.where(x.saturated, (x.low, x.high), (-np.inf, np.inf))
                for x in search.problem.actions
            ]
        ).T
        self._number = itertools.count(0, -1)  # among equals the newest goes first, which dives
        self._open = [(-math.inf, 0, self._boxes.whole)]
        #: The least bound among the boxes that are closed.
        self._floor = math.inf
        self.work = 0.0

    @property
    def lower_bound(self) -> float:
        return min(self._floor, self._open[0][0]) if self._open else self._floor

    def is_open(self, target: float) -> bool:
        """Whether more work could raise the bound towards the target."""
        return 0 < len(self._open) < _MOST_OPEN and self._open[0][0] < min(target, self._floor)

    def advance(self, target: float) -> Array | None:
        """Bound or split one box. Return its weights if they are one policy, below the target."""
        box, before, filled = self._open[0][2], self.work, self._table.work
        axes = self._boxes.axes(box) if len(box.low) <= _MOST_PARAMETERS else np.zeros(0, int)
        bound, states, is_one = self._bound(box, target, _IF_WHOLE if not len(axes) else 1)
        if bound < target and not is_one and np.array_equal(box.low, box.high):
            bound, is_one = max(bound, self._least_cost(box.low)), True
        if bound < target and self._misses_requirement(box):
            bound, self.has_misses = math.inf, True
        children: list[Box] = []
        if bound >= target or is_one or not len(axes):
            self._floor = min(self._floor, bound)
        else:
            is_dear = self.work - before > _DEAR
            children, work = self._boxes.halves(attrs.evolve(box, bound=bound), states, is_dear)
            self.work += work
        heapq.heappop(self._open)
        for child in children:
            heapq.heappush(self._open, (bound, next(self._number), child))
        self.work += self._table.work - filled
        return self._boxes.member(box) if is_one and bound < target else None

    def _misses_requirement(self, box: Box) -> bool:
        found = self._limits.rule_out(partial(self._boxes.actions, box), _MOST_ENTRIES)
        self.work, self._limits.work = self.work + self._limits.work, 0.0
        return found

    def _bound(self, box: Box, target: float, room: int) -> tuple[float, Array, bool]:
        """Its bound, the states that were met, and whether its policies all act alike."""
        table, met, passes = self._table, [self._table.starts], [False]

        def allowed(states: Array) -> Array:
            met.append(states)
            asked = self._boxes.actions(box, states)
            within = np.clip(asked, *self._idle_beyond)
            passes.append(bool((within != asked).any()))
            low, high = within[..., None, :]
            return ~((table.choices < low) | (table.choices > high)).any(axis=-1)

        try:
            most, check = room * _MOST_ENTRIES, self._search.clock.check
            if (reached := Reached(table, allowed, most, check)).may_leave:
                self.work += reached.work
                reached = Reached(table, allowed, most, check, from_anywhere=True)
        except TooLarge:
            self.work += 10 * room * _MOST_ENTRIES
            bound, states = box.bound, np.concatenate(met)
            if (factored := self._factored_for(table)) is not None:
                bound = max(bound, factored.least_cost(allowed, target, check))
                self.work, factored.work = self.work + factored.work, 0.0
            return bound, states, False
        is_one = not (reached.has_choices or reached.may_leave or any(passes))
        is_last = is_one or room > 1
        bound = reached.least_cost(self._outside, None if is_last else target)[0]
        self.work += reached.work
        bound = -math.inf if reached.may_overflow else bound
        return max(box.bound, bound), np.concatenate(met), is_one
