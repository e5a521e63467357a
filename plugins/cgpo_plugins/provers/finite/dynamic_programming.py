"""Exact answers on finite problems, by dynamic programming over pairs of states."""

import math
from functools import cached_property

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Proof, Prover
from cgpo_plugins.provers.finite.table_relaxation import TableRelaxation
from cgpo_plugins.provers.finite.tables import END, Tables, tables_of

_MOST_WORK = 2e9
_MOST_PAIRS = 3e7
_WORK_PER_EFFORT = 5e7
_AT_ONCE = 1_000_000  # entries, which bounds the memory
_PER_ENTRY = 3e-9  # measured seconds


def _walk(tables: Tables, policy: Policy) -> tuple[list[Array], Array, Array]:
    """The policy's states by step, up to one where it violates; and its successors and rewards."""
    chosen = tables.actions_of(policy)
    every = np.arange(len(chosen))
    successor = tables.successor[every, chosen]
    reward = np.where(chosen[:, None] >= 0, tables.reward[every, chosen], -np.inf)
    visited = [tables.layers[0]]
    while len(visited) <= tables.problem.horizon and not np.isinf(reward[visited[-1]]).any():
        visited.append(np.unique(successor[visited[-1]]))
    return visited, successor, reward


def _work(tables: Tables, visited: list[Array]) -> float | None:
    """The entries that the recursion computes; 0 for a policy that violates, None if too many."""
    if len(visited) < len(tables.layers):
        return 0.0
    pairs = sum(len(plan) * len(own) for plan, own in zip(tables.layers, visited, strict=True))
    shared = min(1.0, len(tables.menus.successor) / len(tables.states))
    work = pairs * len(tables.noise) * (2 + shared * len(tables.actions))
    return None if pairs > _MOST_PAIRS or work > _MOST_WORK else work


def _step_back(tables: Tables, time: int, later: Array, moved: Array, reward: Array) -> Array:
    """G[t] from G[t + 1]. For each of the policy's states and draws: its column, and its reward."""
    menus, plans, weight = tables.menus, tables.layers[time], tables.problem.discount**time
    worst = np.full((len(plans), len(moved)), -np.inf)
    chunk = max(1, _AT_ONCE // (len(tables.actions) * len(moved)))
    for draw in range(len(tables.noise)):
        offered, place = np.unique(menus.number[plans, draw], return_inverse=True)
        rows = np.searchsorted(tables.layers[time + 1], menus.successor[offered])
        extra = menus.extra[offered]
        extra = _weighted(weight, extra)
        ahead = later.take(moved[:, draw], axis=1)
        best = np.concatenate(
            [
                (ahead[rows[i : i + chunk]] + extra[i : i + chunk, :, None]).max(axis=1)
                for i in range(0, len(offered), chunk)
            ]
        )
        found = (best - weight * reward[:, draw])[place]
        found += weight * menus.base[plans, draw, None]
        np.maximum(worst, found, out=worst)
    return worst


class DynamicProgramming(Prover):
    name = "dynamic programming"
    priority = 10

    @cached_property
    def tables(self) -> Tables | None:
        return self.search.shared(tables_of)

    @cached_property
    def relaxation(self) -> TableRelaxation | None:
        return None if self.tables is None else TableRelaxation(self.tables)

    def bound_class(self, target: float, effort: int) -> None:
        if self.relaxation is not None:
            for bound in self.relaxation.advance(target, effort * _WORK_PER_EFFORT):
                self.search.raise_lower_bound(bound, "table relaxation")
                self.search.clock.count(self.relaxation.node_work * _PER_ENTRY)
                if self.search.clock.is_late():
                    break

    def policy_seconds(self, policy: Policy) -> float:
        if self.tables is None:
            return 0.0
        return (_work(self.tables, _walk(self.tables, policy)[0]) or 0.0) * _PER_ENTRY

    def bound_policy(self, policy: Policy) -> Proof | None:
        """With p the plan's state and q the policy's, the worst regret still to come is

        G[t][p, q] = max over noise and a of r(p, a) - r(q, policy(q)) + G[t + 1][p', q'].
        """
        tables = self.tables
        if tables is None:
            return None
        visited, successor, reward = _walk(tables, policy)
        if len(visited) <= tables.problem.horizon:
            self._add_violation(tables, visited, successor, reward)
            may_be_legal = any(any(action.saturated) for action in tables.problem.actions)
            return None if may_be_legal else Proof(math.inf)  # the tables stop at a found end
        if _work(tables, visited) is None:
            return None

        def options(time: int, plan: int, own: int) -> Array:
            """[draw, plan's action]: the regret from here on."""
            weight = tables.problem.discount**time
            column = np.searchsorted(visited[time + 1], successor[own])
            moved = np.searchsorted(tables.layers[time + 1], tables.successor[plan])
            gain = tables.reward[plan]
            gain = _weighted(weight, gain)
            return (worst[time + 1][moved, column] - weight * reward[own] + gain).T

        horizon = tables.problem.horizon
        worst = {horizon: np.zeros((len(tables.layers[-1]), len(visited[-1])))}
        for time in reversed(range(horizon)):
            owns = visited[time]
            moved = np.searchsorted(visited[time + 1], successor[owns])
            worst[time] = _step_back(tables, time, worst[time + 1], moved, reward[owns])
        regrets = np.diagonal(worst[0])[np.searchsorted(visited[0], tables.start_rows)]
        for start in np.argsort(-regrets, kind="stable")[:3]:
            plan_row = own_row = tables.start_rows[start]
            path = []
            for time in range(horizon):
                values = options(time, plan_row, own_row)
                draw, action = divmod(int(np.argmax(values)), values.shape[1])
                path.append((draw, action))
                plan_row, own_row = (
                    tables.successor[plan_row, action, draw],
                    successor[own_row, draw],
                )
            drawn, acted = np.array(path).T
            self.search.pool.add(tables.starts[start], tables.noise[drawn], tables.actions[acted])
        how = "dynamic programming over every pair of the plan's and the policy's states"
        return Proof(float(regrets.max()), how=how)

    def _add_violation(
        self, tables: Tables, visited: list[Array], successor: Array, reward: Array
    ) -> None:
        """Trace the illegal step in the last layer back to a start."""
        drawn = np.zeros(tables.problem.horizon, dtype=int)
        row = END
        for time in reversed(range(len(visited))):
            rows = visited[time]
            leads = np.isinf(reward[rows]) if time == len(visited) - 1 else successor[rows] == row
            place, drawn[time] = np.argwhere(leads)[0]
            row = rows[place]
        self.search.pool.add(
            tables.starts[np.argmax(tables.start_rows == row)], tables.noise[drawn]
        )


def _weighted(weight: float, values: Array) -> Array:
    """An infinity marks an illegal step, so it stays one even at a weight of 0."""
    marked = np.isinf(values)
    return np.where(marked, values, weight * np.nan_to_num(np.where(marked, 0.0, values)))
