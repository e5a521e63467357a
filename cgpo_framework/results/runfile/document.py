"""A record as a JSON document, and back."""

from __future__ import annotations

import copyreg
import json
import math
from functools import cache
from typing import Any, NoReturn, TypeVar

import attrs
import numpy as np

from cgpo_framework.engine.records import Scenario
from cgpo_framework.errors import InputError, describe, shorten
from cgpo_framework.files import AnyPath, read_text
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.template import Template
from cgpo_framework.results.record import RunRecord
from cgpo_framework.results.runfile.migrations import FORMAT_VERSION, migrate
from cgpo_framework.results.runfile.problems import (
    Json,
    decode_problem,
    decode_template,
    encode_problem,
    encode_template,
    expect,
)

Record = TypeVar("Record", bound=RunRecord)
FORMAT = "cgpo-run"
_INSIDE_POLICY = ("template", "weights")
_SIMPLE = frozenset({float, int, bool, str, type(None)})

# Pickles and deep copies go through the document's forms. An expression cannot be copied as it is:
# it is the one object with its structure, and its graph may be deeper than the call stack.
copyreg.pickle(Problem, lambda x: (decode_problem, (encode_problem(x),)))
copyreg.pickle(Template, lambda x: (decode_template, (x.name, encode_template(x), x.problem)))
copyreg.pickle(
    Policy, lambda x: (Policy, (x.problem, x.rules), {"_steps": x._steps, "_last": x._last})
)


def _plain(value: Any) -> Any:
    if type(value) in _SIMPLE:
        return value
    if isinstance(value, dict) and _SIMPLE.issuperset(map(type, value.values())):
        return dict(value)
    if attrs.has(type(value)):
        return {
            field.name: _plain(getattr(value, field.name)) for field in attrs.fields(type(value))
        }
    if isinstance(value, tuple | list):
        return [_plain(each) for each in value]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def encode(result: RunRecord) -> Json:
    """The document, with the headline fields first."""
    special = {
        "policy": {
            "class": result.policy_class,
            "rules": list(result.policy.rules),
            "weights": _plain(result.weights),
            "template": None if result.template is None else encode_template(result.template),
        },
        "problem": encode_problem(result.problem),
        "scenarios": [
            {
                "start": each.start.tolist(),
                "draws": each.noise.tolist(),
                "plan": None if each.plan is None else each.plan.tolist(),
                "plan_return": None if each.plan is None else each.plan_return,
            }
            for each in result.scenarios
        ],
    }
    names = [field.name for field in attrs.fields(RunRecord) if field.name not in _INSIDE_POLICY]
    fields = {
        name: special[name] if name in special else _plain(getattr(result, name)) for name in names
    }
    return {"format_version": FORMAT_VERSION, **fields, "format": FORMAT}


def read(path: AnyPath, kind: type[Record]) -> Record:
    """The record that a run file holds."""
    text = read_text(path)
    try:
        document = json.loads(text, parse_constant=_refuse_constant)
    except MemoryError:
        raise InputError(f"{path} does not fit into memory. Give a smaller run file.") from None
    except (ValueError, RecursionError) as error:
        cut = (
            "is truncated or damaged" if text.lstrip().startswith("{") else "is not a CGPO run file"
        )
        raise InputError(
            f"{path} {cut}: it is not valid JSON ({shorten(str(error))}). Give a file that --out "
            "wrote."
        ) from None
    return decode(document, str(path), kind)


def decode(document: Any, source: str, kind: type[Record]) -> Record:
    """The record that a document holds."""
    version = document.get("format_version") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade cgpo-framework."
        )
    if type(version) is not int or version < 1 or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a CGPO run file. Give a file that --out wrote.")
    try:
        return _decode(migrate(document), kind)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        reason = (
            f"{error} is missing or unknown"
            if isinstance(error, KeyError)
            else str(error)
            if isinstance(error, ValueError)
            else describe(error)
        )
        raise InputError(
            f"The run file {source} is damaged: {shorten(reason, 300).rstrip('.')}. Restore it, "
            "or solve again."
        ) from None


def _decode(document: Json, kind: type[Record]) -> Record:
    problem, policy = decode_problem(document["problem"]), document["policy"]
    expect(
        isinstance(policy["rules"], list)
        and all(isinstance(rule, str) for rule in policy["rules"]),
        "the rules are not a list of texts",
    )
    template = (
        None
        if policy["template"] is None
        else decode_template(policy["class"], policy["template"], problem)
    )
    fields: Json = {
        "problem": problem,
        "policy": Policy(problem, policy["rules"]),
        "template": template,
        "scenarios": tuple(_scenario(each, problem) for each in document["scenarios"]),
    }
    attrs.resolve_types(RunRecord)
    for field in attrs.fields(RunRecord):
        if field.name not in fields:
            value = policy["weights"] if field.name == "weights" else document[field.name]
            try:
                fields[field.name] = _converter().structure(value, field.type)
            except Exception as error:
                raise ValueError(f"{field.name} is not valid ({describe(error)})") from None
    result = kind(**fields)
    expect(result.objective == result.options.objective, "it names two objectives")
    expect(result.policy.problem is problem, "the rules read a clock that the problem lacks")
    dead_end = result.dead_end
    expect(
        dead_end is None
        or (0 <= dead_end.scenario < len(result.scenarios) and bool(dead_end.constraints)),
        "its dead end names no scenario or no constraint",
    )
    expect(result.measures.keys() <= {x.name for x in problem.measures}, "a measure is unknown")
    expect(
        all(len(each) == len(problem.states) for each in result.proven_ranges),
        "the proven ranges do not fit the states",
    )
    count = None if template is None else len(template.parameters)
    expect(
        count == (None if result.weights is None else len(result.weights)),
        "the weights do not fit the class",
    )
    expect(
        not result.ladder or result.policy.rules in [each.rules for each in result.ladder],
        "its policy is on no rung of its ladder",
    )
    if result.baseline is not None:
        Policy(problem, result.baseline.rules)
    for other in result.alternatives:
        Policy(problem, other.rules)
        expect(
            count is not None and count == len(other.weights or ()),
            "an alternative's weights do not fit the class",
        )
    expect(
        all(
            each.scenario is None or 0 <= each.scenario < len(result.scenarios)
            for each in result.iterations
        ),
        "an iteration's scenario is missing",
    )
    if (worst := result.worst_scenario) is not None:
        expect(
            len(worst.steps) == problem.horizon, "the worst scenario's length is not the horizon"
        )
        worst.inputs(problem)
        for step in worst.steps:
            shown = [
                (problem.named_states, step.state),
                (problem.named_states, step.plan_state),
                (problem.actions, step.action),
                (problem.actions, step.plan_action),
                (problem.draws, step.noise),
            ]
            for variables, values in shown:
                named = [(each, values[each.name]) for each in variables] if values else []
                expect(values is None or len(values) == len(variables), "a step lacks values")
                for each, value in named:
                    expect(
                        value is None or math.isfinite(each.encode(value)), "a value is infinite"
                    )
    return result


def _scenario(found: Json, problem: Problem) -> Scenario:
    def array(key: str, *shape: int) -> Any:
        values = np.array(found[key], dtype=float)
        expect(
            values.shape == shape and np.isfinite(values).all(),
            f"a scenario's {key} does not fit the problem",
        )
        return values

    start, noise = (
        array("start", len(problem.states)),
        array("draws", problem.horizon, len(problem.draws)),
    )
    if found["plan"] is None:
        return Scenario(start, noise)
    return Scenario(
        start,
        noise,
        array("plan", problem.horizon, len(problem.actions)),
        float(array("plan_return")),
    )


@cache
def _converter() -> Any:
    import cattrs

    def strict(value: Any, kind: type) -> Any:
        fits = isinstance(value, int | float if kind is float else kind) and (
            kind is bool or not isinstance(value, bool)
        )
        expect(
            fits and (kind is not float or math.isfinite(value)),
            f"{shorten(repr(value), 30)} is not {kind.__name__}",
        )
        return kind(value)

    converter = cattrs.Converter(detailed_validation=False)
    for kind in (float, int, str, bool):
        converter.register_structure_hook(kind, strict)
    return converter


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON number")
