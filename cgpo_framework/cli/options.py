"""The options that commands share, each declared once, by the name of its keyword argument."""

from functools import partial
from inspect import Parameter
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option


class Declaration(NamedTuple):
    """A parameter as Typer reads it. An option that is not given is left to the function."""

    annotation: Any
    default: Any = None


def _option(kind: Any, panel: str, flag: str, metavar: str | None, about: str) -> Declaration:
    option = Option(flag, metavar=metavar, help=about, rich_help_panel=panel, show_default=False)
    return Declaration(Annotated[kind, option], False if kind is bool else None)


def argument(metavar: str, about: str) -> Declaration:
    """A word that must be given."""
    word = Argument(metavar=metavar, show_default=False, help=about)
    return Declaration(Annotated[str, word], Parameter.empty)


text, texts = partial(_option, str | None), partial(_option, list[str] | None)
whole, real = partial(_option, int | None), partial(_option, float | None)
_P, _C, _R, _O = "Problem", "Policy", "Run", "Output"

_WORDS = Argument(
    metavar="PROBLEM",
    show_default=False,
    help="A domain's name, RDDL files, a Python file, or a repository name and instance.",
)
PROBLEM = {
    "problem": Declaration(Annotated[list[str] | None, _WORDS]),
    "instance": text(_P, "--instance", "NAME", "Which instance, if the files have several."),
    "settings": texts(_P, "--set", "NAME=VALUE", "Change a setting or a non-fluent."),
    "horizon": text(_P, "--horizon", "T", "The number of steps, or inf for no end."),
    "init": texts(_P, "--init", "STATE=LO:HI", "Where a state may start."),
    "action": texts(_P, "--action", "ACTION=LO:HI", "An action's range."),
    "p": real(
        _P,
        "--p",
        "P",
        "The probability that each draw's interval covers (0.995; for mean, 0.999999).",
    ),
    "confidence": real(_P, "--confidence", "P", "The same for a whole episode."),
    "objective": text(
        _P, "--objective", "NAME", "What to minimise: regret (the default), worst or mean."
    ),
    "functions": texts(_P, "--function", "NAME=FILE", "An ONNX network that rules may call."),
    "require": texts(_P, "--require", "'NAME >= X'", "A limit on a measure, with >= or <=."),
}
CLASS = {
    "policy": texts(
        _C, "--policy", "CLASS", "A class such as S, L or PWS2-C, or a rule with ?holes."
    ),
    "features": texts(
        _C, "--features", "ACTION=STATE,...", "The states that an action's rule reads."
    ),
    "values": texts(_C, "--values", "ACTION=A,B,...", "The values of class D."),
    "box": texts(
        _C, "--box", "NAME=LO:HI", "A parameter's range; without NAME=, all coefficients'."
    ),
    "share": _option(bool, _C, "--share", None, "Use one rule for all objects of a type."),
}
RULE_FILE = {"rule_file": text(_C, "--rule-file", "FILE", "Read rules from this file, one a line.")}
SHAPES = {
    "max_size": whole(_C, "--max-size", "N", "Without --policy: the largest rule to look for."),
}
BASELINE = {"baseline": texts(_C, "--baseline", "RULE", "The rule in use, to measure a gain from.")}
DATA = {"data": text(_R, "--data", "FILE", "Replay this CSV or Excel file of recorded data.")}
SCHEDULER = {
    "scheduler": text(_R, "--scheduler", "ADDRESS", "Search for shapes and split proofs on Dask.")
}
PROOF = {
    "method": text(_R, "--method", "NAME", "auto (the default) or paper."),
    "solver": text(_R, "--solver", "NAME", "auto (the default), open, gurobi, highs or scip."),
    "solver_parameters": texts(
        _R, "--solver-parameter", "SOLVER:NAME=VALUE", "Pass a parameter to a solver."
    ),
    "gap": real(_R, "--gap", "G", "The relative gap that counts as optimal (0.001)."),
    "time_limit": real(
        _R, "--time-limit", "SECONDS", "Stop by then. Without it: once settled, or at 300."
    ),
    "seed": whole(_R, "--seed", "N", "The seed of all randomness (0)."),
    "strict_epsilon": real(
        _R, "--strict-epsilon", "E", "Encode a > b as the paper does: a >= b + E."
    ),
    "threads": whole(_R, "--threads", "N", "Threads or processes for the search (all cores)."),
}
SEARCH = {
    **PROOF,
    "stop": texts(
        _R,
        "--stop",
        "RULE[=VALUE]",
        "Also stop on settled, iterations, time, stall, weight-change, non-binding or gap.",
    ),
    "prefer": text(
        _R,
        "--prefer",
        "WHAT",
        "best (the default) returns the least loss; proven, the least with a bound; bound, the "
        "smallest bound.",
    ),
}
RUN = {"run": argument("RUN", "A run file that --out wrote.")}
DISABLE = {"disable": texts(_R, "--disable-plugin", "NAME", "Do not load this plugin.")}
OUT = {"out": text(_O, "--out", "FILE", "Write to this file.")}
JSON = {"as_json": _option(bool, _O, "--json", None, "Print one JSON document and nothing else.")}
VERBOSE = {"verbose": _option(bool, _O, "--verbose", None, "Show all that the result says.")}


def of_proof(*names: str) -> dict[str, Declaration]:
    """Some of the options that steer a run."""
    return {name: PROOF[name] for name in names}
