"""From parsed blocks to pyRDDLGym's lifted model, checking what it would let pass."""

from __future__ import annotations

import copy
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from cgpo_framework import InputError
from cgpo_framework.plugin import Variable, unknown
from cgpo_plugins.rddl.sizes import check_sizes
from cgpo_plugins.rddl.source import Blocks, error_at, first_word, parse
from cgpo_plugins.rddl.upstream import upstream

KINDS = {"real": float, "int": int, "bool": bool}
Binding = Mapping[str, str]  # from ?variables to objects
Key = tuple[str, tuple[str, ...]]  # a fluent's name and its objects


@attrs.frozen(eq=False)
class Lifted:
    """A lifted problem. Non-fluents stay sparse, since most ground ones have their default."""

    model: Any
    domain: Any
    horizon: int | None
    max_active: int | None
    fluents: dict[str, Any]
    constants: dict[Key, float]
    defaults: dict[str, float | None]
    warnings: list[str]


def load(paths: Sequence[Path], settings: Mapping[str, Any], name: str | None = None) -> Lifted:
    """Read the files, take the named instance, and apply --set to the non-fluents."""
    blocks = parse(paths)
    domain, instance = _chosen(blocks, name, paths)
    facts, notes = _non_fluents(blocks, domain, instance)
    fluents = {}
    for each in domain.pvariables:
        if each.name in fluents:
            raise error_at(each.name, f"{each.name} is declared twice. Keep one.")
        fluents[each.name] = each
    objects = _objects(domain, facts)
    check_sizes(domain, objects)
    defaults = {
        name: None if each.default is None else _value(each, each.default, objects, each.name)
        for name, each in fluents.items()
    }
    constants = _assignments(facts.init_non_fluent, "non-fluent", fluents, objects)
    constants.update(
        _assignments(getattr(instance, "init_state", []), "state-fluent", fluents, objects)
    )
    for setting, value in settings.items():
        _set(setting, value, fluents, objects, constants, defaults)
    horizon, limit = (
        getattr(instance, "horizon", None),
        getattr(instance, "max_nondef_actions", None),
    )
    if not isinstance(horizon, int | str | None):
        raise error_at(
            first_word(horizon),
            "terminate-when is not supported. Use a termination section and a horizon.",
        )
    model = _model(blocks, domain, instance, facts)
    horizon, limit = (x if isinstance(x, int) else None for x in (horizon, limit))
    return Lifted(model, domain, horizon, limit, fluents, constants, defaults, notes)


def _chosen(blocks: Blocks, name: str | None, paths: Sequence[Path]) -> tuple[Any, Any]:
    """The named instance or the only one, after its domain."""
    for kind in (each for each in ("domain", "instance") if not getattr(blocks, each)):
        raise InputError(
            f"There is no {kind} block in {' or '.join(map(str, paths))}. Give the file that has "
            "it too."
        )
    names = [each.name for each in blocks.instance]
    if name is not None and name not in names:
        raise unknown("instance", name, names)
    if name is None and len(set(names)) > 1:
        raise error_at(
            names[1],
            f"there are {len(names)} instances: {', '.join(names)}. Pick one, as with --instance "
            f"{names[0]}.",
        )
    instance = _only([each for each in blocks.instance if name in (None, each.name)], "instance")
    own = [each for each in blocks.domain if each.name == getattr(instance, "domain", None)]
    return _only(own or blocks.domain, "domain"), instance


def _only(found: Sequence[Any], kind: str) -> Any:
    if len(found) > 1:
        raise error_at(
            found[1].name,
            f"there are two {kind} blocks, {found[0].name} and {found[1].name}. Keep one.",
        )
    return found[0]


def _non_fluents(blocks: Blocks, domain: Any, instance: Any) -> tuple[Any, list[str]]:
    """The instance's objects and constants, from its own sections or the block that it names."""
    wanted = getattr(instance, "non_fluents", None)
    named = [each for each in blocks.non_fluents if each.name == wanted] or blocks.non_fluents
    inline = hasattr(instance, "init_non_fluent")
    if len(named) > 1 or (wanted and not named and not inline):
        found = ", ".join(each.name for each in named) or "none"
        raise error_at(
            wanted or instance.name,
            f"the instance needs one non-fluents block {wanted or ''}, but the files have {found}.",
        )
    mismatches = [
        (each.domain, domain.name, "domain")
        for each in (instance, *named)
        if hasattr(each, "domain")
    ]
    mismatches += [(wanted, each.name, "non-fluents block") for each in named if wanted]
    notes = [
        f"{given.file.place(given.offset)}: this names the {what} {given}, but the one given is "
        f"{actual}. Check that the files belong together."
        for given, actual, what in mismatches
        if given != actual
    ]
    sections = {
        key: [item for each in (*named, instance) for item in getattr(each, key, [])]
        for key in ("objects", "init_non_fluent")
    }
    return upstream().non_fluents("facts", sections), notes


def _objects(domain: Any, facts: Any) -> dict[str, list[str]]:
    declared = dict(domain.types)
    objects = {
        name: [each.removeprefix("@") for each in values]
        for name, values in declared.items()
        if values != "object"
    }
    for name, listed in facts.objects:
        if name not in declared:
            raise error_at(name, unknown("type", name, declared))
        if name in objects:
            raise error_at(name, f"the objects of {name} are listed twice. Keep one list.")
        objects[name] = list(listed)
    for name in declared:
        if not objects.get(name):
            raise error_at(
                name,
                f"the type {name} has no objects. List them in the instance's objects section.",
            )
    for each in domain.pvariables:
        for name in [*(each.param_types or []), *[each.range] * (each.range not in KINDS)]:
            if name not in objects:
                raise error_at(name, unknown("type", name, objects))
    return objects


def _value(fluent: Any, value: Any, objects: Mapping[str, Sequence[str]], word: object) -> float:
    """A literal as a number of the fluent's type."""
    values = () if fluent.range in KINDS else tuple(objects[fluent.range])
    holder = Variable("state", str(fluent.name), KINDS.get(fluent.range, int), 0, 0, values=values)
    try:
        number = holder.encode(
            str(value) if values else {"pos-inf": math.inf, "neg-inf": -math.inf}.get(value, value)
        )
    except InputError as error:
        raise error_at(word, error) from None
    if (holder.kind is int and math.isfinite(number) and number % 1) or (
        holder.kind is bool and number not in (0, 1)
    ):
        raise error_at(
            word,
            f"{fluent.name} is {fluent.range}, so it cannot be {value}. Change the value or "
            "the type.",
        )
    return number


def _key(name: str, given: Sequence[str], fluent: Any, objects: Mapping[str, Sequence[str]]) -> Key:
    kinds = fluent.param_types or []
    if len(given) != len(kinds):
        raise error_at(
            name, f"{name} takes {len(kinds)} objects ({', '.join(kinds)}), not {len(given)}."
        )
    for each, kind in zip(given, kinds, strict=True):
        if each.removeprefix("@") not in objects[kind]:
            raise error_at(each, unknown(f"object of type {kind}", each, objects[kind]))
    return str(name), tuple(each.removeprefix("@") for each in given)


def _assignments(
    listed: Sequence[Any],
    role: str,
    fluents: Mapping[str, Any],
    objects: Mapping[str, Sequence[str]],
) -> dict[Key, float]:
    valid = {name: each for name, each in fluents.items() if each.fluent_type == role}
    members = {kind: dict.fromkeys(names) for kind, names in objects.items()}
    found: dict[Key, float] = {}
    for (name, given), value in listed:
        if name not in valid:
            raise error_at(name, unknown(role, name, valid))
        number = _value(valid[name], value, objects, name)
        if found.setdefault(_key(name, given or [], valid[name], members), number) != number:  # type: ignore[arg-type]
            raise error_at(name, f"{name} is given two different values. Keep one.")
    return found


def _set(
    text: str,
    value: Any,
    fluents: Mapping[str, Any],
    objects: Mapping[str, Sequence[str]],
    constants: dict[Key, float],
    defaults: dict[str, float | None],
) -> None:
    """NAME sets all of a non-fluent's groundings; NAME(a, b) or NAME___a__b sets one."""
    name, *given = (
        filter(None, re.split(r"_{2,3}|[(),\s]", text)) if text.strip("_(), ") else [text]
    )
    valid = {key: each for key, each in fluents.items() if each.fluent_type == "non-fluent"}
    if name not in valid:
        raise unknown("setting (non-fluent)", name, valid)
    number = _value(valid[name], value, objects, None)
    if given:
        constants[_key(name, given, valid[name], objects)] = number
    else:
        defaults[name] = number
        for key in [key for key in constants if key[0] == name]:
            del constants[key]


def _model(blocks: Blocks, domain: Any, instance: Any, facts: Any) -> Any:
    """pyRDDLGym's model of the types and the CPFs.

    It lists every grounding of every fluent, so non-fluents and values are kept from it.
    """
    instance.horizon, instance.init_state, instance.max_nondef_actions = 1, [], 1
    instance.discount = getattr(instance, "discount", 1.0)
    facts.init_non_fluent = []
    outline = copy.copy(domain)
    outline.pvariables = [
        copy.copy(each) for each in domain.pvariables if each.fluent_type != "non-fluent"
    ]
    first = _objects(domain, facts)
    for each in outline.pvariables:
        each.default = (
            {"real": 0.0, "int": 0, "bool": False}[each.range]
            if each.range in KINDS
            else first[each.range][0]
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return upstream().lifted_model(
                upstream().rddl({"domain": outline, "non_fluents": facts, "instance": instance})
            )
    except Exception as error:
        message = re.sub(r"\x1b\[\d+m", "", str(error))
        named = re.findall(r"<([^<>]+)>", message)[:1]
        words = [
            word
            for name in named
            for each in (name, name.removesuffix("'"))
            for word in blocks.words
            if word.removeprefix("@") == each
        ]
        raise error_at(words[0] if words else domain.name, message) from None
