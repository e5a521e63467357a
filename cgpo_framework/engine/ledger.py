"""The rule that keeps bounds true.

A bound stands only while no scenario of the pool replays beyond it, no certified policy is below
it, and all its sources are trusted. Only an exact mean, or a cost without end, is beyond any one
replay's reach. Every change is checked against that at once. A stop may come between any two lines,
so the books change in single assignments and are read conservatively.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import attrs

from cgpo_framework.engine.claims import with_claims
from cgpo_framework.engine.measures import Measures
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import RESUMED, UNMET, Certificate, Claim, SafeSteps, Subject
from cgpo_framework.engine.trust import Trust
from cgpo_framework.engine.violations import broken_check
from cgpo_framework.extensions import LossKind
from cgpo_framework.policy.policy import Policy
from cgpo_framework.tolerances import exceeds, gap_closed

#: A true claim on one of these quantities says nothing of another kind of loss.
_USED_UNDER = {"regret": ["regret"], "cost": ["worst", "mean", "statistic"], "mean": ["mean"]}
#: The source of the bound that no regret is below 0.
OWN_PLAN = "definition"


class Ledger:
    """The claims of one run, the upper bound of each policy, and the class's lower bounds."""

    def __init__(
        self,
        pool: Pool,
        trust: Trust,
        gap: float,
        kind: LossKind = "regret",
        measures: Measures | None = None,
    ) -> None:
        """A policy has no bound until the `measures` show that it meets its requirements."""
        self.trust, self._kind, self.measures = trust, kind, measures
        #: Called when the best certificate or the lower bound changes.
        self.on_change: Callable[[], None] = lambda: None
        self._pool, self.gap = pool, gap
        self._certificates: dict[tuple[str, ...], Certificate] = {}
        self._lower_bounds: dict[str, float] = {}
        #: The highest claim on the best possible loss, by its sources.
        self._best_possible: dict[str, Claim] = {}
        #: Whether a bound on the plans alone counts as one on the best possible.
        self.counts_plans = pool.problem.has_one_scenario and not pool.needs_plans
        #: The rules of the policies that every refutation has been tried on.
        self.attacked: set[tuple[str, ...]] = set()
        #: Where episodes have no end, only these sources know that, so no others' claims count.
        self.heeding_no_end: set[str] = set()
        #: By the rules of their policy, the most steps that are known to be safe.
        self.safe_steps: dict[tuple[str, ...], SafeSteps] = {}
        #: By the rules of their policy. Claims on the plans have none.
        self._claims: dict[tuple[str, ...] | None, list[Claim]] = {}

    def claims(self, about: Subject, policy: Policy | None = None) -> list[Claim]:
        """The standing claims on one quantity, tightest first."""
        found = (each for each in self._standing_on(policy) if each.about == about)
        return sorted(found, key=lambda each: each.bound)

    def _standing_on(self, policy: Policy | None) -> list[Claim]:
        own = self._claims.get(None if policy is None else policy.rules, [])
        return [each for each in own if self.trust.holds(each.by)]

    @property
    def certificates(self) -> list[Certificate]:
        """All so far, oldest first. Their witnesses may predate the latest scenarios."""
        return list(self._certificates.values())

    def of(self, policy: Policy) -> Certificate | None:
        """What is known of a policy, if anything."""
        return self._certificates.get(policy.rules)

    @property
    def best(self) -> Certificate | None:
        """The certificate with the smallest bound; the later one wins a tie."""
        return min(reversed(self._certificates.values()), key=lambda each: each.rank, default=None)

    @property
    def upper_bound(self) -> float:
        """The best certified loss."""
        return math.inf if self.best is None else self.best.upper_bound

    @property
    def lower_bound(self) -> float:
        """No policy of the class does better. Infinite if none is legal."""
        return min(self._highest, self.upper_bound)

    @property
    def lower_bound_by(self) -> str | None:
        """Who proved the lower bound."""
        return max(self._standing, key=self._standing.__getitem__, default=None)

    @property
    def best_possible(self) -> Claim | None:
        """The highest lower bound on every policy.

        No policy beats the best plan, and no regret is below 0. But such a bound is often far
        off, so it counts only beside a method's own, or if it is all that there is to prove.
        """
        own = [each for each in self._best_possible.values() if self.trust.holds(each.by)]
        obvious = [
            Claim("best possible", 0.0, by=(OWN_PLAN,), how="a policy's actions being a plan")
        ]
        if not self._pool.needs_plans:
            plans = self.claims("plans")[:1]
            obvious = [Claim("best possible", -x.bound, by=x.by, how=x.how) for x in plans]
        counts = [
            each
            for each in obvious
            if (own or self.counts_plans or gap_closed(self.upper_bound, each.bound, self.gap))
            and math.isfinite(each.bound)
        ]
        return max([*own, *counts], key=lambda each: each.bound, default=None)

    @property
    def closed(self) -> bool:
        """Whether the best policy is proven optimal."""
        return gap_closed(self.upper_bound, self.lower_bound, self.gap)

    @property
    def _standing(self) -> dict[str, float]:
        bounds = {by: each.bound for by, each in self._best_possible.items()}
        bounds |= {by: max(x, bounds.get(by, x)) for by, x in self._lower_bounds.items()}
        floor = self._pool.floor
        return {by: x for by, x in bounds.items() if x > floor and self.trust.holds(by.split(", "))}

    @property
    def _highest(self) -> float:
        return max(self._standing.values(), default=self._pool.floor)

    def enter(self, claim: Claim) -> None:
        """Keep a claim, replay the pool against it, and draw the bounds that follow."""
        if self._kind not in _USED_UNDER.get(claim.about, [self._kind]):
            return
        by = ", ".join(claim.by)
        if not self._may_claim(by):
            if claim.about == "legality" and claim.policy is not None:
                steps = SafeSteps(self._pool.problem.horizon, rests_on=claim.by)
                self.safe_steps[claim.policy.rules] = steps
        elif claim.about == "least loss":
            self.raise_lower_bound(claim.bound, by)
        elif claim.about == "best possible":
            if (
                math.isfinite(claim.bound)
                and claim.bound >= self._best_possible.get(by, claim).bound
            ):
                self._best_possible[by] = claim
                self.audit()
                if self.best is not None:  # there is a result to save
                    self.on_change()
        elif claim.bound < math.inf and (policy := claim.policy) is not None:
            own, other = self._pool.problem, policy.problem
            if other.reward is not own.reward or other.covered_steps != own.covered_steps:
                raise ValueError("A claim must speak of a policy of this run's problem.")
            self._claims[policy.rules] = [*self._standing_on(policy), claim]
            if self.of(policy) is not None:  # any other may lie outside the class
                self.refreshed(policy)
        elif claim.bound < math.inf:
            self._claims[None] = [*self._standing_on(None), claim]
            self.audit()
            # No episode costs less than minus what the best plan can earn.
            stands = claim in self._standing_on(None) and math.isfinite(claim.bound)
            if stands and not self._pool.needs_plans:
                self.raise_lower_bound(-claim.bound, by)

    def _may_claim(self, by: str) -> bool:
        first = by.partition(", ")[0]
        is_heeded = first in self.heeding_no_end or first.endswith(RESUMED)
        return is_heeded or not self._pool.problem.is_endless

    def record(self, certificate: Certificate) -> None:
        """Keep a certificate in place of its policy's last."""
        key = certificate.policy.rules
        before, earlier = self.best, self._certificates.get(key)
        others = {rules: each for rules, each in self._certificates.items() if rules != key}
        self._certificates = {**others, key: certificate}
        self.audit()
        tighter = certificate.upper_bound < (math.inf if earlier is None else earlier.upper_bound)
        if tighter or before is None or self.best is None or before.rank != self.best.rank:
            self.on_change()

    def raise_lower_bound(self, bound: float, by: str) -> None:
        """Keep a proof that no policy of the class has a loss below `bound`."""
        if bound > self._highest and self._may_claim(by) and self.trust.holds(by.split(", ")):
            self._lower_bounds[by] = float(bound)
            self.audit()
            self.on_change()

    def disprove(self, names: Iterable[str], evidence: str) -> None:
        """A replay contradicts a claim of the first of these sources, which cites the rest."""
        excused = set(self.trust.blame(names, evidence))
        kept = self._lower_bounds.items()
        self._lower_bounds = {by: x for by, x in kept if excused.isdisjoint(by.split(", "))}
        self._best_possible = {
            k: x for k, x in self._best_possible.items() if excused.isdisjoint(x.by)
        }

    def audit(self) -> None:
        """Replay the pool against the best certificate until one survives it."""
        self._test(None, {"plans": self._pool.arrays[2].max(initial=-math.inf)})
        while (best := self.best) is not None and best.violation is None:
            if self.replayed(best) is self.best:
                break
        faults = self.trust.faults
        self._compare_bounds()
        if self.trust.faults > faults:  # the best certificate may rest on what was just exposed
            self.audit()

    def audit_without_replays(self) -> None:
        """Drop the bounds that contradict each other, or whose source is distrusted."""
        faults = -1
        while faults < self.trust.faults:
            faults = self.trust.faults
            for rules, each in list(self._certificates.items()):
                if not self.trust.holds(each.proved_by):
                    self._certificates[rules] = _without_bound(each)
            self._compare_bounds()

    def refreshed(self, policy: Policy) -> Certificate:
        """Record all that the pool and the claims now show of a policy."""
        old = self.of(policy)
        new = self._checked(old or Certificate(policy))
        if old is None or (old.rank, old.final) != (new.rank, new.final):
            self.record(new)
        else:
            self._certificates[policy.rules] = new
        return self._certificates[policy.rules]

    def replayed(self, old: Certificate) -> Certificate:
        """Bring a certificate up to date with the pool and the claims."""
        checked = self._checked(old)
        self._certificates[old.policy.rules] = checked
        return checked

    def _checked(self, old: Certificate) -> Certificate:
        """It with its worst scenario, and with the tightest bound that survives a replay."""
        pool, policy = self._pool, old.policy
        index, loss = pool.worst(policy)
        witness = pool[index]
        if loss == math.inf:
            for claim in self.claims("legality", policy):
                if claim.by:
                    self.trust.overlooked_violation(claim.by)
            broken = broken_check(policy, witness.start, witness.noise)
            return Certificate(policy, old.weights, witness=witness, violation=broken)
        if self.measures is not None and (miss := self.measures.worst_miss(policy)):
            broken = f"{UNMET}{miss[0]}"
            return Certificate(
                policy, old.weights, witness=witness, violation=broken, shortfall=miss[1]
            )
        if self.claims("legality", policy):  # programs take that for granted
            cost = -pool.returns(policy).min()
            self._test(policy, {"loss": cost, "cost": cost, "regret": loss})
        self._test(None, {"plans": pool.arrays[2].max(initial=-math.inf)})
        found = attrs.evolve(
            old, witness=witness, witnessed_regret=loss, violation=None, shortfall=math.inf
        )
        if self.measures is not None and not self.measures.are_met(policy):
            return _without_bound(found)
        if self._is_beyond(found) or not self.trust.holds(found.proved_by):
            found = _without_bound(found)
        plans = self._standing_on(None) if pool.needs_plans else None
        derived = with_claims(found, self._standing_on(policy), plans)
        if not self._is_beyond(derived):
            found = derived
        elif not self.trust.holds(derived.proved_by):
            return self._checked(found)  # another claim may still stand
        if found.is_exact_mean:
            return found
        if pool.problem.is_endless:  # a replay has only the first steps, so it is just an estimate
            is_exact = any(each.about == "cost" for each in found.proof)
            loss = found.upper_bound if is_exact else min(loss, found.upper_bound)
            return attrs.evolve(found, witnessed_regret=loss)
        return attrs.evolve(found, upper_bound=max(found.upper_bound, loss))

    def _test(self, policy: Policy | None, reached: dict[str, float]) -> None:
        """Drop each claim that a replay has gone beyond, and blame its maker."""
        for claim in () if self._pool.problem.is_endless else self._standing_on(policy):
            if exceeds(value := reached.get(claim.about, -math.inf), claim.bound):
                self.disprove(claim.by, beyond(value, claim.bound))
                others = [each for each in self._standing_on(policy) if each is not claim]
                self._claims[None if policy is None else policy.rules] = others

    def _is_beyond(self, found: Certificate) -> bool:
        """Whether the witness refutes the bound. If so, the makers of its parts are blamed.

        The parts of a sum can each be within the tolerance while the sum is not.
        """
        loss, bound = found.witnessed_regret, found.upper_bound
        if found.is_exact_mean or self._pool.problem.is_endless or not exceeds(loss, bound):
            return False
        parts = [each.by for each in found.proof if each.about != "legality"]
        is_resumed = any(each.endswith(RESUMED) for each in found.proved_by)
        if self.trust.holds(found.proved_by):  # or else the fault has been found already
            for names in [found.proved_by] if is_resumed or not parts else parts:
                self.disprove(names, beyond(loss, bound))
        return True

    def _compare_bounds(self) -> None:
        upper, best = self.upper_bound, self.best
        for name, bound in self._standing.items():
            if best is None or not exceeds(bound, upper):
                continue
            if any(each.endswith(RESUMED) for each in best.proved_by):
                self.disprove([RESUMED], f"its upper bound is below a proven {bound:.9g}")
                return
            self.disprove(
                name.split(", "), f"its lower bound of {bound:.9g} is above a certified {upper:.9g}"
            )


def beyond(reached: float, bound: float) -> str:
    """The evidence against an upper bound."""
    return f"a replay reached {reached:.9g}, beyond its bound of {bound:.9g}"


def _without_bound(certificate: Certificate) -> Certificate:
    return attrs.evolve(certificate, upper_bound=math.inf, proved_by=(), final=False, proof=())
