"""A Python file as PROBLEM: `model.py`, or `model.py NAME` to pick one of several."""

import contextlib
import inspect
import runpy
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cgpo_framework import Domain, InputError
from cgpo_framework.plugin import ProblemFormat, domain_from, unknown


class PythonFile(ProblemFormat):
    def accepts(self, words: Sequence[str]) -> bool:
        return words[0].lower().endswith(".py") and len(words) <= 2

    def load(self, words: Sequence[str], settings: Mapping[str, Any]) -> Domain:
        path = Path(words[0])
        if not path.is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        folder = str(path.resolve().parent)
        sys.path.insert(0, folder)  # as when Python runs the file, it can import its neighbours
        try:
            with contextlib.redirect_stdout(sys.stderr):
                names = runpy.run_path(str(path), run_name="cgpo_problem")
                return domain_from(_pick(names, words), settings, f"The domain in {path}")
        finally:
            sys.path.remove(folder)


def _pick(names: Mapping[str, Any], words: Sequence[str]) -> Any:
    functions = {
        name: value
        for name, value in names.items()
        if inspect.isfunction(value)
        and value.__module__ == "cgpo_problem"
        and not name.startswith(("_", "cgpo_"))
    }
    objects = {name: value for name, value in names.items() if isinstance(value, Domain)}
    found = {**functions, **objects}
    if len(words) == 2:
        if words[1] not in found:
            raise unknown(f"domain in {words[0]}", words[1], found)
        return found[words[1]]
    builders = {
        name: value for name, value in functions.items() if "Domain" in value.__code__.co_names
    }
    for candidates in (
        {"domain": found["domain"]} if "domain" in found else {},
        builders,
        objects,
        functions,
    ):
        if len(candidates) == 1:
            return next(iter(candidates.values()))
    if not found:
        raise InputError(
            f"{words[0]} defines no domain. Add a function that returns a cgpo_framework.Domain."
        )
    raise InputError(
        f"{words[0]} defines {', '.join(found)}. Name the domain after the file: {words[0]} "
        f"{next(iter(found))}"
    )
