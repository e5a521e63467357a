"""A problem with few scenarios as one program: its deterministic equivalent (Wets, 1974)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cgpo_framework import all_of, minimum, total
from cgpo_framework.plugin import Claim, exprs
from cgpo_plugins.provers.any_policy.method import Method, Obstacle, Progress
from cgpo_plugins.provers.finite.chains.outcomes import Outcomes
from cgpo_plugins.provers.finite.finite_noise import all_values, start_chances
from cgpo_plugins.provers.relaxations.shared_pasts import SharedPasts
from cgpo_plugins.provers.relaxations.trees import MOST_NODES, ScenarioTree

#: A program that was cut short is tried again with this multiple of its time.
_MORE_TIME = 3


class WholeTree(Method):
    first_seconds = 0.3

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        search, problem, step = self.search, self.search.problem, self.search.pool.planner.step
        is_best_plan = problem.has_one_scenario and search.has_class  # another task solves for that
        if is_best_plan or search.options.strict_epsilon:
            return
        if problem.assumptions:
            raise Obstacle("the noise has assumptions")
        most = MOST_NODES // (problem.size * problem.horizon)
        starts = all_values(problem.states, most)
        roots = [all_of(x.holds for x in step.checks), step.reward, step.ends, *step.states]
        given = exprs([*problem.states, *problem.actions])
        outcomes = None if starts is None else Outcomes.of(problem, roots, given)
        if starts is None or outcomes is None or not outcomes.is_fixed:
            raise Obstacle("the starts or the noise have too many values, or depend on the state")
        if problem.horizon * math.log(outcomes.count) > math.log(most / len(starts)):
            raise Obstacle(f"there are over {most:,} scenarios")
        values, (chances,) = outcomes.at([])
        noise = np.array(values).reshape(len(problem.draws), outcomes.count).T
        tree, returns, weights = ScenarioTree(search), [], []
        starts = starts[search.pool.planner.valid_start(starts)]
        firsts = start_chances(problem.states, starts)
        paths = itertools.product(range(outcomes.count), repeat=problem.horizon)
        for (number, start), path in itertools.product(enumerate(starts), paths):
            pasts = [f"{number}{path[:time]}" for time in range(problem.horizon)]
            returns.append(tree.add(start, noise[list(path)], pasts))
            weights.append(float(chances[list(path)].prod() * firsts[number]))
        mean = total(weight * each for weight, each in zip(weights, returns, strict=True))
        goal = mean if search.is_on_average else minimum(*returns)
        while True:
            cuts, seconds = search.clock.cuts, search.clock.allowance
            bound, by = tree.least_loss(goal, seconds)
            how = f"a program over all {len(returns):,} scenarios"
            is_cut = search.clock.cuts > cuts or search.clock.is_late()
            self.slice_seconds = _MORE_TIME * seconds
            yield Claim("best possible", bound, by=by, how=how, final=not is_cut, evidence={})
            if not is_cut:
                return
            yield "pause"


class SavedTree(Method):
    """For `verify`: the tree around one scenario that the prover `shared pasts` has saved."""

    objectives = ("regret", "worst")

    def next_seconds(self) -> float | None:
        return super().next_seconds() if self.search.saved_proof else None

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        search, prover = self.search, SharedPasts(self.search)
        scenario = (
            [np.array(saved[key], dtype=float) for key in ("start", "noise")] if saved else []
        )
        if saved and (place := search.pool.add(*scenario)) is not None:
            self.slice_seconds = search.clock.remaining / 2
            yield "pause"
            depth = max(1, min(int(saved["depth"]), prover.deepest))
            prover.prove(search.pool[place], depth, search.clock.allowance, None)
