"""Certifying a policy: each source of bounds in turn, cheapest first, and a replay after each."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import attrs
import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine.claims import Claims
from cgpo_framework.engine.episode_programs import EpisodePrograms
from cgpo_framework.engine.inner import SMALL, Inner
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.plans import Plans
from cgpo_framework.engine.records import Certificate, Claim, Lemma, Subject
from cgpo_framework.engine.saved_proofs import checked, to_check
from cgpo_framework.engine.techniques import Techniques
from cgpo_framework.errors import SolverError
from cgpo_framework.extensions import LossKind, Prover
from cgpo_framework.graph import variables
from cgpo_framework.graph.definedness import may_give_nan
from cgpo_framework.graph.expr import TRUE
from cgpo_framework.graph.functions import total
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.program.classify import problem_class

#: Measured seconds for each node of an episode, to unroll, bound and lower it for plan and policy.
_PER_NODE = 3e-4
#: That must fit so many times, to leave time for solving. But it is often far less, and a proof
#: that leaves under this share of the run's rest keeps nothing else waiting.
_TO_SOLVE, _IF_LAST, _LAST = 2.0, 0.5, 0.25
#: The programs of a longer episode would take over a gigabyte.
_MOST_NODES = 250_000
#: Past so many steps, legality is quicker to prove a step at a time, however small the steps are.
_FEW_STEPS = 8
#: Past so many, the inner program seldom closes its gap, so the provers get time before it.
_MANY_STEPS = 16
#: A linear one often does, or else not for long. It is tried first, for this share of the time.
_FOR_BRIEF_TRY = 0.15
#: A prover that settles a policy in so many seconds beats any refutation by simulation.
_QUICK = 0.15
#: The shares of the time left for the provers' programs. Without legality no bound counts.
_FOR_LEGALITY, _FOR_PLANS, _FOR_LOSS, _FOR_REGRET = 0.8, 0.25, 0.6, 0.6
#: A saved lemma may take this share of the time left.
_FOR_CHECK = 0.7
#: A bound has met its witness within so many times the programs' precision, since it may add up
#: two programs, or within this share of the run's gap.
_PRECISIONS, _SHARE_OF_GAP = 2.5, 0.25
#: So many sampled episodes cost hardly more than one.
_SAMPLES = 64
#: What a cost is measured from, in place of the plans' ceiling.
_NO_PLAN = Claim(0.0, (), final=True)


@attrs.define
class Certifier:
    """Certifies the policies of one run."""

    inner: Inner
    plans: Plans
    techniques: Techniques
    ledger: Ledger
    clock: Clock
    notes: Notes
    gap: float
    kind: LossKind
    #: Whether a prover may settle a policy outright. A user who names a solver wants its word.
    exact_provers: bool
    #: What `verify` has read from the run file.
    saved_proof: tuple[Lemma, ...]
    #: Whether a prover has settled a policy, so that others are likely as cheap to settle.
    has_exact_prover: bool = attrs.field(default=False, init=False)
    #: Whether a proof was left out because it would not have fitted into its time.
    skipped_a_proof: bool = attrs.field(default=False, init=False)

    def certify(
        self,
        policy: Policy,
        weights: Array | None,
        seconds: float,
        good_enough: float,
        quick: bool,
        loose: bool,
    ) -> None:
        """Try each source until the bound meets the witness or `good_enough`; if `loose`, any."""
        claims = Claims(policy, weights, self.inner.pool, self.ledger, self.notes.add)
        programs = EpisodePrograms(claims, self.inner, self.plans, self.clock, seconds)
        faults = -1
        while faults < self.ledger.trust.faults:  # again, without a source that a replay exposed
            faults = self.ledger.trust.faults
            claims.start_over()
            for _ in self._sources(claims, programs, quick):
                claims.record(found := claims.check())
                if found.violation or found.upper_bound <= max(self._reach(found), good_enough):
                    # The worst cost is settled, but with time the mean itself may yet be.
                    is_open = quick and self.kind == "mean" and not found.violation
                    claims.record(attrs.evolve(found, final=found.is_exact_mean or not is_open))
                    return
                if loose and found.upper_bound < math.inf:
                    return
                self.clock.check()

    def _reach(self, found: Certificate) -> float:
        """The bound that counts as meeting the witness."""
        regret, precision = found.witnessed_regret, self.inner.programs.precision
        if regret == -math.inf:
            return regret
        return regret + max(_PRECISIONS * precision, _SHARE_OF_GAP * self.gap * abs(regret))

    def _sources(self, claims: Claims, programs: EpisodePrograms, quick: bool) -> Iterator[None]:
        """Add to the claims, and yield whenever they are worth a replay."""
        self._sample_for_violations(claims.policy)
        yield
        if self.techniques.may_prove:
            yield from self._check_saved(claims, programs)
            yield from self._settle(claims, programs.deadline, slow=False)
            if not quick and self.kind == "mean":  # no other source comes near
                yield from self._settle(claims, programs.deadline, slow=True)
            yield from self._losses(claims, programs, 0.0, slow=None)
            if not quick and self.kind != "mean":
                yield from self._settle(claims, programs.deadline, slow=True)
            if not quick:
                yield from self._step_by_step(claims, programs)
        if not claims.is_solved and self._can_unroll(programs.deadline, quick):
            yield from self._unrolled(claims, programs, quick)

    def _sample_for_violations(self, policy: Policy) -> None:
        """Nearly free, and it does not rest on a solver."""
        pool = self.inner.pool
        if policy.simulator.step.checks and not pool.problem.has_one_scenario:
            start, noise = pool.sample(self.inner.rng, _SAMPLES)
            broken = policy.simulator.run(start, noise).faults > 0
            for index in np.flatnonzero(broken & pool.is_valid(start, noise))[:1]:
                pool.add(start[index], noise[index])

    def _check_saved(self, claims: Claims, programs: EpisodePrograms) -> Iterator[None]:
        """A lemma counts only if it is about this objective, whatever the file says."""
        usable: dict[Subject, dict[str, Prover]] = {"loss": self.techniques.provers}
        if self.kind == "regret":
            usable |= dict.fromkeys(("plans", "regret"), self.techniques.provers)
        else:
            usable["cost"] = self.techniques.knowing("worst")
        for lemma in to_check(self.saved_proof):
            about = "loss" if lemma.about == "legality" else lemma.about
            if about in usable and (lemma.about != "legality" or claims.legal is None):
                with self.notes.guarded(f"prover {lemma.by[0]}"):
                    seconds, provers = _FOR_CHECK * programs.seconds, usable[about]
                    if claim := checked(lemma, about, provers, claims.policy, seconds):
                        self._enter(claims, about, claim)
        yield

    def _enter(self, claims: Claims, about: Subject, claim: Claim) -> None:
        """A prover's bound on the loss comes with legality."""
        if about in ("regret", "cost"):
            claims.regrets += [claim] * (claim.bound < math.inf)
        elif about == "plans":
            self.plans.add_ceiling(claim)
            self._combine(claims)
        elif self.ledger.trust.holds(claim.by):
            claims.legal = claims.legal or claim.as_legality
            self._combine(claims, claim)

    def _settle(self, claims: Claims, deadline: float, slow: bool) -> Iterator[None]:
        """Ask for the exact loss. That may go past the deadline, up to half of the run's rest."""
        may_settle = self.kind == "mean" or (self.exact_provers and self.kind != "statistic")
        about: Subject = "mean" if self.kind == "mean" else self.inner.subject
        provers = self.techniques.knowing(self.kind, self.inner.problem.assumptions)
        for name, prover in provers.items() if may_settle else ():
            with self.notes.guarded(f"prover {name}"):
                seconds = prover.policy_seconds(claims.policy)
                latest = max(deadline, self.clock.elapsed + self.clock.remaining / 2)
                if (seconds > _QUICK) != slow or (slow and not self._fits(seconds, latest)):
                    continue
                proof = prover.bound_policy(claims.policy)
                self.has_exact_prover |= proof is not None and not slow
                if proof is not None and proof.upper_bound < math.inf:
                    claims.regrets.append(Claim.proven(about, name, proof, final=True))
                    claims.legal = claims.regrets[-1].as_legality
            yield

    def _losses(
        self, claims: Claims, programs: EpisodePrograms, share: float, slow: bool | None
    ) -> Iterator[None]:
        """Bound the policy's side alone, and its legality. Each gets a share of the time left."""
        pool = self.inner.pool
        if pool.problem.has_one_scenario:  # and the last replay has seen that it does not violate
            loss = -float(pool.returns(claims.policy)[0])
            replayed = Claim.of("loss", loss, ("replay",), "a replay of the only scenario")
            claims.legal = replayed.as_legality
            self._combine(claims, replayed)
            yield
            return
        for name, prover in self.techniques.by_speed(slow).items():
            with self.notes.guarded(f"prover {name}"):
                proof = prover.bound_loss(claims.policy, share * programs.seconds)
                if proof is not None:
                    self._enter(claims, "loss", Claim.proven("loss", name, proof))
            yield

    def _step_by_step(self, claims: Claims, programs: EpisodePrograms) -> Iterator[None]:
        """Give the provers time for solvers, unless the episode's own programs are as quick."""
        steps = self.inner.problem.horizon
        is_large = self.inner.size > SMALL or steps > _MANY_STEPS
        is_large |= bool(self.inner.problem.assumptions) and steps > 2  # they make programs harder
        if is_large:
            yield from self._with_time(claims, programs, slow=False)
            yield from self._brief_try(claims, programs)
            if not claims.is_solved:
                yield from self._with_time(claims, programs, slow=True)
        elif steps > _FEW_STEPS and claims.legal is None:
            yield from self._losses(claims, programs, _FOR_LEGALITY, slow=False)
            yield from self._ceiling(claims, programs, slow=False)

    def _with_time(self, claims: Claims, programs: EpisodePrograms, slow: bool) -> Iterator[None]:
        if claims.legal is None:
            yield from self._losses(claims, programs, _FOR_LEGALITY, slow)
        if claims.legal is not None and not slow:
            yield from self._regrets(claims, programs, slow)
        yield from self._ceiling(claims, programs, slow)
        if claims.legal is not None:
            yield from self._losses(claims, programs, _FOR_LOSS, slow)
        if claims.legal is not None and slow:  # these build on both sides' bounds
            yield from self._regrets(claims, programs, slow)

    def _ceiling(self, claims: Claims, programs: EpisodePrograms, slow: bool) -> Iterator[None]:
        if self.kind == "regret":
            self.plans.lower_ceiling(_FOR_PLANS * programs.seconds, slow)
            self._combine(claims)
            yield

    def _brief_try(self, claims: Claims, programs: EpisodePrograms) -> Iterator[None]:
        seconds, step = _FOR_BRIEF_TRY * programs.seconds, claims.policy.simulator.step
        plan, problem = self.inner.pool.planner.step, self.inner.problem
        parts = [part for each in (step, plan) for part in (each.reward, each.ends, *each.states)]
        parts += [check.holds for check in step.checks]
        ranges = variables.box([*problem.states, *problem.draws, *problem.actions])
        is_linear = problem_class(total(parts), [], ranges) == "MILP"
        if is_linear and _PER_NODE * self.inner.size < min(seconds, _PER_NODE * _MOST_NODES):
            with programs.within(seconds), contextlib.suppress(SolverError):
                yield from self._unrolled(claims, programs, quick=False)

    def _regrets(self, claims: Claims, programs: EpisodePrograms, slow: bool) -> Iterator[None]:
        """Bound plan and policy together; without plans, the worst cost of a legal policy."""
        knowing = self.techniques.knowing("regret" if self.kind == "regret" else "worst")
        for name, prover in self.techniques.by_speed(slow).items():
            if name not in knowing:
                continue
            with self.notes.guarded(f"prover {name}"):
                proof = prover.bound_regret(claims.policy, _FOR_REGRET * programs.seconds)
                if proof is not None and proof.upper_bound < math.inf:
                    claims.regrets.append(Claim.proven(self.inner.subject, name, proof))
                    yield

    def _can_unroll(self, deadline: float, quick: bool) -> bool:
        """Whether the whole episode is worth building, and fits into the time that is left."""
        size = self.inner.size
        if size <= SMALL or not self.techniques.shortcuts:
            return True
        is_last = self.clock.limit - deadline < _LAST * self.clock.remaining
        seconds = (_IF_LAST if is_last else _TO_SOLVE) * _PER_NODE * size
        return not quick and size <= _MOST_NODES and self._fits(seconds, deadline)

    def _fits(self, seconds: float, deadline: float) -> bool:
        late = self.clock.is_past(deadline - seconds)
        self.skipped_a_proof |= late
        return not late

    def _unrolled(self, claims: Claims, programs: EpisodePrograms, quick: bool) -> Iterator[None]:
        episode, plan, box = programs.episode, self.inner.rival, self.inner.unknowns.box
        if may_give_nan([episode.value, episode.legal, plan.value, plan.legal], box):
            if not claims.regrets:
                self.notes.add(
                    "An exponential may overflow, so no bound was proven. Clip its argument."
                )
            return
        if self.techniques.shortcuts:
            if self.kind == "regret":
                self.plans.unroll_ceiling()
            self._combine(claims, self.techniques.propagate("loss", -episode.value, box))
        if claims.legal is None:
            broken = Claim(0.0, ())
            if episode.legal is not TRUE:
                broken = self.techniques.propagate("legality", ~episode.legal, box)
            if broken.bound < 1:
                claims.legal = broken.as_legality
            elif not quick:
                programs.solve_violations()
        yield
        if claims.legal is not None and not quick:
            self._narrow(programs)
            yield from self._chosen_programs(claims, programs)
            yield from programs.solve_regret(self.ledger.trust)

    def _narrow(self, programs: EpisodePrograms) -> None:
        """Shrink the programs' big-Ms by the first prover that has ranges for the states."""
        programs.narrow([], ())
        for name, prover in self.techniques.by_speed(None).items():
            with self.notes.guarded(f"prover {name}"):
                boxes, rests_on = prover.enclose_states(programs.policy) or ([], ())
                if boxes and self.ledger.trust.holds(rests_on):
                    return programs.narrow(boxes, (name, *rests_on))

    def _chosen_programs(self, claims: Claims, programs: EpisodePrograms) -> Iterator[None]:
        """Only solvers make claims here, so this serves where no bound may rest on a prover."""
        provers = self.techniques.knowing(self.kind) if self.techniques.shortcuts else {}
        for name, prover in provers.items():
            with self.notes.guarded(f"prover {name}"):
                for _ in prover.choose_programs(programs):
                    self._combine(claims)
                    yield

    def _combine(self, claims: Claims, *losses: Claim) -> None:
        claims.losses += losses
        plans = self.plans
        claims.combine([plans.ceiling, plans.solved] if self.kind == "regret" else [_NO_PLAN])
