"""Exact answers on finite problems, by dynamic programming over pairs of states."""

import math
from functools import cached_property

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Proof, Prover
from cgpo_plugins.provers.table_relaxation import TableRelaxation
from cgpo_plugins.provers.tables import END, Tables, tabulate

_MOST_WORK = 2e9
_MOST_PAIRS = 3e7
_WORK_PER_EFFORT = 5e7


class DynamicProgramming(Prover):
    name = "dynamic programming"
    priority = 10

    @cached_property
    def tables(self) -> Tables | None:
        return tabulate(self.search.problem, self.search.pool.planner)

    @cached_property
    def relaxation(self) -> TableRelaxation | None:
        return None if self.tables is None else TableRelaxation(self.tables)

    def bound_class(self, target: float, effort: int) -> None:
        if self.relaxation is not None:
            for bound in self.relaxation.advance(target, effort * _WORK_PER_EFFORT):
                self.search.raise_lower_bound(bound, "table relaxation")
                self.search.clock.check()

    def bound_policy(self, policy: Policy) -> Proof | None:
        """With p the plan's state and q the policy's, the worst regret still to come is

        G[t][p, q] = max over noise and a of r(p, a) - r(q, policy(q)) + G[t + 1][p', q'].
        """
        tables = self.tables
        if tables is None:
            return None
        chosen = tables.actions_of(policy)
        every = np.arange(len(chosen))
        successor = tables.successor[every, chosen]
        reward = np.where(chosen[:, None] >= 0, tables.reward[every, chosen], -np.inf)
        visited = [tables.layers[0]]
        for _ in range(tables.problem.horizon):
            if np.isinf(reward[visited[-1]]).any():
                self._add_violation(tables, visited, successor, reward)
                return Proof(math.inf)
            visited.append(np.unique(successor[visited[-1]]))
        pairs = sum(len(plan) * len(own) for plan, own in zip(tables.layers, visited, strict=True))
        if pairs > _MOST_PAIRS or pairs * tables.reward[0].size > _MOST_WORK:
            return None

        def options(time: int, plans: Array, owns: Array, draw: int) -> Array:
            """[plan's state, plan's action, policy's state]: the regret from here on."""
            weight = tables.problem.discount**time
            later = worst[time + 1][:, np.searchsorted(visited[time + 1], successor[owns, draw])]
            moved = np.searchsorted(tables.layers[time + 1], tables.successor[plans, :, draw])
            gain = tables.reward[plans, :, draw]
            return (later - weight * reward[owns, draw])[moved] + np.where(
                np.isinf(gain), gain, weight * np.nan_to_num(gain)
            )[..., None]

        horizon, draws = tables.problem.horizon, range(len(tables.noise))
        worst = {horizon: np.zeros((len(tables.layers[-1]), len(visited[-1])))}
        for time in reversed(range(horizon)):
            plans = tables.layers[time]
            worst[time] = np.full((len(plans), len(visited[time])), -np.inf)
            chunk = max(1, 4_000_000 // (len(tables.actions) * len(visited[time])))
            for first in range(0, len(plans), chunk):
                part = worst[time][first : first + chunk]
                for draw in draws:
                    np.maximum(
                        part,
                        options(time, plans[first : first + chunk], visited[time], draw).max(
                            axis=1
                        ),
                        out=part,
                    )
        regrets = np.diagonal(worst[0])[np.searchsorted(visited[0], tables.start_rows)]
        for start in np.argsort(-regrets, kind="stable")[:3]:
            plan_row = own_row = tables.start_rows[start]
            path = []
            for time in range(horizon):
                values = np.array(
                    [
                        options(time, np.array([plan_row]), np.array([own_row]), d).ravel()
                        for d in draws
                    ]
                )
                draw, action = divmod(int(np.argmax(values)), values.shape[1])
                path.append((draw, action))
                plan_row, own_row = (
                    tables.successor[plan_row, action, draw],
                    successor[own_row, draw],
                )
            drawn, acted = np.array(path).T
            self.search.pool.add(tables.starts[start], tables.noise[drawn], tables.actions[acted])
        return Proof(float(regrets.max()))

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
