"""Limits on how many actions of a list may leave their defaults in one step.

Written out, each action's rule would repeat all those before it. As a line of its own, a quota
keeps the rules short, and alike for objects that are alike.
"""

from collections.abc import Sequence

import attrs

from cgpo_framework import limits
from cgpo_framework.graph.expr import FALSE, TRUE, ZERO, Expr, as_expr
from cgpo_framework.graph.functions import maximum, minimum, total, where
from cgpo_framework.graph.traversal import typed
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action


def departs(action: Variable, rule: Expr) -> Expr:
    """Whether a rule asks for something other than the action's default."""
    return to_action(action, rule) != typed(action.kind, action.default or 0.0)


@attrs.frozen
class Quota:
    """An action keeps its default once `most` others of the list go first, and ask for more."""

    #: Positions among the problem's actions, in rising order.
    actions: tuple[int, ...]
    most: int
    #: Each action's score, if the highest go first. Otherwise, and in a tie, the earliest do.
    scores: tuple[Expr, ...] = attrs.field(default=(), eq=lambda scores: tuple(map(id, scores)))


def _outranked(asks: Sequence[Expr], quota: Quota) -> list[Expr]:
    """For each action, whether so many that ask have higher scores that it gets no turn.

    Under a quota of one, it is enough to look at later actions: the earliest of those that are left
    has the highest score.
    """
    scores = quota.scores
    if quota.most > 1:
        limits.at_most("The length of a list with scores", len(asks), limits.RANKED, "Shorten it.")
        return [
            total(
                asks[other] & (scores[other] >= own if other < index else scores[other] > own)
                for other in range(len(asks))
                if other != index
            )
            >= quota.most
            for index, own in enumerate(scores)
        ]
    least, found = minimum(*scores), [FALSE]
    highest = where(asks[-1], scores[-1], least)
    for ask, score in zip(asks[-2::-1], scores[-2::-1], strict=True):
        found.append(highest > score)
        highest = maximum(highest, where(ask, score, least))
    return found[::-1]


def within_quotas(problem: Problem, rules: Sequence[Expr], quotas: Sequence[Quota]) -> list[Expr]:
    """The rules with the quotas written into them.

    Each quota counts what the rules ask for and not what others leave of it, which keeps the
    expressions small.
    """
    found = list(rules)
    for quota in quotas:
        asks = [departs(problem.actions[index], rules[index]) for index in quota.actions]
        # The count by position follows those by score, so it is as easy to prove that it holds.
        passed = [~each for each in _outranked(asks, quota)] if quota.scores else [TRUE] * len(asks)
        count, free = ZERO, as_expr(quota.most > 0)
        for index, ask, has_passed in zip(quota.actions, asks, passed, strict=True):
            action = problem.actions[index]
            rest, may = typed(action.kind, action.default or 0.0), has_passed & free
            if action.kind is bool:
                chosen = to_action(action, found[index])
                found[index] = chosen | ~may if rest.value else chosen & may
            else:
                found[index] = where(may, found[index], rest)
            active = ask & has_passed
            count = count + active
            free = free & ~active if quota.most == 1 else count < quota.most
    return found
