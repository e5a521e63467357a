"""Random changes to weights that make sense for what each parameter does."""

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.optimisers.scales import Scales

#: The share of trials that change every rule, if there is one action. With more, few such help.
_EVERY_RULE = 0.4
#: A step's size is in these powers of ten of a parameter's unit; an integer's, enough to move it.
_STEP_POWERS, _WHOLE_STEP = (-3.5, 0), 0.8
#: Levels by cumulative share: anywhere in the box, at their default, and near the visited states.
#: The thresholds that are left go to an end of their range, which switches a case off.
_ANYWHERE, _AT_DEFAULT, _NEAR_STATES = 0.05, 0.1, 0.7
#: An intercept aims this share past either end of the action's range, so that it can saturate.
#: This share of them is spread evenly, and the rest lean to small actions.
_OVERSHOOT, _EVEN = 0.1, 0.6
#: Slopes by cumulative share: 0, 1, and of the size that the ranges suggest. The rest are any size.
_ZERO, _ONE, _FITTING = 0.2, 0.4, 0.85
#: The share of shared rules that are relative to each object, and of levels that follow a slope.
_RELATIVE, _FOLLOWING = 0.5, 0.8
#: The share of reactions that act everywhere but at their cue, rather than only there.
_REVERSED = 0.35


class Moves:
    """Each method takes a row of weights for each trial. Only `free` parameters change."""

    def __init__(self, scales: Scales, free: Array, rng: np.random.Generator) -> None:
        self.scales, self.roles, self.free, self.rng = scales, scales.roles, free, rng
        self.defaults = self.roles.template.defaults
        #: The actions that have free parameters.
        self.owners = np.unique(self.roles.owner[free])
        self.has_kin = len(np.unique(self.roles.kin[free])) < free.sum()
        self._has_slopes = bool(self.roles.slope[free].any())

    def some_owners(self, count: int) -> Array:
        """An action for each trial, as a column."""
        return self.owners[self.rng.integers(len(self.owners), size=(count, 1))]

    def some_states(self, count: int) -> Array:
        """A visited state for each trial."""
        return self.scales.states[self.rng.integers(len(self.scales.states), size=count)]

    def masks(self, base: Array, owners: Array) -> Array:
        """Which parameters each trial changes: some or all of one action's, or all."""
        rng, count = self.rng, len(base)
        usable = self.free & self.roles.active(base)
        masks = usable & (self.roles.owner == owners)
        rows, columns = np.nonzero(masks)
        keys, least = rng.random(len(rows)), np.ones(count)
        np.minimum.at(least, rows, keys)
        share = np.maximum(least, np.array([0.0, 0.3, 0.6, 1.0])[rng.integers(4, size=count)])
        masks[rows, columns] = keys <= share[rows]
        every = rng.random(count) < _EVERY_RULE / len(self.owners)
        masks[every] = usable[every]
        return masks

    def nudge(self, base: Array, masks: Array) -> Array:
        """Steps of all sizes."""
        rng, (rows, columns) = self.rng, np.nonzero(masks)
        reach = (10.0 ** rng.uniform(*_STEP_POWERS, len(base)))[rows] * self.scales.unit[columns]
        new = base.copy()
        new[rows, columns] += rng.normal(size=len(rows)) * np.maximum(
            reach, _WHOLE_STEP * self.roles.whole[columns]
        )
        return self.roles.snap(self._follow(base, new))

    def redraw(self, base: Array, masks: Array) -> Array:
        """Fresh values: slopes at the problem's scale, and levels near the visited states."""
        rng, roles, new = self.rng, self.roles, base.copy()
        rows, columns = np.nonzero(masks & roles.choice)
        if len(rows):  # an option that is newly chosen is drawn afresh
            new[rows, columns] = self._anywhere(columns)
            masks = (masks | ~roles.active(base)) & roles.active(new) & self.free & ~roles.choice
        levels = roles.threshold | roles.offset
        rows, columns = np.nonzero(masks & ~levels)
        new[rows, columns] = np.where(
            roles.slope[columns], self._slopes(columns), self._anywhere(columns)
        )
        new = roles.snap(new)
        one, two = (roles.anchors(self.some_states(len(base)), new) for _ in range(2))
        new = self._follow(base, new)
        rows, columns = np.nonzero(masks & levels)
        one, two, sort = one[rows, columns], two[rows, columns], rng.random(len(rows))
        mix = rng.random(len(rows))
        output = np.clip((1 + 2 * _OVERSHOOT) * mix - _OVERSHOOT, 0, 1) ** np.where(
            rng.random(len(rows)) < _EVEN, 1, 3
        )
        value = one + roles.action_low[columns] + roles.action_width[columns] * output
        end = np.where(mix < 0.5, roles.low[columns], roles.high[columns])
        threshold = np.where(sort > _NEAR_STATES, end, one + mix * (two - one))
        rare = np.where(sort < _ANYWHERE, self._anywhere(columns), self.defaults[columns])
        new[rows, columns] = np.where(
            sort < _AT_DEFAULT, rare, np.where(roles.offset[columns], value, threshold)
        )
        return roles.snap(new)

    def react(self, base: Array, picked: Array, pivots: Array, many: float = 0.0) -> Array:
        """Renew each picked threshold's rule, with a case for where its state is as in a pivot.

        In the share `many` of the trials, more actions get one.
        """
        roles, rng, count = self.roles, self.rng, len(base)
        tests, actions = roles.tested == roles.tested[picked, None], roles.owner.max() + 1
        shares = float(actions) ** -rng.random((count, 1)) * (rng.random((count, 1)) < many)
        changed = rng.random((count, actions)) < shares
        changed[np.arange(count), roles.owner[picked]] = True
        own, stage = changed[:, roles.owner], roles.stage[picked, None]
        trials = np.where(own & (rng.random((count, 1)) < 0.5), self.defaults, base)
        is_reversed = rng.random((count, 1)) < _REVERSED
        values = own & ~roles.in_test & ((roles.stage < stage) == is_reversed)
        near = tests & own & (roles.stage == stage)
        trials = roles.choosing(self.redraw(trials, values), near)
        rows, columns = np.nonzero(near)
        room = self.scales.reach[columns] * rng.normal(size=len(rows)) / 2
        levels = roles.anchors(pivots, trials)[rows, columns]
        trials[rows, columns] = levels + room * ~roles.whole[columns]
        return roles.snap(trials)

    def share(self, base: Array, owners: Array) -> Array:
        """Give one action's rule to all like it: as it is, or relative to each one's own ranges."""
        roles, scales = self.roles, self.scales
        source = np.full((len(base), roles.kin.max() + 1), -1)
        rows, columns = np.nonzero(self.free & (roles.owner == owners))
        source[rows, roles.kin[columns]] = columns
        source = source[:, roles.kin]
        copied = (source >= 0) & self.free
        new = np.where(copied, np.take_along_axis(base, source, axis=1), base)
        relative = copied & (roles.threshold | roles.offset)
        relative &= self.rng.random((len(base), 1)) < _RELATIVE
        centres = np.tile(scales.centre, (len(base), 1))
        zero = roles.anchors(centres, new) + roles.action_low * roles.offset
        level = np.take_along_axis((new - zero) / scales.reach, source, axis=1)
        return roles.snap(np.where(relative, zero + level * scales.reach, new))

    def _anywhere(self, columns: Array) -> Array:
        half = 0.5 * self.roles.whole[columns]
        low, high = self.roles.low[columns] - half, self.roles.high[columns] + half
        return self.rng.uniform(low, high)

    def _slopes(self, columns: Array) -> Array:
        """Often 0 or 1, mostly of the size that the ranges suggest, and now and then any size."""
        rng, count = self.rng, len(columns)
        sort, box = rng.random(count), (self.roles.high - self.roles.low)[columns] / 2
        fitting = self.scales.unit[columns] * 10.0 ** rng.uniform(-1.5, 1, count)
        size = np.where(sort > _FITTING, box * 10.0 ** rng.uniform(-3, 0, count), fitting)
        size = np.where(sort < _ONE, sort > _ZERO, size)
        return np.where(rng.random(count) < 0.5, -size, size)

    def _follow(self, old: Array, new: Array) -> Array:
        """Mostly, let thresholds and intercepts follow a change of slopes."""
        if not self._has_slopes:
            return new
        states = self.some_states(len(old))
        shift = self.roles.anchors(states, new) - self.roles.anchors(states, old)
        return new + shift * self.free * (self.rng.random((len(old), 1)) < _FOLLOWING)
