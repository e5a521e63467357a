"""The values that a discrete state can have when a legal policy decides.

`Problem.reach` moves a whole interval at once, so it misses that a stock falls only while it is
positive. Here each value of the state moves by itself.
"""

import numpy as np

from cgpo_framework import limits
from cgpo_framework.graph.traversal import enclose, substitute, walk
from cgpo_framework.graph.variables import Variable, box, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.preconditions import legalise

#: Values that end an episode need no entry, so more are followed than fit into a table.
_MOST_VALUES = 10 * limits.HOLES_IN_TABLE


def decision_range(problem: Problem, state: Variable) -> tuple[float, float]:
    """An interval that holds the state at each decision, up to an episode's end or a violation."""
    loose = problem.rule_ranges[state.expr]
    if state.kind is float or state.expr in problem.observed_values:
        return loose
    actions = exprs(problem.actions)
    legal = map(to_action, problem.actions, legalise(problem, actions))
    move = problem.transitions[problem.states.index(state)]
    (move,) = substitute([move], dict(zip(actions, legal, strict=True)))
    goes_on = problem.valid_start & ~problem.terminal
    order, others = walk([move, goes_on]), box([*problem.actions, *problem.draws]) | problem.reach
    low, high, found = state.low, state.high, loose
    for _ in range(_MOST_VALUES + 1 if problem.is_endless else problem.horizon):
        if not high - low < _MOST_VALUES:
            return loose
        values = np.arange(low, high + 1)
        spans = enclose(order, {**others, state.expr: (values, values)})
        is_live = np.broadcast_to(spans[goes_on][1], values.shape) != 0
        if not is_live.any():
            return loose
        found = float(values[is_live].min()), float(values[is_live].max())
        least, most = (np.broadcast_to(end, values.shape)[is_live] for end in spans[move])
        wider = (
            min(low, max(np.fmax(np.ceil(least.min()), -np.inf), loose[0])),
            max(high, min(np.fmin(np.floor(most.max()), np.inf), loose[1])),
        )
        if wider == (low, high):
            return found
        low, high = wider
    return loose if problem.is_endless else found
