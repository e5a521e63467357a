"""The sum that is still to come from each cell of a grid, by stepping back from the horizon."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import all_of
from cgpo_framework.plugin import Array, Interval, Problem, Search, enclose, walk
from cgpo_plugins.provers.reachability.cell_table import Side, leaves, tabulate
from cgpo_plugins.provers.reachability.ending import may_start_over
from cgpo_plugins.provers.reachability.grid import BlockMaxima, Grid, share_out
from cgpo_plugins.provers.reachability.paths import ROUNDING

#: Measured seconds for one number of a step back, and the most of them, at 8 bytes each.
PER_NUMBER, _MOST_NUMBERS = 3e-9, 4e7
#: A weight that keeps an infinity infinite where the discount is 0.
_FAINT = 1e-300
#: Where two sides are added up, the start set is cut into so many parts.
_START_PARTS = 100_000


@attrs.frozen(eq=False)
class Values:
    """For each cell, the most that an episode from there adds up to."""

    problem: Problem
    side: Side
    grid: Grid
    most: Array

    def over(self, starts: list[Interval]) -> Array:
        """For boxes of starts."""
        found = BlockMaxima(self.grid.shape, *self.grid.blocks(starts))(self.most)
        found = np.where(leaves(self.side, starts), np.fmax(found, self.side.outside(0)), found)
        return np.maximum(found, 0.0) if may_start_over(self.problem) else found


def from_start(sides: Sequence[Values]) -> float:
    """The most that the sides add up to, from one start for all."""
    start = {each.expr: (each.low, each.high) for each in sides[0].problem.states}
    parts = Grid(start, share_out(start, _START_PARTS if len(sides) > 1 else 1))
    starts = list(parts.cells(np.arange(parts.size)).values())
    with np.errstate(invalid="ignore"):  # where a side has no episode, there is none
        most = float(np.fmax.reduce(np.sum([each.over(starts) for each in sides], axis=0)))
    return most if most > -math.inf else math.inf


def solve(side: Side, grid: Grid, parts: Grid, search: Search, deadline: float) -> Values | None:
    """A value is infinite where an episode may violate. None if it would take too long."""
    problem, clock = search.problem, search.clock
    table = tabulate(side, grid, parts, clock.check)
    ahead = BlockMaxima(grid.shape, table.first, table.last)
    seconds = problem.horizon * ahead.work * PER_NUMBER
    if ahead.work > _MOST_NUMBERS or clock.is_past(deadline - seconds):
        return None
    cells = grid.cells(np.arange(grid.size))
    going = ~problem.terminal & all_of(each.holds for each in problem.invariants * side.is_plan)
    is_void = np.broadcast_to(enclose(walk([going]), cells)[going][1] < 1, grid.size)
    ending, values = table.ending.max(axis=0), None
    for time in reversed(range(problem.horizon)):
        clock.check()
        weight = max(problem.discount**time, _FAINT)
        total = weight * table.going
        if values is not None:
            later = ahead(values)
            np.maximum(later, side.outside(time + 1), out=later, where=table.leaves)
            with np.errstate(invalid="ignore"):  # a step that cannot be taken stays at -inf
                total += later
        values = np.fmax(np.fmax.reduce(total, axis=0), weight * ending)
        values[is_void] = -np.inf
    # The simulator adds from the first step on, and may round otherwise.
    sizes = np.abs([table.going, table.ending])
    rounding = sizes[sizes < np.inf].max(initial=0.0) * problem.horizon**2 * ROUNDING
    rounding *= max(1.0, problem.discount ** (problem.horizon - 1))
    return Values(problem, side, grid, values + rounding)
