"""`inspect`: what a problem is, and what its programs would be."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import attrs
import numpy as np

from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.shared.loading import (
    InspectArguments,
    ProblemLike,
    check_arguments,
    load_problem,
    load_template,
    read_options,
)
from cgpo_framework.engine.outer import outer_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError, TimeLimitError
from cgpo_framework.files import AnyPath, check_writable
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import maximum
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import inputs, substitute, typed
from cgpo_framework.graph.variables import Variable, box, select, spread
from cgpo_framework.model.build import missing_ranges, require_solvable
from cgpo_framework.model.noise_ranges import noise_ranges
from cgpo_framework.model.problem import Draw, Problem
from cgpo_framework.model.rollout import unroll
from cgpo_framework.model.uncertainty import UncertaintySet
from cgpo_framework.program.classify import problem_class
from cgpo_framework.program.lowering import lower
from cgpo_framework.results.runfile.problems import encode_variable


def inspect(
    problem: ProblemLike,
    policy: str | Sequence[str] | None = None,
    *,
    solver: str = "auto",
    time_limit: float = 300.0,
    write_inner: AnyPath | None = None,
    write_outer: AnyPath | None = None,
    **arguments: Unpack[InspectArguments],
) -> dict[str, Any]:
    """A problem's variables, noise and coverage; with a class, also its two programs.

    The inner program is sized for a typical policy, and the outer for one scenario.
    """
    check_arguments(arguments, InspectArguments)
    files = {
        key: path
        for key, path in (("inner", write_inner), ("outer", write_outer))
        if path is not None
    }
    if files and not policy:
        raise InputError("A program needs a policy class. Add --policy.")
    for path in files.values():
        check_writable(path)
    options = read_options({**arguments, "solver": solver, "time_limit": time_limit})
    clock, search = Clock(time_limit), None
    try:
        with clock.listening(), clock.enforced():
            loaded = load_problem(problem, arguments)
            found = _describe(loaded, arguments.get("action") or {})
            if policy:
                require_solvable(loaded)
                template = load_template(loaded, policy, arguments)
                search = Search(template.problem, template, options, clock)
                found.update(_programs(search, files))
    except Stop:
        if clock.interruption:
            raise KeyboardInterrupt from None
        raise TimeLimitError(
            "The time ran out. Raise --time-limit, or use a smaller problem."
        ) from None
    finally:
        if search is not None:
            search.solvers.close()
    return found


def _describe(problem: Problem, given: Iterable[str]) -> dict[str, Any]:
    noise = []
    pairs = [*zip(problem.draws, noise_ranges(problem), strict=True)]
    moves = dict(zip(problem.states, problem.transitions, strict=True))
    pairs += [(x, (x.low, x.high)) for x in problem.drawn_starts if moves[x] is x.expr]  # once only
    for draw, ends in pairs:
        low, high = (end if math.isfinite(end) else None for end in ends)
        entry = {**encode_variable(draw), "label": draw.label, "value_low": low, "value_high": high}
        noise.append(
            {key: each for key, each in entry.items() if key != "law_args" or len(each) <= 20}
        )
    return {
        "name": problem.name,
        "horizon": problem.horizon,
        "is_endless": problem.is_endless,
        "discount": problem.discount,
        "settings": problem.settings,
        "states": [
            {**encode_variable(each), "label": each.label, "is": _sort_of(problem, each)}
            for each in problem.named_states
            if each.name not in (problem.clock, *problem.series) and not isinstance(each, Draw)
        ],
        "time": problem.clock,
        "series": [
            {"label": state.value[1], "low": float(min(data)), "high": float(max(data))}
            for state, node in problem.series_by_time.items()
            for data in [OPERATIONS[node.op].table[: problem.horizon]]
        ],
        "actions": [
            {**encode_variable(each), "label": each.label, "range_from": origins}
            for each, origins in zip(problem.actions, _origins(problem, given), strict=True)
        ],
        "missing_ranges": list(missing_ranges(problem).values()),
        "noise": noise,
        "coverage": problem.coverage,
        "constraints": [each.label for each in (*problem.preconditions, *problem.invariants)],
        "measures": [each.name for each in problem.measures],
        "requirements": [str(each) for each in problem.requirements],
        "assumptions": [each.label for each in problem.assumptions],
        "has_final_reward": problem.has_final_reward,
        "max_active": problem.max_active,
        "notes": [*problem.notes, *_doubts(problem)],
        "terminates": problem.terminal.op != "const",
    }


def _sort_of(problem: Problem, state: Variable) -> str:
    if state.name in problem.hidden or state.name in problem.memories:
        return "hidden" if state.name in problem.hidden else "memory"
    return "observation" if state.expr in problem.observed_values else "state"


def _doubts(problem: Problem) -> Iterator[str]:
    is_thin = problem.assumptions and not problem.assumed_share
    if is_thin and (allowed := UncertaintySet(problem)).anchor is None:
        yield (
            "A brief search found no noise that keeps the assumptions. The middle of the intervals "
            f"breaks {allowed.first_broken()}."
        )


def _origins(problem: Problem, given: Iterable[str]) -> Iterator[list[str]]:
    """For each action, where its low end and its high end come from."""
    named = {each.name for name in given for each in select(problem.actions, name, "action")}
    labels: dict[Expr, str] = {}
    if any(any(action.implied) for action in problem.actions):
        for check in (*problem.checks[::-1], *problem.preconditions[::-1]):
            labels |= dict.fromkeys(inputs(check.holds), check.label.removeprefix("the "))
    for action in problem.actions:
        limits = problem.action_limits.get(action.name, (math.nan, math.nan))
        origins = []
        for side, end in enumerate((action.low, action.high)):
            sources = {
                "nothing": math.isinf(end),
                "where more gains nothing": action.saturated[side],
                f"implied by the {labels.get(action.expr)}": action.implied[side],
                "a precondition": abs(end - limits[side]) <= 0.999 * (action.kind is int),
                "--action": action.name in named,
            }
            origins.append(
                next((text for text, does in sources.items() if does), "its declaration")
            )
        yield origins


def _programs(search: Search, files: dict[str, AnyPath]) -> dict[str, Any]:
    template, inner = search.template, search.inner
    search.inner.seed_pool(search.clock.remaining / 2)
    parameters = box(template.parameters)
    episode = unroll(search.problem, template.simulator.step, inner.unknowns)
    regret, requirement = (
        inner.rival.value - episode.value,
        inner.rival.legal & inner.valid_scenario,
    )
    classes = {
        "inner": problem_class(regret, [requirement], inner.unknowns.box),
        "outer": problem_class(maximum(0, -episode.value), [episode.legal], parameters),
    }
    # Slopes near zero but not zero, and each pair of thresholds in order.
    shares = [
        (0.3 if each.name.endswith("low") else 0.7)
        if each.default in (each.low, each.high)
        else 0.506
        for each in template.parameters
    ]
    weights = spread(template.parameters, np.array(shares))
    values = {
        each.expr: typed(each.kind, x) for each, x in zip(template.parameters, weights, strict=True)
    }
    worst, legal = outer_problem(template, list(search.pool), search.pool.needs_plans)
    programs = {
        "inner": lower(substitute([regret], values)[0], requirement, inner.unknowns.box).program,
        "outer": lower(-worst, legal, parameters).program,
    }
    found: dict[str, Any] = {
        "policy": {
            "class": template.name,
            "parameters": [encode_variable(each) for each in template.parameters],
        }
    }
    for key, program in programs.items():
        refusals = {name: search.solvers.refusal(name, program) for name in search.solvers.backends}
        found[key] = {
            "class": classes[key],
            "size": attrs.asdict(program.size),
            "solvers": [name for name, reason in refusals.items() if reason is None],
            "refusals": {name: reason for name, reason in refusals.items() if reason is not None},
        }
        if key in files:
            search.solvers.write(program, str(files[key]))
    return found
