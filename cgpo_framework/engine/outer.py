"""The outer problem: the best parameters against a finite set of scenarios."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.programs import MARGINS, Programs
from cgpo_framework.engine.records import Scenario
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import all_of, maximum
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import box, snap, spread
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.policy.template import Template
from cgpo_framework.tolerances import ABSOLUTE_GAP, exceeds

#: The solver's bound is checked against so many policies; half are near its own, if it has one.
_RIVALS = 256


def outer_problem(
    template: Template, scenarios: Sequence[Scenario], needs_plans: bool = True
) -> tuple[Expr, Expr]:
    """The largest regret or cost over the scenarios, and the condition that none is violated."""
    unknowns = Unknowns.of(template.problem)
    regrets, legal = [], []
    for scenario in scenarios:
        episode = unroll(
            template.problem,
            template.simulator.step,
            unknowns.fixed(scenario.start, scenario.noise),
        )
        legal.append(episode.legal)
        if not needs_plans:
            regrets.append(-episode.value)
        elif scenario.plan is not None:
            regrets.append(scenario.plan_return - episode.value)
    return maximum(0, *regrets) if needs_plans else maximum(*regrets), all_of(legal)


@attrs.frozen
class Outer:
    """The outer programs of one class."""

    template: Template
    pool: Pool
    programs: Programs
    ledger: Ledger
    #: A worst case says nothing of an average, unless no policy is legal at all.
    is_on_average: bool

    def solve(
        self, scenarios: Sequence[Scenario], seconds: float, node_limit: int | None
    ) -> Array | None:
        """Raise the lower bound by the program's dual bound, and return its best weights."""
        if not (scenarios or self.pool.needs_plans):
            return None
        regret, legal = outer_problem(self.template, scenarios, self.pool.needs_plans)
        best, best_value, goal = None, math.inf, 0.0
        for slack in (None, *MARGINS):
            answer = self.programs.maximise(
                -regret,
                legal,
                box(self.template.parameters),
                "outer program",
                seconds,
                slack,
                relative=True,
                absolute=ABSOLUTE_GAP / 10,
                node_limit=node_limit,
            )
            if answer.values is not None:
                weights, value = self._rounded(answer.values)
                if best is None or value < best_value:
                    best, best_value = weights, value
            if slack is None:
                goal = -answer.bound
                rival, least = self._best_by_sampling(best)
                if exceeds(goal, least):
                    evidence = f"a policy replayed at {least:.9g}, below its bound of {goal:.9g}"
                    self.ledger.disprove([answer.solver], evidence)
                    return rival
                if not self.is_on_average or min(goal, least) == math.inf:
                    self.ledger.raise_lower_bound(min(goal, least), ", ".join(answer.sources))
                if best is None or not answer.finished or len(scenarios) < len(self.pool):
                    break
            if best_value <= goal + ABSOLUTE_GAP / 4 + 2 * self.programs.relative_gap * abs(goal):
                break
        return best

    def _worst(self, weights: Array) -> Array:
        regrets = self.pool.regrets_of(self.template.simulator, weights)
        return regrets.max(axis=1, initial=self.pool.floor)

    def _rounded(self, values: Mapping[Expr, float]) -> tuple[Array, float]:
        """The solver's weights in the fewest digits that replay as well, and their regret."""
        parameters = self.template.parameters
        found = np.array([values.get(each.expr, each.rest) for each in parameters])
        tried = snap(parameters, np.array([np.round(found, 6), np.round(found, 9), found]))
        regrets = self._worst(tried)
        choice = int(np.argmax(regrets <= regrets.min() + 1e-9))
        return tried[choice], float(regrets[choice])

    def _best_by_sampling(self, near: Array | None) -> tuple[Array, float]:
        """A check on the solver: the best of its own weights, their neighbours and random ones."""
        parameters, half = self.template.parameters, _RIVALS // 2
        rng = np.random.default_rng(len(self.pool))
        tried = spread(parameters, rng.random((_RIVALS, len(parameters))))
        if near is not None:
            shares = np.concatenate([[0.0], 10.0 ** rng.uniform(-5, 0, size=half - 1)])[:, None]
            tried[:half] = snap(parameters, near + shares * (tried[:half] - near))
        regrets = self._worst(tried)
        return tried[np.argmin(regrets)], float(regrets.min())
