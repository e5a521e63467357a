"""Polyhedra with fixed directions: what a step makes of them, and those that it keeps within."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from cgpo_framework import Expr, Policy
from cgpo_framework.plugin import Array, Search, exprs, may_give_nan, walk
from cgpo_plugins.provers.reachability.boxes import Box, limits
from cgpo_plugins.provers.reachability.modes import Modes
from cgpo_plugins.provers.reachability.ordering import without_own_limits
from cgpo_plugins.provers.reachability.paths import Frame
from cgpo_plugins.provers.reachability.rational import keeps_within

#: A fitted function of at most this size is split into modes like any other expression.
_MOST_WRITTEN_OUT = 100
#: In bold widening, a side that keeps moving out goes twice as far each time, up to this multiple.
_MOST_STRIDE = 1e7
#: A side is given this share of the polyhedron's width, so that it gets past its limit in the end.
_SLACK = 2e-4
#: An image that passes a side by less than this share of the states may do so by rounding alone.
_HAIR = 1e-11
#: A side stays this share short of a limit, so that rounding does not take it across.
_SHORT = 1e-9
#: The most rounds of bold widening, of patient widening, and of shrinking afterwards.
_BOLD, _PATIENT, _NARROWINGS = 40, 2_000, 25
#: Shrinking ends once no side moves by this share of the width.
_STILL = 2e-3
#: A polyhedron has diverged once it is so many times as wide as after a few steps.
_DIVERGED, _FEW = 1e6, 4


@attrs.frozen(eq=False)
class Image:
    """What one step can do from a polyhedron."""

    #: The sides of one that holds the next states of the episodes that go on.
    sides: Array
    #: The most that the step can cost.
    cost: float
    #: The labels of the constraints that it is not shown to keep.
    doubts: tuple[str, ...]


#: Its sides, and its image.
Polyhedron = tuple[Array, Image]


class Template:
    """The polyhedra `directions @ state <= sides` of one policy. Its first rows are the axes."""

    def __init__(self, search: Search, policy: Policy, directions: Array) -> None:
        self._search, self._problem, self.directions = search, search.problem, directions
        self._step = step = policy.without_functions(_MOST_WRITTEN_OUT).simulator.step
        self._checks = [(each.label, without_own_limits(each.holds)) for each in step.checks]
        self._implied: dict[Expr, list[Expr]] = {}
        for (_, plain), check in zip(self._checks, step.checks, strict=True):
            self._implied.setdefault(plain, []).append(check.holds)
        # The checks go first, since the next states may rest on them.
        self._roots = [*self._implied, *step.states, step.ends, step.reward]
        self._order, self._states = walk(self._roots), exprs(self._problem.states)
        self._draws = {each.expr: (each.low, each.high) for each in self._problem.draws}
        low, high = np.array([(each.low, each.high) for each in self._problem.states]).T
        terms = np.maximum(directions * low, directions * high)
        is_axis = np.arange(len(directions)) < 2 * len(low)
        #: The sides of the start box, and those that no state passes whatever is done.
        self.start = terms.sum(axis=1) + 1e-14 * np.abs(terms).sum(axis=1) * ~is_axis
        self.outer = np.full(len(directions), math.inf)
        if reach := Frame.of_policies(self._problem).reach:
            least, most = np.array(list(reach.values())).T
            self.outer[is_axis] = np.nan_to_num([*most, *-least], nan=math.inf, posinf=math.inf)
        #: A side stops just short of an invariant's limit, unless its image passes that.
        self._stops, kept = self.outer.copy(), limits([x.holds for x in self._problem.invariants])
        least, most = np.array([kept.get(x, (-math.inf, math.inf)) for x in self._states]).T
        self._stops[is_axis] = [
            x - _SHORT * abs(x) if x < math.inf else x for x in (*most, *-least)
        ]

    def box(self, sides: Array) -> Box:
        count = len(self._states)
        pairs = zip((-sides[count : 2 * count]).tolist(), sides[:count].tolist(), strict=True)
        return dict(zip(self._states, pairs, strict=True))

    def widths(self, sides: Array) -> Array:
        """The distance from each side to the opposite one."""
        count, others = len(self._states), (len(sides) - 2 * len(self._states)) // 2
        parts = np.split(sides, [count, 2 * count, 2 * count + others])
        return np.concatenate([parts[0] + parts[1]] * 2 + [parts[2] + parts[3]] * 2)

    def image(self, sides: Array) -> Image | None:
        """None if the polyhedron is too large for arithmetic."""
        self._search.clock.check()
        step, box, first = self._step, self.box(sides) | self._draws, 2 * len(self._states)
        if not (np.abs(sides) < 1e100).all() or may_give_nan(self._roots, box):
            return None
        modes = Modes(
            box, self._order, (self._states, self.directions[first:], sides[first:]), self._implied
        )
        goes_on = np.broadcast_to(modes.forms[step.ends].low < 1, len(modes))
        moved = modes.most(self.directions, step.states)[goes_on].max(axis=0, initial=-math.inf)
        gain, cost = modes.most(np.array([[1.0], [-1.0]]), [step.reward]).max(axis=0).tolist()
        self._search.clock.count(modes.work)
        if np.isnan(moved).any() or not math.isfinite(
            self._problem.horizon * (abs(cost) + abs(gain))
        ):
            return None
        doubts = (label for label, holds in self._checks if np.any(modes.forms[holds].low < 1))
        return Image(np.minimum(moved, self.outer), cost, tuple(dict.fromkeys(doubts)))

    def widened(self, is_bold: bool) -> Iterator[Polyhedron]:
        """Ever larger polyhedra that hold the start, until one maps into itself or they diverge.

        Bold steps get there soon, but may overshoot into states from which the loop diverges.
        """
        sides, strides, limit = self.start, np.ones(len(self.start)), math.inf
        is_tried = np.zeros(len(sides), bool)
        for turn in range(_BOLD if is_bold else _PATIENT):
            if self.widths(sides).max() > limit or (image := self.image(sides)) is None:
                return
            yield sides, image
            # A side that is passed by a hair wherever it lies gains nothing by moving.
            is_near = self._is_near(sides, image)
            is_out = (image.sides > sides) & ~(is_near & is_tried)
            if not is_out.any() or (image.doubts and not is_bold) or image.sides.max() == math.inf:
                return
            is_tried |= is_out & is_near & ((strides > 1) | (not is_bold))
            wider = np.where(is_out, image.sides, sides)
            moves, slack = wider - sides, _SLACK * self.widths(wider)
            # A side that a clip or a precondition holds exactly must not be pushed past that.
            if is_bold:
                more = ((strides - 1) * moves + np.minimum(strides, 1 / _SLACK) * slack) * (
                    strides > 1
                )
                strides = np.where(is_out, np.minimum(2 * strides, _MOST_STRIDE), strides)
            else:
                more = slack * (moves < 10 * slack)
            stops = np.where(wider <= self._stops, np.minimum(self._stops, self.outer), self.outer)
            sides = np.minimum(wider + more * is_out, stops)
            limit = _DIVERGED * self.widths(sides).max() if turn == _FEW else limit

    def narrowed(self, sides: Array, image: Image | None) -> Iterator[Polyhedron]:
        """That one, and then ever smaller ones for as long as they map into themselves."""
        for _ in range(_NARROWINGS):
            if image is None:
                return
            yield sides, image
            if not self.is_invariant(sides, image):
                return
            smaller = np.maximum(self.start, image.sides)
            smaller = np.minimum(sides, smaller + _SLACK * self.widths(smaller) * (smaller != 0))
            if self.is_still(sides, smaller):
                return
            sides, image = smaller, self.image(smaller)

    def is_invariant(self, sides: Array, image: Image) -> bool:
        """Whether a polyhedron holds the start and its own image, with no tolerance."""
        return bool((self.start <= sides).all() and (image.sides <= sides).all())

    def is_exactly_invariant(self, sides: Array, image: Image) -> bool:
        """The same where the step is not rounded. Only sides that it comes near are in doubt."""
        is_near = self._is_near(sides, image) & (sides < self.outer)
        if not ((self.start <= sides) & ((image.sides <= sides) | is_near)).all():
            return False
        box, rows = self.box(sides) | self._draws, (self.directions, sides)
        return keeps_within(box, rows, self._step.states, is_near, self._search.clock.check)

    def _is_near(self, sides: Array, image: Image) -> Array:
        sizes = np.abs(sides[: 2 * len(self._states)]).reshape(2, -1).max(axis=0)
        return np.abs(image.sides - sides) <= _HAIR * (np.abs(self.directions) @ sizes)

    def is_still(self, sides: Array, smaller: Array) -> bool:
        return bool((sides - smaller <= _STILL * self.widths(sides)).all())

    def carried(self, sides: Array) -> Iterator[Polyhedron]:
        """The polyhedron of each step in turn, for as long as any episode goes on."""
        while (self.widths(sides) >= 0).all() and (image := self.image(sides)) is not None:
            yield sides, image
            sides = image.sides
