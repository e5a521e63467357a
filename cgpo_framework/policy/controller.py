"""A policy as a whole controller: what it must be given at each step, and what it keeps itself."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import inputs
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.observability import upcoming
from cgpo_framework.model.problem import Problem


@attrs.frozen(eq=False)
class Controller:
    """At each step but the first, the kept states are updated, and then the rules decide."""

    readings: tuple[Variable, ...]
    #: Each state that it keeps, which starts at its `low`, and its next value. That reads the last
    #: step's readings, kept states and actions, and the variables of `fresh`.
    updates: dict[Variable, Expr]
    #: The variables that stand for this step's readings in an update, each with its reading.
    fresh: dict[Variable, Variable]

    @classmethod
    def of(cls, problem: Problem, rules: Sequence[Expr]) -> Controller:
        """It keeps only what these rules need, of the step, the series and the memories."""
        known = {
            state.expr: problem.memories.get(state.name, move)
            for state, move in zip(problem.states, problem.transitions, strict=True)
            if state.name in (problem.clock, *problem.series) or state.name in problem.memories
            if state.low == state.high
        }
        read: set[Expr] = set()
        while new := set(inputs(*rules)) - read:
            read, rules = read | new, [known[node] for node in new if node in known]
        fresh = {upcoming(each): each for each in problem.readable if upcoming(each).expr in read}
        read.update(each.expr for each in fresh.values())
        needed = [each for each in problem.readable if each.expr in read]
        return cls(
            tuple(each for each in needed if each.expr not in known or each in fresh.values()),
            {x: known[x.expr] for x in needed if x.expr in known and x not in fresh.values()},
            fresh,
        )
