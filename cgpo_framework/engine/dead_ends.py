"""Scenarios in which no plan at all is legal, so that no policy is to blame."""

from __future__ import annotations

import contextlib
from collections.abc import Container

import attrs
import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.records import Scenario
from cgpo_framework.engine.violations import SHALLOWEST
from cgpo_framework.errors import SolverError
from cgpo_framework.graph.expr import ZERO
from cgpo_framework.model.problem import Constraint
from cgpo_framework.model.rollout import unroll
from cgpo_framework.policy.policy import Policy

#: Up to so many constraints are left out in turn, to find those that matter.
_MOST_CHECKS = 12
#: It only explains a result, so it gets so many scenarios, nodes in an episode, and seconds.
_MOST_SCENARIOS, _MOST_NODES, _SECONDS = 4, 10_000, 3.0


@attrs.frozen
class DeadEnd:
    """A scenario, by its position, and constraints that no plan keeps together in it."""

    scenario: int
    constraints: tuple[str, ...]


def find_dead_end(inner: Inner, policy: Policy, clock: Clock) -> DeadEnd | None:
    """Among the scenarios in which a policy violates, the worst one first."""
    if inner.size > _MOST_NODES:
        return None
    worst, deadline = (
        inner.pool.worst(policy)[0],
        clock.elapsed + min(_SECONDS, clock.remaining / 2),
    )
    broken = np.flatnonzero(np.isnan(inner.pool.returns(policy)))[::-1].tolist()
    for index in list(dict.fromkeys([worst, *broken]))[:_MOST_SCENARIOS]:
        seconds = deadline - clock.elapsed
        is_open = seconds > 0 and inner.pool[index].plan is None
        if is_open and (found := unkeepable(inner, inner.pool[index], seconds / 2)):
            return DeadEnd(index, found)
    return None


def unkeepable(
    inner: Inner, scenario: Scenario, seconds: float, among: Container[str] | None = None
) -> tuple[str, ...]:
    """Constraints that a solver shows no plan to keep together; none if it does not."""
    step = inner.pool.planner.step
    fixed = inner.unknowns.fixed(scenario.start, scenario.noise)

    def is_impossible(checks: list[Constraint]) -> bool:
        legal = unroll(inner.problem, attrs.evolve(step, checks=checks), fixed).legal
        with contextlib.suppress(SolverError):
            found = inner.programs.maximise(
                ZERO, legal, inner.unknowns.box, "plan program", seconds, for_proof=False
            )
            if found.values is not None and len(checks) == len(step.checks):
                inner.keep(*fixed.arrays(found.values))
            return found.bound < -SHALLOWEST
        return False

    checks = [each for each in step.checks if among is None or each.label in among]
    if not checks or not is_impossible(checks):
        return ()
    # An implied range stands for all the constraints that it came from.
    is_implied = any(any(action.implied) for action in inner.problem.actions)
    for each in list(checks) if 1 < len(checks) <= _MOST_CHECKS and not is_implied else ():
        if is_impossible(rest := [other for other in checks if other is not each]):
            checks = rest
    return tuple(dict.fromkeys(each.label for each in checks))
