"""The split on termination, by which a reward that ends the episode counts only once."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Problem, Step, enclose, substitute, walk


def split_on_end(step: Step, quantity: Expr) -> tuple[Expr, Expr]:
    """A quantity of a step as it is if the episode goes on, and as it is if this step ends it."""
    going, ending = (
        substitute([quantity], dict(_implied(step.ends, value)))[0] for value in (False, True)
    )
    return going, ending


def may_start_over(problem: Problem) -> bool:
    """Whether an episode may have no steps at all."""
    start = {state.expr: (state.low, state.high) for state in problem.states}
    return bool(enclose(walk([problem.terminal]), start)[problem.terminal][1])


def total_cost(problem: Problem, costs: Sequence[float]) -> float:
    """A bound on an episode's cost, from one on each step's. The last serves for the rest."""
    steps = [*costs, *[costs[-1]] * (problem.horizon - len(costs))]
    may_end = problem.terminal.op != "const" or problem.terminal.value
    if problem.is_long_run:
        return max(costs[-1] * problem.reward_divisor, 0.0 if may_end else -math.inf)
    steps += [costs[-1] / (1 - problem.discount)] if problem.is_endless else []
    totals = np.cumsum([0.0, *(x * problem.discount**time for time, x in enumerate(steps))])
    return float(totals[0 if may_start_over(problem) else 1 :].max() if may_end else totals[-1])


def _implied(condition: Expr, value: bool) -> Iterator[tuple[Expr, bool]]:
    """The values that tests must have for a condition to have this one."""
    stack = [(condition, value)]
    while stack:
        node, value = stack.pop()
        if node.kind is bool and node.op != "const":
            yield node, value
        if node.op == "not":
            stack.append((node.args[0], not value))
        elif node.op == ("and" if value else "or"):
            stack += [(arg, value) for arg in node.args]
