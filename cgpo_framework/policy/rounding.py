"""Finding out by trial whether rounding breaks a comparison that holds on paper."""

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import inputs, walk
from cgpo_framework.graph.variables import box
from cgpo_framework.model.problem import Problem

#: Where rounding can break a comparison at all, it does so in a few per cent of the trials.
_TRIALS = 4_096
#: A smaller miss, as a share of the values, is put down to rounding.
_SLIGHT = 1e-13
#: A state that propagation cannot bound is tried up to so many times the size of its start.
_FAR = 1e3


def rounding_scale(problem: Problem, guard: Expr, test: Expr) -> float:
    """The size of the values in a comparison, if it fails by a last digit somewhere; else 0."""
    if test.op not in ("le", "lt", "eq"):
        return 0.0
    rng, names = np.random.default_rng(0), inputs(guard, test)
    starts, ranges = (
        box([*problem.named_states, *problem.actions]),
        box(problem.actions) | problem.rule_ranges,
    )
    values = []
    for node in names:
        far = _FAR * max(1.0, *map(abs, starts[node]))
        low, high = np.clip(ranges[node], -far, far)
        # The product fills the last digits of small values too, as a run would.
        point = rng.uniform(low, high, _TRIALS) * np.minimum(rng.uniform(0, 2, _TRIALS), 1)
        point = np.clip(point, low, high)
        values.append(point if node.kind is float else np.rint(point))
    numbers = [node for node in walk(test.args) if node.kind is not bool]
    applies, holds, left, right, *parts = (
        np.broadcast_to(each, _TRIALS) * 1.0
        for each in Tape([guard, test, *test.args, *numbers], names)(values)
    )
    with np.errstate(invalid="ignore"):
        size = np.max(np.abs(np.nan_to_num(parts, posinf=0, neginf=0)), axis=0)
        slight = (applies > 0) & (holds == 0) & (np.abs(left - right) <= _SLIGHT * size)
    return float(size[slight].max(initial=0.0))
