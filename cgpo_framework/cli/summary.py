"""A result for people."""

from __future__ import annotations

import textwrap

import cgpo_framework as cgpo
from cgpo_framework.cli.display import say, table


def _paragraph(text: str) -> None:
    say(textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def show_result(found: cgpo.Result) -> None:
    """The policy, the guarantee and the worst scenario."""
    from cgpo_framework.results.scenario_tables import scenario_table
    from cgpo_framework.results.wording import facts

    say(
        f"\nPolicy for {found.problem.name}"
        + (f", class {found.policy_class}:" if found.policy_class else ":")
    )
    say(textwrap.indent(str(found.policy), "  ") + "\n")
    table(None, facts(found))
    say()
    _paragraph(found.guarantee)
    if found.upper_bound is not None:
        _paragraph(" ".join(found.assumptions))
    if found.reasoning:
        say("\nProof:")
        _paragraph(found.reasoning)
    if found.worst_scenario is not None:
        header, rows, left_out = scenario_table(found)
        say("\nWorst scenario found:")
        table(header, rows, numbers=True)
        _paragraph(f"{found.worst_scenario.summary} {left_out}")
