"""What has been claimed about one policy, and what of it survives a replay."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import attrs

from cgpo_framework.engine.ledger import Ledger, beyond
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import Certificate, Claim
from cgpo_framework.engine.violations import broken_check
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.tolerances import exceeds


class Claims:
    """A bound on the loss counts only together with a proof that the policy never violates."""

    def __init__(
        self,
        policy: Policy,
        weights: Array | None,
        pool: Pool,
        ledger: Ledger,
        note: Callable[[str], None],
    ) -> None:
        self.policy = policy
        #: Bounds on the objective's loss, and on minus the policy's return.
        self.regrets: list[Claim] = []
        self.losses: list[Claim] = []
        #: Bounds on the regret that a second solve went past. They serve to expose their source.
        self.overruled: list[Claim] = []
        #: What rules violations out; None until something has.
        self.legal: Claim | None = None
        #: Whether the inner program has been solved to its end, which nothing can improve on.
        self.is_solved = False
        self._weights, self._earlier = weights, ledger.of(policy)
        self._pool, self._ledger, self._note = pool, ledger, note

    def start_over(self) -> None:
        """Forget what may rest on a source that has been exposed."""
        if self.legal is not None and not self._ledger.trust.holds(self.legal.by):
            self.legal = None
        self.losses, self.is_solved = [], False

    def combine(self, plans: Iterable[Claim | None]) -> None:
        """regret <= the plan's best return + the policy's worst loss."""
        for plan in plans:
            for loss in self.losses:
                if plan is not None and plan.bound + loss.bound < math.inf:
                    final = self._pool.problem.has_one_scenario and plan.final
                    by = tuple(dict.fromkeys(plan.by + loss.by))
                    lemmas = loss.lemmas + plan.lemmas
                    self.regrets.append(Claim(plan.bound + loss.bound, by, final, lemmas))

    def check(self) -> Certificate:
        """Replay the pool, drop the claims that it disproves, and return what stands."""
        trust = self._ledger.trust
        index, regret = self._pool.worst(self.policy)
        witness = self._pool[index]
        if regret == math.inf:
            if self.legal is not None and self.legal.by:
                self._note(
                    f"A replay found a violation too slight for {', '.join(self.legal.by)} to see."
                )
            broken = broken_check(self.policy, witness.start, witness.noise)
            return Certificate(self.policy, witness=witness, violation=broken)

        def reached(claim: Claim) -> float:
            return -math.inf if claim.is_exact_mean else regret

        for claim in self.regrets + self.overruled:
            if exceeds(reached(claim), claim.bound) and self.legal is not None:
                self._ledger.disprove(claim.by, beyond(regret, claim.bound))
        self.regrets = [
            each
            for each in self.regrets
            if not exceeds(reached(each), each.bound) and trust.holds(each.by)
        ]
        found = Certificate(self.policy, witness=witness, witnessed_regret=regret)
        if self.legal is None or not trust.holds(self.legal.by) or not self.regrets:
            return found
        best = min(self.regrets, key=lambda claim: (not claim.is_exact_mean, claim.bound))
        return attrs.evolve(
            found,
            upper_bound=max(best.bound, reached(best)),
            proved_by=tuple(dict.fromkeys(best.by + self.legal.by)),
            proof=self.legal.lemmas + best.lemmas,
            final=any(claim.final for claim in self.regrets),
        )

    def record(self, found: Certificate) -> None:
        """Enter a certificate in the ledger, with the policy's earlier bound if that is tighter."""
        earlier = self._earlier
        if (
            earlier is not None
            and earlier.upper_bound < found.upper_bound
            and not found.violation
            and self._ledger.trust.holds(earlier.proved_by)
        ):
            found = attrs.evolve(
                found,
                upper_bound=earlier.upper_bound,
                proved_by=earlier.proved_by,
                proof=earlier.proof,
            )
        self._ledger.record(attrs.evolve(found, weights=self._weights))
