"""Tasks made from the methods of a `Prover`, a `SearchStrategy` or the run's `Measures`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, ClassVar, cast

import numpy as np

from cgpo_framework.engine.records import RESUMED, SAVED, Candidate, Claim, Finding, Proof, Subject
from cgpo_framework.errors import InputError
from cgpo_framework.extensions import QUICK, Prover, RestartedTask, SearchStrategy, Task
from cgpo_framework.graph.intervals import Array

#: An exact proof of so many seconds beats any refutation by simulation, so it is run at once.
_QUICKLY_EXACT = 0.15
#: A prover gives no estimate of its time. This is the guess, and this the one for a slow prover.
_USUAL_SECONDS, _SLOW_SECONDS = 0.15, 0.7
#: A saved lemma may take this share of the time left.
_FOR_CHECK = 0.7
#: The effort on a class's lower bound doubles up to this, while a slice counts for under a second.
_MOST_EFFORT = 2**7
#: What a unit of that effort may take. A prover that waits for much effort has a dear step to make.
_PER_EFFORT = 0.1
#: Measured seconds for each node of a step, for a bound without a solver.
_QUICK_PER_NODE = 3e-4
#: A policy's measures are sampled for so many seconds of work; while a verdict lacks, for so many.
_FOR_DIGITS, _FOR_VERDICT = 2.0, 8.0
#: One look at them takes at most so many.
_LONGEST_LOOK = 1.0


class _ByProver(RestartedTask):
    """One method of a prover, under the prover's name."""

    method: ClassVar[str]
    #: Orders a prover's methods, since later ones build on the earlier.
    delay = 0.0

    def __init__(self, search: Any, prover: Prover) -> None:
        super().__init__(search)
        self.prover, self.heeds_no_end = prover, prover.heeds_no_end

    def first_seconds(self) -> float | None:
        return (_SLOW_SECONDS if self.prover.is_slow else _USUAL_SECONDS) + self.delay

    def claims(self, about: Subject, proof: Proof | None, final: bool = False) -> Iterator[Claim]:
        """A prover's bound on a policy's side alone, or its exact loss, comes with legality."""
        if proof is None:
            return
        policy, by = None if about == "plans" else self.policy, (self.name, *proof.rests_on)
        how = proof.how or f"the prover {self.name}"
        if about == "loss" or final:
            yield Claim("legality", 0.0, policy, by, how, evidence=proof.evidence)
        yield Claim(about, proof.upper_bound, policy, by, how, final, proof.evidence)


class ExactLoss(_ByProver):
    """`bound_policy`: at once if it is quick, and else when its turn comes."""

    method, gives = "bound_policy", "exact loss"
    _seconds = QUICK / 5

    def situation(self) -> object:
        return self._seconds

    def first_seconds(self) -> float | None:
        search = self.search
        # A user who names a solver wants its word, but no solver knows the mean.
        may_settle = search.loss_kind == "mean" or search.solver_is_automatic
        knows = self.name in search.class_provers and search.loss_kind != "statistic"
        return self._seconds if may_settle and knows else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        is_first = self._seconds < QUICK
        if is_first and (expected := self.prover.policy_seconds(self.policy)) > _QUICKLY_EXACT:
            self._seconds = expected
        elif (proof := self.prover.bound_policy(self.policy)) is not None:
            self.search.has_exact_prover |= is_first
            if proof.upper_bound < math.inf:
                about = "mean" if self.search.loss_kind == "mean" else self.search.inner.subject
                yield from self.claims(about, proof, final=True)


class QuickLoss(_ByProver):
    """`bound_loss`, without a solver."""

    method = "bound_loss"

    def first_seconds(self) -> float | None:
        """It goes at once for a policy that is not yet proven legal, whatever it costs."""
        if self.search.problem.has_one_scenario:
            return None
        can_wait = self.search.has_class and self.search.claims("legality", self.policy)
        return self._cost if can_wait else QUICK / 2

    @property
    def _cost(self) -> float:
        return _QUICK_PER_NODE * self.search.problem.size

    def attempt(self, seconds: float) -> Iterator[Finding]:
        if (proof := self.prover.bound_loss(self.policy, 0.0)) is not None:
            self.search.clock.count(self._cost)
        return self.claims("loss", proof)


class TimedLoss(_ByProver):
    """`bound_loss`, with time: for legality if that is open, and then for a tighter bound."""

    method, delay = "bound_loss", 0.02

    def first_seconds(self) -> float | None:
        return None if self.search.problem.has_one_scenario else super().first_seconds()

    def situation(self) -> object:
        return bool(self.search.claims("legality", self.policy))

    def attempt(self, seconds: float) -> Iterator[Finding]:
        return self.claims("loss", self.prover.bound_loss(self.policy, seconds))


class WorstCase(_ByProver):
    """`bound_regret`, again whenever the same prover has tightened the policy's side."""

    method, needs, delay = "bound_regret", ("legality",), 0.03

    def first_seconds(self) -> float | None:
        knows = ("regret" if self.search.pool.needs_plans else "worst") in self.prover.objectives
        return super().first_seconds() if knows else None

    def situation(self) -> object:
        claims = self.search.claims("loss", self.policy)
        return next((each.bound for each in claims if each.by[0] == self.name), None)

    def attempt(self, seconds: float) -> Iterator[Finding]:
        return self.claims(
            self.search.inner.subject, self.prover.bound_regret(self.policy, seconds)
        )


class QuickPlans(_ByProver):
    """`bound_plans`, without a solver. It bounds a regret from above, and a cost from below."""

    method, is_per_policy = "bound_plans", False

    def __init__(self, search: Any, prover: Prover) -> None:
        super().__init__(search, prover)
        self.gives = "upper bound" if search.pool.needs_plans else "lower bound"

    def first_seconds(self) -> float | None:
        return QUICK / 2 if self.search.has_class or self.search.pool.needs_plans else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        return self.claims("plans", self.prover.bound_plans(0.0))


class TimedPlans(QuickPlans):
    """`bound_plans`, with time. The best scenario's plan says little about a cost in the others."""

    delay = 0.01

    def first_seconds(self) -> float | None:
        pool = self.search.pool
        is_useful = pool.needs_plans or pool.problem.has_one_scenario
        ceiling = next((each.bound for each in self.search.claims("plans")), math.inf)
        is_open = pool.arrays[2].max(initial=-math.inf) < ceiling
        return _ByProver.first_seconds(self) if is_useful and is_open else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        return self.claims("plans", self.prover.bound_plans(seconds))


class ChosenPrograms(_ByProver):
    """`choose_programs`, just before the inner program. Only solvers make claims in it."""

    method, needs, is_plain = "choose_programs", ("legality",), True

    def first_seconds(self) -> float | None:
        search = self.search
        expected = search.programs(self.policy).expected_seconds
        applies = search.strategy.shortcuts and search.loss_kind in self.prover.objectives
        return expected - QUICK if applies and expected is not None else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        yield from self.prover.choose_programs(self.search.programs(self.policy))


class SavedEvidence(_ByProver):
    """`check`, for `verify`. Only what the prover makes of the evidence counts, and no figure."""

    method = "check"

    def first_seconds(self) -> float | None:
        return QUICK / 10 if self.search.saved_proof else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        search = self.search
        usable = ["loss", "plans", "regret"] if search.pool.needs_plans else ["loss"]
        usable += ["cost"] * ("worst" in self.prover.objectives and not search.pool.needs_plans)
        # Legality goes last, since a bound on the loss settles it.
        for lemma in sorted(search.saved_proof, key=lambda each: each.about == "legality"):
            about = cast(Subject, "loss" if lemma.about == "legality" else lemma.about)
            is_own = bool(lemma.by) and lemma.by[0].removesuffix(RESUMED) == self.name
            is_known = lemma.about == "legality" and search.claims("legality", self.policy)
            if not (lemma.evidence and is_own and about in usable) or is_known:
                continue
            proof = None
            with contextlib.suppress(InputError):  # such as a number that no expression can hold
                seconds = _FOR_CHECK * search.clock.allowance
                proof = self.prover.check(about, self.policy, lemma.evidence, seconds)
            if proof is not None:
                cited = (*proof.rests_on, SAVED)
                yield from self.claims(
                    about, Proof(proof.upper_bound, cited, proof.how, proof.evidence)
                )


class ClassBound(Task):
    """`bound_class`, with an effort that doubles."""

    method, gives, is_per_policy = "bound_class", "lower bound", False

    def __init__(self, search: Any, prover: Prover) -> None:
        super().__init__(search)
        self.prover, self.heeds_no_end = prover, prover.heeds_no_end
        self._effort, self._lowest_target = 1, math.inf
        self._idle_in: object = None
        self._found: Array = None

    def _situation(self) -> object:
        return self.search.pool.goals.tobytes(), self.search.goal

    def next_seconds(self) -> float | None:
        applies = self.search.has_class and self.name in self.search.class_provers
        seconds = _PER_EFFORT * self._effort if self._effort > 1 else 2 * QUICK
        return seconds if applies and self._idle_in != self._situation() else None

    def run(self, seconds: float) -> Iterator[Finding]:
        search, target = self.search, self.search.goal
        if self._lowest_target <= search.lower_bound < target:
            # It has thrown away all that was above an earlier target, and the witness has risen.
            self.prover, self._lowest_target = type(self.prover)(search), math.inf
        self._lowest_target = min(self._lowest_target, target)
        work, lower = search.clock.work, search.lower_bound
        found = self.prover.bound_class(target, self._effort)
        if found is not None:
            # No sample could confirm a gain in an exact mean, and a draft may have been ignored.
            is_draft = not (search.is_on_average or np.array_equal(found, self._found))
            self._found = found
            yield Candidate(found, is_draft)
        elif self._effort == _MOST_EFFORT and (work, lower) == (
            search.clock.work,
            search.lower_bound,
        ):
            self._idle_in = self._situation()
        elif search.clock.work - work < 1 and not search.clock.is_late():
            self._effort = min(2 * self._effort, _MOST_EFFORT)


class Refutation(RestartedTask):
    """`SearchStrategy.refute`."""

    gives, is_plain = "scenarios", True

    def first_seconds(self) -> float | None:
        return QUICK if overrides(self.search.strategy, SearchStrategy, "refute") else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        self.search.strategy.refute(self.policy)
        yield None


class SampledMeasures(Task):
    """`Measures.look`, with ever more episodes. Exact values that come at once go first."""

    gives, is_plain = "measures", True
    _spent = 0.0

    def next_seconds(self) -> float | None:
        measures = self.search.measures
        if measures.is_precise(self.policy):
            return None
        seconds = measures.seconds_for(measures.next_episodes(self.policy))
        is_told = measures.are_met(self.policy) or measures.worst_miss(self.policy)
        if self._spent >= (_FOR_DIGITS if is_told else _FOR_VERDICT):
            return None
        return min(seconds, _LONGEST_LOOK) if measures.of(self.policy) else QUICK / 2

    def run(self, seconds: float) -> Iterator[Finding]:
        work = self.search.clock.work
        self.search.measures.look(self.policy, _LONGEST_LOOK)
        self._spent += self.search.clock.work - work
        yield None


#: One for each use of a prover's method.
ADAPTERS = (
    SavedEvidence,
    ExactLoss,
    QuickLoss,
    QuickPlans,
    TimedPlans,
    TimedLoss,
    WorstCase,
    ChosenPrograms,
    ClassBound,
)


def overrides(thing: object, base: type, method: str) -> bool:
    """Whether an object has a method of its own in place of its base class's."""
    return getattr(getattr(thing, method), "__func__", None) is not getattr(base, method)
