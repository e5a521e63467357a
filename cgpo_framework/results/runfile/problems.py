"""Problems and templates as JSON. Reading one checks it, and runs nothing."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import attrs

from cgpo_framework import limits
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import TRUE, Expr, apply, as_expr
from cgpo_framework.graph.fitted import FittedFunction, function_of
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.quantiles import QUANTILES
from cgpo_framework.graph.tables import look_up, table_of
from cgpo_framework.graph.traversal import inputs, substitute, walk
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.build import (
    adjust,
    check_constants,
    check_function_names,
    checked_horizon,
    require_solvable,
)
from cgpo_framework.model.domain import check_name
from cgpo_framework.model.measures import Measure
from cgpo_framework.model.noise import Law
from cgpo_framework.model.observability import roots_of, upcoming
from cgpo_framework.model.problem import Constraint, Draw, Observation, Problem
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.policy.quotas import Quota
from cgpo_framework.policy.rules import Named, Rules
from cgpo_framework.policy.template import Parameter, Template
from cgpo_framework.results.runfile.functions import decode_function, encode_function

Json = dict[str, Any]
V = TypeVar("V", bound=Variable)
T = TypeVar("T")
_KINDS = {"real": float, "int": int, "bool": bool}
KIND_NAMES = {kind: name for name, kind in _KINDS.items()}


def fingerprint(*documents: object) -> str:
    """A digest that differs when any of the documents does."""
    return hashlib.sha256(json.dumps(documents, sort_keys=True).encode()).hexdigest()


def problem_fingerprint(problem: Problem) -> str:
    """A digest of what a problem means, whatever file or settings it came from."""
    document = encode_problem(with_clock(problem))  # a rule that reads the step may add one
    for key in (
        "notes",
        "assumed_share",
        "constants",
        "memories",
        "memory_nodes",
    ):  # earlier releases lacked the last three
        document.pop(key, None)
    for key in ("preconditions", "invariants", "assumptions"):
        document[key] = [each["holds"] for each in document.get(key, ())]
    return fingerprint({**document, "name": "", "settings": {}})


def encode_variable(each: Variable) -> Json:
    """A variable's fields, without the empty ones."""
    low, high = (end if math.isfinite(end) else None for end in (each.low, each.high))
    found: Json = {"name": each.name, "kind": KIND_NAMES[each.kind], "low": low, "high": high}
    optional = {"group": each.group, "objects": list(each.objects), "values": list(each.values)}
    found.update({key: value for key, value in optional.items() if value})
    if each.default is not None:
        found["default"] = each.default
    if any(each.implied):
        found.update(implied=list(each.implied), saturated=list(each.saturated))
    if isinstance(each, Draw):
        found.update(
            law=each.law.family,
            law_args=list(each.law.args),
            coverage=each.coverage,
            caveat=each.caveat,
        )
    if isinstance(each, Parameter):
        found["stage"] = each.stage
    return found


def _encode_graph(roots: Sequence[Expr]) -> tuple[list[list[Any]], dict[Expr, int]]:
    order = walk(roots)
    place = {node: index for index, node in enumerate(order)}
    nodes: list[list[Any]] = []
    firsts: dict[tuple[str, str], int] = {}  # a function is saved in its first node
    for node in order:
        if node.op == "const":
            number = node.value if math.isfinite(node.value) else repr(node.value)
            nodes.append(["const", bool(node.value) if node.kind is bool else number])
        elif node.op == "var":
            nodes.append(list(node.value))
        elif (data := table_of(node)) is not None:
            nodes.append(["table", place[node.args[0]], data.tolist()])
        elif (called := function_of(node)) is not None:
            first = firsts.setdefault((called[0].name, called[0].digest), len(nodes))
            saved = encode_function(called[0]) if first == len(nodes) else first
            nodes.append(["call", saved, called[1], *(place[arg] for arg in node.args)])
        else:
            nodes.append([str(node.op), *(place[arg] for arg in node.args)])
    return nodes, place


def encode_problem(problem: Problem) -> Json:
    """A problem with its whole graph. Expressions are positions in `nodes`."""
    constraints = (*problem.preconditions, *problem.invariants, *problem.assumptions)
    conditions = [x for each in constraints for x in (each.holds, each.as_read)]
    optional: Json = {
        "clock": problem.clock,
        "series": list(problem.series),
        "unnamed": list(problem.unnamed),
        "has_final_reward": problem.has_final_reward,
        "constants": [encode_variable(each) for each in problem.constants],
        "hidden": list(problem.hidden),
        "is_endless": problem.is_endless,
        "functions": [encode_function(each) for each in problem.functions.values()],
    }
    roots = [*problem.transitions, *problem.noise_values, problem.reward, problem.terminal]
    roots += [*conditions, *problem.observed_values.values(), *roots_of(problem)]
    nodes, place = _encode_graph(roots)
    optional["columns"] = {name: place[value] for name, value in problem.columns.items()}
    optional["period"] = problem.period * (problem.period > 1)
    optional["measures"] = [
        {
            key: place[x] if isinstance(x, Expr) else x
            for key, x in attrs.asdict(each, recurse=False).items()
        }
        for each in problem.measures
    ]
    optional["observations"] = [
        {
            **encode_variable(attrs.evolve(each.variable, low=0.0, high=0.0)),
            "value": place[each.value],
        }
        for each in problem.observations
    ]
    optional["memory_nodes"], updates = _encode_graph(list(problem.memories.values()))
    optional["memories"] = {name: updates[new] for name, new in problem.memories.items()}
    return {
        "name": problem.name,
        "settings": problem.settings,
        **({"notes": list(problem.notes)} if problem.notes else {}),
        "horizon": problem.horizon,
        "discount": problem.discount,
        **{
            key: [encode_variable(each) for each in getattr(problem, key)]
            for key in ("states", "actions", "draws")
        },
        "action_limits": {
            name: [x if math.isfinite(x) else None for x in ends]
            for name, ends in problem.action_limits.items()
        },
        "max_active": problem.max_active,
        **{
            key: {name: list(states) for name, states in getattr(problem, key).items()}
            for key in ("features", "pairs")
        },
        **{
            key: [place[node] for node in getattr(problem, key)]
            for key in ("transitions", "noise_values")
        },
        "reward": place[problem.reward],
        "terminal": place[problem.terminal],
        **{
            key: [
                {"label": each.label, "holds": place[each.holds]}
                | ({} if each.as_read is each.holds else {"as_read": place[each.as_read]})
                for each in getattr(problem, key)
            ]
            for key in ("preconditions", "invariants", *["assumptions"] * bool(problem.assumptions))
        },
        **{key: value for key, value in optional.items() if value},
        **({"assumed_share": problem.assumed_share} if problem.assumptions else {}),
        "nodes": nodes,
    }


def encode_template(template: Template) -> Json:
    """A class's parameter box and its rules."""
    scores = [score for each in template.quotas for score in each.scores]
    nodes, place = _encode_graph([*template.asked, *scores, *(x.value for x in template.names)])
    quotas = [
        {"actions": list(each.actions), "most": each.most}
        | ({"scores": [place[score] for score in each.scores]} if each.scores else {})
        for each in template.quotas
    ]
    names = [
        {
            "name": x.group or x.name,
            "kind": KIND_NAMES[x.kind],
            "objects": list(x.objects),
            "value": place[value],
        }
        for x, value in ((each.variable, each.value) for each in template.names)
    ]
    return {
        "parameters": [encode_variable(each) for each in template.parameters],
        "rules": [place[rule] for rule in template.asked],
        "quotas": quotas,
        "keeps_legal_actions": template.keeps_legal_actions,
        **({"names": names} if names else {}),
        "nodes": nodes,
    }


def expect(condition: object, what: str) -> None:
    """Refuse a document that is not as this format has it."""
    if not condition:
        raise ValueError(what)


def _typed(value: Any, kind: type[T], what: str) -> T:
    expect(isinstance(value, kind), f"{what} is not {kind.__name__}")
    return value  # type: ignore[no-any-return]


def _number(value: Any, what: str) -> float:
    expect(
        isinstance(value, int | float) and math.isfinite(value), f"{what} is not a finite number"
    )
    return float(value)


def _decode_variable(sort: type[V], role: str, found: Json, **extra: Any) -> V:
    name, group = (
        _typed(found["name"], str, "a name"),
        _typed(found.get("group", ""), str, "a group"),
    )
    objects, values = (
        tuple(_typed(found.get(key, []), list, key)) for key in ("objects", "values")
    )
    for text in (name, *objects, *values, *[group] * bool(group or objects)):
        check_name(text)
    kind = _KINDS[found["kind"]]
    low, high = (_number(found[key], f"the range of {name}") for key in ("low", "high"))
    expect(
        low <= high and (kind is float or low % 1 == high % 1 == 0),
        f"the range of {name} is not valid",
    )
    count = 2 if kind is bool else len(values)
    expect(
        not count or (kind is not float and 0 <= low <= high < count),
        f"the range of {name} does not fit its kind",
    )
    default = None if found.get("default") is None else _number(found["default"], "a default")
    below, above = (_typed(end, bool, "implied") for end in found.get("implied", (False, False)))
    first, last = (_typed(x, bool, "saturated") for x in found.get("saturated", (below, above)))
    extra = {**extra, "saturated": (first, last)}
    return sort(
        role, name, kind, low, high, group, objects, values, default, (below, above), **extra
    )


def _decode_draw(found: Json, role: str = "draw") -> Draw:
    law = Law(
        _typed(found["law"], str, "a law"),
        tuple(_number(x, "a law's argument") for x in found["law_args"]),
    )
    coverage = _number(found["coverage"], "a coverage")
    expect(0 < coverage <= 1, "a draw's coverage is not a probability")
    return _decode_variable(
        Draw,
        role,
        found,
        law=law,
        coverage=coverage,
        caveat=_typed(found["caveat"], str, "a caveat"),
    )


def _check_names(variables: Sequence[Variable]) -> None:
    labels = {(each.role == "parameter", each.label) for each in variables}
    names = {(each.role, each.name) for each in variables}
    expect(len(labels) == len(names) == len(variables), "two variables share a name")


def _decode_graph(nodes: Any, variables: Sequence[Variable]) -> dict[int, Expr]:
    known = {(each.role, each.name): each.expr for each in variables}
    graph: dict[int, Expr] = {}
    called: dict[int, FittedFunction] = {}
    for index, (op, *rest) in enumerate(_typed(nodes, list, "nodes")):
        if op == "const":
            (number,) = rest
            graph[index] = as_expr(float(number) if number in ("inf", "-inf") else number)
        elif op == "table":
            position, data = graph[rest[0]], [_number(x, "an entry") for x in rest[1]]
            expect(data and position.kind is not float, "a table is not valid")
            graph[index] = look_up(data, position)
        elif op == "call":
            saved, output, *args = rest
            called[index] = called[saved] if isinstance(saved, int) else decode_function(saved)
            graph[index] = called[index].outputs(*(graph[arg] for arg in args))[output]
        elif op in OPERATIONS or op in QUANTILES:
            op = QUANTILES.get(op, op)
            arity = OPERATIONS[op].arity
            expect(
                len(rest) == arity or (arity is None and len(rest) >= 2),
                f"{op} has the wrong number of arguments",
            )
            graph[index] = apply(op, *(graph[arg] for arg in rest))
        else:
            graph[index] = known[op, *rest]
    return graph


def decode_problem(found: Json) -> Problem:
    """The inverse of `encode_problem`."""
    states = tuple(
        _decode_draw(each, "state") if "law" in each else _decode_variable(Variable, "state", each)
        for each in found["states"]
    )
    observed = {
        _decode_variable(Variable, "state", x): x["value"] for x in found.get("observations", ())
    }
    actions = tuple(_decode_variable(Variable, "action", each) for each in found["actions"])
    draws = tuple(map(_decode_draw, found["draws"]))
    constants = tuple(_decode_variable(Variable, "constant", x) for x in found.get("constants", ()))
    expect(all(each.low == each.high for each in constants), "a constant has two values")
    _check_names([*states, *actions, *draws, *constants])
    _check_names([*states, *actions, *observed, *constants])
    graph = _decode_graph(found["nodes"], [*states, *actions, *draws, *observed])
    transitions, noise_values = (
        tuple(graph[i] for i in found[key]) for key in ("transitions", "noise_values")
    )
    preconditions, invariants, assumptions = (
        tuple(
            Constraint(
                _typed(each["label"], str, "a label"),
                graph[each["holds"]],
                graph[each.get("as_read", each["holds"])],
            )
            for each in (found.get(key, ()) if key == "assumptions" else found[key])
        )
        for key in ("preconditions", "invariants", "assumptions")
    )
    features, pairs = (
        {name: tuple(listed) for name, listed in found[key].items()}
        for key in ("features", "pairs")
    )
    terminal, discount = graph[found["terminal"]], _number(found["discount"], "the discount")
    on_states = [terminal, *(each.holds for each in invariants)]
    expect(
        actions and len(transitions) == len(states) and len(noise_values) == len(draws),
        "its lists differ in length",
    )
    expect(
        all(
            s.kind is float or new.kind in (bool, s.kind)
            for s, new in zip(states, transitions, strict=True)
        ),
        "a state changes kind",
    )
    expect(
        all(
            node.kind is bool
            for node in (*on_states, *(x.holds for x in preconditions + assumptions))
        ),
        "a condition is not Boolean",
    )
    expect(
        all(node.value[0] == "state" for node in inputs(*on_states)),
        "an invariant reads more than states",
    )
    expect(
        {name for listed in (*features.values(), *pairs.values()) for name in listed}
        <= {s.name for s in (*states, *observed)}.difference(found.get("hidden", ())),
        "a feature is not a state",
    )
    expect(discount >= 0, "the discount is negative")
    problem = Problem(
        name=_typed(found["name"], str, "the name"),
        horizon=checked_horizon(_typed(found["horizon"], int, "the horizon")),
        discount=discount,
        states=states,
        actions=actions,
        draws=draws,
        transitions=transitions,
        noise_values=noise_values,
        reward=graph[found["reward"]],
        terminal=terminal,
        preconditions=preconditions,
        invariants=invariants,
        max_active=None
        if found["max_active"] is None
        else _typed(found["max_active"], int, "max_active"),
        action_limits={
            name: (
                -math.inf if low is None else _number(low, "a limit"),
                math.inf if high is None else _number(high, "a limit"),
            )
            for name, (low, high) in found["action_limits"].items()
        },
        features=features,
        pairs=pairs,
        settings={key: _typed(value, str, "a setting") for key, value in found["settings"].items()},
        notes=tuple(_typed(each, str, "a note") for each in found.get("notes", ())),
        clock=found.get("clock"),
        series=tuple(_typed(each, str, "a series") for each in found.get("series", ())),
        unnamed=tuple(_typed(each, str, "a state") for each in found.get("unnamed", ())),
        has_final_reward=_typed(found.get("has_final_reward", False), bool, "has_final_reward"),
        functions={x.name: x for x in map(decode_function, found.get("functions", ()))},
        columns={name: graph[index] for name, index in found.get("columns", {}).items()},
        period=max(_typed(found.get("period", 1), int, "the period"), 1),
        is_endless=_typed(found.get("is_endless", False), bool, "is_endless"),
        assumptions=assumptions,
        assumed_share=_number(found["assumed_share"], "a share") if assumptions else None,
        constants=constants,
        observations=tuple(Observation(each, graph[index]) for each, index in observed.items()),
        measures=tuple(_decode_measure(each, graph) for each in found.get("measures", ())),
        hidden=tuple(_typed(each, str, "a hidden state") for each in found.get("hidden", ())),
    )
    problem = _with_memories(problem, found)
    _check_observations(problem)
    check_constants(problem)
    check_function_names(problem)
    expect(all(table_of(x) is not None for x in problem.columns.values()), "a column is no table")
    _check_time_and_assumptions(problem)
    require_solvable(problem)
    return adjust(problem, {}, {})


def _decode_measure(found: Json, graph: dict[int, Expr]) -> Measure:
    check_name(found["name"])
    value, at_start = graph[found["value"]], graph[found["at_start"]]
    expect(all(x.value[0] == "state" for x in inputs(at_start)), "a chance reads more than states")
    measure = Measure(
        found["name"], value, None if found["per"] is None else graph[found["per"]], at_start
    )
    return measure.limited(found["at_least"], found["at_most"])


def _with_memories(problem: Problem, found: Json) -> Problem:
    """An export keeps each memory by its update, so that must be the state's own transition."""
    moves = dict(zip(problem.states, problem.transitions, strict=True))
    later = {upcoming(x): new for x, new in moves.items() if x.name not in problem.hidden}
    graph = _decode_graph(
        found.get("memory_nodes", []), [*problem.readable, *problem.actions, *later]
    )
    memories = {name: graph[index] for name, index in found.get("memories", {}).items()}
    own = {x.name: new for x, new in moves.items()}
    written = problem.observed(
        substitute(list(memories.values()), {x.expr: new for x, new in later.items()})
    )
    expect(
        all(own[name] is new for name, new in zip(memories, written, strict=True)),
        "a memory's update is not its transition",
    )
    return attrs.evolve(problem, memories=memories)


def _check_observations(problem: Problem) -> None:
    values, named = problem.observed_values.values(), problem.observed_values.keys()
    expect(
        set(exprs(problem.states)).issuperset(inputs(*values)),
        "an observation reads more than states",
    )
    expect(named.isdisjoint(inputs(*roots_of(problem))), "a step reads an observation by its name")
    expect(
        all(problem.observed([x.as_read])[0] is x.holds for x in problem.preconditions),
        "a precondition has two meanings",
    )


def _check_time_and_assumptions(problem: Problem) -> None:
    """Exports and proofs take these for what they are said to be."""
    if problem.clock is not None or problem.series:
        clock, step = problem.states[-1], problem.transitions[-1]
        is_clock = (clock.name, clock.kind, clock.low, clock.high) == (problem.clock, int, 0, 0)
        expect(is_clock and step is clock.expr + 1, "the clock does not count the steps")
        moves = {
            x.name: (x, new) for x, new in zip(problem.states, problem.transitions, strict=True)
        }
        for state, new in (moves[name] for name in problem.series):
            data = table_of(new)
            is_series = (
                data is not None and new.args[0] is step and state.low == state.high == data[0]
            )
            expect(is_series, "a series does not follow its table")
    read = problem.behind([problem.assumed])
    expect(read.isdisjoint(exprs(problem.actions)), "an assumption reads an action")
    expect(0 <= (problem.assumed_share or 0) <= 1, "the assumptions' share is not a probability")


def decode_template(name: str, found: Json, problem: Problem) -> Template:
    """The inverse of `encode_template`."""
    limits.at_most(
        "The number of parameters",
        len(found["parameters"]),
        limits.PARAMETERS,
        "Use a simpler class.",
    )
    parameters = tuple(
        _decode_variable(Parameter, "parameter", each, stage=_typed(each["stage"], int, "a stage"))
        for each in found["parameters"]
    )
    names = {_decode_name(each): each["value"] for each in found.get("names", ())}
    known = [*problem.readable, *problem.constants, *parameters]
    _check_names([*known, *names])
    graph, earlier = _decode_graph(found["nodes"], [*known, *names]), set(exprs(known))
    for variable, index in names.items():
        is_sound = earlier.issuperset(inputs(graph[index])) and defined([graph[index]]) is TRUE
        expect(is_sound and graph[index].kind is variable.kind, "a name's value is not valid")
        earlier.add(variable.expr)
    expect(len(found["rules"]) == len(problem.actions), "the class has the wrong number of rules")
    written = Rules(
        tuple(graph[index] for index in found["rules"]),
        tuple(_decode_quota(each, problem, graph) for each in found["quotas"]),
        tuple(Named(variable, graph[index]) for variable, index in names.items()),
    )
    template = Template.of(_typed(name, str, "the class"), problem, parameters, written)
    keeps_legal_actions = _typed(found["keeps_legal_actions"], bool, "keeps_legal_actions")
    return attrs.evolve(template, keeps_legal_actions=keeps_legal_actions)


def class_fingerprint(template: Template) -> str:
    """A digest of what a class means, whatever it names and whether its quotas are kept apart."""
    plain = Template(template.name, template.problem, template.parameters, template.rules)
    return fingerprint(encode_template(plain))


def _decode_quota(found: Json, problem: Problem, graph: dict[int, Expr]) -> Quota:
    places = tuple(_typed(each, int, "a quota's action") for each in found["actions"])
    expect(
        list(places) == sorted(set(places) & set(range(len(problem.actions)))),
        "a quota's actions are not the problem's, in order",
    )
    scores = tuple(graph[index] for index in found.get("scores", ()))
    expect(len(scores) in (0, len(places)), "a quota lacks some actions' scores")
    return Quota(places, _typed(found["most"], int, "a quota"), scores)


def _decode_name(found: Json) -> Variable:
    objects = tuple(_typed(found["objects"], list, "objects"))
    for text in (found["name"], *objects):
        check_name(text)
    return Variable.declared_as("let", found["name"], _KINDS[found["kind"]], objects)
