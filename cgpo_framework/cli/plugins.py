"""`cgpo plugins`."""

from __future__ import annotations

import textwrap
from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say


def _list() -> dict[str, Any]:
    import attrs

    return {"plugins": [attrs.asdict(each) for each in cgpo.plugins()]}


def _show(found: dict[str, Any]) -> None:
    """Each plugin with its contributions."""
    for each in found["plugins"]:
        origin = (
            f"{each['distribution']} {each['version']}" if each["distribution"] else "registered"
        )
        say(f"{each['name']} ({origin})" + f": {each['status']}" * (each["status"] != "ok"))
        for kind, names in each["contributions"].items():
            say(
                textwrap.fill(
                    f"{kind}: {', '.join(names)}",
                    100,
                    initial_indent="  ",
                    subsequent_indent="    ",
                    break_on_hyphens=False,
                )
            )
        if each["reason"]:
            say(f"  {each['reason']}")


COMMAND = Command(
    "plugins",
    "List the plugins, what they contribute, and why any failed.",
    {**o.DISABLE, **o.JSON},
    call=_list,
    show=_show,
)
