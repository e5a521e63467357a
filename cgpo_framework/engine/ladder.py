"""The ladder: the best rule of each size, all scored on episodes that their search never saw."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.returns import mean_and_margin
from cgpo_framework.engine.samples import affordable
from cgpo_framework.errors import InputError
from cgpo_framework.extensions import Objective
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.traversal import walk
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.sampling import draw_episodes
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.policy.policy import Policy
from cgpo_framework.registry import blamed
from cgpo_framework.tolerances import allowed_gap

#: The fewest and the most episodes that rungs are scored on.
_EPISODES = 200, 8_000
#: A quantile whose parameters vary takes as long as so many other operations.
_PER_QUANTILE = 300
#: Rungs keep a requirement only within their search's sampling error, and a larger one makes more
#: use of that. It is worth about this share of the loss.
_GAP_AT_LIMITS = 0.01
#: A random stream that no search draws from.
_FOR_LADDER = 5


@attrs.frozen
class Rung:
    """The best rule that was found of one size. Only the one that is returned gets a proof."""

    #: Its names, numbers and nonlinear operations.
    size: int
    rules: tuple[str, ...]
    #: Its loss on the ladder's episodes; or its worst in the run's scenarios. None if it violates.
    witnessed: float | None
    #: Its shape with holes, as `--policy` takes it.
    policy_class: str
    #: For an estimated mean, half the width of the 95 % interval.
    margin: float | None = None


class Ladder:
    """Scores the rungs of one run. The `chosen` one is certified, and may be tuned further."""

    def __init__(
        self, problem: Problem, objective: Objective, seed: int, gap: float, rungs: Sequence[Rung]
    ) -> None:
        self._problem, self._objective = with_clock(problem), objective
        self._seed, self._gap, self.rungs, self.chosen = seed, gap, list(rungs), 0
        self._policies: dict[tuple[str, ...], Policy] = {}
        self._is_sampled = objective.kind in ("mean", "statistic")

    def choose(self, policies: Sequence[Policy], pool: Pool) -> Rung:
        """Score each rung's policy, and pick the smallest within the gap of the best."""
        self._policies = {each.rules: each for each in policies}
        for policy in policies if pool.needs_plans else ():  # each one's actions are a plan too
            start, noise, goals = pool.arrays
            run = policy.simulator.run(_fitted(start, policy), noise, record=True)
            if (better := (run.returns > goals) & (run.faults == 0)).any():
                pool.add_all(start[better], noise[better], run.actions[better])
        self.rungs = _rising([self._scored(each, pool) for each in self.rungs])
        best = _loss(self.rungs[-1])
        gap = max(self._gap, _GAP_AT_LIMITS * bool(self._problem.requirements))
        is_near = [_loss(each) <= best + allowed_gap(best, gap) for each in self.rungs]
        self.chosen = is_near.index(True)
        return self.rungs[self.chosen]

    def with_result(self, policy: Policy, pool: Pool, may_replay: bool) -> tuple[Rung, ...]:
        """The rungs, with the run's policy for the chosen one, and with the run's scenarios."""
        rungs, own = list(self.rungs), self.rungs[self.chosen]
        self._policies[policy.rules] = policy
        if own.rules != policy.rules:
            own = attrs.evolve(own, rules=policy.rules, witnessed=None, margin=None)
            rungs[self.chosen] = own = self._scored(own, pool) if may_replay else own
        if may_replay and not self._is_sampled:
            rungs = [self._scored(each, pool) for each in rungs]
        own = rungs[self.chosen]
        larger = (x for x in rungs[self.chosen + 1 :] if _loss(x) < _loss(own))
        return *rungs[: self.chosen], own, *_rising(list(larger))

    @cached_property
    def _episodes(self) -> tuple[Array, Array]:
        problem, rng = self._problem, np.random.default_rng([self._seed, _FOR_LADDER])
        quantiles = sum(
            x.op.endswith("_quantile") for x in walk([problem.reward, *problem.transitions])
        )
        fitting = affordable(problem) / (1 + _PER_QUANTILE * quantiles / problem.size)
        count = max(int(np.clip(fitting, *_EPISODES)), self._objective.episodes)
        drawn = draw_episodes(
            Simulator(problem), rng, 1 if problem.has_one_scenario else count, True
        )
        start, noise = map(np.concatenate, zip(*drawn, strict=True))
        return start, noise

    def _scored(self, rung: Rung, pool: Pool) -> Rung:
        if rung.rules not in self._policies:
            self._policies[rung.rules] = Policy(pool.problem, rung.rules)
        policy, loss, margin = self._policies[rung.rules], math.inf, None
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            start, noise = self._episodes if self._is_sampled else pool.arrays[:2]
            run = policy.simulator.run(_fitted(start, policy), noise)
            if not (run.faults.any() or self._is_sampled):
                loss = float((pool.goals - run.returns).max(initial=pool.floor))
            elif not run.faults.any():
                with blamed(f"The objective's {self._objective.noun}"):
                    loss = float(self._objective.of(-run.returns))
                if self._objective.kind == "mean" and len(start) > 1:
                    margin = mean_and_margin(run.returns)[1]
        return attrs.evolve(
            rung, witnessed=loss + 0.0 if math.isfinite(loss) else None, margin=margin
        )


def _fitted(start: Array, policy: Policy) -> Array:
    """A clock is the last state, starts at 0, and may be there only if the rules read it."""
    return np.pad(start, ((0, 0), (0, 1)))[:, : len(policy.problem.states)]


def _loss(rung: Rung) -> float:
    return math.inf if rung.witnessed is None else rung.witnessed


def _rising(rungs: Sequence[Rung]) -> list[Rung]:
    """Those that are better than all smaller ones; or the last, if all violate."""
    kept: list[Rung] = []
    for each in rungs:
        kept += [each] * (_loss(each) < (_loss(kept[-1]) if kept else math.inf))
    return kept or list(rungs[-1:])
