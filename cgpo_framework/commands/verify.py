"""`verify`: derive a result's claims again from its run file alone."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.shared.restating import as_stated
from cgpo_framework.commands.shared.running import Interrupted, begin_certifying, execute
from cgpo_framework.engine.dead_ends import unkeepable
from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.horizons import on_first_steps
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.measures import Measurement
from cgpo_framework.engine.records import RESUMED, SAVED, Certificate, Scenario
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError, SolverError, TimeLimitError
from cgpo_framework.files import AnyPath
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.results.consistency import (
    Finding,
    Verdict,
    as_returned,
    checks_for,
    gravest,
    is_far,
    total_of,
)
from cgpo_framework.results.result import Result, as_result
from cgpo_framework.results.wording import UNFINISHED, measure_text
from cgpo_framework.solvers.backends import Solvers
from cgpo_framework.tolerances import ABSOLUTE_GAP, TOLERANCE, exceeds

_HERE = f"; here, {UNFINISHED}"
_OWN_PLAN = "a policy's own actions are a plan, so no regret is below 0"
_ILLEGAL = 1e100  # the lower bound that says that no policy is legal
#: Exact measures may differ by this much, through the tails that they leave out.
_NO_CHANCE = 1e-12
#: Solvers alone get so many seconds for an upper bound; the fewer if its evidence can be checked.
_ALONE, _ALONE_IF_SAVED = 30.0, 3.0


@attrs.frozen
class Check:
    """One claim of a run file, and what became of it."""

    claim: str
    verdict: Verdict
    detail: str


@attrs.frozen
class Verification:
    """The checks on a run file."""

    checks: tuple[Check, ...]

    @property
    def verdict(self) -> Verdict:
        """Refuted if any claim is, else open if any is, else confirmed."""
        verdicts = {check.verdict for check in self.checks}
        return "refuted" if "refuted" in verdicts else "open" if "open" in verdicts else "confirmed"

    def to_dict(self) -> dict[str, Any]:
        """The verdict and the checks, for JSON."""
        return {"verdict": self.verdict, "checks": [attrs.asdict(check) for check in self.checks]}


def verify(
    run: Result | AnyPath, *, solver: str = "auto", time_limit: float = 300.0, seed: int = 0
) -> Verification:
    """Replay the witness and prove both bounds again, by other means where there are any."""
    options = Options(solver=solver, time_limit=time_limit, seed=seed)
    clock, checks = Clock(time_limit), []
    with clock.listening():
        saved = None
        with contextlib.suppress(Stop), clock.enforced():
            Solvers(options, clock, lambda note: None)  # a misspelt name is refused now
            saved = as_result(run)
        if saved is None:
            checks.append(Check("all", "open", f"the file was not read ({clock.reason})"))
        else:
            for claim, check in checks_for(saved):
                checks.append(Check(claim, *_in_time(clock, partial(check, saved))))
            for name, prove, applies in (
                ("no legal plan", _dead_end, saved.dead_end),
                ("safe steps", _safe_steps, saved.safe_through),
                ("measures", _measures, saved.measures),
            ):
                if applies:
                    found = _in_time(clock, partial(prove, saved, options, clock))
                    checks.append(Check(name, *found))
            checks += _bounds(saved, options, clock, Verification(tuple(checks)).verdict)
    if clock.interruption:
        raise Interrupted(clock.interruption, Verification(tuple(checks)))
    return Verification(tuple(checks))


def _in_time(clock: Clock, check: Callable[[], Finding]) -> Finding:
    with contextlib.suppress(Stop), clock.enforced():
        if not clock.is_overdue:
            return check()
    return "open", f"it was not checked ({clock.reason})"


def _dead_end(saved: Result, options: Options, clock: Clock) -> Finding:
    assert saved.dead_end is not None
    if saved.dead_end.scenario >= len(saved.scenarios):
        return "refuted", "there is no such scenario"
    scenario, labels = saved.scenarios[saved.dead_end.scenario], saved.dead_end.constraints
    search = Search(saved.problem, None, options, clock)
    try:
        found = unkeepable(search.inner, scenario, clock.remaining / 4, labels)
    finally:
        search.solvers.close()
    if found:
        return "confirmed", "a solver shows again that no plan keeps these constraints"
    if any(each.plan is not None for each in (scenario, *search.pool)):
        return "refuted", "a plan replays legally in that scenario"
    return "open", "no solver shows it again"


def _safe_steps(saved: Result, options: Options, clock: Clock) -> Finding:
    steps = saved.safe_through or 0
    claim = f"no constraint breaks through step {steps}"
    if steps > min(limits.HORIZON, math.inf if saved.problem.is_endless else saved.problem.horizon):
        return "open", f"{steps} steps are more than an episode of the file can have"
    search = Search(saved.problem, None, attrs.evolve(options, objective="worst"), clock)
    try:
        search.pool.restore(saved.scenarios)
        search.inner.seed_pool(clock.remaining / 4)
        found = on_first_steps(search, saved.policy, steps, clock.remaining / 3)
    finally:
        search.solvers.close()
    if isinstance(found, Scenario):
        return "refuted", f"a replayed scenario shows that it is false that {claim}"
    if found is None:
        return "open", f"it was not proven again that {claim}"
    return "confirmed", f"{claim}, by {', '.join(found.rests_on)}"


def _measures(saved: Result, options: Options, clock: Clock) -> Finding:
    """Work them out again, on other episodes than the run's."""
    seed = options.seed + (options.seed == saved.options.seed)
    search = Search(saved.problem, None, attrs.evolve(options, seed=seed), clock)
    try:
        search.candidate = saved.policy, None
        search.inner.seed_pool(clock.remaining / 4)
        found = search.measure(clock.remaining / 3)
    except (InputError, SolverError) as error:
        return "open", str(error)
    finally:
        search.solvers.close()
    findings = [_same_measure(name, told, found.get(name)) for name, told in saved.measures.items()]
    return gravest(findings)[0], "; ".join(detail for _, detail in findings)


def _same_measure(name: str, told: Measurement, again: Measurement | None) -> Finding:
    if again is None:
        return "open", f"{name} was not measured"
    detail = f"{name} is {measure_text(again)}"
    if told.confidence_interval is None or again.confidence_interval is None:
        return "confirmed" if told.value == again.value else "open", detail
    (low, high), (least, most) = told.confidence_interval, again.confidence_interval
    # Two honest intervals at 99 % seldom lie apart at all, and never by half their widths more.
    slack = (high - low + most - least) / 2 + TOLERANCE * abs(most) + _NO_CHANCE
    is_opposed = {told.met, again.met} == {True, False}
    if max(low - most, least - high) > slack or is_opposed:
        return "refuted", detail
    is_borne_out = (told.met is None or told.met == again.met) and told.is_exact <= again.is_exact
    return "confirmed" if is_borne_out else "open", detail


def _bounds(saved: Result, options: Options, clock: Clock, so_far: Verdict) -> Iterator[Check]:
    epsilon = saved.options.strict_epsilon
    arguments = {"solver": options.solver, "seed": options.seed, "gap": 0.0}
    arguments["objective"] = saved.objective
    lower = _ILLEGAL if saved.stop_reason == "no_legal_policy" else saved.lower_bound
    floor = 0.0 if saved.loss.kind == "regret" else -math.inf
    claims = [
        ("upper bound", saved, saved.upper_bound, _upper),
        ("any-policy bound", saved, saved.any_policy_bound, _any_policy),
        ("lower bound", saved, lower, _lower),
        *(
            ("alternative's bound", as_returned(saved, each), each.upper_bound, _upper)
            for each in saved.alternatives
        ),
    ]
    confirmed = -math.inf  # for every policy, and so for the class
    for number, (claim, subject, bound, check) in enumerate(claims, 1):
        if bound is None:
            continue
        if check is _lower and bound <= confirmed:
            yield Check(claim, "confirmed", "it follows from the bound on every policy")
            continue
        if so_far == "refuted":  # the verdict is in; this is for the record
            clock.limit = min(clock.limit, clock.elapsed + 5)
        seconds = max(
            0.01,
            clock.remaining
            * (0.6 if any(each[2] not in (None, floor) for each in claims[number:]) else 1.0),
        )
        finding: Finding | None = None
        try:
            if not clock.is_overdue:
                limits = {"strict_epsilon": epsilon, "time_limit": seconds}
                finding = check(subject, bound, {**arguments, **limits})
        except Interrupted as stop:
            clock.interruption = stop.reason
        except (TimeLimitError, SolverError, InputError) as error:  # such as a missing objective
            finding = "open", str(error)
        verdict, detail = finding or ("open", f"it was not checked ({clock.reason})")
        so_far = "refuted" if verdict == "refuted" else so_far
        if check is _any_policy:
            confirmed = bound if verdict == "confirmed" else confirmed
        elif subject.lower_bound_unchecked if check is _lower else subject.upper_bound_unchecked:
            detail += f"; in the run, {UNFINISHED}"
        yield Check(
            claim, verdict, detail + f" (under --strict-epsilon {epsilon:g})" * bool(epsilon)
        )


def _prepare(
    saved: Result, with_class: bool, demands: Demands, options: Options, clock: Clock
) -> Search:
    # A policy's measures have a check of their own, and its bound does not rest on them.
    has_measures = with_class or not saved.problem.measures
    problem = saved.problem if has_measures else attrs.evolve(saved.problem, measures=())
    search = Search(problem, saved.template if with_class else None, options, clock, demands)
    search.pool.restore(saved.scenarios)
    search.candidate = saved.policy, None
    return search


def _upper(saved: Result, bound: float, arguments: dict[str, Any]) -> Finding:
    if (total := total_of(saved.proof)) is not None and exceeds(bound, total):
        bound = total  # the proof's words claim this much
    slack = 10 * TOLERANCE * (1 + abs(bound))
    accepted = bound + slack
    clock = Clock(arguments["time_limit"])
    earlier = [name.removesuffix(RESUMED) for name in saved.upper_bound_by]
    alone = _ALONE_IF_SAVED if any(each.evidence for each in saved.proof) else _ALONE
    noun, is_statistic = saved.loss.noun, saved.loss.is_statistic
    for solvers_only in (True, False)[
        saved.is_exact_mean or saved.problem.is_endless :
    ]:  # provers and bounders only if no solver gets there
        demands = Demands(
            TOLERANCE,
            solvers_only,
            earlier,
            wanted_upper=accepted,
            bounds_any_policy=False,
            saved_proof=saved.proof,
        )
        prepare = partial(_prepare, saved, False, demands)
        seconds = max(0.01, min(alone, clock.remaining / 2) if solvers_only else clock.remaining)
        try:
            again = execute(prepare, begin_certifying, {**arguments, "time_limit": seconds})
        except (TimeLimitError, SolverError):
            if solvers_only:
                continue
            raise
        if again.violation:
            return "refuted", f"in a replayed scenario the policy breaks {again.violation}"
        is_replayed = saved.problem.has_one_scenario or not is_statistic
        is_known = again.is_exact_mean or (is_replayed and not saved.problem.is_endless)
        if is_known and again.witnessed is not None and exceeds(again.witnessed, bound):
            what = "the policy" if is_statistic else "a replayed scenario"
            return "refuted", f"{what} has a {noun} of {again.witnessed:.9g}, above {bound:.9g}"
        if saved.is_exact_mean and (false := _unless_exact(again, bound, slack)):
            return false
        if again.upper_bound is not None and again.upper_bound <= accepted:
            return (
                "confirmed",
                f"{again.upper_bound:.9g} was proven {_by(again.upper_bound_by, earlier)}"
                + _HERE * again.upper_bound_unchecked,
            )
    best = "no bound" if again.upper_bound is None else f"only {again.upper_bound:.9g}"
    return (
        "open",
        f"{best} was proven (stop reason: {again.stop_reason}), and no scenario refutes "
        f"{bound:.9g}",
    )


def _unless_exact(again: Result, mean: float, slack: float) -> Finding | None:
    """An exact mean is a claim from below too, so a bound on it is not enough."""
    if again.is_exact_mean or again.problem.has_one_scenario:
        if again.witnessed is not None and again.witnessed < mean - slack:
            return (
                "refuted",
                f"the exact {again.loss.noun} is {again.witnessed:.9g}, not {mean:.9g}",
            )
        return None
    found = None if again.problem.is_endless else again.estimate
    if found and is_far(mean, found.value, found.confidence_interval):
        return "refuted", f"new episodes give a mean of {found.value:.6g}, far from {mean:.9g}"
    return "open", f"no exact mean was computed (stop reason: {again.stop_reason})"


def _any_policy(saved: Result, bound: float, arguments: dict[str, Any]) -> Finding:
    """Its method goes through the saved evidence, and searches on only if that falls short."""
    accepted, proof = bound - max(ABSOLUTE_GAP, 10 * TOLERANCE * abs(bound)), saved.any_policy_proof
    if bound <= TOLERANCE and saved.loss.kind == "regret":
        return "confirmed", _OWN_PLAN
    if proof is None:
        return "refuted", "the file has no proof of it"
    earlier = [name.removesuffix(RESUMED) for name in proof.by]
    proof = attrs.evolve(proof, by=tuple(earlier))
    demands = Demands(
        TOLERANCE, last_resort=earlier, wanted_any_policy=accepted, saved_proof=(proof,)
    )
    with_class = saved.template is not None and proof.evidence is None  # a bound on the plans

    def begin(loop: Loop) -> Iterator[str]:
        search = loop.search
        loop.rules = {"decided": lambda history: search.any_policy_bound >= accepted}
        if with_class:
            search.propose(np.array(saved.weights))
            return search.schedule()
        search.ledger.record(Certificate(saved.policy))
        search.bound_any_policy(math.inf)
        return iter([SAVED])

    again = execute(partial(_prepare, saved, with_class, demands), begin, arguments)
    reached = -math.inf if again.any_policy_bound is None else again.any_policy_bound
    if reached >= accepted and again.any_policy_proof is not None:
        names = [*again.any_policy_proof.by]
        names += [SAVED] * (bool(proof.evidence) and names[0] == earlier[0])
        return "confirmed", f"{reached:.9g} was proven {_by(names, earlier)}"
    if again.upper_bound is not None and exceeds(bound, again.upper_bound):
        return "refuted", f"a policy has a {saved.loss.noun} of at most {again.upper_bound:.9g}"
    return "open", f"only {reached:.9g} was proven (stop reason: {again.stop_reason})"


def _lower(saved: Result, bound: float, arguments: dict[str, Any]) -> Finding:
    accepted = bound - max(ABSOLUTE_GAP, 10 * TOLERANCE * abs(bound))
    if bound <= TOLERANCE and saved.loss.kind == "regret":
        return "confirmed", _OWN_PLAN
    saved = as_stated(saved)
    if saved.template is None or saved.weights is None:
        return "open", "the file has no class"
    earlier = (saved.lower_bound_by or "").removesuffix(RESUMED).split(", ")
    wanted = bound - TOLERANCE * (1 + abs(bound))
    demands = Demands(TOLERANCE, last_resort=earlier, wanted_lower=wanted, bounds_any_policy=False)
    prepare = partial(_prepare, saved, True, demands)

    def begin(loop: Loop) -> Iterator[str]:
        search = loop.search
        loop.rules = {
            "decided": lambda history: (
                search.lower_bound >= accepted or exceeds(bound, search.upper_bound)
            )
        }
        search.propose(np.array(saved.weights))
        return search.strategy.iterations()

    method = (
        "paper" if saved.options.method == "paper" and registry().has("search", "paper") else "auto"
    )
    again = execute(prepare, begin, {**arguments, "method": method, "prefer": "bound"})
    if again.upper_bound is not None and exceeds(bound, again.upper_bound):
        return (
            "refuted",
            f"{'; '.join(again.policy.rules)} is in the class and has a {saved.loss.noun} of at "
            f"most {again.upper_bound:.9g}",
        )
    reached = -math.inf if again.lower_bound is None else again.lower_bound
    if again.stop_reason == "no_legal_policy" or reached >= accepted:
        proven = (
            "that no policy is legal" if again.lower_bound is None else f"{again.lower_bound:.9g}"
        )
        by = _by((again.lower_bound_by or "replay").split(", "), earlier)
        return (
            "confirmed",
            f"{proven} was proven {by}, starting from the saved scenarios"
            + _HERE * again.lower_bound_unchecked,
        )
    return (
        "open",
        f"only {reached:.9g} was proven (stop reason: {again.stop_reason}), and no "
        f"policy refutes {bound:.9g}",
    )


def _by(names: Sequence[str], earlier: Sequence[str]) -> str:
    if SAVED in names:
        return f"by {', '.join(each for each in names if each != SAVED)}, checking the {SAVED}"
    how = (
        "as in the run"
        if set(names) <= set(earlier)
        else f"where the run used {', '.join(earlier)}"
    )
    return f"by {', '.join(names)}, {how}"
