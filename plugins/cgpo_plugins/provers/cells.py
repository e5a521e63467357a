"""Dynamic programming over cells of states, for problems that have only a few.

    V[t](cell) = max over parts of the draws and actions of
                 the most that the step gives + the largest V[t + 1] of the cells that it reaches

Unlike one box for each step, it knows how states go together, and that an episode cannot have
the worst reward at one step and also be in the worst place at the next.
"""

import math

import numpy as np

from cgpo_framework import Policy, all_of
from cgpo_framework.plugin import (
    Proof,
    Prover,
    enclose,
    gap_closed,
    inputs,
    may_give_nan,
    walk,
)
from cgpo_plugins.provers.boxes import Box
from cgpo_plugins.provers.cell_table import Side, Table, leaves, tabulate
from cgpo_plugins.provers.ending import may_start_over, split_on_end
from cgpo_plugins.provers.grid import BlockMaxima, Grid, share_out, values_in
from cgpo_plugins.provers.guards import with_guards
from cgpo_plugins.provers.reachable_sets import proven_region

#: The most states that vary, and the fewest cells that the finest grid must have for each.
_MOST_STATES, _FEWEST_CELLS = 5, 40
#: The entries (cells times parts) of each grid. A coarse one shows if a finer one is worth it.
_ENTRIES = 20_000, 320_000, 2_500_000
#: A finer grid is tried only while the last one has closed this share of the gap to the samples.
_PROGRESS = 0.1
#: Measured seconds to enclose a node for one entry, and for one number of a step back.
_PER_NODE, _PER_NUMBER = 8e-9, 3e-9
#: The most numbers in a step back, at 8 bytes each.
_MOST_NUMBERS = 4e7
#: Beside the states, a draw or an action counts as this much of a dimension of the grid.
_WEIGHT = 0.5
#: A policy's grid covers what so many sampled episodes visit, and this share more on each side.
_SAMPLES, _MARGIN = 256, 0.15
#: A weight that keeps an infinity infinite where the discount is 0, and two roundings of a sum.
_FAINT, _ROUNDING = 1e-300, 4.5e-16


class Cells(Prover):
    name = "cells"
    priority, is_slow = 4, True

    def bound_plans(self, seconds: float) -> Proof | None:
        if not seconds or (region := proven_region(self.search)) is None:
            return None
        step, reached = self.search.pool.planner.step, self.search.pool.arrays[2]
        side = Side(step, step.reward, region, region.box, True, reached.max(initial=-math.inf))
        return self._refined(side, seconds)

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        if not seconds or (region := proven_region(self.search, policy)) is None:
            return None
        if sum(low < high for low, high in region.box.values()) > _MOST_STATES:
            return None
        step = policy.simulator.step
        box, reached = self._visited(policy, region.box)
        return self._refined(Side(step, -step.reward, region, box, False, reached), seconds)

    def _visited(self, policy: Policy, within: Box) -> tuple[Box, float]:
        """A guess at a box that the policy does not leave, and its largest loss on the way."""
        pool = self.search.pool
        start, noise = pool.sample(np.random.default_rng(0), _SAMPLES)
        start, noise = (
            np.concatenate(pair) for pair in zip((start, noise), pool.arrays[:2], strict=True)
        )
        run = self.search.fast(policy.simulator).run(start, noise, record=True)
        states = np.concatenate([start, run.states[:, :-1][run.alive]])
        least, most = np.fmin.reduce(states), np.fmax.reduce(states)
        box = {}
        for (node, (low, high)), a, b in zip(within.items(), least, most, strict=True):
            a, b = a - _MARGIN * (b - a), b + _MARGIN * (b - a)
            a, b = (a, b) if node.kind is float else (np.floor(a), np.ceil(b))
            box[node] = float(np.clip(a, low, high)), float(np.clip(b, low, high))
        return box, float(np.fmax.reduce(-run.returns))

    def _refined(self, side: Side, seconds: float) -> Proof | None:
        """The best bound of ever finer grids."""
        problem, clock = self.search.problem, self.search.clock
        deadline, split = clock.elapsed + seconds, split_on_end(side.step, side.quantity)
        legal = all_of(check.holds for check in side.step.checks)
        roots = with_guards([*split, legal, side.step.ends, *side.step.states])
        read = set(inputs(*roots))
        others = {
            each.expr: (each.low, each.high)
            for each in (*problem.draws, *problem.actions)
            if each.expr in read
        }
        if not _suits(side.box, others) or may_give_nan(roots, {**others, **side.box}):
            return None
        best, nodes = side.region.bound, len(walk(roots))
        for number, entries in enumerate(_ENTRIES):
            if gap_closed(best - side.reached, 0.0, self.search.options.gap):
                break
            if clock.is_past(
                deadline - entries * (nodes * _PER_NODE + problem.horizon * _PER_NUMBER)
            ):
                break
            grid, parts = _grids(side.box, others, entries)
            table = tabulate(side, roots, grid, parts, clock.check)
            found = self._step_back(side, grid, table, deadline)
            has_stalled = found - side.reached > (1 - _PROGRESS) * (best - side.reached)
            best = min(best, found)
            if number and has_stalled:
                break
        how = "dynamic programming over cells of states"
        return Proof(best, side.region.rests_on, how) if best < side.region.bound else None

    def _step_back(self, side: Side, grid: Grid, table: Table, deadline: float) -> float:
        """The bound from the start; infinite if an episode may leave the grid or violate."""
        problem, clock = self.search.problem, self.search.clock
        ahead = BlockMaxima(grid.shape, table.first, table.last)
        seconds = problem.horizon * ahead.work * _PER_NUMBER
        if ahead.work > _MOST_NUMBERS or clock.is_past(deadline - seconds):
            return math.inf
        cells, is_plan = grid.cells(np.arange(grid.size)), side.is_plan
        going = ~problem.terminal & all_of(each.holds for each in problem.invariants * is_plan)
        is_void = np.broadcast_to(enclose(walk([going]), cells)[going][1] < 1, grid.size)
        ending, values = table.ending.max(axis=0), None
        for time in reversed(range(problem.horizon)):
            clock.check()
            weight = max(problem.discount**time, _FAINT)
            total = weight * table.going
            if values is not None:
                with np.errstate(invalid="ignore"):  # a step that cannot be taken stays at -inf
                    total += np.where(table.leaves, np.inf, ahead(values))
            values = np.fmax(np.fmax.reduce(total, axis=0), weight * ending)
            values[is_void] = -np.inf
        start = [(np.array([each.low]), np.array([each.high])) for each in problem.states]
        if leaves(side, start).any():
            return math.inf
        most = float(BlockMaxima(grid.shape, *grid.blocks(start))(values)[0])
        most = max(most, 0.0) if may_start_over(problem) else most
        # The simulator adds from the first step on, and may round otherwise.
        sizes = np.abs([table.going, table.ending])
        rounding = sizes[sizes < np.inf].max(initial=0.0) * problem.horizon**2 * _ROUNDING
        return most + float(rounding) if most > -math.inf else math.inf


def _suits(states: Box, others: Box) -> bool:
    """Whether even the finest grid would tell the states' values apart well enough."""
    if not states or not all(math.isfinite(b - a) for a, b in (states | others).values()):
        return False
    if sum(low < high for low, high in states.values()) > _MOST_STATES:
        return False
    shape = _grids(states, others, _ENTRIES[-1])[0].shape
    wanted = (min(_FEWEST_CELLS, values_in(node, *ends)) for node, ends in states.items())
    return all(count >= least for count, least in zip(shape, wanted, strict=True))


def _grids(states: Box, others: Box, entries: float) -> tuple[Grid, Grid]:
    """The cells of the states, and the parts of the draws and actions."""
    wide = [sum(values_in(x, *box[x]) > _FEWEST_CELLS for x in box) for box in (states, others)]
    weight = _WEIGHT * min(max(wide[1], 1), 2)
    parts = Grid(others, share_out(others, entries ** (weight / (max(wide[0], 1) + 1 + weight))))
    return Grid(states, share_out(states, entries / parts.size)), parts
