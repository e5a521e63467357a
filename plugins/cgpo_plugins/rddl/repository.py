"""Finding rddlrepository's files. Its own manager writes into its package, so it is not used."""

import ast
import importlib.util
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from cgpo_framework import InputError
from cgpo_framework.plugin import unknown


@cache
def problems() -> dict[str, Path]:
    """Each problem's folder by name; none if the package is not installed."""
    spec = importlib.util.find_spec("rddlrepository")
    found = {}
    for root in (spec.submodule_search_locations if spec else None) or ():
        for path in sorted(Path(root, "archive").rglob("domain.rddl")):
            source = path.with_name("__init__.py")
            for node in ast.parse(source.read_bytes()).body if source.is_file() else ():
                if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "info":
                    info = ast.literal_eval(node.value)
                    found["_".join(filter(None, [info["name"], info["context"]]))] = path.parent
    return found


def instances(name: str) -> list[str]:
    """A problem's instances, in order."""
    found = [path.stem.removeprefix("instance") for path in problems()[name].glob("instance*.rddl")]
    return sorted(found, key=lambda each: (len(each), each))


def files(words: Sequence[str]) -> list[Path]:
    """The domain file and the instance file for a name and an instance."""
    name, known = words[0], instances(words[0])
    if len(words) != 2:
        raise InputError(
            f"{name} needs one instance after it, as in `{name} {known[0]}`. It has "
            f"{', '.join(known)}."
        )
    if words[1] not in known:
        raise unknown(f"instance of {name}", words[1], known)
    return [problems()[name] / "domain.rddl", problems()[name] / f"instance{words[1]}.rddl"]
