"""A program over a tree of scenarios, in which those that share a past share their actions."""

import math
from collections.abc import Sequence

import attrs

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import TOLERANCE, Array, Search, Unknowns, exprs, may_give_nan, unroll

#: The most nodes of the graph in all of a tree's episodes. Solvers get nowhere with more.
MOST_NODES = 40_000


class ScenarioTree:
    def __init__(self, search: Search) -> None:
        self._search, self._unknowns = search, Unknowns.of(search.problem)
        self._legal: list[Expr] = []
        self._box: dict[Expr, tuple[float, float]] = {}

    def add(self, start: Array, noise: Array, pasts: Sequence[str]) -> Expr:
        """A scenario's return. `pasts` names, for each step, all that has been seen before it."""
        problem = self._search.problem
        plan = [
            [attrs.evolve(x, role="choice", name=f"{x.name}@{past}") for x in problem.actions]
            for past in pasts
        ]
        self._box.update({each.expr: (each.low, each.high) for row in plan for each in row})
        fixed = attrs.evolve(self._unknowns.fixed(start, noise), plan=list(map(exprs, plan)))
        episode = unroll(problem, self._search.pool.planner.step, fixed)
        self._legal.append(episode.legal)
        return episode.value

    def least_loss(
        self, gain: Expr, seconds: float, branches: int | None = None
    ) -> tuple[float, tuple[str, ...]]:
        """A bound on minus a function of the returns, and its sources; or minus infinity."""
        given = all_of(self._legal)
        if may_give_nan([gain, given], self._box):
            return -math.inf, ()
        # No replay is likely to expose a wrong answer here, since few actions suit every leaf.
        proof = self._search.maximise(
            gain, self._box, seconds, given, branches, must_be_checked=True
        )
        bound = -proof.upper_bound
        return bound - TOLERANCE * (
            1 + abs(bound)
        ) if bound < math.inf else -math.inf, proof.rests_on
