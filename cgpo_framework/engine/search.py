"""The state of one run, and the operations that strategies and provers work with."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine.acceleration import Accelerator, FastSimulator
from cgpo_framework.engine.certification import Certification, broken_check
from cgpo_framework.engine.choice import Choice, choose
from cgpo_framework.engine.inner import Inner
from cgpo_framework.engine.outer import solve_outer
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import RESUMED, Certificate, Proof
from cgpo_framework.engine.returns import Estimator
from cgpo_framework.errors import CgpoError, InputError, SolverError, describe
from cgpo_framework.extensions import Bounder, Prover, SearchStrategy
from cgpo_framework.graph.expr import TRUE, ZERO, Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape, sampled_ranges
from cgpo_framework.graph.variables import exprs, snap
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator, Step
from cgpo_framework.model.template import Template
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.solvers.supervisor import Supervisor
from cgpo_framework.tolerances import ABSOLUTE_GAP, allowed_gap, exceeds, gap_closed


class Search:
    """One run. Strategies propose and provers prove; every number passes through here."""

    def __init__(
        self, problem: Problem, template: Template | None, options: Options, clock: Clock
    ) -> None:
        self.problem, self.options, self.clock = problem, options, clock
        self._template = template
        self.rng = np.random.default_rng(options.seed)
        self.pool = Pool(problem)
        self.notes = list(problem.notes)
        self.solvers = Solvers(options, clock, self.note)
        self.supervisor = Supervisor(self.solvers, clock, self.note, options.seed)
        self.inner = Inner(self)
        self.accelerator = Accelerator(options.threads, self.note)
        self.estimator = Estimator(problem, options.seed)
        #: Whether a proof was left out because it would not have fitted into its time.
        self.skipped_a_proof = False
        #: The solvers, bounders and provers that a replay has contradicted.
        self.distrusted: set[str] = set()
        #: Whether to leave provers and bounders out of upper bounds; `verify` sets it.
        self.solvers_only = False
        #: The absolute gap that programs are solved to.
        self.precision = ABSOLUTE_GAP / 10
        #: A lower bound at which to be content, and an upper one; `verify` sets them.
        self.wanted_lower, self.wanted_upper = math.inf, 0.0
        #: Whether a prover has settled a policy, so that others are likely as cheap to settle.
        self.has_exact_prover = False
        #: The policy of the current iteration, with its weights.
        self.candidate: tuple[Policy, Array | None] | None = None
        #: Called when the best certificate or the lower bound changes.
        self.on_change: Callable[[], None] = lambda: None
        self._certificates: dict[tuple[str, ...], Certificate] = {}
        self._lower_bounds: dict[str, float] = {}
        self.strategy: SearchStrategy = registry().get("search", options.method)(self)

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

    @cached_property
    def bounders(self) -> dict[str, Bounder]:
        """The bounders, weakest first."""
        names = sorted(registry().all("bounder").items(), key=lambda item: item[1].strength)
        return {name: registry().get("bounder", name) for name, _ in names}

    @cached_property
    def _provers(self) -> dict[str, Prover]:
        found = {}
        for name, kind in sorted(
            registry().all("prover").items(), key=lambda item: -item[1].priority
        ):
            with self.guarded(f"prover {name}"):
                found[name] = kind(self)
        return found

    @property
    def provers(self) -> dict[str, Prover]:
        """The provers that are in good standing, in the order to try them."""
        return {name: prover for name, prover in self._provers.items() if self.trusts([name])}

    @property
    def best(self) -> Certificate | None:
        """The certificate with the smallest bound so far; the later one wins a tie."""
        return min(reversed(self._certificates.values()), key=lambda each: each.rank, default=None)

    @property
    def certificates(self) -> list[Certificate]:
        """All so far, oldest first. Their witnesses may predate the latest scenarios."""
        return list(self._certificates.values())

    def choice(self, replay: bool = True) -> Choice:
        """The policy to return as things stand, judged on all the scenarios if `replay` is on."""
        while True:
            faults, best = self.faults, self.best
            assert best is not None
            if self.closed or not self.has_class:
                return Choice(best)
            found = choose(
                self.certificates,
                best,
                self.options.prefer,
                self._replayed if replay else lambda each: each,
                self.estimator.mean_return if replay else lambda policy: 0.0,
            )
            if self.faults == faults:
                return found
            self.audit()  # a replay has exposed a source, on which others may rest

    @property
    def upper_bound(self) -> float:
        """The best certified regret."""
        return math.inf if self.best is None else self.best.upper_bound

    @property
    def lower_bound(self) -> float:
        """No policy of the class does better. Infinite if none is legal."""
        return min(max(self._standing.values(), default=0.0), self.upper_bound)

    @property
    def lower_bound_by(self) -> str | None:
        """Who proved the lower bound."""
        return max(self._standing, key=self._lower_bounds.__getitem__, default=None)

    @property
    def _standing(self) -> dict[str, float]:
        """The lower bounds whose sources are trusted."""
        return {name: x for name, x in self._lower_bounds.items() if self.trusts([name])}

    @property
    def closed(self) -> bool:
        """Whether the best policy is proven optimal."""
        return gap_closed(self.upper_bound, self.lower_bound, self.options.gap)

    @property
    def target(self) -> float:
        """The lower bound that would prove the best policy optimal, with a little to spare."""
        upper = self.upper_bound
        spare = 0.0 if upper == math.inf else 0.9 * allowed_gap(upper, self.options.gap)
        return min(self.wanted_lower, upper - spare)

    def note(self, text: str) -> None:
        """Tell the user something, once; the result keeps it."""
        if text not in self.notes:
            self.notes.append(text)

    @contextlib.contextmanager
    def guarded(self, who: str) -> Iterator[None]:
        """Let the run go on if an optional plugin fails."""
        try:
            yield
        except CgpoError:
            raise
        except Exception as error:
            self.note(f"The {who} failed and was passed over: {describe(error)}")

    def regrets(self, weights: Array) -> Array:
        """[policy, scenario] regrets of a batch of weights over the pool; infinite if violating."""
        start, noise, plan_returns = self.pool.arrays
        run = self.template.simulator.run(start, noise, weights=weights[:, None, :])
        with np.errstate(invalid="ignore"):
            return np.where(run.faults > 0, math.inf, plan_returns - run.returns)

    def fast(self, simulator: Simulator) -> FastSimulator:
        """A stand-in for a simulator that compiles itself once that pays. It only suggests."""
        return self.accelerator.of(simulator)

    def propose(self, weights: Array) -> Policy:
        """Make these weights the iteration's candidate, and return their policy."""
        weights = snap(self.template.parameters, np.asarray(weights, dtype=float))
        policy = self.template.policy(weights)
        self.candidate = policy, weights
        if self.upper_bound == math.inf and policy.rules not in self._certificates:
            self.record(Certificate(policy, weights))  # better than nothing, if the time runs out
        return policy

    def certify(
        self, seconds: float | None = None, quick: bool = False, loose: bool = False
    ) -> Certificate:
        """Bound the candidate's regret, within `seconds`. Its worst scenario joins the pool.

        A `quick` certification calls no solver, and a `loose` one stops at any finite bound.
        """
        assert self.candidate is not None, "call propose() first"
        policy, weights = self.candidate
        earlier = self._certificates.get(policy.rules)
        if earlier is not None and earlier.final:
            return earlier

        def keep(found: Certificate) -> None:
            if (
                earlier is not None
                and earlier.upper_bound < found.upper_bound
                and not found.violation
                and self.trusts(earlier.proved_by)
            ):
                found = attrs.evolve(
                    found, upper_bound=earlier.upper_bound, proved_by=earlier.proved_by
                )
            self.record(attrs.evolve(found, weights=weights))

        good_enough = (
            self.lower_bound + 0.9 * allowed_gap(self.lower_bound, self.options.gap)
            if self.has_class
            else self.wanted_upper
        )
        budget = self.clock.remaining if seconds is None else seconds
        keep(Certification(self.inner, policy, budget, keep, quick).run(good_enough, loose))
        return self._certificates[policy.rules]

    @contextlib.contextmanager
    def meanwhile(self, step: Callable[[], bool] | None) -> Iterator[None]:
        """While this block waits for a solver, call `step` until it returns False.

        It must be brief, and must leave the run alone. With one thread it is never called.
        """
        accelerator, threads = self.accelerator, self.accelerator.threads

        def beside() -> bool:
            accelerator.threads = threads - 1  # the solver has a core
            try:
                return step is not None and step()
            finally:
                accelerator.threads = threads

        self.solvers.while_waiting = beside if threads > 1 else None
        try:
            yield
        finally:
            self.solvers.while_waiting = None

    def record(self, certificate: Certificate) -> None:
        """Keep a certificate, and check the bounds against each other."""
        before, earlier = self.best, self._certificates.get(certificate.policy.rules)
        others = {
            rules: each
            for rules, each in self._certificates.items()
            if rules != certificate.policy.rules
        }
        self._certificates = {
            **others,
            certificate.policy.rules: certificate,
        }  # one step: a stop may come anywhere
        self.audit()
        tighter = certificate.upper_bound < (math.inf if earlier is None else earlier.upper_bound)
        if tighter or before is None or self.best is None or before.rank != self.best.rank:
            self.on_change()

    def audit_without_replays(self) -> None:
        """Drop the bounds that contradict each other, or whose source is distrusted."""
        while True:
            faults = self.faults
            for rules, each in list(self._certificates.items()):
                if not self.trusts(each.proved_by):
                    self._certificates[rules] = attrs.evolve(
                        each, upper_bound=math.inf, proved_by=(), final=False
                    )
            self._compare_bounds()
            if self.faults == faults:
                return

    def _compare_bounds(self) -> None:
        upper, best = self.upper_bound, self.best
        for name, bound in self._standing.items():
            if best is None or not exceeds(bound, upper):
                continue
            if any(each.endswith(RESUMED) for each in best.proved_by):
                self.disprove([RESUMED], f"its upper bound is below a proven {bound:.9g}")
                return
            self.disprove(
                [name], f"its lower bound of {bound:.9g} is above a certified {upper:.9g}"
            )

    def audit(self) -> None:
        """Replay the pool against the best certificate until one survives it."""
        while (best := self.best) is not None and best.violation is None:
            if self._replayed(best) is self.best:
                break
        faults = self.faults
        self._compare_bounds()
        if self.faults > faults:  # the best certificate may rest on what was just exposed
            self.audit()

    def _replayed(self, old: Certificate) -> Certificate:
        """Bring a certificate's witness up to date, and drop its bound if that exposes it."""
        index, regret = self.pool.worst(old.policy)
        witness = self.pool[index]
        checked = attrs.evolve(
            old, witness=witness, witnessed_regret=regret, upper_bound=max(old.upper_bound, regret)
        )
        if regret == math.inf:
            broken = broken_check(old.policy, witness.start, witness.noise)
            checked = Certificate(old.policy, old.weights, witness=witness, violation=broken)
        elif exceeds(regret, old.upper_bound) or not self.trusts(old.proved_by):
            if exceeds(regret, old.upper_bound):
                self.disprove(
                    old.proved_by,
                    f"a replay reached {regret:.9g}, beyond its bound of {old.upper_bound:.9g}",
                )
            checked = attrs.evolve(checked, upper_bound=math.inf, proved_by=(), final=False)
        self._certificates[old.policy.rules] = checked
        return checked

    def raise_lower_bound(self, bound: float, by: str) -> None:
        """Record a proof that no policy of the class has a regret below `bound`."""
        if bound > max(self._standing.values(), default=0.0) and self.trusts([by]):
            self._lower_bounds[by] = float(bound)
            self.audit()
            self.on_change()

    def solve_outer(
        self,
        scenarios: Sequence[int] | None = None,
        seconds: float | None = None,
        node_limit: int | None = None,
    ) -> Array | None:
        """Run the outer program on these positions of the pool, or all; return its weights."""
        chosen = list(self.pool) if scenarios is None else [self.pool[index] for index in scenarios]
        return solve_outer(
            self, chosen, self.clock.remaining if seconds is None else seconds, node_limit
        )

    def maximise(
        self, quantity: Expr, box: Mapping[Expr, tuple[float, float]], seconds: float
    ) -> Proof:
        """A solver's bound on an expression over a box, to within `TOLERANCE`; or infinity."""
        with contextlib.suppress(SolverError):
            answer = self.inner.maximise(
                quantity, TRUE, "step program", seconds, relative=True, box=box
            )
            ((_, reached),) = sampled_ranges([quantity], box)
            if not (reached < math.inf and exceeds(reached, answer.bound)):
                return Proof(answer.bound, (answer.solver,))
            self.disprove(
                [answer.solver],
                f"a step reached {reached:.9g}, beyond its bound of {answer.bound:.9g}",
            )
        return Proof(math.inf)

    def rule_out(
        self, step: Step, given: Expr, box: Mapping[Expr, tuple[float, float]], seconds: float
    ) -> tuple[str, ...] | None:
        """The solver that shows that a step breaks no check in the box where `given` holds."""
        with contextlib.suppress(SolverError):
            return self.inner.rule_out(step, given, box, seconds)
        return None

    def improve_plan(self, index: int, node_limit: int | None = None) -> None:
        """Ask a solver for the best plan in one scenario of the pool, if one can take it."""
        with contextlib.suppress(SolverError):
            self.inner.improve_plan(index, node_limit)

    def plan_is_settled(self, index: int) -> bool:
        """Whether a solver has found the best plan in this scenario."""
        return index in self.inner.planned

    @property
    def plan_ceiling(self) -> float:
        """No plan earns more than this in any scenario."""
        return self.inner.plan_ceiling.bound

    @property
    def solver_is_automatic(self) -> bool:
        """Whether the choice of solver is ours."""
        return self.solvers.automatic

    @property
    def faults(self) -> int:
        """How many sources of bounds a replay has contradicted."""
        return len(self.distrusted)

    def trusts(self, names: Iterable[str]) -> bool:
        """Whether no replay has contradicted any of these."""
        return not any(
            name.removesuffix(RESUMED) in self.distrusted
            or (name.endswith(RESUMED) and RESUMED in self.distrusted)
            for name in names
        )

    def disprove(self, names: Iterable[str], evidence: str) -> None:
        """A replay contradicts a claim: say so, and drop all that its source has claimed."""
        names = list(names)
        if any(name.endswith(RESUMED) for name in names):
            self.distrusted.add(RESUMED)
            self.note(f"The resumed run is wrong: {evidence}. Its bounds were dropped.")
            return
        suspects = [name for name in names if name in self.solvers.backends] or names
        for name in suspects:
            if self.options.strict_epsilon and name in self.solvers.backends:
                self.note(
                    f"--strict-epsilon hid a scenario from {name}: {evidence}. That bound was "
                    "dropped."
                )
                self._lower_bounds.pop(name, None)
            elif name not in self.distrusted:
                self.distrusted.add(name)
                self.note(f"Solver fault in {name}: {evidence}. Its bounds were dropped.")
                self.solvers.distrust(name, "a replay contradicted it")
        if self.inner.plan_claim is not None and not self.trusts(self.inner.plan_claim.by):
            self.inner.forget_plans()

    def seed_pool(self) -> None:
        """Start with one scenario from the start set."""
        start, noise = self.pool.sample(self.rng, 1 if self.problem.has_one_scenario else 64)
        idle = np.tile([action.rest for action in self.problem.actions], (self.problem.horizon, 1))
        for index in np.flatnonzero(self.pool.planner.valid_start(start))[:1]:
            self.pool.add(start[index], noise[index], idle)
        if not self.pool:
            answer = self.inner.maximise(
                ZERO, self.inner.valid_start, "start program", self.clock.remaining / 2
            )
            if answer.values is not None:
                self.pool.add(*self.inner.unknowns.arrays(answer.values)[:2], idle)
        if not self.pool:
            failing = first_broken_invariant(self.problem, start[0])
            raise InputError(
                f"No start state was found that keeps {failing}. Change the start with --init."
            )


def first_broken_invariant(problem: Problem, start: Array) -> str:
    """The label of an invariant that a state breaks."""
    holds = Tape([each.holds for each in problem.invariants], exprs(problem.states))(list(start))
    return next(
        (each.label for each, ok in zip(problem.invariants, holds, strict=True) if not ok),
        "its values defined",
    )
