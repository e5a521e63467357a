"""Measures on a finite problem: a policy's exactly, and whether any of a box can keep its limits.

Each sum is the mean return of the problem with another reward, which dynamic programming gives.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import (
    QUICK,
    Array,
    ExactMeasure,
    Finding,
    Problem,
    Product,
    Requirement,
    Search,
    Simulator,
    Tape,
    Task,
    enclose,
    exprs,
    walk,
)
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions

#: A policy's entries: at a first look, which is taken at once, and at a second.
_ENTRIES = 100_000, 6_000_000
#: The seconds to expect of that second look.
_IF_LARGE = 1.0
#: Stepping back stops at an absolute precision, so sums are scaled up to give small chances digits.
_SCALE = 2.0**30
#: A box is ruled out only if its least excess is above this share of the limit, and this amount.
_MARGIN = 1e-6, 1e-9
#: Measured seconds for an operation.
_PER_OPERATION = 1e-9


def _table(problem: Problem, value: Expr, rules: Sequence[Expr] | None) -> Transitions | None:
    """Its cost is the scaled sum of a value. A broken precondition does not stop the count."""
    simulator = copy.copy(Simulator(problem.summing(-_SCALE * value), rules))
    simulator.step = attrs.evolve(simulator.step, checks=[])
    return Transitions.of(simulator, rules is None, True)


def _at_start(table: Transitions, value: Expr) -> float:
    (values,) = Tape([value], exprs(table.problem.states))(list(table.starts.T))
    return float(np.sum(values * table.start_chances))


class ExactMeasures(Task):
    gives: Product = "measures"
    _looks = 0

    def next_seconds(self) -> float | None:
        is_open = self.search.problem.measures and self._looks < len(_ENTRIES)
        return (_IF_LARGE if self._looks else QUICK / 10) if is_open else None

    def run(self, seconds: float) -> Iterator[Finding]:
        most, self._looks = _ENTRIES[self._looks], self._looks + 1
        with contextlib.suppress(TooLarge):
            for measure in self.search.problem.measures:
                per = 1.0 if measure.per is None else self._sum(measure.per, most)[0]
                value, table = self._sum(measure.value, most)
                value += _at_start(table, measure.at_start)
                yield ExactMeasure(measure.name, value / per if 0 < abs(per) < math.inf else None)
            self._looks = len(_ENTRIES)

    def _sum(self, value: Expr, most: float) -> tuple[float, Transitions]:
        clock = self.search.clock
        if (table := _table(self.search.problem, value, self.policy.expressions)) is None:
            self._looks = len(_ENTRIES)
            raise TooLarge

        def check() -> None:
            clock.check()
            if clock.is_late():
                raise TooLarge

        try:
            reached = Reached(table, table.every_choice, most, check)
            if (
                reached.may_overflow
                or reached.most_work * _PER_OPERATION > _IF_LARGE * most / _ENTRIES[0]
            ):
                raise TooLarge
            low, high = reached.least_cost()
            clock.count(_PER_OPERATION * reached.work)
        finally:
            clock.count(_PER_OPERATION * table.work)
        return (low + high) / 2 / _SCALE, table


class Limits:
    """Rules out the boxes of a class in which no choice of actions keeps some requirement."""

    def __init__(self, search: Search) -> None:
        problem, self._check = search.problem, search.clock.check
        tables = {
            x: _table(problem, x.excess, None)
            for x in problem.requirements
            if _is_linear(problem, x)
        }
        self._tables = {x: table for x, table in tables.items() if table is not None}
        self._ends = np.array([(each.low, each.high) for each in problem.actions]).T
        self.work = 0.0

    def rule_out(self, actions: Callable[[Array], Array], most: float) -> bool:
        """`actions` gives the [low or high, state, action] ranges of the box's policies."""
        for requirement, table in self._tables.items():

            def allowed(states: Array, choices: Array = table.choices) -> Array:
                low, high = asked = actions(states)
                if (
                    np.isnan(asked).any()
                    or (low < self._ends[0]).any()
                    or (high > self._ends[1]).any()
                ):
                    raise TooLarge  # a rule may pass an implied end, where the table has no choice
                return ((choices >= low[:, None]) & (choices <= high[:, None])).all(axis=-1)

            margin = _MARGIN[0] * abs(requirement.limit) * table.problem.horizon + _MARGIN[1]
            target, filled = _SCALE * (margin - _at_start(table, requirement.initial)), table.work
            try:
                reached = Reached(table, allowed, most, self._check)
            except TooLarge:
                self.work += most
                continue
            least = reached.least_cost(target=target)[0]
            self.work += reached.work + table.work - filled
            if target <= least < math.inf and not reached.may_overflow:
                return True
        return False


def _is_linear(problem: Problem, requirement: Requirement) -> bool:
    """Whether its excess has the sign of the measure's own. That needs a `per` of 0 or more."""
    if (per := requirement.measure.per) is None:
        return True
    whole = problem.whole_law
    ranges = {x.expr: (x.low, x.high) for x in (*whole.actions, *whole.draws)} | whole.reach
    return bool(enclose(walk([per]), ranges)[per][0] >= 0)
