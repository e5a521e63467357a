"""What one step does from each cell of a grid, by interval arithmetic."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import (
    Array,
    Interval,
    Step,
    enclose,
    walk,
)
from cgpo_plugins.provers.boxes import Box
from cgpo_plugins.provers.grid import Grid
from cgpo_plugins.provers.reachable_sets import Region

#: So many entries are enclosed at once, which keeps them in the processor's cache.
_AT_ONCE = 32_768
#: Rewards beyond this could add up to an overflow, which is a violation.
_HUGE = 1e250


@attrs.frozen(eq=False)
class Side:
    """The plan's or a policy's part of the regret: the sum of `quantity` over an episode."""

    step: Step
    quantity: Expr
    #: What is proven of the states, and the box to cut into cells, which lies within that.
    region: Region
    box: Box
    #: Plans are legal, so a step that surely is not is left out. A policy must be shown to be.
    is_plan: bool
    #: A sum that an episode has been seen to reach.
    reached: float


@attrs.frozen(eq=False)
class Table:
    """For each entry: the most that a step gives if the episode goes on, or ends; and where to."""

    going: Array
    ending: Array
    #: Whether it may go on outside the grid.
    leaves: Array
    first: Array
    last: Array


def leaves(side: Side, ends: list[Interval]) -> Array:
    """Whether boxes of states reach past the grid, where the proven region does too."""
    found = np.False_
    for (low, high), own, proven in zip(
        ends, side.box.values(), side.region.box.values(), strict=True
    ):
        found = (
            found
            | ~(np.maximum(low, proven[0]) >= own[0])
            | ~(np.minimum(high, proven[1]) <= own[1])
        )
    return found


def tabulate(
    side: Side, roots: list[Expr], grid: Grid, parts: Grid, check: Callable[[], None]
) -> Table:
    """[part, cell] of each field."""
    order, count, pieces = walk(roots), parts.size * grid.size, []
    for numbers in np.array_split(np.arange(count), math.ceil(count / _AT_ONCE)):
        check()
        spans = enclose(
            order, {**parts.cells(numbers // grid.size), **grid.cells(numbers % grid.size)}
        )
        going, ending, legal, ends, *states = (
            (
                np.fmax(low, -np.inf) + np.zeros(len(numbers)),
                np.fmin(high, np.inf) + np.zeros(len(numbers)),
            )
            for low, high in (spans[root] for root in roots)
        )
        most = np.where([ends[0] < 1, ends[1] > 0], [going[1], ending[1]], -np.inf)
        if side.is_plan:
            most[:, legal[1] < 1] = -np.inf
        elif not side.region.is_legal:
            may_overflow = np.where([ends[0] < 1, ends[1] > 0], [going[0], ending[0]], 0) < -_HUGE
            most[:, (legal[0] < 1) | may_overflow.any(axis=0)] = np.inf
        pieces.append((*most, leaves(side, states), *grid.blocks(states)))
    fields = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
    return Table(*(each.reshape(*each.shape[:-1], parts.size, grid.size) for each in fields))
