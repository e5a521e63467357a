"""`Search`: the parts of one run, behind the members that strategies and provers work with."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine import steps
from cgpo_framework.engine.acceleration import Accelerator, FastSimulator
from cgpo_framework.engine.certification import Certifier
from cgpo_framework.engine.choice import Choice, choose
from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.notes import Notes
from cgpo_framework.engine.objectives import Scores, load_objective
from cgpo_framework.engine.outer import Outer
from cgpo_framework.engine.parts import as_proof, demands_on_part
from cgpo_framework.engine.plans import Plans
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.programs import Programs
from cgpo_framework.engine.records import Certificate, Proof, Scenario
from cgpo_framework.engine.returns import Estimator
from cgpo_framework.engine.techniques import Techniques
from cgpo_framework.engine.trust import Trust
from cgpo_framework.errors import InputError, SolverError
from cgpo_framework.extensions import Bounder, LossKind, Objective, Prover, SearchStrategy
from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.variables import snap
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator, Step
from cgpo_framework.model.template import Template
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.solvers.supervisor import Supervisor
from cgpo_framework.tolerances import allowed_gap

#: A proof aims to use this share of the allowed gap, so that rounding cannot leave it open.
_AIM = 0.9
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
        self._template, self._demands = template, demands

        self.objective: Objective = whole.objective if whole else load_objective(options.objective)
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
        ledger = Ledger(pool, trust, options.gap)
        self.ledger: Ledger = ledger
        self._programs = Programs(self.supervisor, options, demands.precision)
        self._techniques = techniques = Techniques(
            lambda kind: kind(self),
            lambda: self.strategy.shortcuts,
            demands.solvers_only,
            trust,
            notes,
        )
        self.inner = inner = Inner(pool, self._programs, self.rng)
        self._plans = plans = Plans(inner, techniques, trust, clock, notes)
        self.certifier = Certifier(
            inner,
            plans,
            techniques,
            ledger,
            clock,
            notes,
            options.gap,
            self.loss_kind,
            solvers.automatic,
            demands.saved_proof,
        )
        method = registry().get("search", options.method)
        if self.objective.kind not in method.objectives:
            raise InputError(
                f"The method {options.method} was not written for the {self.objective.noun}. Use "
                "--method auto, or another --objective."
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
        return self._techniques.knowing(self.loss_kind, self.problem.assumptions)

    @property
    def has_exact_prover(self) -> bool:
        """Whether a prover has settled a policy, so that others are likely as cheap to settle."""
        return self.certifier.has_exact_prover

    @property
    def solver_is_automatic(self) -> bool:
        """Whether the choice of solver is ours."""
        return self.solvers.automatic

    # Where the run stands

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
        return min(self._demands.wanted_lower, upper - spare)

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
        if self.upper_bound == math.inf and self.ledger.of(policy) is None:
            self.ledger.record(
                Certificate(policy, weights)
            )  # better than nothing, if time runs out
        return policy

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

    # Proving

    def certify(
        self, seconds: float | None = None, quick: bool = False, loose: bool = False
    ) -> Certificate:
        """Bound the candidate's loss, within `seconds`. Its worst scenario joins the pool.

        A `quick` certification calls no solver, and a `loose` one stops at any finite bound.
        """
        assert self.candidate is not None, "call propose() first"
        policy, weights = self.candidate
        if (earlier := self.ledger.of(policy)) is not None and earlier.final:
            return earlier
        if self.has_class:
            self._bound_by_plans()
        closing = self.lower_bound + _AIM * allowed_gap(self.lower_bound, self.options.gap)
        wanted = max(self._demands.wanted_upper, self.pool.floor)
        good_enough = closing if self.has_class else wanted
        seconds = self.clock.remaining if seconds is None else seconds
        self.certifier.certify(policy, weights, seconds, good_enough, quick, loose)
        return self.ledger.of(policy) or Certificate(policy, weights)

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
        demands = demands_on_part(self._demands, evidence)
        part = Search(policy.problem, None, self.options, self.clock, demands, whole=self)
        deadline, part.candidate = self.clock.elapsed + seconds, (policy, None)
        part.pool.restore(scenarios)
        part.inner.seed_pool(seconds)
        with contextlib.suppress(SolverError):  # the bounds before it still stand
            part.certify(deadline - self.clock.elapsed)
        found = part.ledger.of(policy) or Certificate(policy)
        return as_proof(found), found.witness

    def raise_lower_bound(self, bound: float, by: str) -> None:
        """Record a proof that no policy of the class has a loss below `bound`.

        If it rests on a solver too, `by` names both, with ", " between them.
        """
        self.ledger.raise_lower_bound(bound, by)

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
        if self.problem.has_one_scenario and not self.pool.needs_plans:
            with contextlib.suppress(SolverError):
                self._plans.bound_only_scenario(seconds)
            self._bound_by_plans()

    def _bound_by_plans(self) -> None:
        """No episode costs less than minus what the best plan can earn."""
        for plans in () if self.pool.needs_plans else (self._plans.ceiling, self._plans.solved):
            if plans is not None and math.isfinite(plans.bound):
                self.raise_lower_bound(-plans.bound, ", ".join(plans.by))

    def plan_is_settled(self, index: int) -> bool:
        """Whether a solver has found the best plan in this scenario."""
        return self._plans.is_settled(index)

    @property
    def plan_ceiling(self) -> float:
        """No plan earns more than this in any scenario."""
        return self._plans.ceiling.bound

    # Telling the user

    def note(self, text: str) -> None:
        """Tell the user something, once; the result keeps it."""
        self.notes.add(text)

    def guarded(self, who: str) -> AbstractContextManager[None]:
        """Let the run go on if an optional plugin fails."""
        return self.notes.guarded(who)
