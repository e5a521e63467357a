"""The outer problem: the best parameters against a finite set of scenarios."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cgpo_framework.engine.inner import MARGINS
from cgpo_framework.engine.records import Scenario
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import all_of, maximum
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import box, snap, spread
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.model.template import Template
from cgpo_framework.program.lowering import Slack, lower
from cgpo_framework.tolerances import ABSOLUTE_GAP, exceeds

if TYPE_CHECKING:
    from cgpo_framework.engine.search import Search


def outer_problem(template: Template, scenarios: Sequence[Scenario]) -> tuple[Expr, Expr]:
    """The largest regret over the scenarios, and the condition that none is violated."""
    unknowns = Unknowns.of(template.problem)
    regrets, legal = [], []
    for scenario in scenarios:
        episode = unroll(
            template.problem,
            template.simulator.step,
            unknowns.fixed(scenario.start, scenario.noise),
        )
        legal.append(episode.legal)
        if scenario.plan is not None:
            regrets.append(scenario.plan_return - episode.value)
    return maximum(0, *regrets), all_of(legal)


def solve_outer(
    search: Search, scenarios: Sequence[Scenario], seconds: float, node_limit: int | None
) -> Array | None:
    """Raise the lower bound by the outer program's dual bound, and return its best weights."""
    template = search.template
    regret, legal = outer_problem(template, scenarios)
    gap = min(search.options.gap / 10, 1e-4)
    best, best_value, goal = None, math.inf, 0.0
    for slack in (None, *MARGINS):
        lowered = lower(
            -regret,
            legal,
            box(template.parameters),
            slack or Slack(strict=search.options.strict_epsilon),
        )
        answer = search.supervisor.maximise(
            lowered, "outer program", seconds, ABSOLUTE_GAP / 10, gap, node_limit, slack is None
        )
        if answer.values is not None:
            found = np.array(
                [answer.values.get(each.expr, each.rest) for each in template.parameters]
            )
            tried = snap(
                template.parameters, np.array([np.round(found, 6), np.round(found, 9), found])
            )
            values = search.regrets(tried).max(axis=1, initial=0.0)
            choice = int(np.argmax(values <= values.min() + 1e-9))
            if best is None or values[choice] < best_value:
                best, best_value = tried[choice], float(values[choice])
        if slack is None:
            goal = -answer.bound
            rival, least = _best_by_sampling(search, best)
            if exceeds(goal, least):
                search.disprove(
                    [answer.solver],
                    f"a policy replayed at {least:.9g}, below its bound of {goal:.9g}",
                )
                return rival
            search.raise_lower_bound(min(goal, least), answer.solver)
            if best is None or not answer.finished or len(scenarios) < len(search.pool):
                break
        if best_value <= goal + ABSOLUTE_GAP / 4 + 2 * gap * goal:
            break
    return best


def _best_by_sampling(search: Search, near: Array | None) -> tuple[Array, float]:
    """A check on the solver: the best of its own weights, their neighbours and random ones."""
    parameters = search.template.parameters
    rng = np.random.default_rng(len(search.pool))
    tried = spread(parameters, rng.random((256, len(parameters))))
    if near is not None:
        shares = np.concatenate([[0.0], 10.0 ** rng.uniform(-5, 0, size=127)])[:, None]
        tried[:128] = snap(parameters, near + shares * (tried[:128] - near))
    values = search.regrets(tried).max(axis=1, initial=0.0)
    return tried[np.argmin(values)], float(values.min())
