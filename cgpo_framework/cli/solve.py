"""`cgpo solve`."""

from __future__ import annotations

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.progress import with_progress
from cgpo_framework.cli.summary import show_result

COMMAND = Command(
    "solve",
    "Find the best small rule, or the best of a class, and bound its loss.",
    {
        **o.PROBLEM,
        **o.CLASS,
        **o.RULE_FILE,
        **o.BASELINE,
        **o.SHAPES,
        **o.SCHEDULER,
        **o.SEARCH,
        "resume": o.text("Run", "--resume", "RUN", "Carry on from this run file."),
        **o.DISABLE,
        **o.OUT,
        **o.JSON,
        **o.VERBOSE,
    },
    call=with_progress(lambda **given: cgpo.solve(**given)),
    show=show_result,
    ending=lambda result: result.status,
)
