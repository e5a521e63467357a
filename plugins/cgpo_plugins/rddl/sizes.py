"""Refusing a problem that is too large to ground, by counting alone."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cgpo_plugins.rddl import limits
from cgpo_plugins.rddl.source import bound_variables, children, error_at, first_word
from cgpo_plugins.rddl.syntax import free_variables

#: After a first argument that turns out constant, grounding may skip the others.
_GUARDS = ("if", "switch", "^", "&", "|", "=>", "*")
_CURE = "Split it with an interm-fluent, or use fewer objects."

Sizes = Mapping[str, int]


def check_sizes(domain: Any, objects: Mapping[str, Sequence[str]]) -> None:
    counts = {
        each.name: math.prod(len(objects[kind]) for kind in each.param_types or [])
        for each in domain.pvariables
    }
    if sum(counts.values()) > limits.GROUND_FLUENTS:
        name = max(counts, key=counts.__getitem__)
        raise error_at(
            name,
            f"{name} has {counts[name]:,} groundings, and the limit for all fluents is "
            f"{limits.GROUND_FLUENTS:,}. Use fewer objects.",
        )
    sizes = {kind: len(names) for kind, names in objects.items()}
    bodies = list(_bodies(domain, sizes))
    _check_terms(bodies, sizes)
    varying = {each.name for each in domain.pvariables if each.fluent_type != "non-fluent"}
    built = [_sure_terms(body, scope, sizes, varying) for body, scope in bodies]
    if sum(built) > limits.SURE_TERMS:
        raise error_at(
            first_word(bodies[built.index(max(built))][0]),
            f"the problem grounds to {sum(built):,.0f} terms that no non-fluent can rule out, "
            f"{max(built):,.0f} of them here, and the limit is {limits.SURE_TERMS:,.0f}. Use "
            "fewer objects.",
        )


def _bodies(domain: Any, sizes: Sizes) -> Iterator[tuple[Any, Sizes]]:
    """Each top-level expression, with the number of objects of each ?variable in scope."""
    kinds = {each.name: each.param_types or () for each in domain.pvariables}
    for cpf in domain.cpfs[1]:
        name, variables = cpf.pvar[1]
        pairs = zip(variables or (), kinds.get(name.removesuffix("'"), ()), strict=False)
        yield cpf.expr, {variable: sizes[kind] for variable, kind in pairs}
    sections = domain.preconds, domain.constraints, domain.invariants, domain.terminals
    yield from ((body, {}) for section in ([domain.reward], *sections) for body in section)


def _check_terms(bodies: Sequence[tuple[Any, Sizes]], sizes: Sizes) -> None:
    stack, terms = [(body, 1.0 * math.prod(scope.values()), 1) for body, scope in bodies], 0.0
    while stack:
        node, copies, depth = stack.pop()
        copies *= math.prod(sizes.get(kind, 1) for _, kind in bound_variables(node))
        terms += copies
        if depth > limits.NESTING:
            cause = f"is nested beyond the limit of {limits.NESTING:,}"
            raise error_at(first_word(node), f"this expression {cause}. {_CURE}")
        if terms > limits.GROUND_TERMS:
            cause = f"grounds to more than the limit of {limits.GROUND_TERMS:,.0f} terms"
            raise error_at(first_word(node), f"this expression {cause}. {_CURE}")
        stack += [(child, copies, depth + 1) for child in children(node)]


def _sure_terms(body: Any, scope: Sizes, sizes: Sizes, varying: set[str]) -> float:
    """The terms that grounding visits whatever the non-fluents are. It shares what repeats."""
    stack, terms = [(body, scope, 1.0 * math.prod(scope.values()))], 0.0
    known: dict[int, tuple[str, ...] | None] = {}
    while stack:
        node, scope, visits = stack.pop()
        terms += visits
        if (free := free_variables(node, known)) is not None:
            visits = min(visits, math.prod(scope.get(variable, 1) for variable in free))
        inner = {variable: sizes.get(kind, 1) for variable, kind in bound_variables(node)}
        parts = list(children(node))
        is_guard = isinstance(node._expr, tuple) and node._expr[0] in _GUARDS
        if is_guard and not _surely_varies(parts[0], varying):
            del parts[1:]
        stack += [(part, {**scope, **inner}, visits * math.prod(inner.values())) for part in parts]
    return terms


def _surely_varies(node: Any, varying: set[str]) -> bool:
    while not isinstance(node._expr, tuple):
        node = node._expr
    return node._expr[0] == "pvar_expr" and node._expr[1][0].removesuffix("'") in varying
