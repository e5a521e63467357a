"""A sum over an episode, cut into a few stretches of steps that each have one box of states."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce

import attrs

from cgpo_framework import Expr, Policy, all_of
from cgpo_framework.plugin import Problem, Step, Variable, exprs, substitute
from cgpo_plugins.provers.reachability.boxes import Box, hull

#: Stretches start at these steps. Most of a transient is over after a few.
_STARTS = 0, 1, 2, 6, 22


@attrs.frozen(eq=False)
class Stage:
    """Any one of some steps. `now` is left out at the first step, and `after` at the last."""

    #: The sum of the steps' discounts.
    weight: float
    gain: Expr
    #: What holds in every step that counts.
    given: Expr
    now: list[Expr]
    after: list[Expr]
    #: The range of every input.
    box: Box


@attrs.frozen(eq=False)
class Chain:
    """States that move step by step, and a gain to add up."""

    states: list[Expr]
    after: list[Expr]
    gain: Expr
    given: Expr
    #: For each copy of the states, its box at each step.
    paths: list[tuple[list[Expr], Sequence[Box]]]
    #: The states that start as copies of others.
    twins: dict[Expr, Expr] = attrs.field(factory=dict)

    @classmethod
    def of_plans(cls, problem: Problem, step: Step, boxes: Sequence[Box]) -> Chain:
        """The return of a legal plan."""
        legal = all_of(each.holds for each in (*step.checks, *problem.invariants)) & problem.assumed
        return cls(
            exprs(problem.states), step.states, step.reward, legal, [(exprs(problem.states), boxes)]
        )

    @classmethod
    def of_policy(cls, policy: Policy, boxes: Sequence[Box]) -> Chain:
        """Minus the return of a legal policy."""
        step, states = policy.simulator.step, exprs(policy.problem.states)
        return cls(states, step.states, -step.reward, policy.problem.assumed, [(states, boxes)])

    def beside(self, other: Chain, problem: Problem) -> Chain:
        """Both chains from one start and on the same draws, with their gains added."""
        copies = exprs([Variable("twin", x.name, x.kind, x.low, x.high) for x in problem.states])
        renamed = dict(zip(other.states, copies, strict=True))
        gain, given, *after = substitute([other.gain, other.given, *other.after], renamed)
        return Chain(
            self.states + copies,
            self.after + after,
            self.gain + gain,
            self.given & given,
            [*self.paths, (copies, other.paths[0][1])],
            dict(zip(copies, self.states, strict=True)),
        )

    def stages(self, problem: Problem) -> list[Stage]:
        """They cover each step once."""
        last = problem.horizon - 1
        starts = sorted({last, last + 1, *(each for each in _STARTS if each < last)})
        others = {each.expr: (each.low, each.high) for each in (*problem.draws, *problem.actions)}
        found = []
        for first, end in itertools.pairwise(starts):
            gain, given, *after = substitute(
                [self.gain, self.given, *self.after], {} if first else self.twins
            )
            now, after = self.states * (first > 0), after * (first < last)
            box = {**others, **self._hull(first, end)}
            weight = sum(problem.discount**time for time in range(first, end))
            box = {node: ends for node, ends in box.items() if first or node not in self.twins}
            found.append(Stage(weight, gain, given, now, after, box))
        return found

    def _hull(self, first: int, end: int) -> Box:
        found: Box = {}
        for states, boxes in self.paths:
            distinct = {id(box): box for box in boxes[first:end]}
            found.update(zip(states, reduce(hull, distinct.values()).values(), strict=True))
        return found
