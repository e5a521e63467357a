"""The rule that keeps bounds true.

A bound stands only while no scenario of the pool replays beyond it, no certified policy is below
it, and all its sources are trusted. Only an exact mean is beyond any one replay's reach. Every
change is checked against that at once. A stop may come between any two lines, so the books change
in single assignments and are read conservatively.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import attrs

from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import RESUMED, Certificate
from cgpo_framework.engine.trust import Trust
from cgpo_framework.engine.violations import broken_check
from cgpo_framework.model.policy import Policy
from cgpo_framework.tolerances import exceeds, gap_closed


class Ledger:
    """The upper bound of each policy, and the lower bounds of the class."""

    def __init__(self, pool: Pool, trust: Trust, gap: float) -> None:
        self.trust = trust
        #: Called when the best certificate or the lower bound changes.
        self.on_change: Callable[[], None] = lambda: None
        self._pool, self.gap = pool, gap
        self._certificates: dict[tuple[str, ...], Certificate] = {}
        self._lower_bounds: dict[str, float] = {}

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
        return max(self._standing, key=self._lower_bounds.__getitem__, default=None)

    @property
    def closed(self) -> bool:
        """Whether the best policy is proven optimal."""
        return gap_closed(self.upper_bound, self.lower_bound, self.gap)

    @property
    def _standing(self) -> dict[str, float]:
        return {by: x for by, x in self._lower_bounds.items() if self.trust.holds(by.split(", "))}

    @property
    def _highest(self) -> float:
        return max(self._standing.values(), default=self._pool.floor)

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
        if bound > self._highest and self.trust.holds(by.split(", ")):
            self._lower_bounds[by] = float(bound)
            self.audit()
            self.on_change()

    def disprove(self, names: Iterable[str], evidence: str) -> None:
        """A replay contradicts a claim of these sources."""
        for excused in self.trust.blame(names, evidence):
            kept = self._lower_bounds.items()
            self._lower_bounds = {by: x for by, x in kept if excused not in by.split(", ")}

    def audit(self) -> None:
        """Replay the pool against the best certificate until one survives it."""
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

    def replayed(self, old: Certificate) -> Certificate:
        """Bring a certificate's witness up to date, and drop its bound if that exposes it."""
        index, regret = self._pool.worst(old.policy)
        witness = self._pool[index]
        reached = -math.inf if old.is_exact_mean else regret
        checked = attrs.evolve(
            old, witness=witness, witnessed_regret=regret, upper_bound=max(old.upper_bound, reached)
        )
        if regret == math.inf:
            broken = broken_check(old.policy, witness.start, witness.noise)
            checked = Certificate(old.policy, old.weights, witness=witness, violation=broken)
        elif exceeds(reached, old.upper_bound):
            self.disprove(old.proved_by, beyond(regret, old.upper_bound))
            checked = _without_bound(checked)
        elif not self.trust.holds(old.proved_by):
            checked = _without_bound(checked)
        self._certificates[old.policy.rules] = checked
        return checked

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


def beyond(regret: float, bound: float) -> str:
    """The evidence against an upper bound."""
    return f"a replay reached {regret:.9g}, beyond its bound of {bound:.9g}"


def _without_bound(certificate: Certificate) -> Certificate:
    return attrs.evolve(certificate, upper_bound=math.inf, proved_by=(), final=False, proof=())
