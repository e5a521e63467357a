"""A result for people."""

from __future__ import annotations

import textwrap

import cgpo_framework as cgpo
from cgpo_framework.cli.display import say, table

_WIDTH = 100
#: The worst scenario's steps to show: few enough for one screen, or with --verbose, more.
_STEPS, _VERBOSE_STEPS = 8, 30
#: Tasks that took less than this share of the time are not listed.
_LEAST_SHARE = 0.005


def _wrapped(text: str, width: int = _WIDTH) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _paragraph(text: str) -> None:
    say("\n".join(_wrapped(text)))


def show_result(found: cgpo.Result, verbose: bool = False) -> None:
    """The answers on one screen; or, if `verbose`, all that the result says."""
    from cgpo_framework.results.scenario_tables import scenario_table
    from cgpo_framework.results.wording import no_improvement

    if found.is_default:
        _paragraph(no_improvement(found))
    (_show_all if verbose else _show_answers)(found)
    if found.worst_scenario is not None:
        header, rows, left_out = scenario_table(found, 3, _VERBOSE_STEPS if verbose else _STEPS)
        say("\nWorst scenario found:")
        table(header, rows, numbers=True)
        _paragraph(f"{found.worst_scenario.summary} {left_out}")
    total = sum(found.seconds_by_task.values())
    spent = [
        (x, seconds)
        for x, seconds in found.seconds_by_task.items()
        if seconds > _LEAST_SHARE * total
    ]
    if verbose and spent:
        say("\nWhere the time went:")
        table(None, [(name, f"{seconds:.2f} s") for name, seconds in spent])


def _show_answers(found: cgpo.Result) -> None:
    from cgpo_framework.results.answers import answers

    rows = answers(found)
    margin = max(len(question) for question, _ in rows) + 2
    for question, answer in rows:
        lines = [x for line in answer.splitlines() for x in _wrapped(line, _WIDTH - margin)]
        for number, line in enumerate(lines):
            say(f"{'' if number else question:{margin}}{line}")


def _show_all(found: cgpo.Result) -> None:
    from cgpo_framework.results.answers import ladder_rows
    from cgpo_framework.results.wording import facts

    of_class = f", class {found.policy_class}" if found.policy_class else ""
    say(f"\nPolicy for {found.problem.name}{of_class}:")
    say(textwrap.indent(str(found.policy), "  ") + "\n")
    table(None, facts(found))
    say()
    _paragraph(found.guarantee)
    if found.upper_bound is not None:
        _paragraph(" ".join(found.assumptions))
    if found.reasoning:
        say("\nProof:")
        _paragraph(found.reasoning)
    if (proof := found.any_policy_proof) is not None:
        _paragraph(f"The bound on every policy is by {proof.how}.")
    if found.any_policy_obstacles:
        say("\nMethods that could not bound every policy:")
        for name, obstacle in found.any_policy_obstacles.items():
            _paragraph(f"{name}: {obstacle}.")
    for size, loss, rules in ladder_rows(found):
        say(f"\nThe best rule of size {size}, with the {found.loss.noun} {loss}:")
        say(textwrap.indent(rules, "  "))
    for other in found.alternatives:
        say(f"\nNot returned ({other.reason.replace('_', ' ')}):")
        say(textwrap.indent(str(cgpo.Policy(found.problem, other.rules)), "  "))
