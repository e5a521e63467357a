"""Putting a result together from where a run stands."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.engine.choice import Choice
from cgpo_framework.engine.dead_ends import DeadEnd
from cgpo_framework.engine.ladder import Rung
from cgpo_framework.engine.objectives import Loss, LossEstimate
from cgpo_framework.engine.records import Certificate, Iteration, Lemma
from cgpo_framework.engine.returns import Returns
from cgpo_framework.engine.search import Search
from cgpo_framework.engine.violations import SHALLOWEST
from cgpo_framework.graph.fitted import function_of
from cgpo_framework.graph.printing import format_number
from cgpo_framework.graph.traversal import walk
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.build import DEFAULT_P
from cgpo_framework.model.observability import HOLDER, roots_of
from cgpo_framework.model.problem import Draw
from cgpo_framework.options import Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.results.coverage import observed_ceiling
from cgpo_framework.results.explanation import WorstScenario
from cgpo_framework.results.record import Alternative, PluginUse, Status
from cgpo_framework.results.result import Result
from cgpo_framework.results.safety import safety_of
from cgpo_framework.results.violation_details import violation_details
from cgpo_framework.results.wording import (
    LOW_COVERAGE,
    about_alternative,
    about_undrawn,
    no_improvement,
)
from cgpo_framework.solvers.answers import UNCHECKED
from cgpo_framework.tolerances import ABSOLUTE_GAP, TOLERANCE

#: A bound counts as loose when it is above its witness by this share of that.
_LOOSE = 0.5


def result_of(
    search: Search,
    choice: Choice,
    stop_reason: str,
    iterations: Sequence[Iteration],
    plugins: Sequence[PluginUse],
    worst: WorstScenario | None,
    returns: Returns | None,
    estimate: LossEstimate | None,
    dead_end: DeadEnd | None,
    ladder: tuple[Rung, ...],
) -> Result:
    """The chosen certificate of a run, with all that it rests on."""
    noun = search.objective.noun
    noun = f"long-run {noun} of a step" if search.problem.is_long_run else noun
    loss = Loss(noun, search.objective.kind)
    if search.problem.is_endless and not search.is_on_average:
        others = {reason: _as_replayed(search, each) for reason, each in choice.others.items()}
        choice = Choice(_as_replayed(search, choice.chosen), others)
    best = choice.chosen
    kept = _scenarios_to_keep(search, choice, iterations)
    place = {old: new for new, old in enumerate(kept)}
    notes, scenarios = list(search.notes), list(search.pool)
    if best.witness is not None:  # without a last audit, the pool may have a newer plan for it
        scenarios[search.pool.place(best.witness)] = best.witness
    if len(kept) < len(search.pool):
        notes.append(f"Only {len(kept)} of {len(search.pool)} scenarios were kept, for their size.")
        iterations = [
            each if each.scenario is None else attrs.evolve(each, scenario=place.get(each.scenario))
            for each in iterations
        ]
    blur = search.supervisor.resolution
    by_solver = not search.solvers.backends.keys().isdisjoint(best.proved_by)
    if by_solver and blur > max(ABSOLUTE_GAP, TOLERANCE * abs(best.upper_bound)):
        notes.append(
            f"The rewards are poorly scaled beside the {loss.noun}: a solver may overlook "
            f"differences of up to {blur:.1g} in a return."
        )
    if worst is None and best.witness is not None:
        notes.append(
            "The run had to stop before the worst scenario's table was made. `cgpo certify "
            "--from RUN` makes it."
        )
    alternatives = tuple(_alternative(*pair, search.pool.floor) for pair in choice.others.items())
    notes += [about_alternative(each, loss) for each in alternatives]
    notes += [about_undrawn(x.undrawn, x.episodes) for x in (estimate, returns) if x and x.undrawn][
        :1
    ]
    notes += _warnings(search, stop_reason)
    certified = best.upper_bound < math.inf
    slack = best.upper_bound - best.witnessed_regret
    is_loose = slack > _LOOSE * abs(best.witnessed_regret) + ABSOLUTE_GAP and not best.violation
    if (
        is_loose
        and certified
        and search.has_class
        and stop_reason == "time_limit"
        and not search.is_on_average
    ):
        notes.append(
            "The proof had only part of the time. `cgpo certify --from RUN` gives it all, and may "
            "find a tighter bound."
        )
    details = ""
    if best.is_illegal and best.witness is not None and worst is not None:
        details = violation_details(best.policy, best.witness)
    if dead_end is not None:
        at = place.get(dead_end.scenario)
        dead_end = None if at is None else attrs.evolve(dead_end, scenario=at)
    status: Status = "violation" if best.violation else "bounded" if certified else "uncertified"
    if search.has_class and search.closed:
        status = "optimal"
    lower, witnessed = search.lower_bound, _finite(best.witnessed_regret)
    if search.is_on_average:
        witnessed = None if estimate is None else estimate.value
        witnessed = best.upper_bound if best.is_exact_mean else witnessed
    lower_by = ((search.has_class and search.ledger.lower_bound_by) or "").split(", ")
    seconds = sorted(search.tasks.seconds.items(), key=lambda each: -each[1])
    anyone = search.ledger.best_possible
    result = Result(
        status=status,
        stop_reason=stop_reason,
        upper_bound=best.upper_bound + 0.0 if certified else None,
        objective=search.options.objective,
        loss=loss,
        witnessed_regret=witnessed if search.pool.needs_plans else None,
        witnessed=witnessed,
        estimate=estimate,
        lower_bound=_finite(lower) if search.has_class else None,
        any_policy_bound=None if anyone is None else min(anyone.bound, search.upper_bound) + 0.0,
        any_policy_bound_by=None if anyone is None else ", ".join(_named(anyone.by)),
        any_policy_proof=None if anyone is None else _saveable([anyone.lemma])[0],
        any_policy_obstacles=search.tasks.obstacles,
        coverage=search.problem.coverage,
        policy=best.policy,
        problem=search.problem,
        worst_scenario=worst,
        iterations=tuple(iterations),
        violation=best.violation,
        violation_details=details,
        dead_end=dead_end,
        **({} if stop_reason == "running" else safety_of(search, best)),
        upper_bound_by=_named(best.proved_by),
        upper_bound_unchecked=UNCHECKED in best.proved_by,
        lower_bound_by=", ".join(_named(lower_by)) or None,
        lower_bound_unchecked=UNCHECKED in lower_by,
        assumptions=_assumptions(search),
        notes=tuple(notes),
        seconds=search.clock.elapsed,
        options=search.options,
        tolerances=tolerances_of(search.options),
        solvers=tuple(search.solvers.used.values()),
        plugins=tuple(plugins),
        template=search.template if search.has_class else None,
        weights=None if best.weights is None else tuple(map(float, best.weights)),
        scenarios=tuple(scenarios[index] for index in kept),
        returns=returns,
        measures=search.measures.of(best.policy),
        alternatives=alternatives,
        ladder=ladder,
        simulator=search.accelerator.used,
        proof=_saveable(best.proof),
        seconds_by_task={name: round(spent, 4) for name, spent in seconds},
    )
    if result.is_default and (status != "optimal" or ladder):
        return attrs.evolve(result, notes=(no_improvement(result), *notes))
    return result


def _as_replayed(search: Search, known: Certificate) -> Certificate:
    """With the cost of its witness's steps, where the run has ranked it by its bound."""
    if known.witness is None or known.violation:
        return known
    cost = search.pool.regrets(known.policy)[search.pool.place(known.witness)]
    return attrs.evolve(known, witnessed_regret=float(cost))


def tolerances_of(options: Options) -> dict[str, float]:
    """What a run with these options works to."""
    return {
        "bound": TOLERANCE,
        "violation": SHALLOWEST,
        "absolute_gap": ABSOLUTE_GAP,
        "relative_gap": options.gap,
    }


def _named(sources: Sequence[str]) -> tuple[str, ...]:
    return tuple(each for each in sources if each != UNCHECKED)


def _finite(number: float) -> float | None:
    return number + 0.0 if math.isfinite(number) else None


def _alternative(reason: str, other: Certificate, floor: float) -> Alternative:
    return Alternative(
        reason=reason,
        rules=other.policy.rules,
        weights=None if other.weights is None else tuple(map(float, other.weights)),
        upper_bound=other.upper_bound + 0.0 if other.upper_bound < math.inf else None,
        upper_bound_by=_named(other.proved_by),
        upper_bound_unchecked=UNCHECKED in other.proved_by,
        witnessed=_finite(max(other.witnessed_regret, floor)),
        proof=_saveable(other.proof),
    )


def _saveable(proof: Sequence[Lemma]) -> tuple[Lemma, ...]:
    """Evidence comes from plugins, and any that is not JSON must not cost the user a run file."""
    kept = []
    for lemma in proof:
        try:
            evidence = json.loads(json.dumps(lemma.evidence, allow_nan=False))
        except (TypeError, ValueError):
            evidence = None
        kept.append(attrs.evolve(lemma, evidence=evidence if isinstance(evidence, dict) else None))
    return tuple(kept)


def _keeps_usual_noise(search: Search, policy: Policy) -> bool:
    """Whether a policy is legal from its first start, with each draw at its median."""
    medians = [float(draw.law.quantile(np.array(0.5))) for draw in search.problem.draws]
    noise = np.tile(medians, (search.problem.horizon, 1))
    return not policy.simulator.run(search.pool[0].start, noise).faults


def _warnings(search: Search, stop_reason: str) -> Iterator[str]:
    problem = search.problem
    if problem.is_endless and problem.coverage < LOW_COVERAGE:
        yield "Warning: at most steps, some draw leaves its interval. Widen the intervals with --p."
    elif problem.assumptions and (problem.assumed_share or 0) < LOW_COVERAGE:
        yield (
            "Warning: most episodes drawn from the noise's own law break the assumptions, and the "
            "bounds say nothing of those. Check that the set is the one to guard against."
        )
    elif problem.coverage < LOW_COVERAGE and (most := observed_ceiling(problem)) < LOW_COVERAGE:
        yield (
            f"Warning: the bounds cover only {problem.coverage:.2g} of all episodes, and the "
            f"noise's observations support at most {most:.2g} over {problem.horizon} steps, "
            "however wide the intervals. Give more observations, fit a distribution to them, or "
            "shorten the horizon."
        )
    elif problem.coverage < LOW_COVERAGE:
        yield (
            f"Warning: the bounds cover only {search.problem.coverage:.2g} of all episodes, since "
            "some draw usually leaves its interval. Widen the intervals with --confidence, as in "
            "--confidence 0.9."
        )
    if problem.is_long_run and problem.terminal.op != "const":
        yield (
            "An episode that ends costs nothing in the long run. To count its steps, give a "
            "discount below 1, or a finite --horizon."
        )
    if problem.requirements and search.pool.needs_plans:
        yield (
            "The plans that regret is measured from need not meet the requirements, so no policy "
            "that does may come near them. --objective mean is the usual choice here."
        )
    options, best = search.options, search.best
    is_rare = search.objective.p > DEFAULT_P and problem.coverage < 1
    if is_rare and best and best.is_illegal and _keeps_usual_noise(search, best.policy):
        yield (
            f"By default, --objective {options.objective} covers even very rare noise (--p "
            f"{search.objective.p:g}). A lower --p, such as {DEFAULT_P}, may allow a legal policy."
        )
    if search.clock.has_interfered or stop_reason == "time_limit":
        yield (
            "The clock cut a step short, so the same seed may give another answer. A longer "
            "--time-limit makes that less likely."
        )


def _scenarios_to_keep(
    search: Search, choice: Choice, iterations: Sequence[Iteration]
) -> list[int]:
    """Positions in the pool: all that fit, or the witness and those that bound most recently."""
    problem, pool = search.problem, search.pool
    numbers = len(problem.states) + problem.horizon * (len(problem.draws) + len(problem.actions))
    found = (each.witness for each in (choice.chosen, *choice.others.values()))
    witness = [pool.place(each) for each in found if each is not None]
    binding = [each.scenario for each in reversed(iterations) if each.scenario is not None]
    order = dict.fromkeys([*witness, *binding, *reversed(range(len(pool)))])
    return sorted(list(order)[: max(1, limits.SAVED_NUMBERS // numbers)])


def _end(state: Variable, value: float) -> object:
    return format_number(value) if state.kind is float else state.decode(value)


def _assumptions(search: Search) -> tuple[str, ...]:
    problem, options = search.problem, search.options
    starts = [
        f"{s.label} = {_end(s, s.low)}"
        if s.low == s.high
        else f"{s.label} in [{_end(s, s.low)}, {_end(s, s.high)}]"
        for s in sorted(problem.states, key=lambda state: state.low == state.high)
        if s.name not in (problem.clock, *problem.series, *problem.unnamed)
        and not isinstance(s, Draw)
    ]
    more = f" and {len(starts) - 8} more states as the problem gives them" * (len(starts) > 8)
    valid = ", where the invariants hold" * bool(problem.invariants)
    discount = f", discounted by {problem.discount:g}" * (problem.discount != 1)
    found = [f"Episodes last at most {problem.horizon} steps{discount}."]
    if problem.is_endless:
        found = [
            f"Episodes go on for ever{discount}. Estimates and replays are of their first "
            f"{problem.horizon} steps."
        ]
    if starts:
        found.append(f"They start from {', '.join(starts[:8])}{more}{valid}.")
    found += [
        f"The noise {x.label.removeprefix(HOLDER)} is drawn before the action, from its law."
        for x in problem.drawn_starts[:8]
    ]
    inside = attrs.evolve(problem, assumptions=()).coverage
    if inside < 1:
        found.append(
            f"Every draw stays inside its chance interval, which has probability {inside:.6g} per "
            + ("step." if problem.is_endless else "episode.")
        )
    found += [f"At every step, the draws keep the {each.label}." for each in problem.assumptions]
    found += dict.fromkeys(
        f"Noise {draw.label}: {draw.caveat}"
        for draw in (*problem.draws, *problem.drawn_starts)
        if draw.caveat
    )
    if problem.checks:
        found.append(
            f"Constraints on real values hold to within {SHALLOWEST:g}, or that share of smaller "
            "values."
        )
    if problem.hidden:
        found.append(
            "The rule reads no hidden state, but plans and lower bounds may know them all."
        )
    if problem.functions or any(map(function_of, walk(roots_of(problem)))):
        found.append(
            "Networks and trees are evaluated in double precision. In single precision, as most "
            "runtimes compute, their outputs differ from about the seventh digit on."
        )
    found.append("Actions are rounded, if discrete, and clipped to their ranges.")
    if options.strict_epsilon:
        found.append(
            "Strict epsilon (--strict-epsilon): no two compared values differ by less than "
            f"{options.strict_epsilon:g} unless they are equal. Scenarios in between are not "
            "covered."
        )
    found.append(f"Bounds hold to within a tolerance of {TOLERANCE:g}, absolute plus relative.")
    return tuple(found)
