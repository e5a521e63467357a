"""`cgpo inspect`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say, table

_MOST_ROWS = 40


def _range(entry: dict[str, Any], low: str = "low", high: str = "high") -> str:
    if entry.get("values"):
        return ", ".join(entry["values"][int(entry[low]) : int(entry[high]) + 1])
    ends = [
        infinite if entry[key] is None else f"{entry[key]:.6g}"
        for key, infinite in ((low, "-inf"), (high, "inf"))
    ]
    return ends[0] if ends[0] == ends[1] else f"[{ends[0]}, {ends[1]}]"


def _row(entry: dict[str, Any]) -> list[str]:
    return [entry["label"], "enum" if "values" in entry else entry["kind"], _range(entry)]


def _listing(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        say()
        table(header, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        say(f"... and {len(rows) - _MOST_ROWS} more; --json lists all.")


def _show(found: dict[str, Any]) -> None:
    """A problem and, if there is a class, its programs."""
    from cgpo_framework.results.wording import SAMPLED

    ends = ", may end early" * found["terminates"] + ", a final reward" * found["has_final_reward"]
    ends += f", the step is {found['time']}" * bool(found["time"])
    steps = f"inf ({found['horizon']} simulated)" if found["is_endless"] else found["horizon"]
    say(
        f"{found['name']}: horizon {steps}, discount {found['discount']:g}{ends}, "
        f"coverage {found['coverage']:.6g}" + f" ({SAMPLED})" * bool(found["assumptions"])
    )
    columns = 3 + any(each["is"] != "state" for each in found["states"])
    _listing(
        ["state", "kind", "start", "is"][:columns],
        [[*_row(each), each["is"]][:columns] for each in found["states"]],
    )
    _listing(
        ["action", "kind", "range", "from"],
        [[*_row(each), "; ".join(dict.fromkeys(each["range_from"]))] for each in found["actions"]],
    )
    _listing(["series", "values"], [[each["label"], _range(each)] for each in found["series"]])
    _listing(
        ["noise", "base draw", "its interval", "values", "covers"],
        [
            [
                each["label"],
                each["law"],
                _range(each),
                _range(each, "value_low", "value_high"),
                f"{each['coverage']:.6g}",
            ]
            for each in found["noise"]
        ],
    )
    limit = [f"at most {found['max_active']} non-default actions"] * (
        found["max_active"] is not None
    )
    _listing(["constraint"], [[each] for each in (*limit, *found["constraints"])])
    _listing(["measure"], [[each] for each in found["measures"]])
    _listing(["requirement"], [[each] for each in found["requirements"]])
    _listing(["the noise keeps"], [[each] for each in found["assumptions"]])
    if found["missing_ranges"]:
        say(f"\nTo solve or certify, fill in and add: {' '.join(found['missing_ranges'])}")
    if "policy" in found:
        _listing(
            ["parameter", "kind", "box"],
            [[each["name"], each["kind"], _range(each)] for each in found["policy"]["parameters"]],
        )
        rows = []
        for key, label in (("inner", "inner, a typical policy"), ("outer", "outer, per scenario")):
            counts = list(map(str, found[key]["size"].values()))
            rows.append(
                [
                    label,
                    found[key]["class"],
                    " / ".join(counts[:3]),
                    " / ".join(counts[3:]),
                    ", ".join(found[key]["solvers"]) or "none",
                ]
            )
        _listing(
            [
                "program",
                "class",
                "binary / integer / real",
                "linear / quadratic / general",
                "solvers",
            ],
            rows,
        )
        for key in ("inner", "outer"):
            for name, reason in found[key]["refusals"].items():
                say(f"{name} cannot take the {key} program: {reason}.")


COMMAND = Command(
    "inspect",
    "Show a problem's variables and noise; with --policy, also its programs.",
    {
        **o.PROBLEM,
        **o.CLASS,
        **o.of_proof("solver", "time_limit"),
        "write_inner": o.text(
            "Output", "--write-inner", "FILE", "Save the inner program: .lp, .mps or .cip."
        ),
        "write_outer": o.text(
            "Output", "--write-outer", "FILE", "Save the outer program likewise."
        ),
        **o.DISABLE,
        **o.JSON,
    },
    call=lambda problem=(), **given: cgpo.inspect(problem, **given),
    show=_show,
)
