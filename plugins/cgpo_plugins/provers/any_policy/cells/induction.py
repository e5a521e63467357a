"""Backward induction over one part's cells, optimistic within each (Chow and Tsitsiklis, 1991).

    V[t](cell) = max over the actions' cells of the most that the step gives
                 + the mean, or the least, over the noise of the largest V[t + 1] that it may reach

A policy that could pick its place in every cell would earn this, so none earns more.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr, all_of, total
from cgpo_framework.plugin import (
    Array,
    Interval,
    Search,
    Tape,
    Variable,
    as_expr,
    conjuncts,
    enclose,
    exprs,
    inputs,
    walk,
)
from cgpo_plugins.provers.any_policy.cells.afterstate import through_afterstate
from cgpo_plugins.provers.any_policy.cells.parts import Part, exact_ranges, hull
from cgpo_plugins.provers.any_policy.cells.rulers import Ruler, action_axis, axis_from
from cgpo_plugins.provers.any_policy.cells.tables import Box, Half
from cgpo_plugins.provers.any_policy.noise_cells import cells_of, edges_of
from cgpo_plugins.provers.any_policy.starts import start_cells, uneven_states
from cgpo_plugins.provers.reachability.grid import Axis, BlockMaxima, values_in
from cgpo_plugins.provers.reachability.guards import with_guards

#: A state with up to so many values has a cell for each.
_EXACT = 2_000
#: The starts are cut into so many cells.
_START_CELLS = 20_000
#: Sums are taken in another order than the simulator's, so their ranges are this share wider.
_ROUNDING = 1e-12
#: Stands for a probability or a discount of 0, so that an illegal step still counts.
_FAINT = 1e-200
#: Measured seconds to step back: for each entry, and for each step.
_PER_ENTRY, _PER_STEP = 2.5e-9, 2e-4
#: The draw's tests that move with the state get cuts of their own, up to so many.
_MOST_TESTS = 8
#: Whether an episode has ended, as an option of a table.
_HAS_ENDED = Variable("state", "(has ended)", bool, 0, 1).expr


@attrs.frozen
class Fineness:
    #: For each ruler, into how many pieces each coarse cell is cut.
    pieces: list[list[int]]
    #: The cells of each action, and then of each draw.
    counts: list[int]


class Induction:
    """One part, ready to be solved at any fineness."""

    def __init__(self, search: Search, part: Part, ranges: Box, seen: Mapping[Expr, Array]) -> None:
        """`seen` has the leader's episodes."""
        self._search, self.part, problem = search, part, search.problem
        own, noise = exprs([*part.states, *part.actions]), set(exprs(part.draws))
        moves = dict(zip(exprs(problem.states), problem.transitions, strict=True))
        self._prices = [
            Variable("price", str(i), float, 0, 0).expr for i in range(len(part.slacks))
        ]
        terms = {each: noise.isdisjoint(inputs(each)) for each in part.terms}
        calm, noisy = (total(x for x in part.terms if terms[x] == side) for side in (True, False))
        calm += total(x * y for x, y in zip(self._prices, part.slacks, strict=True))
        later = [*(moves[each.expr] for each in part.states), noisy]
        hulls = {node: hull(ends) for node, ends in ranges.items()}
        spans = enclose(walk(part.slacks), hulls)
        self._slack_sizes = [float(np.abs(spans[each]).max()) for each in part.slacks]
        self._exact = {x: hulls[x] for x in exprs(part.states) if values_in(x, *hulls[x]) <= _EXACT}
        if self._exact:
            self._exact = exact_ranges(problem, part.states, hulls)
        #: For a state of many values, and then for its post-decision state if it has one.
        self.rulers = [
            Ruler(x, hulls[x], seen[x]) for x in exprs(part.states) if x not in self._exact
        ]
        values, known = [], own
        if self.rulers and noise and (after := through_afterstate(later, own, noise, hulls)):
            name, value, later = after
            low, high = enclose(walk([value]), hulls)[value]
            visits = np.nan_to_num(Tape([value], list(seen))(list(seen.values()))[0] * 1.0)
            self.rulers.append(Ruler(name, (np.fmax(low, -np.inf), np.fmin(high, np.inf)), visits))
            values, known = [value], [name]
        tests = {x: set(inputs(x)) for each in problem.checks for x in conjuncts(each.holds)}
        legal = all_of(x for x, read in tests.items() if read & set(own) and not read & noise)
        self._before = Half([*with_guards([calm]), legal, *values], [*own, *self._prices], ranges)
        roots = with_guards([later[-1], as_expr(True), *later[:-1]])
        self._after = Half(roots, [*known, *noise], ranges)
        self._tests = [_tested_against(roots, draw, noise) for draw in exprs(part.draws)]
        users = Counter(arg for node in walk(roots) for arg in node.args) + Counter(roots)
        self._is_only_tested = [
            users[x] == len(y) for x, y in zip(exprs(part.draws), self._tests, strict=True)
        ]
        fits = (problem.terminal == _HAS_ENDED) & all_of(x.holds for x in problem.invariants)
        self._ending = Half([as_expr(0), fits], [*exprs(part.states), _HAS_ENDED], ranges)

    def entries(self, fineness: Fineness) -> tuple[int, int]:
        """Those of a table before the noise, and of one after it."""
        states, actions, after = self._axes(fineness)
        pairs = math.prod(len(axis.low) for axis in (*states, *actions))
        draws = zip(self._edges(fineness), self._tests, strict=True)
        outcomes = math.prod(len(edges) + 2 * len(tests) + 1 for edges, tests in draws)
        return pairs, outcomes * (len(after[0].low) if after else pairs)

    def seconds(self, fineness: Fineness) -> float:
        """Roughly what `solve` takes."""
        sizes, halves = self.entries(fineness), (self._before, self._after)
        tables = sum(
            x.differs.sum() * x.seconds(size) for x, size in zip(halves, sizes, strict=True)
        )
        return float(tables + self._search.problem.horizon * (_PER_ENTRY * sum(sizes) + _PER_STEP))

    def size(self, prices: Sequence[float]) -> float:
        """The most that its priced slacks can add up to, either way."""
        problem, pairs = self._search.problem, zip(prices, self._slack_sizes, strict=True)
        steps = float(np.sum(problem.discount ** np.arange(problem.horizon)))
        return steps * sum(price * size for price, size in pairs if price)

    def solve(self, fineness: Fineness, prices: Sequence[float]) -> Generator[None, None, float]:
        """The most that a policy can earn of this part. Each limit's slack earns its price."""
        problem, clock = self._search.problem, self._search.clock
        states, actions, after = self._axes(fineness)
        cells = _columns(exprs(self.part.states), states)
        options = {
            x: (a.T, b.T) for x, (a, b) in _columns(exprs(self.part.actions), actions).items()
        }
        options |= {x: (np.full((1, 1), y),) * 2 for x, y in zip(self._prices, prices, strict=True)}
        shape = tuple(math.prod(len(axis.low) for axis in some) for some in (states, actions))
        sources = (
            _columns(exprs([*self.part.states, *self.part.actions]), [*states, *actions])
            if not after
            else self._padded(after[0])
        )
        per_step = self.seconds(fineness) / problem.horizon
        values = np.zeros(shape[0])
        for ruler in self.rulers:
            ruler.errors[:] = 0.0
        for time in reversed(range(problem.horizon + 1)):
            with np.errstate(all="ignore"):  # where infinities of both signs meet, it is illegal
                if time < problem.horizon:
                    if time == problem.horizon - 1 or self._after.differs[time]:
                        over_noise = self._over_noise(time, sources, states, fineness)
                    if time == problem.horizon - 1 or self._before.differs[time]:
                        reward, reached = self._before.table(
                            time, cells | options, shape, after, clock.check
                        )
                    ahead = np.fmax(over_noise(max(problem.discount, _FAINT) * values), -np.inf)
                    later = ahead.reshape(shape).T if reached is None else reached(ahead)
                    values = np.fmax.reduce(reward + later, axis=0, initial=-np.inf)
                    ruled = zip(self.rulers, [*states, *after], [values, ahead], strict=False)
                    for ruler, axis, own in ruled:
                        ruler.learn(axis, own, time)
                if self._ending.differs[time]:
                    going, ended = self._endings(time, cells, shape[0])
                values = np.fmax(values + going, ended)
            clock.count(per_step)
            yield None
        return self._from_start(states, values)

    def _endings(self, time: int, cells: Box, count: int) -> Array:
        """[goes on or has ended, cell]: 0 where that may be so, and else -inf."""
        both = np.array([[0.0, 1.0]])
        given = {**cells, _HAS_ENDED: (both, both)}
        return self._ending.table(time, given, (count, 2), (), self._search.clock.check)[0]

    def _axes(self, fineness: Fineness) -> tuple[list[Axis], list[Axis], list[Axis]]:
        ruled = [x.axis(np.array(y)) for x, y in zip(self.rulers, fineness.pieces, strict=True)]
        exact = [axis_from(x, a + np.arange(b - a + 1), b) for x, (a, b) in self._exact.items()]
        actions = list(map(action_axis, self.part.actions, fineness.counts))
        return exact or ruled[:1], actions, ruled[1:]

    def _edges(self, fineness: Fineness) -> list[Array]:
        counts = fineness.counts[len(self.part.actions) :]
        triples = zip(self.part.draws, counts, self._is_only_tested, strict=True)
        return [edges_of(draw, 1 if is_tested else count) for draw, count, is_tested in triples]

    def _padded(self, axis: Axis) -> dict[Expr, Interval]:
        ruler = self.rulers[1]
        share = _ROUNDING * (ruler.node.kind is float)
        size = 1 + np.median(np.abs(self.rulers[0].visits))
        low, high = (
            end + sign * share * (size + np.minimum(np.abs(end), 1e300))
            for end, sign in ((axis.low, -1), (axis.high, 1))
        )
        return {ruler.node: (low[:, None], high[:, None])}

    def _over_noise(
        self, time: int, sources: Box, states: Sequence[Axis], fineness: Fineness
    ) -> Callable[[Array], Array]:
        """From the next step's values to those of the sources, before this step's noise."""
        search, given, chances = self._search, dict(sources), np.ones((1, 1))
        rows = max((len(low) for low, _ in sources.values()), default=1)
        known, cells = self._after.outside(time) | given, []
        for draw, edges, tests in zip(
            self.part.draws, self._edges(fineness), self._tests, strict=True
        ):
            spans, parts = enclose(walk(tests, known), known), [edges[None]]
            for low, high in (spans[test] for test in tests):  # between these, the test is open
                parts += [
                    low + np.zeros((rows, 1)),
                    np.nextafter(high, np.inf) + np.zeros((rows, 1)),
                ]
            parts[0] = np.broadcast_to(parts[0], (len(parts[-1]), len(edges)))
            edges = np.sort(np.fmax(np.hstack(parts), draw.low), axis=1)
            (low, high), mass = cells_of(draw, edges)
            if not search.is_on_average:  # an adversary picks a value, and not a cell
                low = high = np.hstack([low, high[:, -1:]])
                mass = np.ones(low.shape)
            cells.append((low, high, mass))
        digits = _combinations([low.shape[1] for low, _, _ in cells])
        for draw, (low, high, mass), digit in zip(self.part.draws, cells, digits, strict=True):
            given[draw.expr], chances = (low[:, digit], high[:, digit]), chances * mass[:, digit]
        shape, chances = (rows, digits.shape[1]), np.maximum(chances.T, _FAINT, order="C")
        reward, reached = self._after.table(time, given, shape, states, search.clock.check)
        later = reached or (lambda values: np.broadcast_to(values, shape[::-1]))
        if not search.is_on_average:
            return lambda values: (reward + later(values)).min(axis=0)
        own = (reward * chances).sum(axis=0)
        if chances.shape[1] == 1:
            return lambda values: own + chances[:, 0] @ later(values)
        return lambda values: own + np.einsum("ij,ij->j", chances, later(values))

    def _from_start(self, axes: Sequence[Axis], values: Array) -> float:
        search, states = self._search, self.part.states
        if not states:
            return float(values[0])
        is_even = uneven_states(search.problem).isdisjoint(exprs(states))
        cells = start_cells(states, _START_CELLS if is_even else 1)
        low, high, chances = cells.low, cells.high, cells.chances
        if is_even and not search.is_on_average:
            low = high = np.concatenate([low, high])
        first, last = (
            np.array([x.place(y) for x, y in zip(axes, end.T, strict=True)]) for end in (low, high)
        )
        most = BlockMaxima(tuple(len(axis.low) for axis in axes), first, last)(values)
        with np.errstate(invalid="ignore"):
            return float(most @ chances if search.is_on_average else most.min())


def _combinations(counts: Sequence[int]) -> Array:
    """[axis, combination]: all ways to take one place on each of some axes."""
    return np.indices(counts).reshape(len(counts), math.prod(counts))


def _columns(nodes: Sequence[Expr], axes: Sequence[Axis]) -> dict[Expr, Interval]:
    """All combinations of their cells, each end as a column."""
    places = _combinations([len(axis.low) for axis in axes])[..., None]
    return {
        x: (axis.low[at], axis.high[at]) for x, axis, at in zip(nodes, axes, places, strict=True)
    }


def _tested_against(roots: Sequence[Expr], draw: Expr, noise: set[Expr]) -> list[Expr]:
    """What a real draw is compared with, as a coin's is with its chance."""
    tests = (x.args for x in walk(roots) if x.op in ("le", "lt") and draw in set(x.args))
    others = dict.fromkeys(x for args in tests for x in args if noise.isdisjoint(inputs(x)))
    return list(others)[: _MOST_TESTS * (draw.kind is float)]
