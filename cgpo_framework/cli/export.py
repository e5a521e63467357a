"""`cgpo export`."""

from __future__ import annotations

from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command


def _export(**given: Any) -> str:
    """The text to print: none, if it went to a file."""
    text = cgpo.export(**given)
    return "" if "out" in given else text


COMMAND = Command(
    "export",
    "Write a policy in another language.",
    {
        **o.RUN,
        "format": o.text(
            "Output", "--format", "NAME", "python (the default), c, rddl, latex or dot."
        ),
        **o.DISABLE,
        **o.OUT,
    },
    call=_export,
    show=lambda text: print(text, end=""),
)
