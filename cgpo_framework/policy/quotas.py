"""Limits on how many actions of a list may leave their defaults in one step.

Written out, each action's rule would repeat all those before it. As a line of its own, a quota
keeps the rules short, and alike for objects that are alike.
"""

from collections.abc import Sequence

import attrs

from cgpo_framework.graph.expr import ZERO, Expr, as_expr
from cgpo_framework.graph.functions import where
from cgpo_framework.graph.traversal import typed
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action


def departs(action: Variable, rule: Expr) -> Expr:
    """Whether a rule asks for something other than the action's default."""
    return to_action(action, rule) != typed(action.kind, action.default or 0.0)


@attrs.frozen
class Quota:
    """An action keeps its default once `most` earlier ones of the list have asked for more."""

    #: Positions among the problem's actions, in rising order.
    actions: tuple[int, ...]
    most: int


def within_quotas(problem: Problem, rules: Sequence[Expr], quotas: Sequence[Quota]) -> list[Expr]:
    """The rules with the quotas written into them.

    Each quota counts what the rules ask for and not what others leave of it, which keeps the
    expressions small.
    """
    found = list(rules)
    for quota in quotas:
        count, free = ZERO, as_expr(quota.most > 0)
        for index in quota.actions:
            action = problem.actions[index]
            rest = typed(action.kind, action.default or 0.0)
            if action.kind is bool:
                chosen = to_action(action, found[index])
                found[index] = chosen | ~free if rest.value else chosen & free
            else:
                found[index] = where(free, found[index], rest)
            active = departs(action, rules[index])
            count = count + active
            free = free & ~active if quota.most == 1 else count < quota.most
    return found
