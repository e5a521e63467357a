"""What the exporters share: the comment, safe identifiers, and exact arithmetic."""

import re
import textwrap
from collections.abc import Callable, Iterable, Sequence

import attrs

from cgpo_framework import Expr, Result, clip
from cgpo_framework.plugin import (
    OPERATIONS,
    Binding,
    Piece,
    Printer,
    Variable,
    defined,
    inputs,
    rounded,
    substitute,
)


def comment(result: Result, prefix: str) -> list[str]:
    """The guarantee and its assumptions. No line holds a control character or ends in one."""
    bound = (
        f"Objective: {result.objective}. Status: {result.status}; {result.loss.noun} upper bound "
        f"{rounded(result.upper_bound, True)}; coverage "
        f"{'at least ' * bool(result.problem.assumptions)}{rounded(result.coverage, False)}."
    )
    clock, read = result.problem.clock, states_read(result, by_time(result, result.policy.outputs))
    reads_time = any(each.name == clock for each in read)
    paragraphs = [
        f"Problem: {result.problem.name}",
        *str(result.policy).splitlines(),
        *[f"It reads the step as {clock}, counted from 0."] * reads_time,
        "",
        bound,
        result.guarantee,
        "",
        "Assumptions:",
    ]
    paragraphs += [f"- {each}" for each in result.assumptions]
    # The first two lines are fixed: Python reads an encoding from them.
    lines = ["A policy exported by CGPO.", ""]
    for paragraph in paragraphs:
        text = "".join(c if c.isprintable() else " " for c in paragraph)
        lines += textwrap.wrap(text, 92, subsequent_indent="  ", break_on_hyphens=False) or [""]
    return [f"{prefix} {line}".rstrip() for line in lines]


def written_out(result: Result) -> Result:
    """For code, which must hold the weights of the networks and trees that it calls."""
    return attrs.evolve(result, policy=result.policy.without_functions())


def identifiers(
    names: Iterable[str], taken: Callable[[str], object], allowed: str = "_"
) -> dict[str, str]:
    """A distinct ASCII identifier for each name, as close to it as the language allows."""
    found: dict[str, str] = {}
    used: set[str] = set()
    for name in dict.fromkeys(names):
        base = re.sub(rf"[^A-Za-z0-9{allowed}]+", "_", name).strip("_-")
        base = base if base[:1].isalpha() else f"v{base}"
        base = f"v_{base}" if taken(base) else base
        text, number = base, 1
        while text in used or taken(text):
            number += 1
            text = f"{base}_{number}"
        found[name] = text
        used.add(text)
    return found


def by_time(result: Result, roots: Sequence[Expr]) -> list[Expr]:
    """The roots, with each series looked up by the step."""
    return substitute(roots, result.problem.series_by_time)


def kept_states(result: Result) -> tuple[list[Variable], Expr, list[Expr]]:
    """The states that a controller keeps, the test that their updates have values, and the updates.

    A series is looked up by the step, so it is not kept.
    """
    every, series = result.policy.controller.updates, result.problem.series
    kept = [each for each in every if each.name not in series]
    updates = [every[each] for each in kept]
    has_value, *values = by_time(result, [defined(updates), *updates])
    return kept, has_value, values


def states_read(result: Result, roots: Sequence[Expr]) -> list[Variable]:
    """The states that some expressions read."""
    read = set(inputs(*roots))
    return [state for state in result.problem.readable if state.expr in read]


def outputs(result: Result) -> list[Expr]:
    """Each action's value. It is rounded after the clip, where it is sure to fit an integer."""
    policy, found = result.policy, []
    for action, rule, output in zip(
        result.problem.actions, policy.expressions, policy.outputs, strict=True
    ):
        is_rounded = action.kind is int and rule.kind is float
        found.append(round(clip(rule, *action.declared)) if is_rounded else output)
    return found


class CodePrinter(Printer):
    """Prints with given identifiers, and powers as the products that the simulator computes."""

    def __init__(self, variables: Sequence[Variable], names: dict[str, str]) -> None:
        super().__init__(variables)
        self.names = names
        #: Each table that has been printed: its identifier, and its entries over several lines.
        self.tables: dict[str, tuple[str, str]] = {}

    def table_name(self, node: Expr) -> tuple[str, int]:
        """A look-up's identifier, and its last position."""
        data = OPERATIONS[node.op].table
        if node.op not in self.tables:
            text = ", ".join(map(repr, data.tolist())) + ","
            lines = textwrap.fill(
                text, 96, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
            )
            self.tables[node.op] = f"TABLE_{len(self.tables) + 1}", lines
        return self.tables[node.op][0], len(data) - 1

    def piece(self, node: Expr, values_of: Variable | None = None) -> Piece:
        return super().piece(node)  # an enum is its number

    def name(self, variable: Variable) -> str:
        return self.names[variable.name]

    def power(self, base: Expr, exponent: Expr) -> Piece:
        if exponent.op == "const" and exponent.value in range(2, 17):
            return "*".join(
                [self.wrap(self.piece(base), Binding.ATOM)] * int(exponent.value)
            ), Binding.PRODUCT
        return self.call("pow", [self.piece(base), self.piece(exponent)])
