"""`cgpo simulate`."""

from __future__ import annotations

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say, table


def _show(found: cgpo.Simulation) -> None:
    """The statistics of simulated returns."""
    from cgpo_framework.results.wording import about_undrawn, measure_text

    low, high = found.confidence_interval
    rows = [
        ("Episodes", str(found.episodes)),
        ("Mean return", f"{found.mean:.6g}  (95 % confidence interval {low:.6g} to {high:.6g})"),
        (
            "Quantiles",
            ", ".join(
                f"{100 * float(share):g} %: {value:.6g}" for share, value in found.quantiles.items()
            ),
        ),
        (
            "Inside the intervals",
            f"{100 * found.inside_intervals:.2f} % of episodes (coverage {found.coverage:.6g})",
        ),
        ("Violations", f"{100 * found.violations:.2f} % of episodes"),
    ]
    table(None, [*rows, *((name, measure_text(each)) for name, each in found.measures.items())])
    if found.undrawn:
        say(about_undrawn(found.undrawn, found.episodes))


COMMAND = Command(
    "simulate",
    "Estimate a policy's return under the true, untruncated noise.",
    {
        **o.RUN,
        "episodes": o.whole("Run", "--episodes", "N", "How many to simulate (10000)."),
        **o.of_proof("seed"),
        **o.JSON,
    },
    call=lambda **given: cgpo.simulate(**given),
    show=_show,
)
