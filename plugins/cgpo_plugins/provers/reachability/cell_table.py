"""What one step does from each cell of a grid, by interval arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import (
    Array,
    Interval,
    Problem,
    Step,
    enclose,
    inputs,
    walk,
)
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.ending import split_on_end
from cgpo_plugins.provers.reachability.grid import Grid
from cgpo_plugins.provers.reachability.guards import with_guards
from cgpo_plugins.provers.reachability.reachable_sets import Region

#: So many entries are enclosed at once, which keeps them in the processor's cache.
_AT_ONCE = 32_768
#: Rewards beyond this could add up to an overflow, which is a violation.
_HUGE = 1e250


@attrs.frozen(eq=False)
class Side:
    """The plan's or a policy's part of the regret: its return, or minus that."""

    #: A step's part if it goes on and if it ends, whether it is legal and ends, and its states.
    roots: list[Expr]
    #: What is proven of the states, and the box to cut into cells.
    region: Region
    box: Box
    #: Plans are legal, so a step that surely is not is left out. A policy must be shown to be.
    is_plan: bool
    #: Where in the box the cells should be fine, if not all over.
    focus: Box | None = None

    @classmethod
    def of(
        cls, step: Step, region: Region, box: Box, is_plan: bool, focus: Box | None = None
    ) -> Side:
        split = split_on_end(step, step.reward if is_plan else -step.reward)
        legal = all_of(check.holds for check in step.checks)
        return cls(
            with_guards([*split, legal, step.ends, *step.states]), region, box, is_plan, focus
        )

    def others(self, problem: Problem) -> Box:
        """The draws and actions that a step reads."""
        read = set(inputs(*self.roots))
        others = (*problem.draws, *problem.actions)
        return {each.expr: (each.low, each.high) for each in others if each.expr in read}

    def outside(self, time: int) -> float:
        """The most that is still to come for an episode that is off the grid at this step."""
        return self.region.ahead[time] if self.region.is_legal else math.inf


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


def tabulate(side: Side, grid: Grid, parts: Grid, check: Callable[[], None]) -> Table:
    """[part, cell] of each field."""
    order, count, pieces = walk(side.roots), parts.size * grid.size, []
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
            for low, high in (spans[root] for root in side.roots)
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
