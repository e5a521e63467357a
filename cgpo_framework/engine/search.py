"""`Search`: the parts of one run, behind the members that strategies and provers work with."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any, TypeVar, get_args

import numpy as np

from cgpo_framework.clock import Clock, Stop
from cgpo_framework.engine import adapters, steps
from cgpo_framework.engine.acceleration import Accelerator, FastSimulator
from cgpo_framework.engine.agenda import RunAgenda, Standing, Tasks
from cgpo_framework.engine.choice import Choice, choose
from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.episode_programs import EpisodePrograms
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.ladder import Ladder
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.long_episodes import LongEpisodes
from cgpo_framework.engine.measures import Measurement, Measures
from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.objectives import Scores, load_objective
from cgpo_framework.engine.outer import Outer
from cgpo_framework.engine.parts import as_proof, demands_on_part
from cgpo_framework.engine.plans import Plans
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.programs import Programs
from cgpo_framework.engine.records import Candidate, Certificate, Claim, Proof, Scenario, Subject
from cgpo_framework.engine.returns import Estimator
from cgpo_framework.engine.scheduler import Scheduler
from cgpo_framework.engine.techniques import Techniques
from cgpo_framework.engine.trust import Trust
from cgpo_framework.errors import InputError, SolverError
from cgpo_framework.extensions import (
    Bounder,
    LossKind,
    Objective,
    OneProcess,
    Product,
    Prover,
    SearchStrategy,
    Task,
    Workers,
)
from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import snap
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator, Step
from cgpo_framework.options import SETTLED, Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import registry
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.solvers.supervisor import Supervisor
from cgpo_framework.tolerances import allowed_gap, gap_closed

Shared = TypeVar("Shared")
#: A proof aims to use this share of the allowed gap, so that rounding cannot leave it open.
_AIM = 0.9
#: Of that, a lower bound may stay this share below a witness, and an upper one this share above.
_BELOW_WITNESS, _ABOVE_WITNESS = 0.6, 0.25
#: A bound on every policy is enough within this share of the allowed gap below the leader's loss.
_NEAR_BEST = 0.3
#: An upper bound may add up two programs, so it may also be off by so many times their precision.
_PRECISIONS = 2.5
#: The episodes of so many policies stay unrolled: the leader's and its contenders'.
_UNROLLED = 3
#: A solver gets nowhere with the best plan of a larger episode.
_MOST_PLAN_NODES = 20_000
_PROOFS: tuple[Product, ...] = "exact loss", "measures", "upper bound"
_ANY: Product = "any-policy bound"
_USUAL = Demands()


class Search:
    """One run. docs/hooks.md lists the members that are public; the parts are not."""

    def __init__(
        self,
        problem: Problem,
        template: Template | None,
        options: Options,
        clock: Clock,
        demands: Demands = _USUAL,
        whole: Search | None = None,
    ) -> None:
        """A run on a part of a problem shares the `whole` one's solvers, trust and notes."""
        self.problem, self.options, self.clock = problem, options, clock
        self.rng = np.random.default_rng(options.seed)
        #: The policy of the current iteration, with its weights.
        self.candidate: tuple[Policy, Array | None] | None = None
        #: The weights that tasks have found and left to others to refine, oldest first.
        self.drafts: list[Array] = []
        #: Whether a prover has settled a policy at once, so that others are likely as cheap.
        self.has_exact_prover = False
        #: Why the scheduler last stopped with work left to do, if it did.
        self.left_unfinished: str | None = None
        #: What `verify` has read from the run file.
        self.saved_proof = demands.saved_proof
        #: The rules of other sizes, if the class was found by a search over shapes.
        self.ladder: Ladder | None = None
        #: The rule in use, which the result is compared with.
        self.baseline: tuple[str, ...] = ()
        #: The processes that a task may spread its work over.
        self.workers: Workers = OneProcess()
        self._template, self.demands = template, demands
        self._shared: dict[Callable[[Search], Any], Any] = {}
        self._latest: Policy | None = None
        self._least_witness, self._has_certified = math.inf, False

        is_alike = whole is not None and whole.options.objective == options.objective
        self.objective: Objective = (
            whole.objective if whole and is_alike else load_objective(options.objective)
        )
        if problem.is_endless and self.objective.kind not in ("worst", "mean"):
            raise InputError(
                f"The {self.objective.noun} is not defined under --horizon inf. Add --objective "
                "worst or --objective mean, or give a finite --horizon."
            )
        #: What proofs speak of. In one scenario, every statistic of the cost is the worst cost.
        self.loss_kind: LossKind = self.objective.kind
        if self.loss_kind != "regret" and (problem.has_one_scenario or whole is not None):
            self.loss_kind = "worst"
        self.pool = pool = Pool(problem, needs_plans=self.loss_kind == "regret")
        if whole is None:
            notes = Notes(problem.notes)
            solvers = Solvers(options, clock, notes.add, demands.last_resort)
            supervisor = Supervisor(solvers, clock, notes.add, options.seed)
            trust = Trust(solvers, notes.add, bool(options.strict_epsilon))
        else:
            notes, solvers = whole.notes, whole.solvers
            supervisor, trust = whole.supervisor, whole.ledger.trust
        self.notes: Notes = notes
        self.solvers: Solvers = solvers
        self.supervisor: Supervisor = supervisor
        self.accelerator = Accelerator(options.threads, clock, notes.add)
        self.estimator = Estimator(problem, options.seed)
        self.scores = Scores(
            self.objective, template, self.accelerator.of, self.estimator.episodes, options.seed
        )
        self.measures = Measures(problem, self.accelerator.of, clock, options.seed)
        ledger = Ledger(pool, trust, options.gap, self.loss_kind, self.measures)
        ledger.counts_plans |= demands.wanted_any_policy < math.inf
        self.ledger: Ledger = ledger
        self._programs = Programs(self.supervisor, options, demands.precision)
        self._techniques = Techniques(lambda kind: kind(self), self._may_prove, trust, notes)
        self.inner = inner = Inner(pool, self._programs, self.rng)
        self._plans = plans = Plans(inner, ledger, clock)
        #: The programs on a policy's whole episode.
        self.programs: Callable[[Policy], EpisodePrograms] = lru_cache(_UNROLLED)(
            lambda policy: EpisodePrograms(policy, inner, plans, self._techniques, ledger, clock)
        )
        self.tasks = Tasks(
            self._tasks,
            self._take,
            self._is_enough,
            pool,
            ledger,
            clock,
            notes,
            not solvers.automatic,
        )
        method = registry().get("search", options.method)
        if self.objective.kind not in method.objectives:
            raise InputError(
                f"The method {options.method} was not written for the {self.objective.noun}. Use "
                "--method auto, or another --objective."
            )
        if problem.is_endless and not method.shortcuts:
            raise InputError(
                f"The programs of --method {options.method} hold a whole episode, so it must end. "
                "Use --method auto, or give a finite --horizon."
            )
        if problem.requirements and template is not None and not method.shortcuts:
            raise InputError(
                f"The programs of --method {options.method} cannot hold a requirement, which is on "
                "an average of many episodes. Use --method auto."
            )
        self.strategy: SearchStrategy = method(self)

    @property
    def template(self) -> Template:
        """The class that is being optimised. `certify` runs have none."""
        if self._template is None:
            raise InputError("This run has no policy class.")
        return self._template

    @property
    def has_class(self) -> bool:
        """Whether a class is being optimised."""
        return self._template is not None

    @property
    def is_on_average(self) -> bool:
        """Whether the loss is a statistic of many episodes, and not the worst one's."""
        return self.loss_kind in ("mean", "statistic")

    # What is available

    @property
    def bounders(self) -> dict[str, Bounder]:
        """The bounders, weakest first."""
        return self._techniques.bounders

    @property
    def provers(self) -> dict[str, Prover]:
        """The provers that are in good standing, in the order to try them."""
        return self._techniques.provers

    @property
    def class_provers(self) -> dict[str, Prover]:
        """Those whose `bound_class` speaks of this run's loss."""
        return self._techniques.knowing(self.loss_kind, self.problem)

    @property
    def solver_is_automatic(self) -> bool:
        """Whether the choice of solver is ours."""
        return self.solvers.automatic

    def shared(self, make: Callable[[Search], Shared]) -> Shared:
        """The one `make(search)` of this run, for state that several tasks work on."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]  # type: ignore[no-any-return]

    # Where the run stands

    def claims(self, about: Subject, policy: Policy | None = None) -> list[Claim]:
        """What stands proven of a policy or of the "plans", by any task; tightest first."""
        return self.ledger.claims(about, policy)

    def certificate(self, policy: Policy) -> Certificate:
        """All that is known of a policy."""
        return self.ledger.of(policy) or Certificate(policy)

    @property
    def certificates(self) -> list[Certificate]:
        """All so far, oldest first. Their witnesses may predate the latest scenarios."""
        return self.ledger.certificates

    @property
    def best(self) -> Certificate | None:
        """The certificate with the smallest bound so far; the later one wins a tie."""
        return self.ledger.best

    @property
    def upper_bound(self) -> float:
        """The best certified loss."""
        return self.ledger.upper_bound

    @property
    def lower_bound(self) -> float:
        """No policy of the class does better. Infinite if none is legal."""
        return self.ledger.lower_bound

    @property
    def any_policy_bound(self) -> float:
        """No legal policy does better, whatever its class. Minus infinity without a proof."""
        found = self.ledger.best_possible
        return -math.inf if found is None else found.bound

    @property
    def is_near_best(self) -> bool:
        """Whether a proven leader's estimated mean is surely within the gap of that bound."""
        if self.loss_kind != "mean" or not self.has_class or self.any_policy_bound == -math.inf:
            return False
        leader, bound, gap = self.chosen, self.any_policy_bound, self.options.gap
        is_estimated = leader.upper_bound < math.inf and not (leader.is_exact_mean or self.closed)
        if is_estimated and gap_closed(self.scores.of(leader), bound, gap):
            with contextlib.suppress(InputError):
                far_end = self.scores.estimate(leader.policy, bound).confidence_interval[1]
                return gap_closed(far_end, bound, gap)
        return False

    @property
    def closed(self) -> bool:
        """Whether the best policy is proven optimal."""
        return self.ledger.closed

    @property
    def faults(self) -> int:
        """How many sources of bounds a replay has contradicted."""
        return self.ledger.trust.faults

    @property
    def target(self) -> float:
        """The lower bound that would prove the best policy optimal, with a little to spare."""
        upper = self.upper_bound
        spare = 0.0 if upper == math.inf else _AIM * allowed_gap(upper, self.options.gap)
        return min(self.demands.wanted_lower, upper - spare)

    @property
    def goal(self) -> float:
        """The target; or less, if a policy's witness shows that no proof can get that far."""
        if (least := self._least_witness) == math.inf:
            return self.target
        return min(self.target, least - _BELOW_WITNESS * allowed_gap(least, self.options.gap))

    def choice(self, replay: bool = True) -> Choice:
        """The policy to return as things stand, judged on all the scenarios if `replay` is on."""
        assert self.best is not None
        if not self.has_class:
            return Choice(self.best)
        scores = self.scores if self.is_on_average else None
        return choose(self.ledger, self.options.prefer, self.estimator, scores, replay)

    @property
    def chosen(self) -> Certificate:
        """That of the policy that the run would return now."""
        return self.choice().chosen

    # Searching

    def regrets(self, weights: Array) -> Array:
        """[policy, scenario] regrets, or costs, of weights over the pool; infinite if violating."""
        return self.pool.regrets_of(self.template.simulator, weights)

    def fast(self, simulator: Simulator) -> FastSimulator:
        """A stand-in for a simulator that compiles itself once that pays. It only suggests."""
        return self.accelerator.of(simulator)

    def propose(self, weights: Array) -> Policy:
        """Make these weights the iteration's candidate, and return their policy."""
        weights = snap(self.template.parameters, np.asarray(weights, dtype=float))
        policy = self.template.policy(weights)
        self.candidate = policy, weights
        self._latest = policy
        if self.ledger.of(policy) is None:
            self.ledger.record(Certificate(policy, weights))
        return policy

    def episodes_for(self, weights: Array) -> int:
        """The fewest episodes that tell policies like this one apart, given their rare events."""
        return self.scores.episodes_for(weights)

    @contextlib.contextmanager
    def meanwhile(self, step: Callable[[], bool] | None) -> Iterator[None]:
        """While this block waits for a solver, call `step` until it returns False.

        It must be brief, and must leave the run alone. With one thread it is never called.
        """
        if step is not None and self.accelerator.threads > 1:
            self.solvers.while_waiting = partial(self.accelerator.beside_a_solver, step)
        try:
            yield
        finally:
            self.solvers.while_waiting = None

    # Scheduling

    def schedule(self) -> Iterator[str]:
        """Run all tasks under the scheduler, as iterations. The candidate is then the leader."""
        self._begin_certifying()
        wanted = get_args(Product) if self.has_class else ("scenarios", *_PROOFS, _ANY)
        products = [each for each in wanted if each != _ANY or self.demands.bounds_any_policy]
        agenda = RunAgenda(self.tasks, self._standing, products, self.is_on_average)
        scheduler = Scheduler(agenda, self.clock, SETTLED in self.options.stop)
        for name in scheduler.iterations():
            self.candidate = agenda.standing.leader.policy, agenda.standing.leader.weights
            yield name
        self.left_unfinished = scheduler.stop_reason
        if self.tasks.error is not None and not (self.has_class or self.chosen.final):
            raise self.tasks.error

    def bound_any_policy(self, seconds: float) -> None:
        """Go on with the bound on every policy alone, until it settles or the time is up."""
        if self.demands.bounds_any_policy:
            self._begin_certifying()
            agenda = RunAgenda(self.tasks, self._standing, [_ANY], self.is_on_average)
            may_settle = self.demands.wanted_any_policy == math.inf
            with self.clock.within(seconds):
                for _ in Scheduler(agenda, self.clock, may_settle).iterations():
                    pass

    def _begin_certifying(self) -> Policy:
        assert self.candidate is not None, "call propose() first"
        self._has_certified = True
        if self.ledger.of(self.candidate[0]) is None:
            self.ledger.record(Certificate(*self.candidate))
        return self.candidate[0]

    def _may_prove(self) -> bool:
        return self.strategy.shortcuts and not self.demands.solvers_only

    def _tasks(self, policy: Policy | None) -> Iterator[Task]:
        """New tasks for a policy, or for the run: the plugins' own, and those of the adapters."""
        makers: list[tuple[str, type[Task], tuple[Any, ...]]] = [
            ("refutation", adapters.Refutation, ()),
            *[("sampled measures", adapters.SampledMeasures, ())] * bool(self.problem.measures),
            *[("long episodes", LongEpisodes, ())] * self.problem.is_endless,
            *((name, kind, ()) for name, kind in registry().all("task").items()),
            *(
                (name, kind, (prover,))
                for kind in adapters.ADAPTERS
                for name, prover in self.provers.items()
                if adapters.overrides(prover, Prover, kind.method)
            ),
        ]
        for name, kind, more in makers:
            if kind.is_per_policy == (policy is not None) and (kind.is_plain or self._may_prove()):
                with self.notes.guarded(f"task {name}"):
                    task = kind(self, *more)
                    task.name = name
                    self.ledger.heeding_no_end.update([name] * task.heeds_no_end)
                    if policy is not None:
                        task.policy = policy
                    yield task

    def _take(self, found: Candidate) -> None:
        if found.is_draft:
            self.drafts.append(snap(self.template.parameters, np.asarray(found.weights, float)))
        else:
            self.propose(found.weights)

    def _is_enough(self, known: Certificate) -> bool:
        """Whether its bound has met its witness, or closes the gap, or is all that is wanted."""
        gap, witness, lower = self.options.gap, known.witnessed_regret, self.lower_bound
        near = max(_PRECISIONS * self._programs.precision, _ABOVE_WITNESS * gap * abs(witness))
        wanted = max(self.demands.wanted_upper, self.pool.floor)
        if self.has_class:
            wanted = lower + _AIM * allowed_gap(lower, gap)
        return known.upper_bound <= max(witness + near, wanted)

    def _standing(self) -> Standing:
        """The policy that would be returned, and the others that are worth a proof."""
        if len(self.certificates) == 1:  # there is nothing to choose, so nothing to score
            leader = self.ledger.refreshed(self.certificates[0].policy)
            others, loss = [], math.inf if leader.violation else leader.witnessed_regret
        else:
            choice = self.choice()
            leader = self.ledger.refreshed(choice.chosen.policy)
            others, loss = [x for x in [choice.others.get("unproven")] if x], self._loss(leader)
            latest = self.ledger.refreshed(self._latest or leader.policy)
            is_near = self._loss(latest) <= loss + allowed_gap(loss, self.options.gap)
            # An exact mean and an estimate cannot be compared so closely.
            if is_near or leader.is_exact_mean or leader.upper_bound == math.inf:
                others.append(latest)
        found = {x.policy.rules: self.certificate(x.policy) for x in others}
        found.pop(leader.policy.rules, None)
        if not self.is_on_average:
            self._least_witness = min([loss, *map(self._loss, found.values())])
        lower, goal = self.lower_bound, self.goal if self.has_class else -math.inf
        anyone, enough = self.any_policy_bound, self.demands.wanted_any_policy
        if enough < math.inf:  # a bound on the class alone is then of no use
            lower, goal = anyone, enough
        elif (known := leader.upper_bound if self.is_on_average else loss) < math.inf:
            enough = known - _NEAR_BEST * allowed_gap(known, self.options.gap)
        return Standing(leader, loss, tuple(found.values()), lower, goal, anyone, enough)

    def _loss(self, known: Certificate) -> float:
        if known.violation:
            return math.inf
        return self.scores.of(known) if self.is_on_average else known.witnessed_regret

    # Proving

    def certify(
        self, seconds: float | None = None, quick: bool = False, loose: bool = False
    ) -> Certificate:
        """Bound the candidate's loss, within `seconds`. Its worst scenario joins the pool.

        A `quick` certification calls no solver, and a `loose` one stops at any finite bound.
        """
        policy = self._work_on_candidate(_PROOFS, seconds, quick, loose)
        if quick:
            return self.certificate(policy)
        if self.tasks.error is not None and not self.certificate(policy).final:
            raise self.tasks.error
        return self.certificate(policy)

    def attack(self, seconds: float) -> None:
        """Add the scenarios to the pool in which the candidate does worst, without a proof."""
        self._work_on_candidate(["scenarios"], seconds)

    def measure(self, seconds: float) -> dict[str, Measurement]:
        """Work out the candidate's measures, within `seconds`."""
        return self.measures.of(self._work_on_candidate(["measures"], seconds))

    def _work_on_candidate(
        self,
        products: Sequence[Product],
        seconds: float | None,
        quick: bool = False,
        loose: bool = False,
    ) -> Policy:
        policy = self._begin_certifying()

        def standing() -> Standing:
            known = self.ledger.refreshed(policy)
            return Standing(known, known.witnessed_regret)

        agenda = RunAgenda(self.tasks, standing, products, self.is_on_average, loose)
        scheduler, self.tasks.error = Scheduler(agenda, self.clock), None
        with self.clock.within(math.inf if seconds is None else seconds):
            for _ in scheduler.iterations():
                if quick:
                    return policy
        self.left_unfinished = scheduler.stop_reason
        return policy

    def certify_part(
        self,
        policy: Policy,
        scenarios: Sequence[Scenario],
        seconds: float,
        evidence: Mapping[str, Any] | None = None,
    ) -> tuple[Proof, Scenario | None]:
        """Certify a policy of a smaller problem, or check an earlier proof's `evidence`.

        Its pool starts from `scenarios`. Return its worst one too.
        """
        demands = demands_on_part(self.demands, evidence)
        part = Search(policy.problem, None, self.options, self.clock, demands, whole=self)
        deadline, part.candidate = self.clock.elapsed + seconds, (policy, None)
        part.pool.restore(scenarios)
        part.inner.seed_pool(seconds)
        with contextlib.suppress(SolverError):  # the bounds before it still stand
            part.certify(deadline - self.clock.elapsed)
        found = part.certificate(policy)
        return as_proof(found), found.witness

    def enclose_states(self, policy: Policy) -> Sequence[Mapping[Expr, tuple[float, float]]]:
        """For each step, ranges that hold a legal policy's states, if a proof of it has them."""
        sources = {name for claim in self.claims("legality", policy) for name in claim.by}
        with contextlib.suppress(Stop):  # one that has forgotten them has no time to start over
            return self._techniques.enclose_states(policy, sources)[0]
        return ()

    def raise_lower_bound(self, bound: float, by: str) -> None:
        """Record a proof that no policy of the class has a loss below `bound`.

        If it rests on a solver too, `by` names both, with ", " between them.
        """
        self.ledger.raise_lower_bound(bound, by)

    def enter(self, claim: Claim) -> None:
        """Record a prover's claim, which names its sources. A task yields its own instead."""
        self.ledger.enter(claim)

    def solve_outer(
        self,
        scenarios: Sequence[int] | None = None,
        seconds: float | None = None,
        node_limit: int | None = None,
    ) -> Array | None:
        """Run the outer program on these positions of the pool, or all; return its weights."""
        chosen = list(self.pool) if scenarios is None else [self.pool[index] for index in scenarios]
        outer = Outer(self.template, self.pool, self._programs, self.ledger, self.is_on_average)
        return outer.solve(chosen, self.clock.remaining if seconds is None else seconds, node_limit)

    def maximise(
        self,
        quantity: Expr,
        box: Mapping[Expr, tuple[float, float]],
        seconds: float,
        given: Expr = TRUE,
        node_limit: int | None = None,
        must_be_checked: bool = False,
    ) -> Proof:
        """A solver's bound, within `TOLERANCE`, where `given` holds in a box; or infinity.

        If it `must_be_checked`, a risky program's counts only once a second solve has finished.
        """
        return steps.bound_step(
            self._programs, self.ledger, quantity, box, seconds, given, node_limit, must_be_checked
        )

    def rule_out(
        self, step: Step, given: Expr, box: Mapping[Expr, tuple[float, float]], seconds: float
    ) -> tuple[str, ...] | None:
        """The solver that shows that a step breaks no check in the box where `given` holds."""
        return steps.rule_out(self._programs, step, given, box, seconds)

    def improve_plan(self, index: int, node_limit: int | None = None) -> None:
        """Ask a solver for the best plan in one scenario of the pool, if one can take it."""
        with contextlib.suppress(SolverError):
            self._plans.improve(index, node_limit)

    def bound_by_plans(self, seconds: float) -> None:
        """In a problem with one scenario, raise the lower bound on a cost to the best plan's."""
        is_useful = self.problem.has_one_scenario and not self.pool.needs_plans
        if is_useful and self.inner.size <= _MOST_PLAN_NODES:
            with contextlib.suppress(SolverError):
                self._plans.improve(0, seconds=seconds)

    def plan_is_settled(self, index: int) -> bool:
        """Whether the best plan in this scenario is known."""
        return self._plans.is_settled(index)

    @property
    def plan_ceiling(self) -> float:
        """No plan earns more than this in any scenario."""
        if not self._has_certified and self.candidate is not None:
            self.certify(quick=True)
        return self._plans.ceiling

    # Telling the user

    def note(self, text: str) -> None:
        """Tell the user something, once; the result keeps it."""
        self.notes.add(text)

    def guarded(self, who: str) -> AbstractContextManager[None]:
        """Let the run go on if an optional plugin fails."""
        return self.notes.guarded(who)
