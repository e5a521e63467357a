"""The class that a user stated, for a run file that may hold a smaller one.

Files of format 2 hold rules into which preconditions were built in a way that could change legal
actions. A lower bound on those rules need not hold for the stated class.
"""

from __future__ import annotations

import contextlib
from itertools import product
from typing import Any

import attrs

from cgpo_framework.commands.shared.loading import load_template
from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import inputs, walk
from cgpo_framework.graph.variables import box, exprs
from cgpo_framework.policy.preconditions import is_delicate
from cgpo_framework.policy.template import Template
from cgpo_framework.results.result import Result


def as_stated(saved: Result) -> Result:
    """The result with the stated class in place of the saved one, if the two may differ."""
    old = saved.template
    if old is None or saved.weights is None or old.keeps_legal_actions:
        return saved
    if not (is_delicate(old.problem) or (old.quotas and "=" in old.name)):
        return saved
    new, weights = _rebuilt(old), dict(zip(exprs(old.parameters), saved.weights, strict=True))
    return attrs.evolve(
        saved, template=new, weights=tuple(weights.get(p.expr, p.rest) for p in new.parameters)
    )


def _rebuilt(old: Template) -> Template:
    """A file has no record of --share and --features, so try what they may have been."""
    free, ranges = attrs.evolve(old.problem, preconditions=(), max_active=None), box(old.parameters)
    for share, features in product((False, True), (_features(old), {})):
        given: dict[str, Any] = {"share": share, "features": features}
        with contextlib.suppress(InputError):
            given["box"] = {
                each.name: ranges[each.expr]
                for each in load_template(old.problem, old.name, given).parameters
                if each.expr in ranges and ranges[each.expr] != (each.low, each.high)
            }
            if "=" in old.name or _is_source(load_template(free, old.name, given), old):
                return load_template(old.problem, old.name, given)
    raise InputError(
        f"The saved class {old.name} may lack some legal policies, and the file does not say "
        "enough to build it again. Run `cgpo solve --resume` with --policy and the class's options."
    )


def _features(old: Template) -> dict[str, list[str]]:
    """For each action, the states that its parameters are named after."""
    problem, found = old.problem, dict[str, list[str]]()
    states = {name for each in problem.states for name in (each.name, each.group)}
    for owner, *words in (each.name.split(".") for each in old.parameters):
        found.setdefault(owner, []).extend(word for word in words if word in states)
    return {owner: names for owner, names in found.items() if names}


def _is_source(stated: Template, old: Template) -> bool:
    """Whether the saved rules have the stated tests and values, but where an equality sets them."""
    nodes, parameters = set(walk(old.asked)), set(exprs(old.parameters))

    def is_kept(rule: Expr) -> bool:
        return (
            all(map(is_kept, rule.args)) if rule.op == "where" else rule in nodes or not own(rule)
        )

    def own(rule: Expr) -> set[Expr]:
        return {each for each in inputs(rule) if each.value[0] == "parameter"}

    return parameters <= set(exprs(stated.parameters)) and all(
        is_kept(rule) or parameters.isdisjoint(own(rule)) for rule in stated.asked
    )
