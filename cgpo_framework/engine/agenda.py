"""The tasks of one run: which have work to offer, and what becomes of their findings."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import cast
from weakref import WeakSet

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import (
    Candidate,
    Certificate,
    Claim,
    ExactMeasure,
    Finding,
    Scenario,
    Subject,
)
from cgpo_framework.engine.scheduler import Offer
from cgpo_framework.errors import SolverError
from cgpo_framework.extensions import QUICK, Product, Task
from cgpo_framework.policy.policy import Policy
from cgpo_framework.tolerances import allowed_gap, gap_closed

#: A bound has gained once it has come this share of the way to its witness.
_PROGRESS = 0.05
#: The policy matters most to a user, so the search for it gets this multiple of a bound's time.
_WORTH_OF_SEARCH = 2.0
#: With a lower bound within this share of an exact mean, a proof of optimality is in reach.
_NEARLY = 0.02
#: The lower bound then gets this multiple.
_WORTH_OF_CLOSING = 6.0
#: The worst case says little about a statistic, so work on it then gets this multiple.
_WORTH_OF_WORST_CASE = 0.25
#: An attack makes a policy fit to return even if no proof is found, so it gets this multiple.
_WORTH_OF_ATTACK = 8.0
#: More digits of a measure are lost with the next leader, so they get this multiple.
_WORTH_OF_DIGITS = 0.25
#: The tasks of so many policies are kept, so that one which leads again need not start over.
_REMEMBERED = 8


@attrs.frozen(eq=False)
class Standing:
    """The figures that a run would print now, and the policies that it might return."""

    leader: Certificate
    #: Its witnessed loss, or its score under a statistic.
    loss: float
    #: Others that could be returned if they had a bound.
    contenders: tuple[Certificate, ...] = ()
    lower_bound: float = -math.inf
    #: The lower bound past which there is nothing more to prove.
    goal: float = -math.inf
    #: The same two for every policy, whatever its class.
    any_policy_bound: float = -math.inf
    any_policy_goal: float = math.inf

    def gains_over(self, old: Standing, gap: float) -> Iterator[Product]:
        """The products whose figures have moved enough to matter."""
        leader, before = self.leader, old.leader
        is_same = leader.policy.rules == before.policy.rules
        if abs(self.loss - old.loss) > allowed_gap(min(self.loss, old.loss), gap):
            yield "scenarios" if is_same and not leader.is_exact_mean else "policy"
        if is_same and _is_progress(
            before.upper_bound, leader.upper_bound, leader.witnessed_regret
        ):
            yield "upper bound"
        if _is_progress(-old.any_policy_bound, -self.any_policy_bound, -self.loss):
            yield "any-policy bound"
        elif _is_progress(-old.lower_bound, -self.lower_bound, -min(self.goal, self.loss)):
            yield "lower bound"


def _is_progress(old: float, new: float, goal: float) -> bool:
    return new < old and (old == math.inf or old - new >= _PROGRESS * (old - goal))


@attrs.define(eq=False)
class Tasks:
    """Makes and runs the tasks of one run."""

    #: New tasks for one policy, or with None, for the run.
    make: Callable[[Policy | None], Iterable[Task]]
    take: Callable[[Candidate], None]
    #: Whether a certificate's bound is all that the run needs of it.
    is_enough: Callable[[Certificate], bool]
    pool: Pool
    ledger: Ledger
    clock: Clock
    notes: Notes
    #: Whether the user has named the solver, so that its refusal of a program ends the run.
    needs_its_solver: bool
    #: The seconds that each task has had, by its name.
    seconds: dict[str, float] = attrs.field(factory=lambda: defaultdict(float), init=False)
    #: The latest error of a solver that turned a task's program down.
    error: SolverError | None = attrs.field(default=None, init=False)
    _made: dict[tuple[str, ...] | None, list[Task]] = attrs.field(factory=dict, init=False)
    _started: WeakSet[Task] = attrs.field(factory=WeakSet, init=False)
    _failed: WeakSet[Task] = attrs.field(factory=WeakSet, init=False)
    _faults: int = attrs.field(default=0, init=False)

    def ready(self, policy: Policy | None) -> Iterator[tuple[Task, float]]:
        """A policy's tasks or the run's that have work to do, with their next slices' seconds."""
        for task in self._of(policy):
            has_needs = all(self.ledger.claims(cast(Subject, x), policy) for x in task.needs)
            has_needs &= task.heeds_no_end or self._is_of_use(task, policy)
            if has_needs and task not in self._failed and self.ledger.trust.holds([task.name]):
                seconds = None
                with self._guarded(task):
                    seconds = task.next_seconds()
                if seconds is not None:  # only a first slice can be quick, or it might never end
                    yield task, max(seconds, QUICK * (task in self._started))

    def _is_of_use(self, task: Task, policy: Policy | None) -> bool:
        """If it overlooks that there is no end, it can only search, or prove the first steps."""
        problem, ledger = self.pool.problem, self.ledger
        if not problem.is_endless or task.gives in ("candidates", "policy", "scenarios"):
            return True
        if policy is None or task.gives != "upper bound" or ledger.claims("legality", policy):
            return False
        return bool(policy.simulator.step.checks) and policy.rules not in ledger.safe_steps

    @contextlib.contextmanager
    def _guarded(self, task: Task) -> Iterator[None]:
        """A task that fails is left out from then on, with a note."""
        with self.notes.guarded(f"task {task.name}"):
            try:
                yield
            except Exception as error:
                self._failed.add(task)
                if not isinstance(error, SolverError) or self.needs_its_solver:
                    raise
                self.notes.add(str(error))
                self.error = error

    @property
    def obstacles(self) -> dict[str, str]:
        """What keeps each task from bounding every policy."""
        return {each.name: each.obstacle for each in self._made.get(None, ()) if each.obstacle}

    def _of(self, policy: Policy | None) -> list[Task]:
        if self._faults < self.ledger.trust.faults:  # what an exposed source proved is open again
            self._faults, self._made = self.ledger.trust.faults, {}
        key = None if policy is None else policy.rules
        tasks = self._made.pop(key) if key in self._made else list(self.make(policy))
        self._made[key] = tasks
        for stale in [each for each in self._made if each is not None][:-_REMEMBERED]:
            del self._made[stale]
        return tasks

    def run(self, task: Task, seconds: float) -> bool:
        """Run a slice and enter its findings. Return whether one was a draft."""
        policy = task.policy if task.is_per_policy else None
        started, others = self.clock.elapsed, sum(self.seconds.values())
        has_draft = False
        self._started.add(task)
        try:
            with self._guarded(task):
                for finding in task.run(seconds):
                    self._enter(task, finding)
                    has_draft |= isinstance(finding, Candidate) and finding.is_draft
                    if finding is None and policy is not None and self._is_finished(policy):
                        break
        finally:  # a slice may run others, and their time is their own
            others = sum(self.seconds.values()) - others
            self.seconds[task.name] += self.clock.elapsed - started - others
        if policy is not None:
            self._is_finished(policy)
        return has_draft

    def _enter(self, task: Task, finding: Finding) -> None:
        if isinstance(finding, Claim):
            by = tuple(dict.fromkeys((task.name, *finding.by)))
            self.ledger.enter(attrs.evolve(finding, by=by, how=finding.how or f"the task {by[0]}"))
        elif isinstance(finding, Scenario):
            self.pool.add(finding.start, finding.noise, finding.plan)
        elif isinstance(finding, Candidate):
            self.take(finding)
        elif isinstance(finding, ExactMeasure) and self.ledger.measures is not None:
            self.ledger.measures.enter(task.policy, finding.name, finding.value)
        elif finding is not None:
            raise TypeError("A slice may yield a Claim, a Scenario, a Candidate or None.")

    def _is_finished(self, policy: Policy) -> bool:
        """Replay the pool against a policy, and tell whether no further work on it could help."""
        known = self.ledger.refreshed(policy)
        is_enough = known.upper_bound < math.inf and self.is_enough(known)
        if is_enough and not known.final:
            self.ledger.record(attrs.evolve(known, final=True))
        return is_enough or known.violation is not None


class RunAgenda:
    """What the scheduler may choose from, given where the run stands."""

    def __init__(
        self,
        tasks: Tasks,
        standing: Callable[[], Standing],
        products: Iterable[Product],
        is_on_average: bool,
        is_loose: bool = False,
    ) -> None:
        """Only tasks for these `products` are offered, and quick ones beside more than one product.

        If it `is_loose`, any bound is enough.
        """
        self._tasks, self._read, self._products = tasks, standing, set(products)
        self._is_on_average, self._is_loose = is_on_average, is_loose
        #: Where the run stands, and where it stood at its last gain.
        self.standing = self._mark = standing()

    @property
    def _is_proven(self) -> bool:
        return self.standing.leader.upper_bound < math.inf

    def offers(self) -> list[Offer]:
        """The slices that could be run now. A policy's quick ones keep all others waiting."""
        standing = self.standing
        if self._products == {"any-policy bound"}:
            return [each for each in self._on_run() if each.gives in self._products]
        found = [
            offer
            for known in (standing.leader, *standing.contenders)
            for offer in self._on_policy(known, known is standing.leader)
        ]
        if self._is_loose and self._is_proven:
            return []
        if any(each.seconds < QUICK for each in found):
            return found
        found += self._on_run() if len(self._products) > 1 else ()
        # It is a side answer, so it never keeps a run going that has nothing else to do.
        is_aside = all(each.gives == "any-policy bound" for each in found)
        return [] if is_aside and "candidates" not in self._products else found

    def _on_policy(self, known: Certificate, is_leader: bool) -> Iterator[Offer]:
        is_unproven, policy, open_attacks = known.upper_bound == math.inf, known.policy, 0
        is_open = not (known.final or known.is_exact_mean) and (is_leader or is_unproven)
        for task, seconds in () if known.is_illegal else self._tasks.ready(policy):
            if task.gives == "measures":
                yield from self._on_measures(task, seconds, known, is_leader)
            if task.gives == "measures" or known.violation:
                continue
            is_quick, is_wanted = seconds < QUICK, is_open
            if task.gives == "exact loss":  # a tight bound on the worst cost is not yet the mean
                is_wanted = not (known.is_exact_mean if self._is_on_average else known.final)
            elif task.gives == "scenarios":
                open_attacks += 1
                is_wanted |= "candidates" not in self._products  # no search has attacked it
            is_free = is_quick and (task.gives != "upper bound" or len(self._products) > 1)
            if is_wanted and (is_free or task.gives in self._products):
                is_lacking = is_unproven or task.gives == "exact loss"
                if not is_lacking and "candidates" in self._products:  # it may soon be replaced
                    seconds = max(seconds, QUICK)
                yield self._offer(task, policy.rules, seconds, is_lacking)
        if "scenarios" in self._products and not open_attacks and self._meets_requirements(known):
            self._tasks.ledger.attacked.add(policy.rules)

    def _meets_requirements(self, known: Certificate) -> bool:
        measures = self._tasks.ledger.measures
        return measures is None or measures.are_met(known.policy)

    def _on_measures(
        self, task: Task, seconds: float, known: Certificate, is_leader: bool
    ) -> Iterator[Offer]:
        """A verdict is needed of any contender, and more digits only of the leader."""
        is_lacking = not (known.violation or self._meets_requirements(known))
        if "measures" in self._products and (is_lacking or is_leader):
            yield self._offer(task, known.policy.rules, seconds, is_lacking)

    def _on_run(self) -> Iterator[Offer]:
        standing, ledger = self.standing, self._tasks.ledger
        leader = standing.leader
        for task, seconds in self._tasks.ready(None):
            is_wanted = task.gives in self._products
            if task.gives == "lower bound":
                is_wanted &= standing.lower_bound < standing.goal
            elif task.gives == "any-policy bound":
                is_wanted &= standing.any_policy_bound < standing.any_policy_goal
                is_wanted &= not getattr(ledger.best_possible, "final", False)
            elif task.gives == "upper bound":  # on the plans, which only a legal policy can use
                is_wanted &= not leader.final and bool(ledger.claims("legality", leader.policy))
            if is_wanted or (seconds < QUICK and task.gives in ("upper bound", "lower bound")):
                subject = leader.policy.rules if task.gives == "upper bound" else None
                is_lacking = not self._is_proven and subject is not None
                is_lacking |= task.gives == "candidates" and leader.violation is not None
                yield self._offer(task, subject, seconds, is_lacking)

    def _offer(self, task: Task, subject: object, seconds: float, is_lacking: bool) -> Offer:
        worth = self._worth(task.gives, is_lacking)
        return Offer(task, subject, task.name, task.gives, seconds, is_lacking, worth)

    def _worth(self, product: Product, is_lacking: bool) -> float:
        """A product's share of the time, relative to the others'."""
        standing, leader = self.standing, self.standing.leader
        if product == "candidates":
            return _WORTH_OF_SEARCH
        if product == "lower bound" and leader.is_exact_mean:
            is_near = gap_closed(leader.upper_bound, standing.lower_bound, _NEARLY)
            return _WORTH_OF_CLOSING if is_near else 1.0
        if product == "measures" and not is_lacking and "candidates" in self._products:
            return _WORTH_OF_DIGITS
        if product == "scenarios" and is_lacking:
            return _WORTH_OF_ATTACK
        if product in ("upper bound", "scenarios") and self._is_on_average and not is_lacking:
            return _WORTH_OF_WORST_CASE
        return 1.0

    def perform(self, offer: Offer, seconds: float) -> set[Product]:
        """Run a slice, and tell which products gained from it."""
        has_draft = self._tasks.run(cast(Task, offer.task), seconds)
        self.standing = now = self._read()
        gains = set(now.gains_over(self._mark, self._tasks.ledger.gap))
        if gains or now.leader.policy.rules != self._mark.leader.policy.rules:
            self._mark = now
        return gains | {"candidates"} if has_draft else gains
