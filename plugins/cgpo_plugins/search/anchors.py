"""What each parameter does, read off the rules, so that moves can respect it.

A threshold is anchored to what it is compared with, and an intercept to the rest of its sum.
When a slope changes, moving them with their anchors keeps the rule the same at one state.
"""

import numpy as np

from cgpo_framework import Expr, total
from cgpo_framework.plugin import Array, Search, Tape, Template, exprs, walk


class Anchors:
    def __init__(self, template: Template) -> None:
        place = {each.expr: index for index, each in enumerate(template.parameters)}
        count = len(place)
        self.threshold, self.offset, self.slope = (np.zeros(count, dtype=bool) for _ in range(3))
        #: The range of the action that each parameter serves.
        self.action_low, self.action_high = np.zeros(count), np.zeros(count)
        anchors: dict[int, Expr] = {}
        seen: set[Expr] = set()
        for action, rule in zip(template.problem.actions, template.rules, strict=True):
            for node in walk([rule], seen):
                seen.add(node)
                for side, arg in enumerate(node.args):
                    if arg not in place:
                        continue
                    index, others = place[arg], node.args[:side] + node.args[side + 1 :]
                    self.action_low[index], self.action_high[index] = action.low, action.high
                    self.slope[index] |= node.op == "mul" or (
                        node.op == "where" and side == 1 and others[1].op == "const"
                    )
                    if index in anchors or all(other.op == "const" for other in others):
                        continue
                    if node.op in ("lt", "le", "eq"):
                        anchors[index], self.threshold[index] = others[0], True
                    elif node.op in ("add", "sub"):
                        anchors[index], self.offset[index] = (
                            -total(others) if node.op == "add" else others[0],
                            True,
                        )
        self._places = list(anchors)
        self._tape = Tape(
            list(anchors.values()), exprs([*template.problem.states, *template.parameters])
        )

    def at(self, states: Array, weights: Array) -> Array:
        """[policy, parameter]: the anchors' values, with one state for each policy."""
        values = np.zeros(weights.shape)
        for index, column in zip(self._places, self._tape([*states.T, *weights.T]), strict=True):
            values[:, index] = column
        return np.where(np.isfinite(values), values, 0.0)


def visited_states(search: Search, weights: Array) -> Array:
    """States that the policy and the plans pass through in the latest scenarios."""
    recent = list(search.pool)[-16:]
    start, noise = (each[-16:] for each in search.pool.arrays[:2])
    runs = [search.template.simulator.run(start, noise, weights=weights, record=True)]
    planned = [index for index, each in enumerate(recent) if each.plan is not None]
    if planned:
        plans = np.array([recent[index].plan for index in planned])
        runs.append(search.pool.planner.run(start[planned], noise[planned], plans, record=True))
    states = np.concatenate([start, *(run.states[:, :-1][run.alive] for run in runs)])
    return states[np.isfinite(states).all(axis=1)]
