"""The values that a run passes around and keeps."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import attrs

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.policy.policy import Policy
from cgpo_framework.solvers.answers import ProgramRun

#: Ends the name of a bound's source if the bound was read from a run file.
RESUMED = " (resumed)"
#: Stands among a bound's sources if its evidence was read from a run file, and checked.
SAVED = "saved evidence"

#: Begins a violation that is a requirement which is not met.
UNMET = "the requirement that "
#: That the policy never violates; that and a bound on minus its return; a bound on plans' returns;
#: or, for a legal policy, one on its regret, on its worst cost, or its exact mean cost.
Subject = Literal["legality", "loss", "plans", "regret", "cost", "mean"]
#: What a claim can be about: those; the least loss in the class; or the best possible, which is
#: the least loss of any legal policy that sees the past and not the future.
Quantity = Literal[Subject, "least loss", "best possible"]


@attrs.frozen(eq=False)
class Scenario:
    """A start state, base draws by step, and a legal plan with its replayed return.

    One that only shows a violation has no plan, and a return of minus infinity.
    """

    start: Array
    noise: Array
    plan: Array | None = None
    plan_return: float = -math.inf


@attrs.frozen(eq=False)
class Proof:
    """A prover's answer: a bound for a policy that never violates, or else infinity.

    The scenarios that decide it go into `search.pool`, where they are replayed.
    """

    upper_bound: float
    #: The solvers and bounders that it rests on. It falls if a replay contradicts one of them.
    rests_on: tuple[str, ...] = ()
    #: For the result's words. It follows "by", as in "dynamic programming over 40 states".
    how: str = ""
    #: What it was found to rest on, as JSON data. The run file keeps it for `Prover.check`.
    evidence: dict[str, Any] | None = None


@attrs.frozen(eq=False)
class SafeSteps:
    """A proof that a policy breaks no constraint in the first steps of any episode."""

    count: int
    #: The labels of the checks that it leaves open at the next step; none if it cannot tell.
    open_checks: tuple[str, ...] = ()
    #: Ranges that hold the states before each of those steps, and perhaps before the next.
    boxes: Sequence[Mapping[Expr, tuple[float, float]]] = ()
    #: The solvers and bounders that it rests on.
    rests_on: tuple[str, ...] = ()


@attrs.frozen
class Lemma:
    """One part of the proof of a bound."""

    about: Quantity
    #: None for legality.
    bound: float | None
    by: tuple[str, ...]
    how: str
    #: What the first of its sources needs to check it without a search, if anything.
    evidence: dict[str, Any] | None = None


@attrs.frozen(eq=False)
class Certificate:
    """All that is known about one policy."""

    policy: Policy
    weights: Array | None = None
    #: Infinite unless there is a bound and violations are ruled out.
    upper_bound: float = math.inf
    proved_by: tuple[str, ...] = ()
    witness: Scenario | None = None
    #: Its regret in the witness; under an objective that needs no plans, its cost there.
    witnessed_regret: float = -math.inf
    #: The label of the constraint that the policy breaks in the witness.
    violation: str | None = None
    #: Whether more time could not improve the bound.
    final: bool = False
    #: The parts of the bound's proof.
    proof: tuple[Lemma, ...] = ()
    #: If the `violation` is a requirement that it misses: by what share of the limit.
    shortfall: float = attrs.field(default=math.inf, kw_only=True)

    @property
    def is_illegal(self) -> bool:
        """Whether it breaks a constraint in the witness, and does not just miss a requirement."""
        return self.violation is not None and self.shortfall == math.inf

    @property
    def is_exact_mean(self) -> bool:
        """Whether the bound is the mean cost itself, which a single scenario may well exceed."""
        return any(each.about == "mean" for each in self.proof)

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better: certified, then undecided, then violating. Witnesses break ties."""
        return (
            self.violation is not None,
            float(f"{self.upper_bound:.8g}"),
            self.shortfall if self.violation else round(self.witnessed_regret, 9),
        )


@attrs.frozen
class Iteration:
    """Where a run stood after one iteration. The bounds are the best so far."""

    number: int
    seconds: float
    #: What the iteration did, such as "simulation" or "inner program".
    step: str
    upper_bound: float | None
    #: Never None for the regret, which is at least 0.
    lower_bound: float | None
    #: The policy that it tried, the worst regret found for it, and where in the scenarios.
    rules: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    regret: float | None = None
    scenario: int | None = None
    programs: tuple[ProgramRun, ...] = ()
    #: That policy's loss under the run's objective, as far as it is known; None if it violates.
    witnessed: float | None = None


@attrs.frozen(eq=False)
class Claim:
    """A proven bound on one quantity: from below on a least loss, and else from above.

    A bound on a policy counts only together with a claim of its "legality", which has no bound.
    """

    about: Quantity
    bound: float = attrs.field()
    #: The policy that it speaks of. Claims on "plans" and on a least loss have none.
    policy: Policy | None = None
    #: The claimant, and then the sources that it cites. It falls if any of them is exposed.
    by: tuple[str, ...] = ()
    #: For the result's words. It follows "by", as in "dynamic programming over 40 states".
    how: str = ""
    #: Whether more time could not improve it.
    final: bool = False
    #: What the claimant needs to check it without a search, as JSON data.
    evidence: dict[str, Any] | None = None

    @bound.default
    def _no_bound(self) -> float:
        if self.about != "legality":
            raise ValueError('A claim needs a bound, unless it is about "legality".')
        return 0.0

    def __attrs_post_init__(self) -> None:
        if self.about == "mean" and self.bound == -math.inf:  # no replay could refute it
            raise ValueError("An exact mean must be finite.")
        if self.about not in get_args(Quantity):
            raise ValueError(f"A claim must be about one of {', '.join(get_args(Quantity))}.")
        if (self.policy is None) == (self.scope == "policy"):
            raise ValueError(
                'A claim needs a policy, unless it is about "plans", "least loss" or '
                '"best possible".'
            )

    @property
    def scope(self) -> Literal["policy", "class", "any policy"]:
        """Whom it speaks of."""
        if self.about in ("plans", "best possible"):
            return "any policy"
        return "class" if self.about == "least loss" else "policy"

    @property
    def lemma(self) -> Lemma:
        """It as a part of a saved proof."""
        has_bound = self.about != "legality" and math.isfinite(self.bound)
        bound = float(self.bound) + 0.0 if has_bound else None
        return Lemma(self.about, bound, self.by, self.how, self.evidence)


@attrs.frozen(eq=False)
class Candidate:
    """Weights of the class that may be better than any so far."""

    weights: Array
    #: A draft is left to the other tasks to refine and round. Any other may be returned as it is.
    is_draft: bool = False


@attrs.frozen(eq=False)
class ExactMeasure:
    """A measure of the task's policy, computed under the whole noise law; or None if undefined."""

    name: str
    value: float | None


#: What a task's slice yields. None marks a point at which it may be stopped.
Finding = Candidate | Scenario | Claim | ExactMeasure | None
