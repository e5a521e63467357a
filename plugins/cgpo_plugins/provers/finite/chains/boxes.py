"""Boxes of a class's parameters: the actions that their policies take, and where to cut them."""

import math

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Template, enclose, exprs, inputs, snap, walk

#: States on which to try each way of splitting a box.
_TRIAL_STATES = 256
#: Intervals to hold at once, while the rules are enclosed.
_AT_ONCE = 4_000_000
#: A real parameter's range is not split below this share of its box.
_SPECK = 1e-9
#: Where bounds are dear, a cut is placed by so many bisections, and no nearer to an end than this
#: share of the range.
_BISECTIONS, _SLIVER = 16, 1e-4


@attrs.frozen(eq=False)
class Box:
    bound: float
    low: Array
    high: Array


class Boxes:
    def __init__(self, template: Template) -> None:
        self._parameters = parameters = template.parameters
        self._states = exprs(template.problem.states)
        self._actions = template.simulator.step.actions
        self._order = walk(self._actions)
        self._is_integer = np.array([each.kind is not float for each in parameters], dtype=bool)
        tests = [x.args[0] for x in self._order if x.op == "where"]
        alone = {read[0] for x in tests if len(read := inputs(x)) == 1}
        #: The whole parameters that choose between forms of a rule, whatever the state.
        self._picks = self._is_integer & np.array([x.expr in alone for x in parameters], dtype=bool)
        low, high = (np.array([getattr(p, end) for p in parameters]) for end in ("low", "high"))
        self.whole, self._extent = Box(-math.inf, low, high), np.maximum(high - low, 1e-300)

    def axes(self, box: Box) -> Array:
        """The parameters along which it can be cut."""
        return np.flatnonzero(
            box.high - box.low > np.where(self._is_integer, 0, _SPECK * self._extent)
        )

    def actions(self, box: Box, states: Array) -> Array:
        """[low or high, state, action]: what its policies ask for."""
        lots = np.array_split(states, 1 + len(states) * len(self._order) // _AT_ONCE)
        return np.hstack([self._ranges(box.low, box.high, each) for each in lots])

    def member(self, box: Box) -> Array:
        """Its middle, or an end of the whole box that it has, where a test needs no printing."""
        has_low, has_high = box.low == self.whole.low, box.high == self.whole.high
        end = np.where(has_low, box.low, box.high)
        return snap(self._parameters, np.where(has_low != has_high, end, (box.low + box.high) / 2))

    def halves(self, box: Box, states: Array, is_dear: bool) -> tuple[list[Box], int]:
        """Cut it where that leaves the fewest choices, or else where widest; and count the work."""
        axes = self._worth_cutting(box, self.axes(box), states)
        states = states[:: math.ceil(len(states) / _TRIAL_STATES)]
        middle = (box.low + box.high) / 2
        along = axes[:, None] == np.arange(len(middle))
        if is_dear:
            middle[axes] = self._middles(box, along, states)
        below = np.where(self._is_integer, np.floor(middle), middle)
        low = np.array(
            [np.where(along, box.low, box.low), np.where(along, below + self._is_integer, box.low)]
        )
        high = np.array([np.where(along, below, box.high), np.where(along, box.high, box.high)])
        least, most = self._ranges(low, high, states)
        open_choices = np.log1p(np.nan_to_num(most - least)).sum(axis=-1).mean(axis=(0, -1))
        shares = ((box.high - box.low) / self._extent)[axes]
        best = np.argmin(open_choices - 1e-3 * np.log(shares))
        halves = [Box(box.bound, low[half, best], high[half, best]) for half in (0, 1)]
        return halves, least.size * len(self._order)

    def _ranges(self, low: Array, high: Array, states: Array) -> Array:
        """[low or high, ..., state, action], for boxes of weights on the leading axes."""
        given = {x: (c, c) for x, c in zip(self._states, states.T, strict=True)}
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

    def _worth_cutting(self, box: Box, axes: Array, states: Array) -> Array:
        """Those that can change an action in these states; of those, any that pick a form first.

        A cut along another would only have the same boxes bounded twice.
        """
        hull = zip(states.min(axis=0), states.max(axis=0), strict=True)
        given = dict(zip(self._states, hull, strict=True))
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

    def _middles(self, box: Box, along: Array, states: Array) -> Array:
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
