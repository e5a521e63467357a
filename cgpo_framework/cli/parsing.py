"""From the text of options to the functions' keyword arguments."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cgpo_framework.errors import InputError


def keywords(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The function's keyword arguments for the options that the user gave."""
    found = {name: value for name, value in parameters.items() if value not in (None, (), [])}
    for name, flag in (("settings", "--set"), ("solver_parameters", "--solver-parameter")):
        if name in found:
            found[name] = dict(_pairs(found[name], f"{flag} NAME=VALUE"))
    for name in ("init", "action", "box"):
        if name in found:
            pairs = _pairs(found[name], f"--{name} NAME=LO:HI", name_optional=name == "box")
            found[name] = {
                key: tuple(text.split(":")) if ":" in text else text for key, text in pairs
            }
    if "functions" in found:
        found["functions"] = dict(map(_named_file, found["functions"]))
    if "horizon" in found:
        found["horizon"] = _horizon(found["horizon"])
    for name in ("features", "values"):
        if name in found:
            found[name] = _lists(found[name], name)
    return found


def _named_file(text: str) -> tuple[str, str]:
    name, _, path = (part.strip() for part in text.partition("="))
    if not (name and path):
        raise InputError(f"Cannot read {text!r}. Write it as --function NAME=FILE.")
    return name, path


def _horizon(text: str) -> float:
    try:
        return math.inf if text.strip().lower() in ("inf", "infinity") else int(text)
    except ValueError:
        raise InputError(f"Cannot read --horizon {text!r}. Give a whole number, or inf.") from None


def _pairs(
    texts: Sequence[str], form: str, name_optional: bool = False
) -> Iterator[tuple[str, str]]:
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not value or not (name or name_optional):
            raise InputError(f"Cannot read {text!r}. Write it as {form}.")
        yield name, value


def _lists(texts: Sequence[str], option: str) -> dict[str, list[str]]:
    """ACTION=A,B, where a later item may start another ACTION=."""
    found: dict[str, list[str]] = {}
    for text in texts:
        name = ""
        for item in re.split(r",(?![^()]*\))", text):
            head, equals, value = (part.strip() for part in item.rpartition("="))
            name = head if equals else name
            if not value or (not name and option == "features"):
                raise InputError(f"Cannot read {text!r}. Write it as --{option} ACTION=A,B.")
            found.setdefault(name, []).append(value)
    return found
