"""The values that each draw can take, as the domain sees it."""

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.layers import Layers, grown
from cgpo_framework.graph.traversal import enclose, walk
from cgpo_framework.graph.variables import box
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import known_values

#: The states' ranges are followed for so many operations. Ends that still move then are dropped.
_OPERATIONS = 200_000
#: Known states are followed step by step for so many values of draws, in all.
_BY_STEP = 2_000_000


def noise_ranges(problem: Problem) -> list[tuple[float, float]]:
    """They are exact where a draw reads only the step and series. The work has a fixed limit."""
    numeric = [each for each in problem.noise_values if each.kind is not bool]
    known = known_values(problem, numeric)
    ranges = {**box([*problem.actions, *problem.draws]), **_reach(problem, numeric, known)}
    order = walk(numeric)
    if len(order) * problem.horizon <= _BY_STEP:
        ranges |= {node: (values, values) for node, values in known.items()}
    spans = enclose(order, ranges)
    ends = [spans.get(each, (0.0, 1.0)) for each in problem.noise_values]
    return [(float(np.min(low)), float(np.max(high))) for low, high in ends]


def _reach(
    problem: Problem, roots: list[Expr], known: dict[Expr, np.ndarray]
) -> dict[Expr, tuple[float, float]]:
    """As `Problem.reach`, for the states that the roots depend on."""
    read = problem.behind(roots) - known.keys()
    moves = {
        x.expr: new
        for x, new in zip(problem.states, problem.transitions, strict=True)
        if x.expr in read
    }
    fixed = {node: (float(values.min()), float(values.max())) for node, values in known.items()}
    step, others = Layers(list(moves.values())), box([*problem.actions, *problem.draws]) | fixed
    hull = {node: ends for node, ends in box(problem.states).items() if node in moves}
    patience = _OPERATIONS // (len(walk(moves.values())) + 1)
    for time in range(1, problem.horizon):
        wider = grown(hull, step({**others, **hull}), time > patience)
        if list(wider.values()) == list(hull.values()):
            break
        hull = wider
    return hull | fixed
