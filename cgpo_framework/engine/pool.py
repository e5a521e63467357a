"""The scenarios collected so far. Nothing enters without a replay."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cgpo_framework import limits
from cgpo_framework.engine.records import Scenario
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import snap, spread
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import ROUGH, UncertaintySet
from cgpo_framework.policy.policy import Policy

_REMEMBERED = 64


def _key(scenario: Scenario) -> bytes:
    """What makes two scenarios the same, whatever their plans."""
    return bytes(scenario.start.tobytes() + scenario.noise.tobytes())


class Pool:
    """Scenarios, each with the best legal plan known for it. Positions never change.

    Where the objective needs no plans, a "regret" is measured from 0, and so is a cost.
    """

    def __init__(self, problem: Problem, needs_plans: bool = True) -> None:
        self.problem, self.needs_plans = problem, needs_plans
        #: No loss is below this. A policy's own actions are a plan, so no regret is below 0.
        self.floor = 0.0 if needs_plans else -math.inf
        #: Runs plans as they are.
        self.planner = Simulator(problem)
        self.allowed = UncertaintySet(problem)
        #: What the last replay of a policy took.
        self.replay_seconds = 0.0
        #: The latest policies' returns in the first scenarios; NaN where they violate.
        self._returns: dict[tuple[str, ...], Array] = {}
        #: Where episodes have no end: one that takes more steps than these have, to break a check.
        self.longer: Scenario | None = None
        #: By their rules, the position in which policies violate soonest, where that was sought.
        self.soonest: dict[tuple[str, ...], int] = {}
        self._scenarios: list[Scenario] = []
        self._places: dict[bytes, int] = {}
        self._arrays: tuple[Array, Array, Array] | None = None

    def __len__(self) -> int:
        return len(self._scenarios)

    def __iter__(self) -> Iterator[Scenario]:
        return iter(self._scenarios)

    def __getitem__(self, index: int) -> Scenario:
        return self._scenarios[index]

    @cached_property
    def repairer(self) -> Simulator:
        """Runs plans after moving their actions inside state-dependent bounds."""
        return Simulator.repairing(self.problem)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """All starts, all noise and all plans' returns, stacked."""
        if self._arrays is None:
            problem, count = self.problem, len(self)
            self._arrays = (
                np.array([each.start for each in self]).reshape(count, len(problem.states)),
                np.array([each.noise for each in self]).reshape(
                    count, problem.horizon, len(problem.draws)
                ),
                np.array([each.plan_return for each in self]),
            )
        return self._arrays

    @property
    def goals(self) -> Array:
        """For each scenario, the return that a loss is measured from."""
        return self.arrays[2] if self.needs_plans else np.zeros(len(self))

    def add(self, start: Array, noise: Array, plan: Array | None = None) -> int | None:
        """Move a scenario among the valid ones, replay its plan and keep it; return its position.

        An illegal plan is left out. A start outside the start set is refused, with None.
        """
        if self.problem.is_endless and len(noise) > self.problem.horizon:
            if len(noise) <= min(limits.HORIZON, limits.UNROLLED_NODES // self.problem.size):
                self.longer = Scenario(start, noise)
            return None
        return self.add_all(start[None], noise[None], None if plan is None else plan[None])[0]

    def add_all(self, start: Array, noise: Array, plans: Array | None = None) -> list[int | None]:
        """`add` for a row of scenarios. Replaying many takes hardly longer than replaying one."""
        problem = self.problem
        start, noise = self.allowed.nearest(snap(problem.states, start), snap(problem.draws, noise))
        scenarios = [Scenario(*pair) for pair in zip(start, noise, strict=True)]
        if plans is not None:
            plans = snap(problem.actions, plans)
            replay = self.planner.run(start, noise, plans)
            if replay.faults.any() and problem.restricts_actions:
                mended = self.repairer.run(start, noise, plans, record=True).actions
                mended = snap(problem.actions, np.nan_to_num(mended))
                plans = np.where(replay.faults[:, None, None] > 0, mended, plans)
                replay = self.planner.run(start, noise, plans)
            for i in np.flatnonzero(replay.faults == 0):
                scenarios[i] = Scenario(start[i], noise[i], plans[i], float(replay.returns[i]))
        pairs = zip(scenarios, self.is_valid(start, noise), strict=True)
        return [self._keep(scenario) if valid else None for scenario, valid in pairs]

    def is_valid(self, start: Array, noise: Array) -> Array:
        """Which rows, all in range, start in the start set and keep the assumptions."""
        return self.planner.valid_start(start) & self.allowed.holds(start, noise)

    def inside(self, start: Array, noise: Array) -> tuple[Array, Array]:
        """For searches: the rows, moved roughly as far as the assumptions need."""
        return self.allowed.nearest(start, noise, ROUGH)

    def restore(self, scenarios: Sequence[Scenario]) -> list[int | None]:
        """`add` the scenarios of an earlier run, in their order."""
        places: list[int | None] = []
        shape = self.problem.horizon, len(self.problem.draws)
        scenarios = [  # a run without end may have had longer or shorter ones
            x if x.noise.shape == shape else Scenario(x.start, np.resize(x.noise, shape))
            for x in scenarios
        ]
        for planned, group in itertools.groupby(scenarios, lambda each: each.plan is not None):
            start, noise, plans = zip(*((s.start, s.noise, s.plan) for s in group), strict=True)
            # A clock may have been added or left out since. It is the last state, and starts at 0.
            starts = np.pad(np.array(start), ((0, 0), (0, 1)))[:, : len(self.problem.states)]
            places += self.add_all(starts, np.array(noise), np.array(plans) if planned else None)
        return places

    def _keep(self, scenario: Scenario) -> int:
        key = _key(scenario)
        index = self._places.get(key, len(self))
        self._arrays = None
        if index == len(self):
            self._scenarios.append(scenario)
            self._places[key] = index
        elif scenario.plan_return > self[index].plan_return:
            self._scenarios[index] = scenario
        return index

    def place(self, scenario: Scenario) -> int:
        """The position of a scenario that was added, whatever its plan has become."""
        return self._places[_key(scenario)]

    def returns(self, policy: Policy) -> Array:
        """The policy's return in each scenario; NaN where it violates."""
        start, noise, _ = self.arrays
        returns = self._returns.pop(policy.rules, np.zeros(0))
        if len(returns) < len(self):
            started = time.monotonic()
            run = policy.simulator.run(start[len(returns) :], noise[len(returns) :])
            returns = np.concatenate([returns, np.where(run.faults > 0, np.nan, run.returns)])
            self.replay_seconds = time.monotonic() - started
        self._returns[policy.rules] = returns
        if len(self._returns) > _REMEMBERED:
            del self._returns[next(iter(self._returns))]
        return returns

    def regrets(self, policy: Policy) -> Array:
        """The policy's regret in each scenario; infinite where it violates."""
        returns = self.returns(policy)
        return np.where(np.isnan(returns), math.inf, self.goals - returns)

    def regrets_of(self, simulator: Simulator, weights: Array) -> Array:
        """[policy, scenario] regrets of a batch of a class's weights; infinite if violating."""
        start, noise, _ = self.arrays
        run = simulator.run(start, noise, weights=weights[:, None, :])
        with np.errstate(invalid="ignore"):
            return np.where(run.faults > 0, math.inf, self.goals - run.returns)

    def worst(self, policy: Policy) -> tuple[int, float]:
        """The position of the policy's worst scenario, and its regret there."""
        regrets = self.regrets(policy)
        index = self.soonest.get(policy.rules, int(np.argmax(regrets)))
        if regrets[index] < self.floor:  # the policy's own actions are a plan too
            start, noise = self[index].start, self[index].noise
            self.add(
                start, noise, np.nan_to_num(policy.simulator.run(start, noise, record=True).actions)
            )
            return index, 0.0
        return index, float(regrets[index])

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Starts and noise, often at corners and centres. Starts may be invalid."""
        problem = self.problem
        first = rng.random((count, 1, len(problem.states)))
        shares = rng.random((count, problem.horizon, len(problem.draws)))
        style = rng.integers(5, size=(count, 1, 1))
        steady, trend = style[:, 0, 0] == 1, style[:, 0, 0] == 2
        shares[steady] = shares[steady, :1]  # each draw stays put over time
        # A trend starts from the largest of horizon + 1 shares and falls, or the other way round.
        first[trend] **= 1 / (problem.horizon + 1)
        shares[trend] = -np.sort(-shares[trend], axis=1)
        if rng.random() < 0.5:
            first[trend], shares[trend] = 1 - first[trend], 1 - shares[trend]
        lean = np.where(style == 3, rng.random((count, 1, 1)), 0.5)
        # A draw that is folded, as rain is by |normal|, has an extreme at its centre.
        low = np.where(rng.random((count, 1, 1)) < 0.3, 0.5, 0.0)
        for each in first, shares:
            np.copyto(each, np.where(each > lean, 1.0, low), where=style != 0)
        return self.inside(spread(problem.states, first[:, 0]), spread(problem.draws, shares))
