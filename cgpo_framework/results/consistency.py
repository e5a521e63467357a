"""The claims of a run file that arithmetic and replays settle, with no solver."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import attrs
import numpy as np

from cgpo_framework.clock import Clock
from cgpo_framework.engine.acceleration import Accelerator
from cgpo_framework.engine.baseline import gain_on
from cgpo_framework.engine.measures import verdict
from cgpo_framework.engine.objectives import Scores, estimate_loss, load_objective, sample_costs
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import Lemma, Scenario
from cgpo_framework.engine.returns import FOR_RESULT, Estimate, Estimator, students_interval
from cgpo_framework.engine.samples import MOST_EPISODES
from cgpo_framework.engine.violations import broken_check
from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs, snap
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.sampling import assumed_share
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import UncertaintySet
from cgpo_framework.policy.policy import Policy
from cgpo_framework.registry import registry
from cgpo_framework.results.assembly import tolerances_of
from cgpo_framework.results.coverage import supported
from cgpo_framework.results.explanation import explain
from cgpo_framework.results.record import Alternative
from cgpo_framework.results.result import Result
from cgpo_framework.results.violation_details import violation_details
from cgpo_framework.results.wording import meets_requirements
from cgpo_framework.tolerances import TOLERANCE, exceeds, gap_closed

Verdict = Literal["confirmed", "refuted", "open"]
Finding = tuple[Verdict, str]
_MOST_STATES = 100_000
#: Two honest estimates are within so many widths of a 95 % interval, which is 5.5 standard errors.
_WIDTHS = 2.0
#: A search's simulator may differ in its last digits, and its estimate by this share of that width.
_DRIFT = 0.05
#: A sampled coverage is refuted only if a new sample leaves it this little chance.
_DOUBT = 1e-6


def checks_for(saved: Result) -> list[tuple[str, Callable[[Result], Finding]]]:
    """The checks that apply to a result, each with its claim."""
    checks: list[tuple[str, Callable[[Result], Finding], bool]] = [
        ("status", _status, True),
        ("coverage", _coverage, True),
        ("scenarios", _scenarios, True),
        ("witness", _witness, True),
        ("estimate", _estimate, saved.estimate is not None),
        ("mean return", _returns, saved.returns is not None),
        ("gain", _gain, bool(saved.baseline and saved.baseline.episodes)),
        ("requirements", _verdicts, bool(saved.problem.requirements)),
        ("ranges", _ranges, bool(saved.proven_ranges and saved.scenarios)),
        ("proof", _lemmas, bool(saved.proof)),
        ("class", _membership, saved.template is not None),
    ]
    return [(claim, check) for claim, check, applies in checks if applies] + [
        ("alternative", partial(_alternative, other=each)) for each in saved.alternatives
    ]


def as_returned(saved: Result, other: Alternative) -> Result:
    """The result, with an alternative's policy and figures in place of its own."""
    own = attrs.asdict(other, recurse=False)
    del own["reason"]
    return attrs.evolve(saved, policy=Policy(saved.problem, own.pop("rules")), **own)


def total_of(proof: Sequence[Lemma]) -> float | None:
    """The bound that some lemmas add up to, if they have one."""
    bounds = [each.bound for each in proof if each.about != "legality"]
    return None if not bounds or None in bounds else sum(filter(None, bounds), 0.0)


def is_far(
    value: float, estimate: float, interval: tuple[float, float], widths: float = _WIDTHS
) -> bool:
    """Whether a value is further from its estimate than so many widths of the interval."""
    reach = widths * (interval[1] - interval[0])
    return exceeds(value, estimate + reach) or exceeds(estimate - reach, value)


def _differ(a: Any, b: Any) -> bool:
    """Whether two JSON values differ by more than rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() != b.keys() or any(_differ(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) != len(b) or any(map(_differ, a, b))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return a != b and (exceeds(a, b) or exceeds(b, a))
    return bool(a != b)


def _status(saved: Result) -> Finding:
    upper, lower, witnessed = saved.upper_bound, saved.lower_bound, saved.witnessed
    floor = 0.0 if saved.loss.kind == "regret" else -math.inf
    certified, violates = saved.status in ("optimal", "bounded"), saved.status == "violation"
    name, anyone = saved.objective.partition("=")[0].strip(), saved.any_policy_bound
    wrong = {
        "it has no upper bound": certified and upper is None,
        "it has an upper bound": not certified and upper is not None,
        "its bounds are not within the gap": saved.status == "optimal"
        and not gap_closed(upper, lower, saved.options.gap),
        "it names no violation": violates and not saved.violation,
        "it names a violation": not violates and saved.violation is not None,
        "it gives the violating policy a loss": violates and witnessed is not None,
        "it has a lower bound and no legal policy": saved.stop_reason == "no_legal_policy"
        and lower is not None,
        "it hides its strict epsilon": saved.options.strict_epsilon > 0
        and "epsilon" not in "".join(saved.assumptions),
        "it has no class": saved.template is None
        and (lower not in (None, floor) or saved.status == "optimal"),
        "its witnessed regret does not fit its objective": _differ(
            saved.witnessed_regret, witnessed if saved.loss.kind == "regret" else None
        ),
        "its objective is not of the kind that it says": registry().has("objective", name)
        and load_objective(saved.objective).kind != saved.loss.kind,
        "its tolerances are not those of its bounds": saved.tolerances
        != tolerances_of(saved.options),
        "its witness is above its upper bound": upper is not None
        and not saved.problem.is_endless  # a replay has only the first steps
        and exceeds(floor if witnessed is None else witnessed, upper),
        "its lower bound is above its upper bound": upper is not None
        and exceeds(floor if lower is None else lower, upper),
        "its bound on every policy is above another bound": anyone is not None
        and any(exceeds(anyone, each) for each in (upper, lower) if each is not None),
        "its bound on every policy is not that of its proof": _differ(
            anyone, saved.any_policy_proof and saved.any_policy_proof.bound
        ),
    }
    for reason, holds in wrong.items():
        if holds:
            return "refuted", f"the file says {saved.status}, but {reason}"
    return "confirmed", f"{saved.status} fits the file's figures, at a gap of {saved.options.gap:g}"


def _verdicts(saved: Result) -> Finding:
    """The status against the verdicts, and each verdict against its own interval."""
    for measure in (each for each in saved.problem.measures if each.name in saved.measures):
        found = saved.measures[measure.name]
        fits = found.confidence_interval and verdict(measure, *found.confidence_interval)
        if found.met is not None and found.met != fits:
            return "refuted", f"the verdict on {measure.name} does not follow from its interval"
    if saved.upper_bound is not None and not meets_requirements(saved):
        return "refuted", f"the file says {saved.status}, but a requirement is not known to be met"
    if saved.misses_requirement and all(x.met is not False for x in saved.measures.values()):
        return "refuted", "the file says that a requirement is missed, but no measure does"
    return "confirmed", "the status and the verdicts follow from the file's measures"


def _coverage(saved: Result) -> Finding:
    problem = saved.problem
    draws = *problem.draws, *problem.drawn_starts
    if any(draw.kind is not float and not draw.law.whole for draw in draws):
        return "refuted", "a draw with real values is proven for whole ones only"
    if any(law.draws_differ() for law in {draw.law for draw in draws}):
        return "refuted", "SciPy's draws of one law do not follow the quantiles that were used"
    true = math.prod(map(supported, problem.draws)) ** problem.covered_steps
    true *= math.prod(map(supported, problem.drawn_starts))
    if problem.assumptions:  # on other episodes, and with the benefit of the doubt
        true *= assumed_share(problem, seed=1, confidence=_DOUBT)
    holds = problem.coverage <= true * (1 + 1e-7) and math.isclose(
        saved.coverage, problem.coverage, rel_tol=1e-7
    )
    return (
        "confirmed" if holds else "refuted",
        f"the draws' distributions give {'at most ' * bool(problem.assumptions)}{true:.6g}, "
        f"and the file says {saved.coverage:.6g}",
    )


def _first_false(problem: Problem, scenarios: Sequence[Scenario]) -> tuple[int, str] | None:
    """The position of a scenario that is not what it claims to be, and why."""
    planner = Simulator(problem)
    planned = [number for number, each in enumerate(scenarios) if each.plan is not None]
    for number, each in enumerate(scenarios):
        for what, variables, values in (
            ("start", problem.states, each.start),
            ("noise", problem.draws, each.noise),
            ("plan", problem.actions, each.plan),
        ):
            if values is not None and not np.array_equal(values, snap(variables, values)):
                return number, f"its {what} is out of range"
        if not planner.valid_start(each.start):
            return number, "its start breaks an invariant"
    if (
        scenarios
        and not (
            inside := UncertaintySet(problem).holds(*_stacked(scenarios, "start", "noise"))
        ).all()
    ):
        return int(np.argmin(inside)), "its noise breaks an assumption"
    if planned:
        run = planner.run(*_stacked([scenarios[i] for i in planned], "start", "noise", "plan"))
        for number, faults, earned in zip(planned, run.faults, run.returns, strict=True):
            if faults:
                return number, "its plan is not legal"
            if _differ(float(earned), claimed := scenarios[number].plan_return):
                return number, f"its plan earns {earned:.9g}, not {claimed:.9g}"
    return None


def _stacked(scenarios: Sequence[Scenario], *parts: str) -> list[Array]:
    return [np.array([getattr(each, part) for each in scenarios]) for part in parts]


def _scenarios(saved: Result) -> Finding:
    if false := _first_false(saved.problem, saved.scenarios):
        return "refuted", "scenario {} is false: {}".format(*false)
    return "confirmed", f"the simulator replayed all {len(saved.scenarios)}"


def _witness(saved: Result) -> Finding:
    """A statistic of many scenarios is no claim on the worst, beyond the table's own."""
    worst, policy, needs_plans = saved.worst_scenario, saved.policy, saved.loss.kind == "regret"
    is_of_many = saved.loss.is_statistic and not saved.problem.has_one_scenario
    is_estimated = is_of_many and not saved.is_exact_mean
    if is_estimated and _differ(saved.witnessed, saved.estimate and saved.estimate.value):
        return "refuted", f"the file's {saved.loss.noun} is neither exact nor its estimate"
    broken = None if saved.misses_requirement else saved.violation
    claimed = None if is_of_many else saved.witnessed
    claimed = saved.witnessed_regret if needs_plans else claimed
    if worst is not None:
        start, noise, plan = worst.inputs(saved.problem)
        earned = -math.inf if worst.plan_return is None else worst.plan_return
        candidates: Sequence[Scenario] = [Scenario(start, noise, plan, earned)]
        if false := _first_false(saved.problem, candidates):
            return "refuted", f"the worst scenario is false: {false[1]}"
    elif claimed is None and broken is None:
        return "confirmed", "the file claims none"
    elif not (candidates := saved.scenarios):
        return "refuted", "the file has no scenario"
    start, noise, plan_returns = _stacked(candidates, "start", "noise", "plan_return")
    run = policy.simulator.run(start, noise)
    with np.errstate(invalid="ignore"):
        regrets = np.where(
            run.faults > 0, math.inf, (plan_returns if needs_plans else 0) - run.returns
        )
        if claimed is None:  # of several that violate, the witness is the one that is named
            names = (broken_check(policy, start[i], noise[i]) for i in np.flatnonzero(run.faults))
            named = (
                i for i, x in zip(np.flatnonzero(run.faults), names, strict=True) if x == broken
            )
            index = int(next(named, np.argmax(regrets)))
        else:  # a run that had to stop may have later and worse scenarios than its witness
            index = int(np.argmin(np.abs(regrets - claimed)))
    scenario, regret = candidates[index], float(regrets[index])
    violation = broken_check(policy, scenario.start, scenario.noise) if regret == math.inf else None
    noun = "regret" if needs_plans else "cost"
    found = f"breaks {violation}" if violation else f"has a {noun} of {regret:.9g}"
    is_claimed = math.isfinite(regret) and not (is_of_many or saved.misses_requirement)
    if violation != broken or _differ(regret if is_claimed else None, claimed):
        return "refuted", f"replayed, the policy {found}, which is not what the file says"
    if saved.violation_details and _figures(saved.violation_details) != _figures(
        violation_details(policy, scenario)
    ):
        return "refuted", "the violation's size and values are not what a replay gives"
    if worst is not None:
        again, told = (attrs.asdict(each) for each in (explain(policy, scenario, violation), worst))
        for table in (again, told):  # words may change between releases
            del table["summary"]
            table["steps"] = [{**step, "case": None} for step in table["steps"]]
        if _differ(again, told):
            return "refuted", "the worst scenario's table is not what a replay gives"
    return "confirmed", f"replayed by the simulator, the policy {found}"


def _ranges(saved: Result) -> Finding:
    """They only serve the report's figure, so no more is asked than that they hold the replays."""
    start, noise = _stacked(saved.scenarios, "start", "noise")
    run = saved.policy.simulator.run(start, noise, record=True)
    ends, steps = np.array(saved.proven_ranges, float), len(saved.proven_ranges)
    is_first = np.cumsum(run.broken.any(axis=-1), axis=-1) == 0
    states, slack = run.states[:, :-1][:, :steps], TOLERANCE * (1 + np.abs(ends))
    low, high = np.moveaxis((ends + slack * [-1, 1])[: states.shape[1]], -1, 0)
    if ((states < low) | (states > high))[(run.alive & is_first)[:, :steps]].any():
        return "refuted", "a saved scenario leaves the states' ranges"
    return "confirmed", "the saved scenarios stay within the states' ranges"


def _figures(text: str) -> list[str]:
    """The numbers in a text. Its words may change between releases."""
    return re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", text)


def _replayed(
    told: tuple[Any, Any], again: tuple[Any, Any], unadjusted: Callable[[], object]
) -> Finding:
    """Compare two pairs of an estimate and its interval.

    The same seed gives the same episodes, unless NumPy's generator has changed. If either figure
    comes again, it has not. Format versions up to 2 have the `unadjusted` interval.
    """
    (value, interval), same = again, [not _differ(*pair) for pair in zip(told, again, strict=True)]
    if value is None:
        return "confirmed" if all(same) else "refuted", "it has no defined value"
    found = f"{value:.6g} (95 % interval {interval[0]:.6g} to {interval[1]:.6g})"
    if all(same):
        return "confirmed", f"its episodes replay at {found}; it is no bound"
    if same[0] and not _differ(told[1], unadjusted()):
        return "confirmed", f"its episodes replay at {found}; the file's interval omits rare events"
    is_false = any(same) or told[0] is None or is_far(told[0], value, interval)
    return "refuted" if is_false else "open", f"its episodes give {found} instead"


def _most_episodes(saved: Result) -> int:
    return 1 if Estimator(saved.problem, 0).episodes == 1 else MOST_EPISODES


def _estimate(saved: Result) -> Finding:
    told = saved.estimate
    assert told is not None
    if not 1 <= told.episodes <= _most_episodes(saved):
        return "refuted", f"no run takes {told.episodes} episodes"
    try:
        objective = load_objective(saved.objective)
        sample = sample_costs(saved.policy, told.episodes, saved.options.seed)
        again = estimate_loss(sample, objective)
    except InputError as error:
        return "open", str(error)
    return _replayed(
        (told.value, told.confidence_interval),
        (again.value, again.confidence_interval),
        lambda: estimate_loss(sample, objective, adjusted=False).confidence_interval,
    )


def _returns(saved: Result) -> Finding:
    told = saved.returns
    assert told is not None
    if not 1 <= told.episodes <= _most_episodes(saved):
        return "refuted", f"no run takes {told.episodes} episodes"
    try:
        samples = Estimator(saved.problem, saved.options.seed).samples(saved.policy, told.episodes)
    except InputError as error:
        return "open", str(error)
    findings: list[Finding] = []
    for own, sample in zip((told.policy, told.default), samples, strict=True):
        again = Estimate.of(sample)
        outcome, detail = _replayed(
            (own.mean, own.confidence_interval),
            (again.mean, again.confidence_interval),
            partial(students_interval, -sample.defined),
        )
        if outcome == "confirmed" and _differ(own.violations, again.violations):
            outcome, detail = "refuted", f"{100 * again.violations:.3g} % of its episodes violate"
        findings.append((outcome, "with default actions, " * bool(findings) + detail))
    return gravest(findings)


def _gain(saved: Result) -> Finding:
    told = saved.baseline
    assert told is not None
    if not 1 <= told.episodes <= _most_episodes(saved):
        return "refuted", f"no run takes {told.episodes} episodes"
    try:
        again = gain_on(saved.policy, told.rules, [saved.options.seed, FOR_RESULT], told.episodes)
    except InputError as error:
        return "open", str(error)
    pairs = ((each.gain, each.confidence_interval) for each in (told, again))
    outcome, detail = _replayed(next(pairs), next(pairs), lambda: None)
    if outcome == "confirmed" and _differ(attrs.astuple(told), attrs.astuple(again)):
        return "refuted", "the baseline's own figures are not those of its episodes"
    return outcome, detail


def gravest(findings: Sequence[Finding]) -> Finding:
    """A refuted one, or else an open one, if there is any."""
    return min(findings, key=lambda each: ("refuted", "open", "confirmed").index(each[0]))


def _lemmas(saved: Result) -> Finding:
    """Their total is proven again along with the upper bound."""
    bounds = {each.about: each.bound for each in saved.proof if each.about != "legality"}
    total, upper, kind = total_of(saved.proof), saved.upper_bound, saved.loss.kind
    forms = [["regret"], ["loss", "plans"]] if kind == "regret" else [["cost"], ["loss"]]
    if sorted(bounds) not in forms + [["mean"]] * (kind == "mean"):
        return "refuted", f"its lemmas do not bound the {saved.loss.noun}"
    if saved.is_exact_mean and _differ([total, saved.witnessed], [upper, upper]):
        return "refuted", "the file gives two values for its exact mean"
    if total is not None and upper is not None and exceeds(total, upper):
        return "refuted", f"its lemmas add up to {total:.9g}, above the upper bound"
    if saved.scenarios and "plans" in bounds and not saved.options.strict_epsilon:
        start, noise, earned = _stacked(saved.scenarios, "start", "noise", "plan_return")
        reached = {"loss": -saved.policy.simulator.run(start, noise).returns, "plans": earned}
        for about, bound in bounds.items():
            if bound is not None and exceeds(reached[about].max(), bound):
                return "refuted", f"a scenario is beyond the lemma on the {about}"
    return "confirmed", "its lemmas add up to no more than the upper bound"


def _alternative(saved: Result, other: Alternative) -> Finding:
    subject = as_returned(saved, other)
    is_of_many = saved.loss.is_statistic and not saved.problem.has_one_scenario
    checks = [_score if is_of_many else _worst_so_far, _membership, *[_lemmas] * bool(other.proof)]
    return gravest([check(subject) for check in checks])


def _worst_so_far(saved: Result) -> Finding:
    """An alternative's witnessed loss."""
    if (told := saved.witnessed) is None:
        return "confirmed", "the file claims no witness"
    pool = Pool(saved.problem, saved.loss.kind == "regret")
    pool.restore(saved.scenarios)
    worst = float(pool.regrets(saved.policy).max(initial=pool.floor))
    found = f"in the saved scenarios, its {saved.loss.noun} is {worst:.9g}"
    if exceeds(told, worst):
        return "refuted", found
    # A run without time for its returns had none to replay it in the latest scenarios.
    return "open" if exceeds(worst, told) and saved.returns else "confirmed", found


def _score(saved: Result) -> Finding:
    """An alternative's statistic, on the episodes that the run chose by."""
    if saved.witnessed is None or saved.witnessed == saved.upper_bound:
        return "confirmed", "the file claims no more than its bound"
    try:
        objective, fast = (
            load_objective(saved.objective),
            Accelerator(1, Clock(1), lambda note: None).of,
        )
        scores = Scores(objective, saved.template, fast, 0, saved.options.seed)
        for may_grow in (False, True):  # up to format version 2, it did not
            again = estimate_loss(scores.sample(np.array(saved.weights), may_grow), objective)
            (low, high), found = again.confidence_interval, f"its episodes give {again.value:.6g}"
            if not is_far(saved.witnessed, again.value, (low, high), _DRIFT):
                return "confirmed", f"{found}; it is no bound"
    except InputError as error:
        return "open", str(error)
    return "refuted" if is_far(saved.witnessed, again.value, (low, high)) else "open", found


def _membership(saved: Result) -> Finding:
    assert saved.template is not None
    weights, problem = np.array(saved.weights), saved.problem
    if not np.array_equal(weights, snap(saved.template.parameters, weights)):
        return "refuted", "the saved weights are outside the parameter box"
    if saved.template.gives(weights, saved.policy):
        return "confirmed", "the saved weights give these rules in the class as the file defines it"
    given, pool = saved.template.policy(weights), Pool(problem)
    start, noise = pool.sample(np.random.default_rng(0), 64)
    if saved.scenarios:
        known = _stacked(saved.scenarios, "start", "noise")
        start, noise = np.concatenate([start, known[0]]), np.concatenate([noise, known[1]])
    run = saved.policy.simulator.run(start, noise, record=True)
    visited = run.states[:, :-1][run.alive & pool.planner.valid_start(start)[:, None]]
    if not _act_alike(given, saved.policy, visited):
        return "refuted", "the saved weights give a policy that acts otherwise than these rules"
    every = _every_state(problem)
    if every is not None and _act_alike(given, saved.policy, every):
        return (
            "confirmed",
            "the saved weights give a policy that acts as these rules in every state",
        )
    return "open", "the saved weights give other rules, which act alike in simulation"


def _act_alike(one: Policy, other: Policy, states: Array) -> bool:
    tape = Tape([*one.outputs, *other.outputs], exprs(one.problem.states))
    actions = np.array(np.broadcast_arrays(*tape(list(states.T))), dtype=float)
    ours, theirs = np.split(actions, 2)
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=0.0, equal_nan=True))


def _every_state(problem: Problem) -> Array | None:
    """All the states that may be reached, if they are few."""
    ends = [problem.reach[each.expr] for each in problem.states]
    whole = all(each.kind is not float for each in problem.states)
    if not (ends and whole and math.prod(high - low + 1 for low, high in ends) <= _MOST_STATES):
        return None
    grids = np.meshgrid(*(np.arange(low, high + 1) for low, high in ends))
    return np.stack([grid.ravel() for grid in grids], axis=1)
