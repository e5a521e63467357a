"""Episodes unrolled into expressions, for bounders and solvers."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework.graph.expr import Expr, variable
from cgpo_framework.graph.functions import all_of, total, where
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.traversal import rebuild, substitute, typed, walk, without_collection
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Step

Grid = list[list[Expr]]  # [step][variable]


@attrs.frozen(eq=False)
class Rollout:
    """An episode's return, and whether it keeps every constraint."""

    value: Expr
    legal: Expr
    #: Every action and every state along the way.
    path: list[Expr]
    #: The states after each step.
    states: Grid = attrs.field(factory=list)


@attrs.frozen(eq=False)
class Unknowns:
    """The inputs of an episode as expressions, and the ranges of those that are variables."""

    start: list[Expr]
    noise: Grid
    plan: Grid
    box: dict[Expr, tuple[float, float]]

    @classmethod
    def of(cls, problem: Problem) -> Unknowns:
        """Any start state, any noise inside the intervals and any plan."""
        ranges: dict[Expr, tuple[float, float]] = {}

        def at(each: Variable, time: int) -> Expr:
            if each.low == each.high:
                return typed(each.kind, each.low)
            node = variable((each.role, each.name, time), each.kind)
            ranges[node] = each.low, each.high
            return node

        start = [at(state, 0) for state in problem.states]
        noise, plan = (
            [[at(each, time) for each in part] for time in range(problem.horizon)]
            for part in (problem.draws, problem.actions)
        )
        return cls(start, noise, plan, ranges)

    def fixed(self, start: Array, noise: Array) -> Unknowns:
        """The same plan variables in one given scenario."""

        def constants(nodes: Sequence[Expr], values: Array) -> list[Expr]:
            return [typed(node.kind, value) for node, value in zip(nodes, values, strict=True)]

        rows = [constants(*pair) for pair in zip(self.noise, noise, strict=True)]
        return Unknowns(constants(self.start, start), rows, self.plan, self.box)

    def point(self, start: Array, noise: Array, plan: Array | None = None) -> dict[Expr, float]:
        """The variables' values in given arrays; the inverse of `arrays`."""
        rows = [(self.start, start), *zip(self.noise, noise, strict=True)]
        rows += [] if plan is None else zip(self.plan, plan, strict=True)
        return {
            node: float(x)
            for nodes, values in rows
            for node, x in zip(nodes, values, strict=True)
            if node.op == "var"
        }

    def arrays(self, values: dict[Expr, float]) -> tuple[Array, Array, Array]:
        """Start, noise and plan from a solution. A variable that it leaves out does not matter."""

        def number(node: Expr) -> float:
            if node.op == "const":
                return float(node.value)
            low, high = self.box[node]
            return values.get(node, (low + high) / 2)

        start = np.array([number(node) for node in self.start])
        noise, plan = (
            np.array([[number(n) for n in row] for row in grid]) for grid in (self.noise, self.plan)
        )
        return start, noise, plan


@without_collection()
def unroll(problem: Problem, step: Step, unknowns: Unknowns) -> Rollout:
    """Chain a step over the horizon, adding rewards in the simulator's order."""
    holds = all_of(check.holds for check in step.checks)
    order = walk([step.reward, step.ends, holds, *step.states, *step.actions])
    names = exprs([*problem.states, *problem.draws, *problem.actions])
    state = unknowns.start
    alive = ~at_start(problem, problem.terminal, unknowns)
    rewards, legal, path, states = [], [], [], []
    for time in range(problem.horizon):
        values = [*state, *unknowns.noise[time], *unknowns.plan[time]]
        now = rebuild(order, dict(zip(names, values, strict=True)))
        rewards.append(where(alive, now[step.reward] * problem.discount**time, 0))
        legal.append(~alive | now[holds])
        path += [now[each] for each in (*step.actions, *step.states, step.ends)]
        # States run on after the end, unheeded: freezing them would only add binaries.
        state, alive = [now[new] for new in step.states], alive & ~now[step.ends]
        states.append(state)
    return Rollout(total(rewards), all_of(legal), path, states)


def assumed(problem: Problem, unknowns: Unknowns) -> Expr:
    """That the assumptions hold at every step, whether or not an episode has ended by then."""
    read = problem.behind([problem.assumed])
    moves = {
        x.expr: new
        for x, new in zip(problem.states, problem.transitions, strict=True)
        if x.expr in read
    }
    order, found = walk([problem.assumed, *moves.values()]), []
    state = dict(zip(exprs(problem.states), unknowns.start, strict=True))
    for drawn in unknowns.noise if problem.assumptions else ():
        now = rebuild(order, state | dict(zip(exprs(problem.draws), drawn, strict=True)))
        found.append(now[problem.assumed])
        state = {node: now[new] for node, new in moves.items()}
    return all_of(found)


def at_start(problem: Problem, condition: Expr, unknowns: Unknowns) -> Expr:
    """A condition on states, at the start of the episode."""
    return substitute([condition], dict(zip(exprs(problem.states), unknowns.start, strict=True)))[0]
