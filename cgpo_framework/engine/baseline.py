"""What a policy gains over the rule in use. Both meet the same episodes, so that luck cancels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np

from cgpo_framework.engine.returns import Estimate, ending_at_invariants
from cgpo_framework.engine.samples import Sample, batches
from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.policy.policy import Policy


@attrs.frozen
class Baseline:
    """The rule in use, and what the policy gains over it. These are estimates."""

    rules: tuple[str, ...]
    #: Its mean return. Episodes in which either has no defined return are left out.
    mean: float | None
    #: The policy's mean return less its own, and the 95 % confidence interval of that.
    gain: float | None
    confidence_interval: tuple[float, float] | None
    #: The share of episodes in which it broke a constraint, and that in which the policy did.
    violations: float
    policy_violations: float
    episodes: int


def baseline_on(problem: Problem, rules: Sequence[str]) -> Policy:
    """Errors say which rule they are about."""
    try:
        return Policy(problem, rules)
    except InputError as error:
        raise InputError(f"The baseline cannot be used. {error}") from None


def run_from(policy: Policy, start: Array, noise: Array, record: bool = False) -> Episodes:
    """Outside a proof. The starts may lack a clock that only this policy reads."""
    problem = ending_at_invariants(policy.problem)
    start = np.pad(start, ((0, 0), (0, len(problem.states) - start.shape[1])))
    return Simulator(problem, policy.expressions).run(start, noise, record=record)


def gain_on(
    policy: Policy, rules: Sequence[str], seed: int | Sequence[int], episodes: int
) -> Baseline:
    """On the episodes that give the policy's mean return for that seed."""
    problem, other = policy.problem, baseline_on(policy.problem, rules)
    ours, theirs = (
        Sample.of(problem, batches(policy.simulator, seed, episodes), partial(run_from, each))
        for each in (policy, other)
    )
    with np.errstate(invalid="ignore"):
        more = attrs.evolve(
            ours, costs=ours.costs - theirs.costs, probed=ours.probed - theirs.probed
        )
    own = Estimate.of(
        attrs.evolve(theirs, costs=np.where(np.isfinite(more.costs), theirs.costs, np.nan))
    )
    gain = Estimate.of(more)
    broke = own.violations, gain.violations
    return Baseline(tuple(rules), own.mean, gain.mean, gain.confidence_interval, *broke, episodes)
