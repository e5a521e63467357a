"""What `--resume` takes over from a saved run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework.engine.ladder import Ladder
from cgpo_framework.engine.loop import Loop
from cgpo_framework.engine.records import RESUMED, Certificate, Claim
from cgpo_framework.engine.search import Search
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.build import adjust
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.options import Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import registry
from cgpo_framework.results.record import Alternative
from cgpo_framework.results.result import Result
from cgpo_framework.results.runfile.problems import class_fingerprint, problem_fingerprint
from cgpo_framework.solvers.answers import UNCHECKED


def with_saved_objective(
    saved: Result | None, options: Options, given: Mapping[str, Any]
) -> tuple[Options, dict[str, Any]]:
    """The options and the arguments, with a saved run's objective and functions by default."""
    if saved is not None and given.get("objective") is None:
        options = attrs.evolve(options, objective=saved.objective)
    if saved is not None and saved.problem.functions:
        given = {
            **given,
            "functions": {**saved.problem.functions, **(given.get("functions") or {})},
        }
    return options, {**given, "objective": options.objective}


def is_same_problem(saved: Result, problem: Problem, objective: str) -> bool:
    """Objectives have their own default intervals, so under another one those may differ."""
    old = saved.problem
    if old.is_endless and problem.is_endless:  # the length of simulated episodes is no part of it
        old = attrs.evolve(old, horizon=problem.horizon)
    if objective != saved.objective and len(old.draws) == len(problem.draws):
        draws = _with_intervals(old.draws, problem.draws)
        states = _with_intervals(old.states, problem.drawn_starts)
        old = adjust(attrs.evolve(old, draws=draws, states=states), {}, {})
    if old.constants and old.constants != problem.constants:  # rules that read them would differ
        return False
    return problem_fingerprint(old) == problem_fingerprint(problem)


def _with_intervals(variables: Sequence[Variable], draws: Sequence[Draw]) -> tuple[Any, ...]:
    """Each draw among the variables takes the interval of its namesake."""
    intervals = {
        x.name: {"low": x.low, "high": x.high, "coverage": x.coverage, "caveat": x.caveat}
        for x in draws
    }
    return tuple(
        attrs.evolve(x, **intervals.get(x.name, {})) if isinstance(x, Draw) else x  # type: ignore[arg-type]
        for x in variables
    )


def note_saved_intervals(search: Search, saved: Result) -> None:
    """Say so if a saved problem's intervals may not be those that this objective would take."""
    if saved.loss.is_statistic != search.is_on_average and 0 < search.problem.coverage < 1:
        search.note(
            f"The noise keeps the saved run's intervals. For those that suit the "
            f"{search.objective.noun} (--p {search.objective.p:g}), name the PROBLEM too."
        )


def saved_options(saved: Result, options: Options, given: Mapping[str, Any]) -> Options:
    """The options, with the saved ones for those that are not given and can still be used."""
    old = saved.options
    usable = {
        "method": registry().has("search", old.method),
        "solver": old.solver in ("auto", "open") or registry().has("solver", old.solver),
        "gap": True,
        "seed": True,
        "prefer": True,
        "strict_epsilon": True,
    }
    names = [name for name, can in usable.items() if can and given.get(name) is None]
    return attrs.evolve(options, **{name: getattr(old, name) for name in names})


def carry_on(loop: Loop, saved: Result) -> None:
    """Take over a saved run's scenarios and, if class and objective are the same, its bounds."""
    search = loop.search
    places = search.pool.restore(saved.scenarios)
    if (saved.objective, saved.loss.kind) != (search.options.objective, search.objective.kind):
        search.note(
            f"The saved run minimised the {saved.loss.noun}, so its scenarios were taken over, "
            "and none of its bounds."
        )
        if saved.template is not None and _names(saved.template) == _names(search.template):
            search.propose(np.array(saved.weights))
        return
    if (proof := saved.any_policy_proof) is not None and proof.bound is not None:
        by = [each if each == UNCHECKED else _resumed(each) for each in proof.by]
        if saved.options.strict_epsilon in (0, search.options.strict_epsilon):
            claim = Claim(
                "best possible", proof.bound, None, tuple(by), proof.how, evidence=proof.evidence
            )
            search.ledger.enter(claim)
    if (
        saved.template is None
        or saved.weights is None
        or class_fingerprint(saved.template) != class_fingerprint(search.template)
    ):
        old, how = saved.template, ""
        if old is not None and old.name == search.template.name and not old.keeps_legal_actions:
            how = ", or of this one as an earlier release built it"
        search.note(
            f"The saved run is of another class{how}, so none of its policies was taken over."
        )
        return
    weights = np.array(saved.weights)
    if saved.options.strict_epsilon not in (0, search.options.strict_epsilon):
        search.note(
            "The saved bounds rest on another --strict-epsilon, so they were not taken over."
        )
        search.ledger.record(Certificate(search.template.policy(weights), weights))
        return
    if saved.ladder and saved.options.seed == search.options.seed:  # its episodes follow the seed
        given = search.objective, search.options.seed, search.options.gap
        search.ladder = Ladder(search.problem, *given, saved.ladder)
        search.ladder.chosen = [each.rules for each in saved.ladder].index(saved.policy.rules)
    loop.history += [
        attrs.evolve(each, scenario=None if each.scenario is None else places[each.scenario])
        for each in saved.iterations
    ]
    search.note(
        f"Resumed with {len(saved.scenarios)} scenarios. Saved bounds are taken on trust; `cgpo "
        "verify` proves them again."
    )
    for text in saved.notes:
        if "poorly scaled" in text:
            search.note(text)
    search.solvers.used.update({each.name: each for each in saved.solvers})
    returned = Alternative(
        "", saved.policy.rules, saved.weights, saved.upper_bound, saved.upper_bound_by, None
    )
    returned = attrs.evolve(
        returned, proof=saved.proof, upper_bound_unchecked=saved.upper_bound_unchecked
    )
    for each in (*saved.alternatives, returned):
        search.ledger.record(
            _certificate(attrs.evolve(saved.template, problem=search.problem), each)
        )
    if saved.lower_bound is not None:
        by = [_resumed(saved.lower_bound_by), *[UNCHECKED] * saved.lower_bound_unchecked]
        search.raise_lower_bound(saved.lower_bound, ", ".join(by))


def _names(template: Template) -> list[str]:
    return [each.name for each in template.parameters]


def _certificate(template: Template, saved: Alternative) -> Certificate:
    """A saved bound holds for the saved rules, so it counts only if the weights give those."""
    weights, policy = np.array(saved.weights), Policy(template.problem, saved.rules)
    if saved.upper_bound is None or not template.gives(weights, policy):
        return Certificate(template.policy(weights), weights)
    sources = tuple(map(_resumed, saved.upper_bound_by or [None]))
    sources += (UNCHECKED,) * saved.upper_bound_unchecked
    return Certificate(policy, weights, saved.upper_bound, sources, proof=saved.proof)


def _resumed(source: str | None) -> str:
    return (source or "the saved run").removesuffix(RESUMED) + RESUMED
