"""`cgpo new-plugin`."""

from __future__ import annotations

from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say


def _write(**given: Any) -> str:
    name = cgpo.new_plugin(**given).name
    return f"Wrote {name}/. Next:\n  pip install -e ./{name}\n  pytest {name}"


COMMAND = Command(
    "new-plugin",
    "Write cgpo-plugin-NAME/, an installable plugin with tests.",
    {
        "name": o.argument("NAME", "The name of what the plugin adds."),
        "kind": o.text(
            "Options",
            "--kind",
            "NAME",
            "policy (the default), domain, noise, solver, termination, bounder, simulator, prover, "
            "search, observer, format, exporter or reporter.",
        ),
    },
    call=_write,
    show=say,
)
