"""The prover: a policy's exact mean or worst cost, and the least of its class."""

import contextlib
import math
from functools import cached_property

import numpy as np

from cgpo_framework import InputError, Policy
from cgpo_framework.plugin import TOLERANCE, Array, Proof, Prover, SafeSteps, Search
from cgpo_plugins.provers.finite.chains.factored import Factored
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions
from cgpo_plugins.provers.finite.chains.tree import Tree
from cgpo_plugins.provers.finite.chains.window import size_of, window_for

#: A policy's entries, and its values for all steps, which the worst path needs.
_MOST_ENTRIES, _MOST_VALUES = 6_000_000, 30_000_000
#: The states in a table's window.
_MOST_IN_WINDOW = 20_000
#: A first look at a policy gets this share of the entries, which takes a tenth of a second.
_AT_FIRST = 0.05
#: The seconds to expect of a policy that needs more.
_IF_LARGE = 1.0
#: After so many policies in a row with too many states, others get only the first look.
_MISSES = 2
#: Measured seconds for an operation.
_PER_OPERATION = 1e-9
#: Stepping back seldom takes more steps than this before the rest can be told.
_USUAL_STEPS = 100
#: The same in a box of policies, whose tables must be filled and cut too.
_PER_TREE_OPERATION = 3e-9
#: Operations for each unit of effort.
_WORK_PER_EFFORT = 5e7


class Chains(Prover):
    name = "finite chains"
    priority, objectives = 15, ("mean", "worst")
    heeds_drawn_starts = heeds_no_end = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: The latest policy's rules, its chain, and the share of the entries that it was allowed.
        self._last: tuple[tuple[str, ...], Reached | None, float] = (), None, 1.0
        self._factored: tuple[Array | None, Factored | None] = None, None
        self._misses = 0
        self._safe: tuple[tuple[str, ...], SafeSteps | None] = (), None
        #: Whether any policy's chain has fitted. If none does, nor will a box of them.
        self._has_fitted = False

    def policy_seconds(self, policy: Policy) -> float:
        if (reached := self._reached(policy, _AT_FIRST)) is None:
            return _IF_LARGE if self._last[2] < self._share_allowed else 0.0
        share = min(1.0, _USUAL_STEPS / self.search.problem.horizon)
        return reached.most_work * _PER_OPERATION * (share if self.search.is_on_average else 2)

    def bound_policy(self, policy: Policy) -> Proof | None:
        search, reached = self.search, self._reached(policy)
        if reached is None or reached.may_overflow:
            return None
        if (path := reached.illegal_path()) is not None:
            self._safe = policy.rules, SafeSteps(len(path[1]) - 1)  # no path to one is shorter
            self._add(reached.table, *path)
            return Proof(math.inf)
        if not search.is_on_average:
            if reached.values_kept > _MOST_VALUES:
                return None
            self._add(reached.table, *reached.worst_path())
        how = (
            f"dynamic programming over all {len(reached.rows) - 2:,} states that the policy reaches"
        )
        low, high = reached.least_cost()
        is_rough = search.problem.is_endless and not high - low <= TOLERANCE * (1 + abs(low)) / 2
        return None if is_rough else Proof(high, how=how)

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        return self._safe[1] if self._safe[0] == policy.rules else None

    def bound_class(self, target: float, effort: int) -> Array | None:
        search = self.search
        if (
            not (self._has_fitted or search.problem.has_one_scenario or search.problem.requirements)
            or (tree := self._tree) is None
        ):
            return None
        before, found = tree.work, None
        while found is None and tree.is_open(target) and not search.clock.is_late():
            found = tree.advance(target)
            if tree.work > before + effort * _WORK_PER_EFFORT:
                break
        search.clock.count((tree.work - before) * _PER_TREE_OPERATION)
        if tree.lower_bound == math.inf and tree.has_misses:  # the search still seeks the nearest
            search.note("It is proven that no legal policy of the class meets the requirements.")
        else:
            search.raise_lower_bound(tree.lower_bound, self.name)
        return found

    @cached_property
    def _tree(self) -> Tree | None:
        search = self.search
        with contextlib.suppress(TooLarge, InputError):  # the start set may be too thin to sample
            if Transitions.of(search.pool.planner, True, search.is_on_average) is not None:
                known = search.best.weights if search.best else None
                weights = search.template.defaults if known is None else known
                window, outside = window_for(search, search.template.simulator, weights)
                if window is None or outside == math.inf or size_of(window) > _MOST_IN_WINDOW:
                    window, outside = None, 0.0
                table = Transitions.of(search.pool.planner, True, search.is_on_average, window)
                if table is not None:
                    return Tree(search, table, outside, self._least_cost, self._factored_for)
        return None

    def _factored_for(self, table: Transitions) -> Factored | None:
        """One is tried around each new best policy, until one fits."""
        search, (tried, found) = self.search, self._factored
        suits = search.is_on_average and not search.problem.is_endless
        best = search.best.weights if search.best and suits else None
        if found is None and best is not None and best is not tried:
            self._factored = best, None
            window, outside = window_for(search, search.template.simulator, best)
            with contextlib.suppress(TooLarge):
                if window is not None:
                    self._factored = best, Factored(search.pool.planner, table, window, outside)
        return self._factored[1]

    def _least_cost(self, weights: Array) -> float:
        reached = self._reached(self.search.template.policy(weights))
        return -math.inf if reached is None or reached.may_overflow else reached.least_cost()[0]

    @property
    def _share_allowed(self) -> float:
        return _AT_FIRST if self._misses >= _MISSES else 1.0

    def _reached(self, policy: Policy, share: float = 1.0) -> Reached | None:
        """A policy's chain, if it fits into this share of the entries."""
        search, share = self.search, min(share, self._share_allowed)
        rules, found, tried = self._last
        if rules == policy.rules and (found is not None or tried >= share):
            return found
        self._last, cuts = (policy.rules, None, 1.0), search.clock.cuts

        def check() -> None:
            search.clock.check()
            if search.clock.is_late():
                raise TooLarge

        try:
            table = Transitions.of(policy.simulator, False, search.is_on_average)
            if table is not None and not search.problem.has_one_scenario:
                found = Reached(table, table.every_choice, share * _MOST_ENTRIES, check)
                found.check = search.clock.check
                self._last, self._misses, self._has_fitted = (policy.rules, found, 1.0), 0, True
        except TooLarge:  # one that was only cut short may fit in a longer slice
            is_cut = search.clock.cuts > cuts
            self._last = policy.rules, None, _AT_FIRST if is_cut else share
            self._misses += share == 1
        return self._last[1]

    def _add(self, table: Transitions, start: int, path: list[tuple[int, int]]) -> None:
        """Put the scenario of a path into the pool."""
        problem = table.problem
        steps = max(problem.horizon, len(path))
        noise = np.tile([each.low for each in problem.draws], (steps, 1))
        if path and problem.draws:
            rows, outcomes = np.array(path).T
            for place, values in enumerate(table.step(rows, 0 * rows)[0]):
                values = np.broadcast_to(values, (len(rows), table.width))
                noise[: len(rows), place] = values[np.arange(len(rows)), outcomes]
        self.search.pool.add(table.starts[start], noise)
