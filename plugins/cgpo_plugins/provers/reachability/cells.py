"""Dynamic programming over cells of states, for problems that have only a few.

    V[t](cell) = max over parts of the draws and actions of
                 the most that the step gives + the largest V[t + 1] of the cells that it reaches

Unlike one box for each step, it knows how states go together, and that an episode cannot have
the worst reward at one step and also be in the worst place at the next.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import (
    Array,
    Problem,
    Proof,
    Prover,
    Search,
    Subject,
    gap_closed,
    may_give_nan,
    walk,
)
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.cell_table import Side
from cgpo_plugins.provers.reachability.cell_values import PER_NUMBER, Values, from_start, solve
from cgpo_plugins.provers.reachability.grid import Grid, share_out, values_in
from cgpo_plugins.provers.reachability.reachable_sets import (
    bound_so_far,
    checked_region,
    proven_region,
)
from cgpo_plugins.provers.reachability.saved_sets import read_box, saved_box

#: The most states that vary, and the fewest cells that the finest grid must have for each.
_MOST_STATES, _FEWEST_CELLS = 5, 40
#: The entries (cells times parts) of each grid. A coarse one shows if a finer one is worth it.
_ENTRIES = 20_000, 320_000, 2_500_000
#: A finer grid is tried only while the last one has closed this share of the gap to the samples.
_PROGRESS = 0.1
#: Measured seconds to enclose a node for one entry.
_PER_NODE = 8e-9
#: Beside the states, a draw or an action counts as this much of a dimension of the grid.
_WEIGHT = 0.5
#: A policy's grid covers what so many sampled episodes visit, and this share more on each side.
_SAMPLES, _MARGIN = 256, 0.15

#: Each side's values, and the entries that its grid was made for. The policy's come first.
Solved = list[tuple[Values, int]]


class Cells(Prover):
    name = "cells"
    priority = 4

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: The latest policy's rules, what its grids were made for, and the best of them.
        self._last: tuple[tuple[str, ...], object, Solved] = (), None, []
        #: The time that those grids had. With more, a finer one may fit.
        self._seconds = 0.0

    def bound_plans(self, seconds: float) -> Proof | None:
        if not seconds or (region := proven_region(self.search)) is None:
            return None
        reached = self.search.pool.arrays[2].max(initial=-math.inf)
        side = Side.of(self.search.pool.planner.step, region, region.box, is_plan=True)
        return _proof(self._refined(side, [], region.bound, reached, seconds))

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        if not seconds or (region := proven_region(self.search, policy)) is None:
            return None
        if sum(low < high for low, high in region.box.values()) > _MOST_STATES:
            return None
        states, reached = self._visited(policy)
        side = Side.of(policy.simulator.step, region, _around(states, _MARGIN, region.box), False)
        if self._last[:2] != (policy.rules, (side.box, region.bound)) or seconds > self._seconds:
            found = self._refined(side, [], region.bound, reached, seconds)
            self._last = policy.rules, (side.box, region.bound), found
            self._seconds = seconds
        return _proof(self._last[2])

    def bound_regret(self, policy: Policy, seconds: float) -> Proof | None:
        """Plan and policy have the same start, so add up their values in each part of the set.

        Plans can go anywhere, but the good ones stay near a good policy's states.
        """
        search, (rules, _, own) = self.search, self._last
        if rules != policy.rules or not own or all(x.low == x.high for x in search.problem.states):
            return None
        if (region := proven_region(search)) is None:
            return None
        focus = _around(self._visited(policy)[0], 0.0, region.box)
        side = Side.of(search.pool.planner.step, region, region.box, True, focus)
        reached = search.pool.worst(policy)[1]
        return _proof(self._refined(side, own, bound_so_far(search, policy), reached, seconds))

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        search, deadline, found = self.search, self.search.clock.elapsed + seconds, []
        sides = [False] * (about != "plans") + [True] * (about != "loss")
        for is_plan, saved in zip(sides, evidence["grids"], strict=True):
            step = search.pool.planner.step if is_plan else policy.simulator.step
            whose = None if is_plan else policy
            region = checked_region(search, whose, saved["region"], seconds)
            if region is None:
                return None
            box, focus = (
                saved[key] and read_box(saved[key], list(region.box)) for key in ("box", "focus")
            )
            side = Side.of(step, region, box, is_plan, focus)
            entries = int(np.clip(saved["entries"], _ENTRIES[0], _ENTRIES[-1]))
            if not _suits(side, search.problem):
                return None
            if (
                values := solve(side, *_grids(side, search.problem, entries), search, deadline)
            ) is None:
                return None
            found.append((values, entries))
        return _proof(found)

    def _visited(self, policy: Policy) -> tuple[Array, float]:
        """Rows of states that the policy passes through, and its largest loss on the way."""
        pool = self.search.pool
        start, noise = pool.sample(np.random.default_rng(0), _SAMPLES)
        start, noise = (
            np.concatenate(pair) for pair in zip((start, noise), pool.arrays[:2], strict=True)
        )
        run = self.search.fast(policy.simulator).run(start, noise, record=True)
        states = np.concatenate([start, run.states[:, :-1][run.alive]])
        return states, float(np.fmax.reduce(-run.returns))

    def _refined(
        self, side: Side, beside: Solved, known: float, reached: float, seconds: float
    ) -> Solved:
        """The best of ever finer grids, `beside` another side's; nothing if none beats `known`."""
        problem, clock = self.search.problem, self.search.clock
        deadline, best = clock.elapsed + seconds, Solved()
        if not _suits(side, problem):
            return best
        per_entry = len(walk(side.roots)) * _PER_NODE + problem.horizon * PER_NUMBER
        for number, entries in enumerate(_ENTRIES):
            if gap_closed(known - reached, 0.0, self.search.options.gap):
                break
            if clock.is_past(deadline - entries * per_entry):
                break
            values = solve(side, *_grids(side, problem, entries), self.search, deadline)
            solved = [] if values is None else [*beside, (values, entries)]
            found = from_start([each for each, _ in solved]) if solved else math.inf
            has_stalled = found - reached > (1 - _PROGRESS) * (known - reached)
            if found < known:
                best, known = solved, found
            if number and has_stalled:
                break
        return best


def _proof(solved: Solved) -> Proof | None:
    if not solved or (bound := from_start([values for values, _ in solved])) == math.inf:
        return None
    sides = [values.side for values, _ in solved]
    sources = dict.fromkeys(name for side in sides for name in side.region.rests_on)
    how = "dynamic programming over cells of states"
    how += ", for plan and policy from each part of the start set" * (len(sides) > 1)
    grids = [
        {
            "region": side.region.evidence,
            "box": saved_box(side.box),
            "focus": side.focus and saved_box(side.focus),
            "entries": entries,
        }
        for side, (_, entries) in zip(sides, solved, strict=True)
    ]
    evidence = {"grids": grids} if all(side.region.evidence for side in sides) else None
    return Proof(bound, tuple(sources), how, evidence)


def _around(states: Array, margin: float, within: Box) -> Box:
    """A guess at a box that is seldom left: these rows' own, and a share more on each side."""
    box = {}
    ends = np.fmin.reduce(states), np.fmax.reduce(states)
    for (node, (low, high)), a, b in zip(within.items(), *ends, strict=True):
        a, b = a - margin * (b - a), b + margin * (b - a)
        a, b = (a, b) if node.kind is float else (np.floor(a), np.ceil(b))
        box[node] = float(np.clip(a, low, high)), float(np.clip(b, low, high))
    return box


def _suits(side: Side, problem: Problem) -> bool:
    """Whether even the finest grid would tell the states' values apart well enough."""
    states, others = side.box, side.others(problem)
    if not states or not all(math.isfinite(b - a) for a, b in (states | others).values()):
        return False
    if sum(low < high for low, high in states.values()) > _MOST_STATES:
        return False
    shape = _grids(side, problem, _ENTRIES[-1])[0].shape
    wanted = (min(_FEWEST_CELLS, values_in(node, *ends)) for node, ends in states.items())
    is_fine = all(count >= least for count, least in zip(shape, wanted, strict=True))
    return is_fine and not may_give_nan(side.roots, others | states)


def _grids(side: Side, problem: Problem, entries: float) -> tuple[Grid, Grid]:
    """The cells of the states, and the parts of the draws and actions."""
    states, others = side.box, side.others(problem)
    wide = [sum(values_in(x, *box[x]) > _FEWEST_CELLS for x in box) for box in (states, others)]
    weight = _WEIGHT * min(max(wide[1], 1), 2)
    parts = Grid(others, share_out(others, entries ** (weight / (max(wide[0], 1) + 1 + weight))))
    return Grid(states, share_out(states, entries / parts.size), side.focus), parts
