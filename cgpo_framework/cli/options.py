"""The options that commands share, and their way from text to keyword arguments."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from typer import Argument, Option

from cgpo_framework.errors import InputError


def _option(panel: str, flag: str, metavar: str | None, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


Texts = list[str] | None
_P, _C, _R, _O = "Problem", "Policy", "Run", "Output"

Problem = Annotated[
    Texts,
    Argument(
        metavar="PROBLEM",
        show_default=False,
        help="A domain's name, RDDL files, a Python file, or a repository name and instance.",
    ),
]
Run = Annotated[
    str, Argument(metavar="RUN", show_default=False, help="A run file that --out wrote.")
]
Settings = Annotated[Texts, _option(_P, "--set", "NAME=VALUE", "Change a setting or a non-fluent.")]
Horizon = Annotated[int | None, _option(_P, "--horizon", "T", "The number of steps.")]
Init = Annotated[Texts, _option(_P, "--init", "STATE=LO:HI", "Where a state may start.")]
Action = Annotated[Texts, _option(_P, "--action", "ACTION=LO:HI", "An action's range.")]
Chance = Annotated[
    float | None,
    _option(_P, "--p", "P", "The probability that each draw's interval covers (0.995)."),
]
Confidence = Annotated[
    float | None, _option(_P, "--confidence", "P", "The same for a whole episode.")
]
Policy = Annotated[
    Texts,
    _option(_C, "--policy", "CLASS", "A class such as S, L or PWS2-C, or a rule with ?holes."),
]
Features = Annotated[
    Texts, _option(_C, "--features", "ACTION=STATE,...", "The states that an action's rule reads.")
]
Values = Annotated[Texts, _option(_C, "--values", "ACTION=A,B,...", "The values of class D.")]
Box = Annotated[
    Texts,
    _option(_C, "--box", "NAME=LO:HI", "A parameter's range; without NAME=, all coefficients'."),
]
Share = Annotated[bool, _option(_C, "--share", None, "Use one rule for all objects of a type.")]
Method = Annotated[str | None, _option(_R, "--method", "NAME", "auto (the default) or paper.")]
Solver = Annotated[
    str | None, _option(_R, "--solver", "NAME", "auto (the default), open, gurobi, highs or scip.")
]
SolverParameters = Annotated[
    Texts, _option(_R, "--solver-parameter", "SOLVER:NAME=VALUE", "Pass a parameter to a solver.")
]
Gap = Annotated[
    float | None, _option(_R, "--gap", "G", "The relative gap that counts as optimal (0.001).")
]
TimeLimit = Annotated[
    float | None, _option(_R, "--time-limit", "SECONDS", "Stop by then, with what there is (300).")
]
Stop = Annotated[
    Texts,
    _option(
        _R,
        "--stop",
        "RULE[=VALUE]",
        "Also stop on iterations, time, stall, weight-change, non-binding or gap.",
    ),
]
Seed = Annotated[int | None, _option(_R, "--seed", "N", "The seed of all randomness (0).")]
StrictEpsilon = Annotated[
    float | None,
    _option(_R, "--strict-epsilon", "E", "Encode a > b as the paper does: a >= b + E."),
]
Prefer = Annotated[
    str | None,
    _option(
        _R,
        "--prefer",
        "WHAT",
        "policy (the default) returns the least witnessed regret; bound, the smallest bound.",
    ),
]
Threads = Annotated[
    int | None, _option(_R, "--threads", "N", "Threads for the search's simulator (all cores).")
]
Disable = Annotated[Texts, _option(_R, "--disable-plugin", "NAME", "Do not load this plugin.")]
Out = Annotated[str | None, _option(_O, "--out", "FILE", "Write to this file.")]
Json = Annotated[bool, _option(_O, "--json", None, "Print one JSON document and nothing else.")]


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
    for name in ("features", "values"):
        if name in found:
            found[name] = _lists(found[name], name)
    return found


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
