"""A lower bound on the mean over every state of a window, where the noise meets few of them.

With a lead time, most states only pass a value on. A table would list each outcome again for each
of their values. Here the outcomes are listed once, as a matrix, and a step back is its product with
the values of all states.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import (
    Array,
    Simulator,
    Tape,
    conjuncts,
    exprs,
    inputs,
    readers,
    summands,
    walk,
)
from cgpo_plugins.provers.finite.chains.outcomes import Outcomes
from cgpo_plugins.provers.finite.chains.reached import Allowed
from cgpo_plugins.provers.finite.chains.stepping import ROUNDING, narrowing
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions

#: Numbers in any one array, which keeps all within about 500 MB; and products in a step back.
_MOST_NUMBERS, _MOST_PRODUCTS = 10_000_000, 1_500_000_000
#: All that one step computes may fill so many such arrays.
_ARRAYS = 4
#: Each state has an axis, and NumPy has no more than 32.
_MOST_AXES = 30
#: A bound that is not clear after so many steps back is left as it is.
_MOST_STEPS = 200
#: What a product in a matrix costs, a move, and a round of calls, in operations of the table.
_PER_PRODUCT, _PER_MOVE, _PER_LAYER = 0.05, 6, 100_000
#: Larger costs could overflow as they add up.
_HUGE = 1e100


class Factored:
    """The window's states in a row, those that the noise moves varying slowest.

    Leaving it costs `outside` and leads to the best state, as does a state without a legal move. A
    check that would make the matrix larger is left out. None of that can raise a cost.
    """

    def __init__(self, planner: Simulator, table: Transitions, window: Array, outside: float):
        """Raises `TooLarge` if the problem has no such form, or it does not fit."""
        self._problem = problem = planner.problem
        self._choices, step = table.choices, planner.step
        tests = [part for check in step.checks for part in conjuncts(check.holds)]
        self._noisy = noisy = readers(exprs(problem.draws), [step.reward, *step.states, *tests])
        is_still = [each not in noisy for each in step.states]
        order, cut = np.argsort(is_still, kind="stable"), is_still.count(False)
        self._low = np.ceil(window[0])
        sizes = np.floor(window[1]) - self._low + 1
        never_ends = problem.terminal.op == "const" and not problem.terminal.value
        if not never_ends or not 0 < len(order) <= _MOST_AXES:
            raise TooLarge
        _must_fit(sizes.prod() * max(len(table.choices), len(order)))
        self._sizes, self._order = sizes.astype(int), order
        self._shape = (*self._sizes[order], len(table.choices))
        self._given = self._columns()
        terms = _terms(step.reward, noisy)
        rows, noisy_costs = self._fill_matrix(step.states, order[:cut], terms, tests)
        #: How many ways the other states can be set. One more stands for outside.
        self._width = math.prod(self._shape[cut:-1])
        _must_fit(len(self._matrix) * (self._width + 1))
        if self._matrix.size * (self._width + 1) > _MOST_PRODUCTS:
            raise TooLarge
        costs, columns = self._evaluate(
            {node: weights for node, weights in terms.items() if node not in noisy},
            [each for each in tests if each not in noisy],
            {place: step.states[place] for place in order[cut:]},
            self._given,
        )
        self._costs = np.broadcast_to(costs + noisy_costs, self._shape).ravel()
        self._cells = np.broadcast_to(rows * (self._width + 1) + columns, self._shape).ravel()
        self._is_legal = (self._costs < np.inf).reshape(-1, len(table.choices))
        largest = np.abs(self._costs[self._is_legal.ravel()]).max(initial=0.0)
        self._outside = float(largest) if outside == math.inf else min(outside, _HUGE)
        each_state = (self._given[x] for x in exprs(problem.states))
        self.states = np.stack([np.broadcast_to(x, self._shape)[..., 0] for x in each_state], -1)
        self.states = self.states.reshape(-1, len(order))
        self._starts = self._number(dict(enumerate(table.starts.T)), order)
        self._start_chances = table.start_chances
        self.work = float(_PER_MOVE * len(self._costs))

    def least_cost(
        self, allowed: Allowed, target: float | None, check: Callable[[], None]
    ) -> float:
        """A lower bound on it, with work only until it is clear whether that reaches the target."""
        everything, discount, span = len(self.states), self._problem.discount, self._width + 1
        reached = self._reached(allowed, check)
        states = np.arange(everything) if reached is None else reached
        costs, cells, firsts = self._moves(allowed, states)
        is_used = np.bincount(cells // span, minlength=len(self._matrix)) > 0
        if not is_used.all():
            cells -= (np.cumsum(~is_used) * span)[cells // span]
        matrix, places = self._matrix[is_used], states + states // self._width
        table, products = np.zeros((matrix.shape[1], span)), np.empty((len(matrix), span))

        def step(values: Array) -> Array:
            check()
            table[-1] = table[:, -1] = discount * values[-1]
            table.ravel()[places] = discount * values[:-1]
            found = np.matmul(matrix, table, out=products).ravel().take(cells)
            found += costs
            self.work += _PER_PRODUCT * matrix.size * span + _PER_MOVE * len(cells)
            least = found if len(found) == len(firsts) else np.minimum.reduceat(found, firsts)
            return np.append(least, self._outside + discount * values.min())

        counts = np.append(np.ones(len(states), bool), reached is None)
        starts, width = np.searchsorted(states, self._starts), 2 * self._successors.shape[1]
        steps = narrowing(
            self._problem,
            step,
            lambda x: float(x[starts] @ self._start_chances),
            counts,
            width,
            target,
        )
        return max(low for low, _ in itertools.islice(steps, _MOST_STEPS))

    def _moves(self, allowed: Allowed, states: Array) -> tuple[Array, Array, Array]:
        """Their legal moves' costs and cells in the product, and where each state's begin."""
        mask = allowed(self.states[states]) & self._is_legal[states]
        is_stuck = ~mask.any(axis=1)
        mask[is_stuck, 0] = True
        rows, choices = np.nonzero(mask)
        moves, sizes = states[rows] * mask.shape[1] + choices, mask.sum(axis=1)
        firsts, cells, costs = np.cumsum(sizes) - sizes, self._cells[moves], self._costs[moves]
        cells[firsts[is_stuck]], costs[firsts[is_stuck]] = self._width, self._outside
        self.work += _PER_MOVE * mask.size
        return costs, cells, firsts

    def _reached(self, allowed: Allowed, check: Callable[[], None]) -> Array | None:
        """The states that some choices reach; None if they may leave, or take long to list."""
        is_met = np.zeros(len(self.states) + 1, bool)
        fresh, entries = np.unique(self._starts), 0
        while len(fresh):
            check()
            is_met[fresh] = True
            if is_met[-1]:
                return None
            rows, columns = np.divmod(self._moves(allowed, fresh)[1], self._width + 1)
            entries += _PER_LAYER + len(rows) * self._successors.shape[1]
            if entries > _MOST_NUMBERS or columns.max() == self._width:
                return None
            is_next = np.zeros(len(self.states) + self._width, bool)
            is_next[self._successors[rows] * self._width + columns[:, None]] = True
            is_next[len(self.states)] = is_next[len(self.states) :].any()
            fresh = np.flatnonzero(is_next[: len(is_met)] & ~is_met)
        self.work += entries
        return np.flatnonzero(is_met)

    def _columns(self) -> dict[Expr, Array]:
        """Each state's values along its own axis, and the actions' along the last."""
        axes = np.indices(self._shape, sparse=True)
        states, actions = exprs(self._problem.states), exprs(self._problem.actions)
        found = {states[x]: self._low[x] + axes[axis] for axis, x in enumerate(self._order)}
        return found | {x: self._choices[axes[-1], place] for place, x in enumerate(actions)}

    def _fill_matrix(
        self, after: Sequence[Expr], places: Array, terms: dict[Expr, Array], tests: Sequence[Expr]
    ) -> tuple[Array, Array]:
        """A row for each way to set what the noise meets. Return each move's row, and its cost."""
        terms = {node: weights for node, weights in terms.items() if node in self._noisy}
        moved = {place: after[place] for place in places}
        read = set(inputs(*terms, *moved.values()))
        met = [each for each in self._given if each in read]
        wider = readers([each for each in self._given if each not in read], tests)
        tests = [each for each in tests if each in self._noisy and each not in wider]
        outcomes = Outcomes.of(self._problem, [*terms, *tests, *moved.values()], met)
        if outcomes is None:
            raise TooLarge
        shape = np.broadcast_shapes((1,) * len(self._shape), *(self._given[x].shape for x in met))
        count, width = math.prod(shape), math.prod(self._sizes[places]) + 1
        _must_fit(count * max(width, outcomes.count * (len(places) + 1)))
        given = {x: np.broadcast_to(self._given[x], shape).reshape(count, 1) for x in met}
        noise, chances = outcomes.at(list(given.values()))
        given.update(zip(exprs(self._problem.draws), noise, strict=True))
        costs, columns = self._evaluate(terms, tests, moved, given)
        rows, costs, columns, chances = np.broadcast_arrays(
            np.arange(count)[:, None], costs, columns, chances
        )
        self._matrix, self._successors = np.zeros((count, width)), columns
        np.add.at(self._matrix, (rows, columns), chances)
        is_legal = costs < np.inf
        means = np.where(
            is_legal.all(axis=1), (np.where(is_legal, costs, 0) * chances).sum(1), np.inf
        )
        return np.arange(count).reshape(shape), means.reshape(shape)

    def _evaluate(
        self,
        terms: dict[Expr, Array],
        tests: Sequence[Expr],
        moved: dict[int, Expr],
        given: dict[Expr, Array],
    ) -> tuple[Array, Array]:
        """The terms' cost, infinite if it is illegal; and the number of where the states go."""
        roots = [all_of(tests), *terms, *moved.values()]
        shapes = {node: np.shape(value) for node, value in given.items()}
        for node in walk(roots, shapes):
            shapes[node] = np.broadcast_shapes(*{shapes[arg] for arg in node.args})
        _must_fit(sum(map(math.prod, shapes.values())) / _ARRAYS)
        legal, *values = Tape(roots, list(given))(list(given.values()))
        costs, is_legal = np.zeros(()), np.not_equal(legal, 0)
        for (weight, error), value in zip(terms.values(), values, strict=False):
            with np.errstate(all="ignore"):
                costs = costs - weight * value - error * np.abs(value)
            is_legal = is_legal & np.isfinite(value)
        if np.any(is_legal & ~(np.abs(costs) < _HUGE)):
            raise TooLarge
        where = self._number(dict(zip(moved, values[len(terms) :], strict=True)), list(moved))
        return np.where(is_legal, costs, np.inf), where

    def _number(self, values: dict[int, Array], places: Sequence[int] | Array) -> Array:
        """Of some states' values among all of theirs in the window. Outside comes last."""
        found, is_inside = np.zeros((), int), np.True_
        for place in places:
            digit = values[place] - self._low[place]
            fits = (digit >= 0) & (digit < self._sizes[place])
            found = found * self._sizes[place] + np.where(fits, digit, 0).astype(int)
            is_inside = is_inside & fits
        return np.where(is_inside, found, math.prod(self._sizes[place] for place in places))


def _must_fit(numbers: float) -> None:
    if not numbers <= _MOST_NUMBERS:
        raise TooLarge


def _terms(reward: Expr, noisy: set[Expr]) -> dict[Expr, Array]:
    """It as a sum: each term's weight, and the share of the term that rounding could move it by."""
    order = walk([reward])
    found = {reward: np.array([1.0, 2 * ROUNDING * sum(len(node.args) for node in order)])}
    for node in reversed(order):
        if node in found and (parts := summands(node)) and node in noisy:
            weights = found.pop(node)
            for arg, factor in parts:
                found[arg] = found.get(arg, 0.0) + weights * (factor, abs(factor))
    return found
