"""`cgpo compare`."""

from __future__ import annotations

import sys
import textwrap
from typing import TYPE_CHECKING

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say, table

if TYPE_CHECKING:
    from cgpo_framework.results.comparison import Row


def _finished(row: Row) -> None:
    """One line of a comparison's progress."""
    at = "" if row.value is None else f" at {row.value}"
    say(f"{row.policy_class}{at}, seed {row.seed}: {row.status} ({row.reason})", sys.stderr)


def _show(found: cgpo.Comparison) -> None:
    """The table by class, and the recommendation."""
    table(*found.table())
    say(f"\n{found.conclusion}")
    for row in found.classes:
        if row.policy_class == found.simplest and row.result is not None:
            if found.varied is not None:
                say(f"{found.varied} = {row.value}:")
            say(textwrap.indent(str(row.result.policy), "  "))


COMMAND = Command(
    "compare",
    "Solve with several classes, seeds or settings, and name the simplest good class.",
    {
        **o.PROBLEM,
        **o.CLASS,
        "vary": o.text("Problem", "--vary", "NAME=A,B,C", "Solve for each value of a setting."),
        "seeds": o.whole("Run", "--seeds", "N", "Runs per class (1)."),
        "jobs": o.whole("Run", "--jobs", "N", "Local processes (one per core)."),
        "scheduler": o.text("Run", "--scheduler", "ADDRESS", "Run on this Dask scheduler."),
        **o.SEARCH,
        **o.DISABLE,
        "out": o.text("Output", "--out", "DIR", "Keep the runs, a CSV and a report here."),
        **o.JSON,
    },
    call=lambda problem=(), policy=(), **given: cgpo.compare(
        problem, policy, observer=_finished, **given
    ),
    show=_show,
    ending=lambda found: "uncertified" * all(x.upper_bound is None for x in found.runs),
)
