"""`verify`: derive a result's claims again from its run file alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from cgpo_framework.commands.solving import begin_certifying, execute
from cgpo_framework.engine.certification import broken_check
from cgpo_framework.engine.clock import Clock
from cgpo_framework.engine.explanation import explain
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.options import Options
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import ABSOLUTE_GAP, TOLERANCE, Scenario, exceeds, gap_closed
from cgpo_framework.engine.result import Result
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import SolverError, TimeLimitError
from cgpo_framework.model.intervals import Array
from cgpo_framework.model.problem import snap
from cgpo_framework.registry import registry
from cgpo_framework.runfile.document import as_result
from cgpo_framework.runfile.files import AnyPath

Verdict = Literal["confirmed", "refuted", "open"]
_ILLEGAL = 1e100  # the lower bound that says that no policy is legal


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
    Options(solver=solver, time_limit=time_limit, seed=seed)
    clock, saved = Clock(time_limit), as_result(run)
    checks = [_status(saved), _coverage(saved), _scenarios(saved), _witness(saved)]
    if saved.status == "optimal":
        checks.append(_membership(saved))
    arguments = {
        "solver": solver,
        "seed": seed,
        "gap": 0.0,
        "strict_epsilon": saved.options.strict_epsilon,
    }
    for claim, bound, check in (
        ("upper bound", saved.upper_bound, _upper),
        (
            "lower bound",
            _ILLEGAL if saved.stop_reason == "no_legal_policy" else saved.lower_bound,
            _lower,
        ),
    ):
        if bound is None:
            continue
        if any(each.verdict == "refuted" for each in checks):
            # The verdict is in; this is for the record.
            clock.limit = min(clock.limit, clock.elapsed + 5)
        share = 0.6 if check is _upper and saved.lower_bound else 1.0
        try:
            verdict, detail = check(
                saved, bound, {**arguments, "time_limit": max(0.01, share * clock.remaining)}
            )
        except (TimeLimitError, SolverError) as error:
            verdict, detail = "open", str(error)
        detail += f" (under --strict-epsilon {saved.options.strict_epsilon:g})" * bool(
            saved.options.strict_epsilon
        )
        checks.append(Check(claim, verdict, detail))
    return Verification(tuple(checks))


def _differ(a: Any, b: Any) -> bool:
    """Whether two JSON values differ by more than rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() != b.keys() or any(_differ(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) != len(b) or any(map(_differ, a, b))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return exceeds(a, b) or exceeds(b, a)
    return bool(a != b)


def _status(saved: Result) -> Check:
    upper, lower, witnessed = saved.upper_bound, saved.lower_bound, saved.witnessed_regret
    wrong = {
        "it has no upper bound": saved.status in ("optimal", "bounded") and upper is None,
        "its bounds are not within the gap": saved.status == "optimal"
        and not gap_closed(upper, lower, saved.options.gap),
        "it names no violation": saved.status == "violation"
        and not (saved.violation and saved.worst_scenario),
        "it names a violation": saved.status != "violation" and saved.violation is not None,
        "it hides its strict epsilon": saved.options.strict_epsilon > 0
        and "epsilon" not in "".join(saved.assumptions),
        "its lower bound has no class": bool(lower) and saved.template is None,
        "its witness is above its upper bound": upper is not None
        and exceeds(witnessed or 0.0, upper),
        "its lower bound is above its upper bound": upper is not None
        and exceeds(lower or 0.0, upper),
    }
    for reason, holds in wrong.items():
        if holds:
            return Check("status", "refuted", f"the file says {saved.status}, but {reason}")
    return Check(
        "status",
        "confirmed",
        f"{saved.status} follows from the file's figures, at a gap of {saved.options.gap:g}",
    )


def _coverage(saved: Result) -> Check:
    problem = saved.problem
    if any(draw.kind is not float and not draw.law.whole for draw in problem.draws):
        return Check("coverage", "refuted", "a draw with real values is proven for whole ones only")
    true = (
        math.prod(draw.law.mass(draw.low, draw.high) for draw in problem.draws) ** problem.horizon
    )
    verdict: Verdict = (
        "confirmed" if max(saved.coverage, problem.coverage) <= true * (1 + 1e-7) else "refuted"
    )
    return Check(
        "coverage",
        verdict,
        f"the draws' distributions give {true:.6g}, and the file says {saved.coverage:.6g}",
    )


def _replay(
    saved: Result, pool: Pool, start: Array, noise: Array, plan: Array | None
) -> Scenario | str:
    """The scenario with its plan's true return, or what is wrong with it."""
    problem = saved.problem
    parts = (
        ("start", problem.states, start),
        ("noise", problem.draws, noise),
        ("plan", problem.actions, plan),
    )
    for what, variables, values in parts:
        if values is not None and not np.array_equal(values, snap(variables, values)):
            return f"its {what} is out of range"
    if not pool.planner.valid_start(start):
        return "its start breaks an invariant"
    if plan is None:
        return Scenario(start, noise)
    run = pool.planner.run(start, noise, plan)
    return (
        "its plan is not legal" if run.faults else Scenario(start, noise, plan, float(run.returns))
    )


def _scenarios(saved: Result) -> Check:
    pool = Pool(saved.problem)
    for number, each in enumerate(saved.scenarios):
        found = _replay(saved, pool, each.start, each.noise, each.plan)
        if not isinstance(found, str) and _differ(found.plan_return, each.plan_return):
            found = f"its plan earns {found.plan_return:.9g}, not {each.plan_return:.9g}"
        if isinstance(found, str):
            return Check("scenarios", "refuted", f"scenario {number} is false: {found}")
    return Check("scenarios", "confirmed", f"the simulator replayed all {len(saved.scenarios)}")


def _witness(saved: Result) -> Check:
    worst = saved.worst_scenario
    if worst is None:
        return Check(
            "witness",
            "open" if saved.witnessed_regret is None else "refuted",
            "the file has no worst scenario",
        )
    scenario = _replay(saved, Pool(saved.problem), *worst.inputs(saved.problem))
    if isinstance(scenario, str):
        return Check("witness", "refuted", f"the worst scenario is false: {scenario}")
    run = saved.policy.simulator.run(scenario.start, scenario.noise)
    violation = broken_check(saved.policy, scenario.start, scenario.noise) if run.faults else None
    regret = scenario.plan_return - float(run.returns)
    found = f"breaks {violation}" if violation else f"has a regret of {regret:.9g}"
    if bool(violation) != (saved.status == "violation") or (
        not violation and _differ(regret, saved.witnessed_regret)
    ):
        return Check(
            "witness", "refuted", f"replayed, the policy {found}, which is not what the file says"
        )
    if violation and violation.rpartition(" ")[2] != (saved.violation or "").rpartition(" ")[2]:
        return Check(
            "witness",
            "refuted",
            f"replayed, the policy {found}, not at the step that the file says",
        )
    again, told = (
        attrs.asdict(each) for each in (explain(saved.policy, scenario, violation), worst)
    )
    for table in (again, told):  # words may change between releases
        del table["summary"]
        table["steps"] = [{**step, "case": None} for step in table["steps"]]
    if _differ(again, told):
        return Check("witness", "refuted", "the worst scenario's table is not what a replay gives")
    return Check("witness", "confirmed", f"replayed by the simulator, the policy {found}")


def _membership(saved: Result) -> Check:
    given = [] if saved.template is None else saved.template.policy(saved.weights).outputs
    if list(map(id, given)) == list(map(id, saved.policy.outputs)):
        return Check(
            "class",
            "confirmed",
            "the saved weights give these rules in the class as the file defines it",
        )
    return Check(
        "class",
        "open",
        "the saved weights do not give these rules, so they may be outside the class",
    )


def _prepare(
    saved: Result, options: Options, clock: Clock, with_class: bool, earlier: list[str]
) -> Search:
    search = Search(saved.problem, saved.template if with_class else None, options, clock)
    search.solvers.last_resort = earlier
    search.precision = TOLERANCE
    for each in saved.scenarios:
        search.pool.add(each.start, each.noise, each.plan)
    return search


def _upper(saved: Result, bound: float, arguments: dict[str, Any]) -> tuple[Verdict, str]:
    accepted = bound + 10 * TOLERANCE * (1 + abs(bound))
    clock = Clock(arguments["time_limit"])
    earlier = list(saved.upper_bound_by)
    provers = set(earlier).intersection(registry().names("prover"))
    for skipped in [provers, set()] if provers else [provers]:

        def prepare(options: Options, clock: Clock, skipped: set[str] = skipped) -> Search:
            search = _prepare(saved, options, clock, False, earlier)
            search.candidate, search.wanted_upper, search.skipped_provers = (
                (saved.policy, None),
                accepted,
                skipped,
            )
            return search

        seconds = max(0.01, min(30, clock.remaining / 2) if skipped else clock.remaining)
        again = execute(prepare, begin_certifying, {**arguments, "time_limit": seconds})
        if again.violation:
            return "refuted", f"in a replayed scenario the policy breaks {again.violation}"
        if exceeds(again.witnessed_regret or 0.0, bound):
            return (
                "refuted",
                f"a replayed scenario has a regret of {again.witnessed_regret:.9g}, above "
                f"{bound:.9g}",
            )
        if again.upper_bound is not None and again.upper_bound <= accepted:
            return (
                "confirmed",
                f"{again.upper_bound:.9g} was proven {_by(again.upper_bound_by, earlier)}",
            )
    best = "no bound" if again.upper_bound is None else f"only {again.upper_bound:.9g}"
    return (
        "open",
        f"{best} was proven (stop reason: {again.stop_reason}), and no scenario refutes "
        f"{bound:.9g}",
    )


def _lower(saved: Result, bound: float, arguments: dict[str, Any]) -> tuple[Verdict, str]:
    accepted = bound - max(ABSOLUTE_GAP, 10 * TOLERANCE * abs(bound))
    if bound <= TOLERANCE:
        return "confirmed", "a policy's own actions are a plan, so no regret is below 0"
    if saved.template is None or saved.weights is None:
        return "open", "the file has no class"
    earlier = [saved.lower_bound_by or ""]

    def prepare(options: Options, clock: Clock) -> Search:
        search = _prepare(saved, options, clock, True, earlier)
        search.wanted_lower = bound - TOLERANCE * (1 + bound)
        return search

    def begin(loop: Loop) -> Iterator[str]:
        search = loop.search
        loop.rules = {
            "settled": lambda history: (
                search.lower_bound >= accepted or exceeds(bound, search.upper_bound)
            )
        }
        search.propose(np.array(saved.weights))
        return search.strategy.iterations()

    method = (
        "paper" if saved.options.method == "paper" and registry().has("search", "paper") else "auto"
    )
    again = execute(prepare, begin, {**arguments, "method": method})
    if again.upper_bound is not None and exceeds(bound, again.upper_bound):
        return (
            "refuted",
            f"{'; '.join(again.policy.rules)} is in the class and has a regret of at most "
            f"{again.upper_bound:.9g}",
        )
    if again.lower_bound is None or again.lower_bound >= accepted:
        proven = (
            "that no policy is legal" if again.lower_bound is None else f"{again.lower_bound:.9g}"
        )
        return (
            "confirmed",
            f"{proven} was proven {_by([again.lower_bound_by or 'replay'], earlier)}, starting "
            "from the saved scenarios",
        )
    return (
        "open",
        f"only {again.lower_bound:.9g} was proven (stop reason: {again.stop_reason}), and no "
        f"policy refutes {bound:.9g}",
    )


def _by(names: Sequence[str], earlier: Sequence[str]) -> str:
    how = (
        "as in the run"
        if set(names) <= set(earlier)
        else f"where the run used {', '.join(earlier)}"
    )
    return f"by {', '.join(names)}, {how}"
