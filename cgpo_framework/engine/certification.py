"""Certifying one policy: each source of bounds in turn, and a replay after each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.engine.inner import MARGINS, SMALL, Claim, Inner
from cgpo_framework.engine.records import Certificate
from cgpo_framework.engine.violations import DEPTH, SHALLOWEST, broken_by_depth
from cgpo_framework.graph.definedness import may_give_nan
from cgpo_framework.graph.expr import TRUE
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.rollout import Rollout
from cgpo_framework.tolerances import ABSOLUTE_GAP, exceeds

#: Measured seconds for each node of an episode, to unroll, bound and lower it for plan and policy.
_PER_NODE = 3e-4
#: The programs of a longer episode would take over a gigabyte.
_MOST_NODES = 250_000
#: Past so many steps, legality is quicker to prove a step at a time, however small the steps are.
_FEW_STEPS = 8
#: A prover that settles a policy in so many seconds beats any refutation by simulation.
_QUICK = 0.15


class Certification:
    """One policy's way from the cheapest bound to the inner program."""

    def __init__(
        self,
        inner: Inner,
        policy: Policy,
        seconds: float,
        report: Callable[[Certificate], None],
        quick: bool,
    ) -> None:
        self.quick = quick
        self.inner, self.search, self.policy, self.report = inner, inner.search, policy, report
        self.deadline = self.search.clock.elapsed + seconds
        self.claims: list[Claim] = []
        #: Claims that a second solve went past. They only serve to expose their source.
        self.overruled: list[Claim] = []
        #: Who ruled violations out; None until someone has.
        self.legal_by: tuple[str, ...] | None = None
        #: Bounds on minus the policy's return.
        self.losses: list[Claim] = []
        self.certificate = Certificate(policy)

    @property
    def seconds(self) -> float:
        """What is left of this certification's share of the time."""
        return max(0.05, self.deadline - self.search.clock.elapsed)

    @cached_property
    def episode(self) -> Rollout:
        """The policy's episode."""
        return self.inner.rollout(self.policy)

    def run(self, good_enough: float, loose: bool = False) -> Certificate:
        """Try each source until the bound meets the witness or `good_enough`; if `loose`, any."""
        faults = -1
        while faults < self.search.faults:  # start over without a solver that a replay exposed
            faults = self.search.faults
            if self.legal_by is not None and not self.search.trusts(self.legal_by):
                self.legal_by = None
            self.losses = []
            for _ in self._steps():
                found = self._update()
                slack = max(
                    2.5 * self.search.precision,
                    self.search.options.gap / 4 * found.witnessed_regret,
                )
                if found.violation or found.upper_bound <= max(
                    found.witnessed_regret + slack, good_enough
                ):
                    return attrs.evolve(found, final=True)
                if loose and found.upper_bound < math.inf:
                    return found
                self.search.clock.check()
        return self.certificate

    def _steps(self) -> Iterator[None]:
        search = self.search
        if self.policy.simulator.step.checks and not search.problem.has_one_scenario:
            self._sample_for_violations()
        yield
        if search.strategy.shortcuts and not search.solvers_only:
            yield from self._exact_provers(slow=False)
            yield from self._losses(0.0)
            if not self.quick:
                yield from self._exact_provers(slow=True)
            # A small episode's own programs are as quick as those of its steps, and tighter.
            long = search.problem.horizon > _FEW_STEPS
            if not self.quick and (self.inner.size > SMALL or (long and self.legal_by is None)):
                if self.legal_by is None:
                    yield from self._losses(self.seconds * 0.8)
                self.inner.lower_ceiling(self.seconds / 4)
                self._combine()
                yield
                if self.legal_by is not None and self.inner.size > SMALL:
                    yield from self._losses(self.seconds * 0.6)
        if self._can_unroll():
            yield from self._unrolled()

    def _exact_provers(self, slow: bool) -> Iterator[None]:
        search = self.search
        for name, prover in search.provers.items() if search.solvers.automatic else ():
            with search.guarded(f"prover {name}"):
                seconds = prover.policy_seconds(self.policy)
                if (seconds > _QUICK) != slow or (slow and not self._is_worth(seconds)):
                    continue
                proof = prover.bound_policy(self.policy)
                search.has_exact_prover |= proof is not None and not slow
                if proof is not None and proof.upper_bound < math.inf:
                    self.legal_by = name, *proof.rests_on
                    self.claims.append(Claim(proof.upper_bound, self.legal_by, final=True))
            yield

    def _losses(self, seconds: float) -> Iterator[None]:
        """Bound the policy's side alone, which also settles its legality."""
        search = self.search
        if search.problem.has_one_scenario:  # and `_update` has seen that it does not violate
            self.legal_by = ("replay",)
            self._combine(Claim(-float(search.pool.returns(self.policy)[0]), self.legal_by))
            yield
            return
        for name, prover in search.provers.items():
            with search.guarded(f"prover {name}"):
                proof = prover.bound_loss(self.policy, seconds)
                if proof is not None and search.trusts(by := (name, *proof.rests_on)):
                    self.legal_by = self.legal_by or by
                    self._combine(Claim(proof.upper_bound, by))
            yield

    def _can_unroll(self) -> bool:
        """Whether the whole episode is worth building, and fits into the time that is left."""
        search, size = self.search, self.inner.size
        if size <= SMALL or not search.strategy.shortcuts:
            return True
        if self.quick or size > _MOST_NODES:
            return False
        return self._fits(2 * _PER_NODE * size, self.deadline)

    def _is_worth(self, seconds: float) -> bool:
        """An exact answer may go past this certification's share, up to half of the run's rest."""
        clock = self.search.clock
        return self._fits(seconds, max(self.deadline, clock.elapsed + clock.remaining / 2))

    def _fits(self, seconds: float, deadline: float) -> bool:
        late = self.search.clock.is_past(deadline - seconds)
        self.search.skipped_a_proof |= late
        return not late

    def _unrolled(self) -> Iterator[None]:
        search = self.search
        episodes = self.episode, self.inner.plan
        if may_give_nan(
            [part for each in episodes for part in (each.value, each.legal)],
            self.inner.unknowns.box,
        ):
            if not self.claims:
                search.note(
                    "An exponential may overflow, so no bound was proven. Clip its argument."
                )
            return
        if search.strategy.shortcuts:
            self.inner.unroll_ceiling()
            self._combine(self.inner.propagate(-self.episode.value))
        if self.legal_by is None:
            self._rule_out_violations()
        yield
        if self.legal_by is None or self.quick:
            return
        if search.strategy.shortcuts:
            yield from self._halves()
        yield from self._whole()

    def _combine(self, *losses: Claim) -> None:
        """regret <= the plan's best return + the policy's worst loss."""
        self.losses += losses
        for plan in (self.inner.plan_ceiling, self.inner.plan_claim):
            for loss in self.losses:
                if plan is not None and plan.bound + loss.bound < math.inf:
                    final = self.search.problem.has_one_scenario and plan.final
                    by = tuple(dict.fromkeys(plan.by + loss.by))
                    self.claims.append(Claim(plan.bound + loss.bound, by, final))

    def _sample_for_violations(self) -> None:
        """Nearly free, and it does not rest on a solver."""
        pool = self.search.pool
        start, noise = pool.sample(self.search.rng, 64)
        broken = (self.policy.simulator.run(start, noise).faults > 0) & pool.planner.valid_start(
            start
        )
        for index in np.flatnonzero(broken)[:1]:
            pool.add(start[index], noise[index])

    def _rule_out_violations(self) -> None:
        inner, legal = self.inner, self.episode.legal
        claim = Claim(0.0, ()) if legal is TRUE else inner.propagate(~legal)
        if claim.bound < 1:
            self.legal_by = claim.by
        if claim.bound < 1 or self.quick:
            return
        broken = broken_by_depth(self.episode, inner.unknowns.box) & inner.valid_start
        for slack in (None, *MARGINS):
            answer = inner.maximise(
                DEPTH,
                broken,
                "violation program",
                self.seconds / 2,
                slack,
                absolute=SHALLOWEST / 4,
                relative=True,
            )
            if answer.values is not None:
                start, noise, _ = inner.unknowns.arrays(answer.values)
                inner.keep(start, noise, None, self.policy)
            if slack is None and answer.bound <= SHALLOWEST:
                self.legal_by = (answer.solver,)
            if (
                self.legal_by
                or answer.values is None
                or self.search.pool.worst(self.policy)[1] == math.inf
            ):
                return

    def _halves(self) -> Iterator[None]:
        """Bound plan and policy apart, where the scenarios so far suggest that this is tight."""
        inner, pool = self.inner, self.search.pool
        # With one scenario, the best plan is the whole inner problem.
        seconds = 0.9 * self.seconds if self.search.problem.has_one_scenario else None
        inner.improve_plan(pool.worst(self.policy)[0], seconds=seconds)
        self._combine()
        yield
        if self.search.problem.has_one_scenario:
            return
        regrets, plan_returns = pool.regrets(self.policy), pool.arrays[2]
        known = np.isfinite(regrets)
        if not known.any():
            return
        regret = float(regrets[known].max())
        hope = plan_returns.max() + (regrets[known] - plan_returns[known]).max()
        if hope > regret + ABSOLUTE_GAP / 4 + self.search.options.gap / 4 * regret:
            return
        if inner.plan_claim is None and plan_returns.max() < inner.plan_ceiling.bound:
            answer = inner.maximise(
                inner.plan.value,
                inner.plan.legal & inner.valid_start,
                "plan program",
                self.seconds / 4,
            )
            inner.plan_claim = Claim(answer.bound, (answer.solver,), answer.finished)
            if answer.values is not None:
                inner.keep(*inner.unknowns.arrays(answer.values))
        precision = max(self.search.precision, min(self.search.options.gap / 10, 1e-4) * regret)
        answer = inner.maximise(
            -self.episode.value,
            inner.valid_start,
            "policy program",
            self.seconds / 2,
            absolute=precision,
        )
        self._combine(Claim(answer.bound, (answer.solver,)))
        if answer.values is not None:
            start, noise, _ = inner.unknowns.arrays(answer.values)
            index = inner.keep(start, noise, None, self.policy)
            if index is not None:
                pool.add(
                    pool[index].start, pool[index].noise, pool[int(np.argmax(plan_returns))].plan
                )
                yield
                inner.improve_plan(index)
        yield

    def _whole(self) -> Iterator[None]:
        """The paper's inner program. Nothing in it constrains the policy's episode."""
        inner = self.inner
        regret, requirement = (
            inner.plan.value - self.episode.value,
            inner.plan.legal & inner.valid_start,
        )
        for slack in (None, *MARGINS):
            answer = inner.maximise(
                regret, requirement, "inner program", self.seconds, slack, relative=True
            )
            if slack is None:
                self.claims.append(Claim(answer.bound, (answer.solver,), answer.finished))
            if answer.overruled is not None:
                self.overruled.append(Claim(answer.overruled[1], answer.overruled[:1]))
            if answer.values is not None:
                inner.keep(*inner.unknowns.arrays(answer.values), self.policy)
            yield
            if slack is None and not (answer.finished and self.search.trusts([answer.solver])):
                return

    def _update(self) -> Certificate:
        """Replay the pool, drop the claims that it disproves, and report what stands."""
        search = self.search
        index, regret = search.pool.worst(self.policy)
        witness = search.pool[index]
        if regret == math.inf:
            if self.legal_by:
                search.note(
                    f"A replay found a violation too slight for {', '.join(self.legal_by)} to see."
                )
            self.certificate = Certificate(
                self.policy,
                witness=witness,
                violation=broken_check(self.policy, witness.start, witness.noise),
            )
        else:
            for claim in self.claims + self.overruled:
                if exceeds(regret, claim.bound) and self.legal_by is not None:
                    search.disprove(
                        claim.by,
                        f"a replay reached {regret:.9g}, beyond its bound of {claim.bound:.9g}",
                    )
            self.claims = [
                c for c in self.claims if not exceeds(regret, c.bound) and search.trusts(c.by)
            ]
            self.certificate = Certificate(self.policy, witness=witness, witnessed_regret=regret)
            if self.legal_by is not None and search.trusts(self.legal_by) and self.claims:
                best = min(self.claims, key=lambda claim: claim.bound)
                self.certificate = attrs.evolve(
                    self.certificate,
                    upper_bound=max(best.bound, regret),
                    proved_by=tuple(dict.fromkeys(best.by + self.legal_by)),
                    final=any(claim.final for claim in self.claims),
                )
        self.report(self.certificate)
        return self.certificate


def broken_check(policy: Policy, start: Array, noise: Array) -> str:
    """The first constraint that a policy breaks in a scenario, and when."""
    broken = np.argwhere(policy.simulator.run(start, noise, record=True).broken)
    if not len(broken):
        return "the need for a finite return"
    return f"{policy.simulator.step.checks[broken[0][1]].label}, at step {broken[0][0] + 1}"
