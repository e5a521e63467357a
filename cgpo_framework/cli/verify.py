"""`cgpo verify`."""

from __future__ import annotations

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say, table


def _show(found: cgpo.Verification) -> None:
    """Each claim and its verdict."""
    table(
        ["claim", "verdict", "how"],
        [[each.claim, each.verdict, each.detail] for each in found.checks],
    )
    endings = {
        "confirmed": "All claims hold.",
        "refuted": "A claim is false.",
        "open": "A claim is left open. If its proof ran out of time, raise --time-limit.",
    }
    say(f"\n{endings[found.verdict]}")


COMMAND = Command(
    "verify",
    "Prove a run file's claims again. Exits 0 if all hold, 1 if one is false, 4 if one is open.",
    {**o.RUN, **o.of_proof("solver", "time_limit", "seed"), **o.DISABLE, **o.JSON},
    call=lambda **given: cgpo.verify(**given),
    show=_show,
    ending=lambda found: found.verdict,
)
