"""Partial credit for goals that pay only when all their parts hold.

Such a reward is the same for nearly every policy, so it shows a search no way up. The share of the
parts that hold does, as the count of goals does in classical planning. It only guides a search:
what that finds is judged by the problem's own reward.
"""

import math
from collections.abc import Iterator

import attrs

from cgpo_framework import Expr, total
from cgpo_framework.plugin import Problem, inputs, sampled_ranges, substitute, walk

#: A goal has at least so many parts. Exploring already looks for pairs.
_PARTS = 3
#: So many conditions are tried, those with the most parts first. Each try rebuilds the reward.
_TRIED = 16


@attrs.frozen(eq=False)
class Goal:
    """Conditions that pay when all hold, and the most that this was seen to gain in a step."""

    parts: list[Expr]
    worth: float

    @property
    def per_part(self) -> float:
        return self.worth / len(self.parts)


def with_partial_credit(problem: Problem, goals: list[Goal]) -> Problem:
    """The problem with a cost for each part that is unmet."""
    costs = [goal.per_part * total(~each for each in goal.parts) for goal in goals]
    return attrs.evolve(problem, reward=problem.reward - total(costs))


def find_goals(problem: Problem) -> Iterator[Goal]:
    """Those that the reward tests, and an end of the episode where steps only cost."""
    reward = problem.reward
    tests = [x for node in walk([reward]) if node.kind is not bool for x in node.args]
    tests = [x for x in dict.fromkeys([reward, *tests]) if x.kind is bool]
    sides = [(_parts(x, side), x, side) for x in tests for side in (True, False)]
    for parts, test, side in sorted(sides, key=lambda each: -len(each[0]))[:_TRIED]:
        if len(parts) >= _PARTS:
            met, unmet = (substitute([reward], {test: x})[0] for x in (side, not side))
            if worth := _worth(problem, met - unmet):
                yield Goal(parts, worth)
    parts = _parts(problem.terminal, True)
    if len(parts) >= _PARTS and (worth := _worth(problem, -reward)):
        yield Goal(parts, worth)


def _parts(condition: Expr, side: bool) -> list[Expr]:
    """What must all hold for the condition to be true, or false."""
    parts, seen, stack = [], set(), [(condition, side)]
    while stack:
        node, side = stack.pop()
        if (id(node), side) in seen:
            continue
        seen.add((id(node), side))
        if node.op == "not" or node.op == ("and" if side else "or"):
            stack += [(each, side != (node.op == "not")) for each in node.args]
        else:
            parts.append(node if side else ~node)
    return parts


def _worth(problem: Problem, gain: Expr) -> float:
    """The most that is gained at some sampled points, or 0 if anything is lost at one."""
    box = {x.expr: (x.low, x.high) for x in (*problem.states, *problem.actions, *problem.draws)}
    box |= {x: ends for x, ends in problem.reach.items() if math.isfinite(ends[1] - ends[0])}
    least, most = sampled_ranges([gain], {x: box[x] for x in inputs(gain)})[0]
    return most if least >= 0 and math.isfinite(most) else 0.0
