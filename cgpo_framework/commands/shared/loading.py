"""From what the user typed to a problem, a template and options."""

from __future__ import annotations

import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict

import attrs

from cgpo_framework import limits
from cgpo_framework.commands.shared.functions import with_functions
from cgpo_framework.engine.baseline import Baseline, baseline_on
from cgpo_framework.engine.objectives import load_objective
from cgpo_framework.errors import InputError, shorten, unknown
from cgpo_framework.files import AnyPath, read_text
from cgpo_framework.graph.traversal import without_collection
from cgpo_framework.model.build import adjust, finish
from cgpo_framework.model.domain import Domain, Range
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.settings import read_settings
from cgpo_framework.options import SETTLED, Options
from cgpo_framework.policy.parsing import is_written, split_rules, without_comments
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.rule_builder import build_template
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import blamed, registry

Word = str | os.PathLike[str]
#: A registered name, files, a repository name and instance, or the Python objects themselves.
ProblemLike = Word | Sequence[Word | int] | Domain | Problem | Callable[..., Domain]


class ProblemArguments(TypedDict, total=False):
    """The options that change a problem."""

    instance: str | int | None
    settings: Mapping[str, Any]
    horizon: float | None
    init: Mapping[str, Range]
    action: Mapping[str, Range]
    p: float | None
    confidence: float | None
    objective: str
    require: str | Sequence[str]
    functions: Mapping[str, Any]


class ClassArguments(TypedDict, total=False):
    """The options that change a policy class."""

    features: Mapping[str, Sequence[str]]
    values: Mapping[str, Sequence[float | str]]
    box: Mapping[str, Range]
    share: bool


class ProofArguments(TypedDict, total=False):
    """The options that steer any run."""

    method: str
    solver: str
    gap: float
    time_limit: float
    seed: int
    strict_epsilon: float
    threads: int
    stop: Sequence[str]
    solver_parameters: Mapping[str, Any]


class CertifyArguments(ProblemArguments, ProofArguments, total=False):
    """The keyword arguments of `certify`."""

    scheduler: str
    baseline: str | Sequence[str] | Policy


class SolveArguments(ProblemArguments, ProofArguments, ClassArguments, total=False):
    """The keyword arguments of a run with a class."""

    prefer: str


class ShapeArguments(SolveArguments, total=False):
    """Those, and the options of a search over shapes."""

    max_size: int
    scheduler: str
    baseline: str | Sequence[str] | Policy


class InspectArguments(ProblemArguments, ClassArguments, total=False):
    """The keyword arguments of `inspect`."""


def check_arguments(given: Mapping[str, Any], allowed: Any) -> None:
    """Refuse a misspelt keyword argument."""
    for name in given:
        if name not in allowed.__annotations__:
            raise unknown("argument", name, allowed.__annotations__)


def read_options(given: Mapping[str, Any]) -> Options:
    """The run's options among the keyword arguments."""
    found = {
        name: given[name] for name in attrs.fields_dict(Options) if given.get(name) is not None
    }
    stop = found.get("stop", ())
    found["stop"] = (stop,) if isinstance(stop, str) else tuple(stop)
    if "time_limit" not in found and SETTLED not in found["stop"]:
        found["stop"] += (SETTLED,)
    found["solver_parameters"] = {
        key: str(value) for key, value in found.get("solver_parameters", {}).items()
    }
    options = Options(**found)  # checks them; then 300 and 300.0 are made one setting
    reals = {
        name: float(getattr(options, name)) for name in ("gap", "time_limit", "strict_epsilon")
    }
    whole = {name: int(found[name]) for name in ("seed", "threads") if name in found}
    found.update(reals, **whole)
    return Options(**found)


def load_problem(problem: ProblemLike, given: Mapping[str, Any]) -> Problem:
    """The problem, with the user's changes."""
    settings = dict(given.get("settings") or {})
    horizon, p, confidence = given.get("horizon"), given.get("p"), given.get("confidence")
    instance = given.get("instance")
    if isinstance(problem, Problem):
        if instance is not None or settings or p is not None or confidence is not None:
            raise InputError(
                "A saved problem has its instance, settings and intervals built in. To change "
                "them, name the PROBLEM too."
            )
    else:
        objective = load_objective(read_options({"objective": given.get("objective")}).objective)
        with without_collection():
            domain = _domain(_with_instance(problem, instance), settings)
            finished = finish(domain, horizon, p, confidence, objective.p)
        problem = attrs.evolve(
            finished, settings={name: str(value) for name, value in settings.items()}
        )
    problem = with_functions(problem, given.get("functions") or {})
    require = given.get("require") or ()
    require = require if isinstance(require, list | tuple) else [require]
    return adjust(problem, given.get("init") or {}, given.get("action") or {}, horizon, require)


def _with_instance(problem: Any, instance: str | int | None) -> Any:
    """An instance is one more word, which each format reads in its own way."""
    if instance is None:
        return problem
    if isinstance(problem, Domain) or callable(problem):
        raise InputError("A Domain has no instances to pick from. Leave out instance=.")
    return [*_words(problem), str(instance)]


def _words(problem: Any) -> list[str]:
    words = list(problem) if isinstance(problem, Iterable) else [problem]
    words = [problem] if isinstance(problem, str | Mapping) else words
    for each in words:
        if not isinstance(each, str | os.PathLike | numbers.Integral):
            raise InputError(
                f"A problem cannot be given as a {type(each).__name__}, since proofs read its "
                "equations. Write it as a Domain, or give the paths of its .rddl files."
            )
    return list(map(str, words))


def policy_texts(given: Any) -> list[str]:
    """Rules or names of classes, from one text or several."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    texts = list(given) if is_several else [given]
    for each in texts:
        if not isinstance(each, str):
            raise InputError(
                f"A policy cannot be given as a {type(each).__name__}, since proofs read its "
                "rules. Give text, such as 'order = 5 - stock', or to solve a class, such as 'S'."
            )
    return texts


def baseline_rules(problem: Problem, given: Any, saved: Baseline | None) -> tuple[str, ...]:
    """The rule in use, checked: the one that is given, or else a saved run's."""
    if given is None:
        return () if saved is None else baseline_on(problem, saved.rules).rules
    texts = given.rules if isinstance(given, Policy) else policy_texts(given)
    return baseline_on(problem, texts).rules


def with_rule_file(rules: Any, path: AnyPath | None) -> Any:
    """The rules that are given, after those of a file. A # starts a comment there."""
    if path is None:
        return rules
    found = split_rules([without_comments(read_text(path, limits.RULE_LENGTH))])
    for rule in found or [""]:
        if not is_written(rule):
            what = f"has the line {shorten(rule)!r}" if rule else "is empty"
            raise InputError(f"{path} {what}. Give a rule on each line, as in 'order = 5 - stock'.")
    return [*found, *(policy_texts(rules) if rules else ())]


def load_template(
    problem: Problem, policy: str | Sequence[str], given: Mapping[str, Any]
) -> Template:
    """The class that `policy` names, or the one that its holes span."""
    parts = policy_texts(policy)
    if not parts or (len(parts) > 1 and not all(map(is_written, parts))):
        raise InputError(
            "Give one --policy class, or rules with holes. To try several classes, use compare."
        )
    return build_template(
        problem,
        "; ".join(part.strip() for part in parts),
        lambda name: registry().get("policy", name),
        given.get("features") or {},
        given.get("values") or {},
        given.get("box") or {},
        bool(given.get("share")),
    )


def domain_from(
    function: Callable[..., Domain] | Domain, settings: Mapping[str, Any], who: str
) -> Domain:
    """Call a domain's function with checked settings."""
    if isinstance(function, Domain):
        read_settings({}, settings)
        return function
    parameters = inspect.signature(function).parameters.values()
    defaults = {
        each.name: each.default
        for each in parameters
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    }
    checked = read_settings(defaults, settings)
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and name not in checked:
            raise InputError(f"{who} needs the setting {name}. Give it with --set {name}=VALUE.")
    with blamed(who):
        domain = function(**checked)
    if not isinstance(domain, Domain):
        raise InputError(f"{who} returned {type(domain).__name__}. Return the Domain.")
    return domain


def _domain(problem: Any, settings: Mapping[str, Any]) -> Domain:
    if isinstance(problem, Domain) or callable(problem):
        return domain_from(problem, settings, "The domain")
    words = _words(problem)
    if not words:
        raise InputError(
            f"Name a PROBLEM: a file, or one of {', '.join(registry().names('domain'))}."
        )
    if registry().has("domain", words[0]):
        if len(words) > 1:
            raise InputError(
                f"The domain {words[0]} takes no instance, but {words[1]!r} follows it. Use "
                "--set NAME=VALUE for settings."
            )
        return domain_from(registry().get("domain", words[0]), settings, f"The domain {words[0]}")
    names = registry().names("domain")
    for name, reader in registry().all("format").items():
        try:
            accepted = reader.accepts(words)
            names += [] if accepted else reader.names()
        except Exception:  # a broken reader must not keep the others from their turn
            continue
        if accepted:
            with blamed(f"The {name} reader"):
                return domain_from(
                    registry().get("format", name).load(words, settings), {}, f"The {name} reader"
                )
    hint = (
        "A PROBLEM can also be .rddl files, a .py file, or with the extra `repo` an "
        f"rddlrepository name and instance. {registry().failure_hint()}"
    )
    raise unknown("domain", words[0], names, hint)
