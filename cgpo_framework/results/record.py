"""All that a run found, as plain values."""

from __future__ import annotations

import math
from typing import Literal

import attrs

from cgpo_framework.engine.acceleration import REFERENCE
from cgpo_framework.engine.baseline import Baseline
from cgpo_framework.engine.dead_ends import DeadEnd
from cgpo_framework.engine.ladder import Rung
from cgpo_framework.engine.measures import Measurement
from cgpo_framework.engine.objectives import REGRET, Loss, LossEstimate
from cgpo_framework.engine.records import UNMET, Iteration, Lemma, Scenario
from cgpo_framework.engine.returns import Returns
from cgpo_framework.model.problem import Problem
from cgpo_framework.options import DEFAULT_OBJECTIVE, Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.template import Template
from cgpo_framework.results.explanation import WorstScenario
from cgpo_framework.solvers.backends import SolverUse

Status = Literal["optimal", "bounded", "violation", "uncertified"]


@attrs.frozen
class PluginUse:
    """A plugin that a run used."""

    name: str
    distribution: str | None
    version: str | None


@attrs.frozen
class Alternative:
    """A policy that a run did not return, and that its user may yet prefer."""

    #: It has a "smaller_bound", or "less_loss" in the scenarios, or that and is "unproven";
    #: or it is the best that is "proven", where the returned one is not.
    reason: str
    rules: tuple[str, ...]
    weights: tuple[float, ...] | None
    upper_bound: float | None
    upper_bound_by: tuple[str, ...]
    witnessed: float | None
    proof: tuple[Lemma, ...] = ()
    upper_bound_unchecked: bool = False


@attrs.frozen(eq=False, repr=False, kw_only=True)
class RunRecord:
    """The fields of a `Result`, for what words it and saves it."""

    status: Status
    stop_reason: str
    #: The name that --objective had, and the loss that the bounds speak of.
    objective: str = DEFAULT_OBJECTIVE
    loss: Loss = REGRET
    upper_bound: float | None
    #: None under any other objective.
    witnessed_regret: float | None
    #: The replayed loss. For a statistic it is `estimate`'s value, unless it is known exactly.
    witnessed: float | None = attrs.Factory(lambda self: self.witnessed_regret, takes_self=True)
    #: For a statistic of the cost. None in a checkpoint, or if there was no time for it.
    estimate: LossEstimate | None = None
    lower_bound: float | None
    #: No legal policy that sees only the past has a smaller loss, whatever its class.
    any_policy_bound: float | None = None
    any_policy_bound_by: str | None = None
    coverage: float
    policy: Policy
    problem: Problem
    worst_scenario: WorstScenario | None
    iterations: tuple[Iteration, ...]
    #: The constraint that the policy breaks, if the status is "violation".
    violation: str | None
    #: By how much, and with which values.
    violation_details: str = ""
    #: A scenario in which no plan at all is legal, if one was found.
    dead_end: DeadEnd | None = None
    #: Where there is no upper bound: no episode breaks a constraint up to and in this step.
    safe_through: int | None = None
    #: The labels of those that are neither proven to hold in the next step, nor seen to break.
    open_constraints: tuple[str, ...] = ()
    #: [step][state]: a low and a high end that hold the states before each step that is proven.
    proven_ranges: tuple[tuple[tuple[float | None, float | None], ...], ...] = ()
    upper_bound_by: tuple[str, ...]
    lower_bound_by: str | None
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    seconds: float
    options: Options
    tolerances: dict[str, float]
    solvers: tuple[SolverUse, ...]
    plugins: tuple[PluginUse, ...]
    #: The class with its parameter box, and the policy's place in it. None for `certify`.
    template: Template | None
    weights: tuple[float, ...] | None
    scenarios: tuple[Scenario, ...]
    #: Estimates of the mean return. None in a checkpoint, or if there was no time for them.
    returns: Returns | None = None
    #: The rule in use, and the policy's gain over it.
    baseline: Baseline | None = None
    #: By name, and with the verdict on each one's limits.
    measures: dict[str, Measurement] = attrs.field(factory=dict)
    alternatives: tuple[Alternative, ...] = ()
    #: Where no class was given: the best rule of each size. One of them is the policy.
    ladder: tuple[Rung, ...] = ()
    #: The backend that the search simulated with.
    simulator: str = REFERENCE
    #: The parts of the upper bound's proof.
    proof: tuple[Lemma, ...] = ()
    #: The proof of the bound on every policy, and what kept each other method from giving one.
    any_policy_proof: Lemma | None = None
    any_policy_obstacles: dict[str, str] = attrs.field(factory=dict)
    #: Whether each bound rests on a program whose second solve did not finish.
    upper_bound_unchecked: bool = False
    lower_bound_unchecked: bool = False
    #: Where the time went, most first.
    seconds_by_task: dict[str, float] = attrs.field(factory=dict)

    @property
    def is_default(self) -> bool:
        """Whether a search has never improved on the weights or actions that it started from."""
        template = self.template
        if self.ladder:  # its class starts at what was found, and only size 0 is the default
            return any(not x.size and x.rules == self.policy.rules for x in self.ladder)
        if template is None or not any(each.low < each.high for each in template.parameters):
            return False
        has_better = any(each.reason in ("less_loss", "unproven") for each in self.alternatives)
        return self.weights == tuple(template.defaults) and not has_better

    @property
    def misses_requirement(self) -> bool:
        """Whether the `violation` is a requirement that is not met, and not a broken constraint."""
        return (self.violation or "").startswith(UNMET)

    @property
    def is_exact_mean(self) -> bool:
        """Whether the upper bound is the mean cost itself."""
        return any(each.about == "mean" for each in self.proof)

    @property
    def distance_from_best(self) -> float | None:
        """The most that any policy can gain on this one's loss.

        For an estimated mean it is an estimate too, from the far end of the confidence interval.
        """
        loss = self.upper_bound
        if self.estimate is not None and not self.is_exact_mean:
            loss = min(self.estimate.confidence_interval[1], math.inf if loss is None else loss)
        if loss is None or self.any_policy_bound is None:
            return None
        return max(loss - self.any_policy_bound, 0.0)

    @property
    def policy_class(self) -> str | None:
        """The name of the class that was optimised."""
        return None if self.template is None else self.template.name
