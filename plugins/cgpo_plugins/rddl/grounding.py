"""A lifted RDDL problem as a ground `Domain`."""

import contextlib
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cgpo_framework import Domain, Expr, InputError, all_of
from cgpo_framework.plugin import conjuncts, inputs
from cgpo_plugins.rddl import limits
from cgpo_plugins.rddl.expressions import Grounder
from cgpo_plugins.rddl.lifted import KINDS, load
from cgpo_plugins.rddl.source import error_at, first_word


def ground(
    paths: Sequence[Path], settings: Mapping[str, Any], instance: str | None = None
) -> Domain:
    """Read RDDL files, with `settings` overriding non-fluents."""
    lifted = load(paths, settings, instance)
    name, discount = str(lifted.domain.name), lifted.model.discount
    domain = Domain(name, horizon=lifted.horizon, discount=discount, max_active=lifted.max_active)
    for warning in lifted.warnings:
        domain.note(warning)
    grounder = Grounder(lifted, domain)
    parsed = lifted.domain
    for body in (
        *(cpf.expr for cpf in parsed.cpfs[1]),
        parsed.reward,
        *parsed.preconds,
        *parsed.constraints,
        *parsed.invariants,
        *parsed.terminals,
    ):
        grounder.check_names(body)
    with _deep_recursion():
        _declare(grounder, "state-fluent")
        _declare(grounder, "action-fluent")
        for declared, objects in _groundings(grounder, "state-fluent"):
            value = grounder.fluent(f"{declared.name}'", objects)
            try:
                domain.next(grounder.values[declared.name, objects], value)
            except InputError as error:
                raise error_at(
                    first_word(lifted.model.cpfs[f"{declared.name}'"][1]), error
                ) from None
        if _is_partly_observed(grounder):
            _observe(grounder)
            _remember_actions(grounder)
        grounder.stack.append("reward")
        domain.reward(grounder.ground(lifted.domain.reward, {}))
        grounder.stack.clear()
        _constrain(grounder)
    _name_constants(grounder)
    if grounder.summation.order_varies:
        domain.note(
            "pyRDDLGym adds one of these sums in an order that depends on the state, so its last "
            "digit may differ. The bounds do not cover a test that this digit decides."
        )
    if grounder.infinities.assumes_a_sign:
        domain.note(
            "A divisor's zero is taken to be +0. Where pyRDDLGym has -0, its quotient is the other "
            "infinity, which the bounds do not cover."
        )
    return domain


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(before + 6 * limits.NESTING)
    try:
        yield
    except RecursionError:
        raise InputError(
            f"Fluents and expressions are nested beyond the limit of {limits.NESTING:,}. "
            "Flatten them."
        ) from None
    finally:
        sys.setrecursionlimit(before)


def _objects(grounder: Grounder, declared: Any) -> Iterator[tuple[str, ...]]:
    kinds = declared.param_types or ()
    return (tuple(map(str, x)) for x in itertools.product(*(grounder.objects[k] for k in kinds)))


def _groundings(grounder: Grounder, role: str) -> Iterator[tuple[Any, tuple[str, ...]]]:
    for declared in grounder.lifted.fluents.values():
        if declared.fluent_type == role:
            yield from ((declared, objects) for objects in _objects(grounder, declared))


def _kind(grounder: Grounder, declared: Any) -> type | list[str]:
    return KINDS.get(declared.range) or [str(each) for each in grounder.objects[declared.range]]


def _is_partly_observed(grounder: Grounder) -> bool:
    return any(each.fluent_type == "observ-fluent" for each in grounder.lifted.fluents.values())


def _observe(grounder: Grounder) -> None:
    """An observation is made after a step, so it is a state. Before the first one, it is zero."""
    domain = grounder.domain
    for declared, objects in _groundings(grounder, "observ-fluent"):
        name = str(declared.name)
        value = grounder.fluent(name, objects)
        try:
            domain.next(
                domain.state(name, 0, kind=_kind(grounder, declared), objects=objects), value
            )
        except InputError as error:
            raise error_at(declared.name, error) from None


def _remember_actions(grounder: Grounder) -> None:
    """Let rules read each action's last value, under the name that `Domain.delay` would give."""
    for declared, objects in _groundings(grounder, "action-fluent"):
        name, default = f"{declared.name}_1", grounder.constant(declared, objects, None).value
        while name in grounder.lifted.fluents:
            name += "_"
        last = grounder.domain.memory(
            name, default, kind=_kind(grounder, declared), objects=objects
        )
        grounder.domain.next(last, grounder.values[declared.name, objects])


def _declare(grounder: Grounder, role: str) -> None:
    hidden = _is_partly_observed(grounder)
    for declared, objects in _groundings(grounder, role):
        name, value = str(declared.name), grounder.constant(declared, objects, None).value
        kind = _kind(grounder, declared)
        try:
            if role == "state-fluent":
                node = grounder.domain.state(name, value, kind=kind, objects=objects, hidden=hidden)
            else:
                node = grounder.domain.action(name, kind=kind, default=value, objects=objects)
        except InputError as error:
            raise error_at(declared.name, error) from None
        grounder.values[name, objects] = node


def _name_constants(grounder: Grounder) -> None:
    """Let rules read the non-fluents: those with the fewest groundings, as far as the limit."""

    def count(declared: Any) -> int:
        return math.prod(len(grounder.objects[kind]) for kind in declared.param_types or ())

    lifted, room = grounder.lifted, limits.CONSTANTS
    found = (x for x in lifted.fluents.values() if x.fluent_type == "non-fluent")
    for declared in sorted(found, key=count):
        # A rule's `t` is the step, whatever the non-fluents are called.
        if declared.range in KINDS and declared.name not in ("t", "time"):
            room -= count(declared)
            for objects in _objects(grounder, declared) if room >= 0 else ():
                with contextlib.suppress(InputError):  # it has no value, or an infinite one
                    value = grounder.constant(declared, objects, None)
                    grounder.domain.constant(str(declared.name), value, objects=objects)


def _on_states(condition: Expr) -> bool:
    return all(node.value[0] == "state" for node in inputs(condition))


def _constrain(grounder: Grounder) -> None:
    """As in rddlsim, a constraint is a precondition where it reads an action."""
    domain, parsed = grounder.domain, grounder.lifted.domain
    for section in ("terminals", "invariants", "preconds", "constraints"):
        for node in getattr(parsed, section):
            word, condition = first_word(node), all_of([grounder.ground(node, {})])
            label = (
                ""
                if word is None
                else f"at {word.file.path.name} line "
                f"{word.file.text.count(chr(10), 0, word.offset) + 1}"
            )
            roles = {each.value[0] for each in inputs(condition)} - {"state"}
            if section == "terminals" and roles:
                raise error_at(word, "a termination may read states only. Keep this in a state.")
            if section == "invariants" and "draw" in roles:
                raise error_at(word, "an invariant cannot read a draw. Write it on the states.")
            if section == "invariants" and roles:
                domain.note(
                    f"The invariant {label} reads an action, so it is taken as a precondition, as "
                    "rddlsim does. pyRDDLGym refuses it."
                )
            if section == "terminals":
                domain.terminate_when(condition)
                continue
            if condition.op == "const" and not condition.value:
                raise error_at(
                    word,
                    "this constraint is false for the instance's non-fluents. Change them or the "
                    "constraint.",
                )
            parts = conjuncts(condition)
            always = [section != "preconds" and _on_states(part) for part in parts]
            domain.invariant(all_of(itertools.compress(parts, always)), label)
            domain.precondition(
                all_of(part for part, kept in zip(parts, always, strict=True) if not kept), label
            )
