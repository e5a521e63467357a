"""The values that a run passes around and keeps."""

from __future__ import annotations

import math
from typing import Any, Literal

import attrs

from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.solvers.answers import ProgramRun

#: Ends the name of a bound's source if the bound was read from a run file.
RESUMED = " (resumed)"
#: Stands among a bound's sources if its evidence was read from a run file, and checked.
SAVED = "saved evidence"

#: That the policy never violates; that and a bound on minus its return; a bound on plans' returns;
#: or, for a legal policy, one on its regret, on its worst cost, or its exact mean cost.
Subject = Literal["legality", "loss", "plans", "regret", "cost", "mean"]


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


@attrs.frozen
class Lemma:
    """One part of the proof of an upper bound."""

    about: Subject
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
            round(self.witnessed_regret, 9),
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


@attrs.frozen
class Claim:
    """An upper bound on some quantity, and who proved it."""

    bound: float
    by: tuple[str, ...]
    #: Whether more time could not improve it.
    final: bool = False
    lemmas: tuple[Lemma, ...] = ()

    @classmethod
    def of(
        cls, about: Subject, bound: float, by: tuple[str, ...], how: str, final: bool = False
    ) -> Claim:
        """A claim that is one lemma."""
        lemma = Lemma(about, float(bound) + 0.0 if math.isfinite(bound) else None, by, how)
        return cls(bound, by, final, (lemma,))

    @classmethod
    def proven(cls, about: Subject, name: str, proof: Proof, final: bool = False) -> Claim:
        """A prover's answer."""
        how = proof.how or f"the prover {name}"
        claim = cls.of(about, proof.upper_bound, (name, *proof.rests_on), how, final)
        return attrs.evolve(claim, lemmas=(attrs.evolve(claim.lemmas[0], evidence=proof.evidence),))

    @property
    def is_exact_mean(self) -> bool:
        """Whether it is the mean cost itself, which a single scenario may well exceed."""
        return any(each.about == "mean" for each in self.lemmas)

    @property
    def as_legality(self) -> Claim:
        """The same proof, for having shown that the policy never violates."""
        lemmas = (attrs.evolve(each, about="legality", bound=None) for each in self.lemmas)
        return Claim(0.0, self.by, lemmas=tuple(lemmas))
