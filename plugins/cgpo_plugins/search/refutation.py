"""Refuting policies: a search for bad scenarios by simulation alone."""

from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Search, Variable, snap, spread

Point = list[Array]  # starts [n, 1, state], noise [n, step, draw] and plans [n, step, action]
_SURVIVORS = 6


class Refuter:
    def __init__(self, search: Search) -> None:
        self.search, self.pool, self.rng = search, search.pool, search.rng
        problem = search.problem
        self.kinds = problem.states, problem.draws, problem.actions
        entries = problem.horizon * sum(map(len, self.kinds))
        self.batch = int(np.clip(1_000_000 // entries, 16, 128))

    def worst_returns(self, policy: Policy) -> list[int]:
        """Add a few scenarios in which the policy earns least or violates; return their places."""
        if self.search.problem.has_one_scenario:
            return [0]

        def loss(point: Point) -> Array:
            run = policy.simulator.run(point[0][:, 0], point[1])
            return np.where(run.faults > 0, np.inf, -run.returns)

        fresh = self.pool.sample(self.rng, 4 * self.batch)
        start, noise = (
            np.concatenate([old[-16:], new])
            for old, new in zip(self.pool.arrays, fresh, strict=False)
        )
        (start, noise), losses = self._climb([start[:, None], noise], loss, moving=(0, 1))
        known = -policy.simulator.run(*self.pool.arrays[:2]).returns
        if not len(losses) or losses[0] <= np.nanmax(known, initial=-np.inf) + 1e-9:
            return []
        own = np.nan_to_num(policy.simulator.run(start[0, 0], noise[0], record=True).actions)
        index = self.pool.add(start[0, 0], noise[0], own)
        return [] if index is None else [index]

    def better_plan(self, index: int) -> None:
        """Improve one scenario's plan, starting from the plans of all."""
        scenario, plans = self.pool[index], self._plans(index)
        fixed = [
            np.broadcast_to(part, (len(plans), *part.shape))
            for part in (scenario.start[None], scenario.noise)
        ]
        point, _ = self._climb(
            [*fixed, plans], self._plan_returns, moving=(2,), enough=self.search.plan_ceiling
        )
        if len(point[2]):
            self.pool.add(scenario.start, scenario.noise, point[2][0])

    def worst_regret(self, policy: Policy) -> int | None:
        """Vary scenario and plan together. Add the result if it beats all in the pool."""
        regrets = self.pool.regrets(policy)
        seeds = [
            self.pool[i]
            for i in np.argsort(-regrets, kind="stable")[:_SURVIVORS]
            if self.pool[i].plan is not None
        ]
        if not seeds or self.search.problem.has_one_scenario:
            return None

        def regret(point: Point) -> Array:
            run = policy.simulator.run(point[0][:, 0], point[1])
            with np.errstate(invalid="ignore"):
                return np.where(run.faults > 0, np.inf, self._plan_returns(point) - run.returns)

        start, noise = self.pool.sample(self.rng, self.batch)
        own = np.nan_to_num(policy.simulator.run(start, noise, record=True).actions)
        old = (
            np.array([s.start for s in seeds]),
            np.array([s.noise for s in seeds]),
            np.array([s.plan for s in seeds]),
        )
        point = [np.concatenate(pair) for pair in zip(old, (start, noise, own), strict=True)]
        point[0] = point[0][:, None]
        point, found = self._climb(point, regret, moving=(0, 1, 2))
        if not len(found) or found[0] <= regrets.max() + 1e-5 * (1 + abs(regrets.max())):
            return None
        return self.pool.add(point[0][0, 0], point[1][0], point[2][0])

    def _plans(self, index: int) -> Array:
        problem = self.search.problem
        known = [
            each.plan
            for each in (self.pool[index], *list(self.pool)[-16:])
            if each.plan is not None
        ]
        steady = spread(problem.actions, self.rng.random((self.batch, 1, len(problem.actions))))
        idle = np.tile([action.rest for action in problem.actions], (1, problem.horizon, 1))
        return np.concatenate(
            [
                np.array(known).reshape(-1, *idle.shape[1:]),
                idle,
                np.repeat(steady, problem.horizon, axis=1),
            ]
        )

    def _plan_returns(self, point: Point) -> Array:
        simulator = (
            self.pool.repairer if self.search.problem.restricts_actions else self.pool.planner
        )
        run = simulator.run(point[0][:, 0], point[1], point[2])
        return np.where(run.faults > 0, -1e200 * run.faults, run.returns)

    def _climb(
        self,
        point: Point,
        score: Callable[[Point], Array],
        moving: Sequence[int],
        enough: float = np.inf,
    ) -> tuple[Point, Array]:
        """An evolution strategy. It returns the survivors, best first, and their scores."""
        clock = self.search.clock
        deadline = clock.elapsed + clock.remaining / 20
        moving = [place for place in moving if point[place].shape[-1]]

        def judged(point: Point) -> Array:
            return np.where(
                self.pool.planner.valid_start(point[0][:, 0]),
                np.fmax(score(point), -np.inf),
                -np.inf,
            )

        scores, record, idle = judged(point), -np.inf, 0
        for _ in range(40):
            keep = np.argsort(-scores, kind="stable")[:_SURVIVORS]
            keep = keep[scores[keep] > -np.inf]
            point, scores = [part[keep] for part in point], scores[keep]
            if not len(keep) or scores[0] >= enough:
                break
            record, idle = (
                (scores[0], 0)
                if scores[0] - record > 1e-3 * abs(scores[0]) + 1e-9
                else (record, idle + 1)
            )
            if idle > 3 or not moving or clock.elapsed > deadline:
                break
            parents = np.minimum(self.rng.geometric(0.4, self.batch) - 1, len(keep) - 1)
            trials = [part[parents] for part in point]
            which = self.rng.integers(len(moving) + 1, size=self.batch)
            for turn, place in enumerate(moving):
                rows = (which == turn) | (which == len(moving))
                trials[place][rows] = self._mutate(self.kinds[place], trials[place][rows])
            point = [np.concatenate(pair) for pair in zip(point, trials, strict=True)]
            scores = np.concatenate([scores, judged(trials)])
        best = np.argsort(-scores, kind="stable")[:_SURVIVORS]
        return [part[best] for part in point], scores[best]

    def _mutate(self, variables: Sequence[Variable], values: Array) -> Array:
        """Change a few variables over a stretch of time: to an end, to anything, or a little."""
        rng, (count, steps, width) = self.rng, values.shape
        first = rng.integers(steps, size=(count, 1, 1))
        length = np.where(
            rng.random((count, 1, 1)) < 0.5, 1, rng.integers(1, steps + 1, size=(count, 1, 1))
        )
        keys = rng.random((count, 1, width))
        picked = keys <= np.maximum(
            keys.min(axis=2, keepdims=True), rng.choice([0, 0, 0.3, 1], size=(count, 1, 1))
        )
        mask = picked & ((np.arange(steps)[:, None] - first) % steps < length)
        sort, shares = rng.random((count, 1, 1)), rng.random((count, 1, width))
        spans = np.array([each.high - each.low for each in variables])
        least = np.array([0.7 * (each.kind is not float) for each in variables])
        nudged = values + np.maximum(
            spans * 10.0 ** rng.uniform(-3, -0.3, size=(count, 1, 1)), least
        ) * rng.normal(size=shares.shape)
        new = np.where(
            sort < 0.5, spread(variables, np.where(sort < 0.35, shares > 0.5, shares)), nudged
        )
        return snap(variables, np.where(mask, new, values))
