"""`cgpo simulate`."""

from __future__ import annotations

import textwrap

import cgpo_framework as cgpo
from cgpo_framework.cli import options as o
from cgpo_framework.cli.command import Command
from cgpo_framework.cli.display import say, table


def _show(found: cgpo.Simulation) -> None:
    """The statistics of simulated returns."""
    from cgpo_framework.results.wording import about_undrawn, gain, measure_text

    mean, inside = f"{found.mean:.6g}", f"{100 * found.inside_intervals:.2f} % of episodes"
    if (ends := found.confidence_interval) is not None:
        mean += f"  (95 % confidence interval {ends[0]:.6g} to {ends[1]:.6g})"
    quantiles = (f"{100 * float(share):g} %: {x:.6g}" for share, x in found.quantiles.items())
    rows = [
        ("Episodes", str(found.episodes) + f", from {found.rows} rows" * bool(found.rows)),
        ("Mean return", mean),
        *[("Quantiles", ", ".join(quantiles))] * (found.episodes > 1 or not found.rows),
        ("Inside the intervals", f"{inside} (coverage {found.coverage:.6g})")
        if found.rows_outside is None
        else ("Outside the intervals", f"{100 * found.rows_outside:.2f} % of rows"),
        ("Violations", f"{100 * found.violations:.2f} % of episodes"),
    ]
    table(None, [*rows, *((name, measure_text(each)) for name, each in found.measures.items())])
    if found.baseline is not None:
        say(textwrap.fill(gain(found.baseline), 100))
    if found.undrawn:
        say(about_undrawn(found.undrawn, found.episodes))


COMMAND = Command(
    "simulate",
    "Estimate a policy's return under the true noise, or replay recorded data.",
    {
        **o.RUN,
        "episodes": o.whole("Run", "--episodes", "N", "How many to simulate (10000)."),
        **o.DATA,
        **o.BASELINE,
        **o.of_proof("seed"),
        **o.JSON,
    },
    call=lambda **given: cgpo.simulate(**given),
    show=_show,
)
