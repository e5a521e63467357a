"""The least loss of any policy of a finite problem, by backward induction (Bellman, 1957)."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cgpo_framework import InputError
from cgpo_framework.plugin import QUICK, Array, Claim
from cgpo_plugins.provers.any_policy.method import Method, Obstacle, Progress
from cgpo_plugins.provers.finite.chains.factored import Factored
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions
from cgpo_plugins.provers.finite.chains.window import is_window, least_outside, size_of, window_for
from cgpo_plugins.provers.finite.table_relaxation import TableRelaxation
from cgpo_plugins.provers.finite.tables import tables_of

#: The most operations to fill the table: at a first try, and then within a window.
_FIRST_WORK, _MOST_WORK = 2e8, 1.5e9
#: The most states in a table's window.
_MOST_IN_WINDOW = 20_000
#: Measured seconds for an operation, and for a state of a window.
_PER_OPERATION, _PER_STATE = 2e-9, 2e-4


class ValueIteration(Method):
    objectives = "regret", "worst", "mean"
    heeds_no_end = True

    def next_seconds(self) -> float | None:
        """Where a policy's cost is found at once, the best one's often is too."""
        search = self.search
        self.first_seconds = (
            QUICK / 2 if search.has_exact_prover and not search.pool.needs_plans else 0.02
        )
        return super().next_seconds()

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        if self.search.problem.assumptions:
            raise Obstacle("the noise has assumptions")
        return self._regret() if self.search.pool.needs_plans else self._cost(saved)

    def _regret(self) -> Iterator[Progress]:
        """A game over pairs of states. The policy sees the plan's too, which can only help it."""
        tables = self.search.shared(tables_of)
        game = None if tables is None else TableRelaxation(tables)
        if game is None or not game.open:
            raise Obstacle("the problem is not finite, or too large")
        self.slice_seconds = game.node_work * _PER_OPERATION
        yield "pause"
        self.search.clock.count(self.slice_seconds)
        how = "value iteration over pairs of the plan's and the policy's states"
        yield Claim("best possible", game.with_nothing_fixed(), how=how, evidence={})

    def _cost(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        """Where the states are too many, those far from the leader's count as one."""
        search = self.search
        if Transitions.of(search.pool.planner, True, search.is_on_average) is None:
            raise Obstacle("the starts, the actions or a step's outcomes are too many, or real")
        if claim := self._claim(None, _FIRST_WORK):
            yield claim
            return
        tried, self.obstacle = None, "a policy can reach too many states"
        while True:
            with contextlib.suppress(InputError):  # the start set may be too thin to sample
                window, outside = window_for(search, self.leader.simulator)
                window = None if outside == np.inf else window
                if saved:
                    window, saved = saved["window"] and np.array(saved["window"], float), None
                size = np.inf if window is None else size_of(window)
                if size < (np.inf if tried is None else tried / 2):
                    self.slice_seconds = min(size * _PER_STATE, _MOST_WORK * _PER_OPERATION)
                    yield "pause"
                    tried, claim = size, self._claim(window, _MOST_WORK)
                    self.obstacle *= claim is None
                    yield claim
            yield "wait"

    def _claim(self, window: Array | None, work: float) -> Claim | None:
        search, planner = self.search, self.search.pool.planner
        if window is not None and not is_window(search.problem, window):
            return None
        table = Transitions.of(planner, True, search.is_on_average, window)
        assert table is not None
        outside = 0.0 if window is None else least_outside(search.problem, window)
        solved: Reached | Factored | None = None
        bound = -np.inf
        with contextlib.suppress(TooLarge):
            if window is None or size_of(window) <= _MOST_IN_WINDOW:
                most = work / table.work_per_entry
                solved = Reached(
                    table, table.every_choice, most, search.clock.check, window is not None
                )
                bound = -np.inf if solved.may_overflow else solved.least_cost(outside)[0]
        with contextlib.suppress(TooLarge):
            may_factor = search.is_on_average and not search.problem.is_endless
            if solved is None and window is not None and may_factor:
                solved = Factored(planner, table, window, outside)
                bound = solved.least_cost(table.every_choice, None, search.clock.check)
        search.clock.count(_PER_OPERATION * (table.work + (solved.work if solved else 0)))
        if solved is None:
            return None
        evidence = {"window": None if window is None else np.nan_to_num(window).tolist()}
        return Claim(
            "best possible", bound, how="value iteration", final=window is None, evidence=evidence
        )
