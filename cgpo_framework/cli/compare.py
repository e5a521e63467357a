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
    say(f"{row.policy_class}, seed {row.seed}: {row.status} ({row.reason})", sys.stderr)


def _show(found: cgpo.Comparison) -> None:
    """The table by class, and the recommendation."""
    table(*found.table())
    say(f"\n{found.conclusion}")
    for row in found.classes:
        if row.policy_class == found.simplest and row.result is not None:
            say(textwrap.indent(str(row.result.policy), "  "))


COMMAND = Command(
    "compare",
    "Solve with several classes and seeds, and name the simplest that is good enough.",
    {
        **o.PROBLEM,
        **o.CLASS,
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
    ending=lambda found: "uncertified" if found.simplest is None else "",
)
