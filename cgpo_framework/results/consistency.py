"""The claims of a run file that arithmetic and replays settle, with no solver."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from cgpo_framework.engine.objectives import estimate_loss, load_objective, sample_costs
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import Scenario
from cgpo_framework.engine.samples import MOST_EPISODES
from cgpo_framework.engine.violations import broken_check
from cgpo_framework.errors import InputError
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs, snap
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.model.sampling import assumed_share
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.uncertainty import UncertaintySet
from cgpo_framework.registry import registry
from cgpo_framework.results.explanation import explain
from cgpo_framework.results.result import Result
from cgpo_framework.tolerances import exceeds, gap_closed

#: The confidence at which observations must support a coverage, if the file states none.
_USUAL_CONFIDENCE = 0.95

Verdict = Literal["confirmed", "refuted", "open"]
Finding = tuple[Verdict, str]
_MOST_STATES = 100_000
#: Two honest estimates are within so many widths of a 95 % interval, which is 5.5 standard errors.
_WIDTHS = 2.0
#: A sampled coverage is refuted only if a new sample leaves it this little chance.
_DOUBT = 1e-6


def checks_for(saved: Result) -> dict[str, Callable[[Result], Finding]]:
    """The checks that apply to a result, by claim."""
    checks: dict[str, Callable[[Result], Finding]] = {
        "status": _status,
        "coverage": _coverage,
        "scenarios": _scenarios,
        "witness": _witness,
    }
    if saved.estimate is not None:
        checks["estimate"] = _estimate
    return checks if saved.template is None else {**checks, "class": _membership}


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
    name = saved.objective.partition("=")[0].strip()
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
        "its witness is above its upper bound": upper is not None
        and exceeds(floor if witnessed is None else witnessed, upper),
        "its lower bound is above its upper bound": upper is not None
        and exceeds(floor if lower is None else lower, upper),
    }
    for reason, holds in wrong.items():
        if holds:
            return "refuted", f"the file says {saved.status}, but {reason}"
    return "confirmed", f"{saved.status} fits the file's figures, at a gap of {saved.options.gap:g}"


def _coverage(saved: Result) -> Finding:
    problem = saved.problem
    if any(draw.kind is not float and not draw.law.whole for draw in problem.draws):
        return "refuted", "a draw with real values is proven for whole ones only"
    if any(law.draws_differ() for law in {draw.law for draw in problem.draws}):
        return "refuted", "SciPy's draws of one law do not follow the quantiles that were used"
    true = math.prod(map(_supported, problem.draws)) ** problem.horizon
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


def _supported(draw: Draw) -> float:
    """The probability of a draw's interval; from observations, what they support of it."""
    if draw.law.family != "empirical":
        return draw.law.mass(draw.low, draw.high)
    from scipy.stats import beta

    stated = re.search(r"with confidence (0\.\d+|1)\.$", draw.caveat)
    confidence = float(stated[1]) if stated else _USUAL_CONFIDENCE
    inside = sum(draw.low <= x <= draw.high for x in draw.law.args)
    if inside < 2:
        return 0.0
    # Wilks: the interval spans so many of the gaps between sorted observations.
    return float(beta.ppf(1 - confidence, inside - 1, len(draw.law.args) + 2 - inside))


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
    """For a statistic, the file claims no loss for its worst scenario beyond the table's own."""
    worst, policy, needs_plans = saved.worst_scenario, saved.policy, saved.loss.kind == "regret"
    claimed = None if saved.loss.is_statistic else saved.witnessed
    claimed = saved.witnessed_regret if needs_plans else claimed
    if worst is not None:
        start, noise, plan = worst.inputs(saved.problem)
        earned = -math.inf if worst.plan_return is None else worst.plan_return
        candidates: Sequence[Scenario] = [Scenario(start, noise, plan, earned)]
        if false := _first_false(saved.problem, candidates):
            return "refuted", f"the worst scenario is false: {false[1]}"
    elif claimed is None and saved.violation is None:
        return "confirmed", "the file claims none"
    elif not (candidates := saved.scenarios):
        return "refuted", "the file has no scenario"
    start, noise, plan_returns = _stacked(candidates, "start", "noise", "plan_return")
    run = policy.simulator.run(start, noise)
    with np.errstate(invalid="ignore"):
        regrets = np.where(
            run.faults > 0, math.inf, (plan_returns if needs_plans else 0) - run.returns
        )
        if claimed is None:
            index = int(np.argmax(regrets))
        else:  # a run that had to stop may have later and worse scenarios than its witness
            index = int(np.argmin(np.abs(regrets - claimed)))
    scenario, regret = candidates[index], float(regrets[index])
    violation = broken_check(policy, scenario.start, scenario.noise) if regret == math.inf else None
    noun = "regret" if needs_plans else "cost"
    found = f"breaks {violation}" if violation else f"has a {noun} of {regret:.9g}"
    is_claimed = math.isfinite(regret) and not saved.loss.is_statistic
    if violation != saved.violation or _differ(regret if is_claimed else None, claimed):
        return "refuted", f"replayed, the policy {found}, which is not what the file says"
    if worst is not None:
        again, told = (attrs.asdict(each) for each in (explain(policy, scenario, violation), worst))
        for table in (again, told):  # words may change between releases
            del table["summary"]
            table["steps"] = [{**step, "case": None} for step in table["steps"]]
        if _differ(again, told):
            return "refuted", "the worst scenario's table is not what a replay gives"
    return "confirmed", f"replayed by the simulator, the policy {found}"


def _estimate(saved: Result) -> Finding:
    """The same seed gives the same episodes, unless NumPy's generator has changed."""
    assert saved.estimate is not None
    told, episodes = saved.estimate, min(max(saved.estimate.episodes, 1), MOST_EPISODES)
    if not saved.is_exact_mean and _differ(told.value, saved.witnessed):
        return "refuted", "the file gives two values for it"
    try:
        objective = load_objective(saved.objective)
        again = estimate_loss(sample_costs(saved.policy, episodes, saved.options.seed), objective)
    except InputError as error:
        return "open", str(error)
    if not _differ(attrs.asdict(again), attrs.asdict(told)):
        return "confirmed", f"its {episodes} episodes replay at {again.value:.6g}; it is no bound"
    low, high = again.confidence_interval
    is_near = abs(told.value - again.value) <= _WIDTHS * (high - low)
    return "open" if is_near else "refuted", f"new episodes give {again.value:.6g} instead"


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
