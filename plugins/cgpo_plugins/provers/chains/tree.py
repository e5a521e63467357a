"""A class's least cost on a finite problem, by branch and bound over its parameters.

In each state, the policies of a box take only some of the actions. None of them costs less than
the best way of choosing among those, which dynamic programming finds.
"""

import heapq
import itertools
import math
from collections.abc import Callable

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Search, enclose, exprs, inputs, snap, walk
from cgpo_plugins.provers.chains.factored import Factored
from cgpo_plugins.provers.chains.reached import Reached
from cgpo_plugins.provers.chains.transitions import TooLarge, Transitions

#: With more parameters no tree closes, so only the whole box is bounded.
_MOST_PARAMETERS = 32
#: A box with more entries is split instead; so many times more are allowed if it cannot be.
_MOST_ENTRIES, _IF_WHOLE = 1_000_000, 10
#: States on which to try each way of splitting a box; and open boxes, of about 1 kB each.
_TRIAL_STATES, _MOST_OPEN = 256, 200_000
#: Intervals to hold at once, while the rules are enclosed.
_AT_ONCE = 4_000_000
#: A real parameter's range is not split below this share of its box.
_SPECK = 1e-9
#: After a bound of so many operations, some hundredths of a second, a cut is placed with care: by
#: so many bisections, and no nearer to an end than this share of the range.
_DEAR, _BISECTIONS, _SLIVER = 2e7, 16, 1e-4


@attrs.frozen(eq=False)
class _Box:
    bound: float
    low: Array
    high: Array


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
        self._parameters = parameters = search.template.parameters
        self._actions = search.template.simulator.step.actions
        self._order = walk(self._actions)
        #: A rule may pass these ends, where the table has no choice. It costs no less than at them.
        self._idle_beyond = np.array(
            [
                np.where(x.saturated, (x.low, x.high), (-np.inf, np.inf))
                for x in search.problem.actions
            ]
        ).T
        self._whole = np.array([each.kind is not float for each in parameters], dtype=bool)
        tests = [x.args[0] for x in self._order if x.op == "where"]
        alone = {read[0] for x in tests if len(read := inputs(x)) == 1}
        #: The whole parameters that choose between forms of a rule, whatever the state.
        self._picks = self._whole & np.array([x.expr in alone for x in parameters], dtype=bool)
        low, high = (np.array([getattr(p, end) for p in parameters]) for end in ("low", "high"))
        self._ends, self._extent = (low, high), np.maximum(high - low, 1e-300)
        self._number = itertools.count(0, -1)  # among equals the newest goes first, which dives
        self._open = [(-math.inf, 0, _Box(-math.inf, low, high))]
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
        axes = np.flatnonzero(box.high - box.low > np.where(self._whole, 0, _SPECK * self._extent))
        axes = axes[: len(axes) * (len(self._parameters) <= _MOST_PARAMETERS)]
        bound, states, is_one = self._bound(box, target, _IF_WHOLE if not len(axes) else 1)
        if bound < target and not is_one and np.array_equal(box.low, box.high):
            bound, is_one = max(bound, self._least_cost(box.low)), True
        children = []
        if bound >= target or is_one or not len(axes):
            self._floor = min(self._floor, bound)
        else:
            is_dear = self.work - before > _DEAR
            children = self._halves(attrs.evolve(box, bound=bound), axes, states, is_dear)
        heapq.heappop(self._open)
        for child in children:
            heapq.heappush(self._open, (bound, next(self._number), child))
        self.work += self._table.work - filled
        return self._member(box) if is_one and bound < target else None

    def _member(self, box: _Box) -> Array:
        """Its middle, or an end of the whole box that it has, where a test needs no printing."""
        has_low, has_high = box.low == self._ends[0], box.high == self._ends[1]
        end = np.where(has_low, box.low, box.high)
        return snap(self._parameters, np.where(has_low != has_high, end, (box.low + box.high) / 2))

    def _bound(self, box: _Box, target: float, room: int) -> tuple[float, Array, bool]:
        """Its bound, the states that were met, and whether its policies all act alike."""
        table, met, passes = self._table, [self._table.starts], [False]

        def allowed(states: Array) -> Array:
            met.append(states)
            lots = np.array_split(states, 1 + len(states) * len(self._order) // _AT_ONCE)
            asked = np.hstack([self._ranges(box.low, box.high, each) for each in lots])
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

    def _ranges(self, low: Array, high: Array, states: Array) -> Array:
        """[low or high, ..., state, action], for boxes of weights on the leading axes."""
        given = {
            x: (c, c) for x, c in zip(exprs(self._search.problem.states), states.T, strict=True)
        }
        for place, node in enumerate(exprs(self._parameters)):
            given[node] = low[..., place, None], high[..., place, None]
        spans, shape = enclose(self._order, given), (*low.shape[:-1], len(states))
        return np.array(
            [
                np.stack([np.broadcast_to(spans[x][end], shape) for x in self._actions], axis=-1)
                for end in (0, 1)
            ],
            dtype=float,
        )

    def _halves(self, box: _Box, axes: Array, states: Array, is_dear: bool) -> list[_Box]:
        """Halve it along the parameter that leaves the fewest choices, or else the widest."""
        axes = self._worth_cutting(box, axes, states)
        states = states[:: math.ceil(len(states) / _TRIAL_STATES)]
        middle = (box.low + box.high) / 2
        along = axes[:, None] == np.arange(len(middle))
        if is_dear:
            middle[axes] = self._middles(box, along, states)
        below = np.where(self._whole, np.floor(middle), middle)
        low = np.array(
            [np.where(along, box.low, box.low), np.where(along, below + self._whole, box.low)]
        )
        high = np.array([np.where(along, below, box.high), np.where(along, box.high, box.high)])
        least, most = self._ranges(low, high, states)
        open_choices = np.log1p(np.nan_to_num(most - least)).sum(axis=-1).mean(axis=(0, -1))
        shares = ((box.high - box.low) / self._extent)[axes]
        best = np.argmin(open_choices - 1e-3 * np.log(shares))
        self.work += least.size * len(self._order)
        return [_Box(box.bound, low[half, best], high[half, best]) for half in (0, 1)]

    def _worth_cutting(self, box: _Box, axes: Array, states: Array) -> Array:
        """Those that can change an action in these states; of those, any that pick a form first.

        A cut along another would only have the same boxes bounded twice.
        """
        hull = zip(states.min(axis=0), states.max(axis=0), strict=True)
        given = dict(zip(exprs(self._search.problem.states), hull, strict=True))
        nodes = exprs(self._parameters)
        given |= dict(zip(nodes, zip(box.low, box.high, strict=True), strict=True))
        spans, live = enclose(self._order, given), set(self._actions)
        for node in reversed(self._order):
            if node in live and spans[node][0] != spans[node][1]:
                if node.op == "where" and (test := spans[node.args[0]])[0] == test[1]:
                    live.add(node.args[1 if test[0] else 2])
                else:
                    live.update(node.args)
        counts = np.array([nodes[axis] in live for axis in axes])
        return next(x for x in (axes[counts & self._picks[axes]], axes[counts], axes) if len(x))

    def _middles(self, box: _Box, along: Array, states: Array) -> Array:
        """On each axis, where the actions are halfway between those at its ends.

        Most of a wide range often acts alike, and plain halving would take many bounds to shed it.
        """

        def at(shares: Array) -> Array:
            point = box.low + shares[:, None] * (box.high - box.low)
            low, high = (np.where(along, point, end) for end in (box.low, box.high))
            return np.nan_to_num(self._ranges(low, high, states), posinf=0.0, neginf=0.0)

        shares = np.full(len(along), 0.5)
        first, last = at(0 * shares), at(2 * shares)
        for level in range(_BISECTIONS):
            here = at(shares)
            lead = (np.abs(here - last) - np.abs(here - first)).sum(axis=(0, 2, 3))
            shares += np.sign(lead) / 2 ** (level + 2)
        return (box.low + np.clip(shares, _SLIVER, 1 - _SLIVER)[:, None] * (box.high - box.low))[
            along
        ]
