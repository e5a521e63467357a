"""`cgpo report`."""

from __future__ import annotations

from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say


def _report(out: str = "report.html", **given: Any) -> str:
    cgpo.report(out=out, **given)
    return f"Wrote {out}"


COMMAND = Command(
    "report",
    "Write a self-contained HTML page on a run or a comparison.",
    {
        "run": o.argument("RUN_OR_DIR", "A run file, or a comparison's folder."),
        "out": o.text("Output", "--out", "FILE", "The page to write (report.html)."),
        "figures": o.text("Output", "--figures", "DIR", "Also save each plot in this folder."),
        "figure_format": o.text(
            "Output", "--figure-format", "NAME", "png (the default), svg or pdf."
        ),
        "reporter": o.text("Output", "--reporter", "NAME", "Another plugin's reporter."),
        **o.DATA,
        **o.DISABLE,
    },
    call=_report,
    show=say,
)
