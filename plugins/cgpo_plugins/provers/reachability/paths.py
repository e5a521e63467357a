"""An episode's steps as boxes of states, and the bound that they add up to."""

from __future__ import annotations

import math
from functools import reduce

import attrs

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import Problem
from cgpo_plugins.provers.reachability.boxes import Box, holds, hull, narrowed
from cgpo_plugins.provers.reachability.ending import may_start_over, total_cost
from cgpo_plugins.provers.reachability.one_step import Image

#: Two roundings of a sum.
ROUNDING = 4.5e-16

#: For each step, its box of states and their image.
Path = list[tuple[Box, Image]]


def hull_of(path: Path) -> Box:
    """One box for all the steps."""
    return reduce(hull, {id(box): box for box, _ in path}.values())


def total_of(path: Path, problem: Problem) -> float:
    """Add up the steps as the simulator does, so that rounding cannot cross the bound."""
    if problem.is_endless:  # the last box lasts, unless all episodes have ended by then
        costs = [image.worst for _, image in path] + [0.0] * (len(path) < problem.horizon)
        return math.inf if any(map(math.isnan, costs)) else total_cost(problem, costs)
    going, ended = 0.0, [0.0] * may_start_over(problem)
    for time, (_, image) in enumerate(path):
        weight = problem.discount**time
        if image.may_end:
            ended.append(going + min(image.worst, image.if_ending) * weight)
        going += min(image.worst, image.if_going) * weight
    if len(path) == problem.horizon or not ended:
        ended.append(going)
    return math.inf if any(map(math.isnan, ended)) else max(ended)


def ahead_of(path: Path, problem: Problem) -> list[float]:
    """For each step, the most that is to come from there on. Rounding is allowed for."""
    found, size = [0.0] * (problem.horizon + 1), 0.0
    for time in reversed(range(len(path))):
        image, weight = path[time][1], problem.discount**time
        most = image.worst * weight + max(found[time + 1], 0.0 if image.may_end else -math.inf)
        size += abs(image.worst) * weight
        found[time] = math.inf if math.isnan(most + size) else most + ROUNDING * len(path) * size
    return found


@attrs.frozen(eq=False)
class Frame:
    """What is known beforehand of the states in which a decision is made."""

    problem: Problem
    going: Expr
    reach: Box | None

    @classmethod
    def of_plans(cls, problem: Problem) -> Frame:
        """Plans are legal, so their states keep the invariants."""
        kept = all_of(each.holds for each in problem.invariants)
        return cls(problem, kept & ~problem.terminal, None)

    @classmethod
    def of_policies(cls, problem: Problem) -> Frame:
        """An implied end of an action's range binds plans only."""
        ranged = not any(any(action.implied) for action in problem.actions)
        return cls(problem, ~problem.terminal, problem.reach if ranged else None)

    @property
    def start(self) -> Box | None:
        """The first step's box; None if no episode has a step."""
        start = {state.expr: (state.low, state.high) for state in self.problem.states}
        return narrowed(start, self.problem.valid_start & self.going)

    def lasts(self, path: Path) -> bool:
        """Whether a path holds the states of all later steps too."""
        if len(path) < self.problem.horizon:
            return True
        box, image = path[-1]
        return (moved := self.within(image.states)) is None or holds(box, moved)

    def within(self, box: Box) -> Box | None:
        """The part of a box in which an episode can go on."""
        if (reach := self.reach) is not None:
            box = {x: (max(a, reach[x][0]), min(b, reach[x][1])) for x, (a, b) in box.items()}
        return narrowed(box, self.going)
