"""The plainest bound there is: the worst that one step can cost, for every step.

It needs no bound on the states, so a policy that cannot violate, in a problem whose costs are
bounded, has it at once. A state that interval arithmetic cannot bound may overflow and turn into
NaN, so the enclosures here allow for NaN as well.
"""

import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import (
    QUICK,
    Claim,
    Finding,
    Interval,
    Problem,
    RestartedTask,
    Step,
    enclose_node,
    walk,
)
from cgpo_plugins.provers.reachability.ending import total_cost

#: Each pass finds more states that read an unbounded one. After so many, all are taken to.
_PASSES = 3


class RewardRange(RestartedTask):
    heeds_no_end = True

    def first_seconds(self) -> float:
        return QUICK / 100

    def attempt(self, seconds: float) -> Iterator[Finding]:
        if (bound := worst_cost(self.search.problem, self.policy.simulator.step)) < math.inf:
            how = "the range of one step's reward"
            yield Claim("loss", bound, self.policy, how=how)
            yield Claim("legality", policy=self.policy, how=how)


def worst_cost(problem: Problem, step: Step) -> float:
    """A bound on any episode's cost; infinite unless the step is legal in every state."""
    legal = all_of(check.holds for check in step.checks)
    order, states = walk([step.reward, legal, *step.states]), [x.expr for x in problem.states]
    # The problem's own reach holds only for actions within the ranges that it implies.
    is_clipped = not any(any(action.implied) for action in problem.actions)
    unbounded: set[Expr] = set()
    for passes in range(_PASSES + 1):
        unbounded = set(states) if passes == _PASSES or not is_clipped else unbounded
        spans, may_be_nan, affected = _enclose(problem, order, unbounded)
        more = {x for x, new in zip(states, step.states, strict=True) if new in affected}
        if more <= unbounded:
            break
        unbounded |= more
    low, high = map(float, spans[step.reward])
    if step.reward in may_be_nan or spans[legal][0] < 1:
        return math.inf
    if not math.isfinite(problem.horizon * (abs(low) + abs(high))):
        return math.inf  # a return that overflows is a violation too
    return total_cost(problem, [-low])


def _enclose(
    problem: Problem, order: list[Expr], unbounded: set[Expr]
) -> tuple[dict[Expr, Interval], set[Expr], set[Expr]]:
    """Each node's range apart from NaN; the nodes that may be NaN; and all that read those."""
    spans: dict[Expr, Interval] = {x.expr: (x.low, x.high) for x in problem.draws}
    for state in (each.expr for each in problem.states):
        anything = (0.0, 1.0) if state.kind is bool else (-math.inf, math.inf)
        spans[state] = anything if state in unbounded else problem.reach[state]
    may_be_nan: set[Expr] = set()
    affected = set(unbounded)
    with np.errstate(all="ignore"):
        for node in order:
            if node not in spans:
                spans[node] = enclose_node(node, [spans[arg] for arg in node.args])
            low, high = spans[node]
            reads_nan = not may_be_nan.isdisjoint(node.args)
            if node.kind is bool and reads_nan:  # a comparison with NaN is false
                spans[node] = 0.0, high if node.op in ("lt", "le", "eq") else 1.0
            elif node.kind is not bool and (reads_nan or not math.isfinite(high - low)):
                may_be_nan.add(node)
            if node in may_be_nan or not affected.isdisjoint(node.args):
                affected.add(node)
    return spans, may_be_nan, affected
