"""A finished decision problem: plain data around an expression graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import attrs

from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import TRUE, Expr, apply, variable
from cgpo_framework.graph.functions import all_of, total
from cgpo_framework.graph.layers import Layers
from cgpo_framework.graph.traversal import substitute, typed, walk
from cgpo_framework.graph.variables import Variable, box, exprs
from cgpo_framework.model.noise import Law


@attrs.frozen(slots=False, kw_only=True)
class Draw(Variable):
    """A base draw, made afresh at each step. `low` and `high` are its chance interval."""

    law: Law
    coverage: float
    caveat: str = ""

    @property
    def heading(self) -> str:
        """For its values. In RDDL a draw is named after its fluent, of which it is only a part."""
        return f"draw in {self.label}" if "'" in self.name else f"draw {self.label}"


@attrs.frozen(eq=False)
class Constraint:
    """A condition that must hold, and what to call it when it does not."""

    label: str
    holds: Expr


@attrs.frozen(eq=False, slots=False, repr=False)
class Problem:
    """A decision problem, ready to solve. `Domain` builds one."""

    name: str
    horizon: int
    discount: float
    states: tuple[Variable, ...]
    actions: tuple[Variable, ...]
    draws: tuple[Draw, ...]
    transitions: tuple[Expr, ...]
    #: Each draw as the domain sees it, such as millimetres of rain for a standard normal.
    noise_values: tuple[Expr, ...]
    reward: Expr
    terminal: Expr
    preconditions: tuple[Constraint, ...] = ()
    invariants: tuple[Constraint, ...] = ()
    #: At most this many actions may differ from their defaults in one step.
    max_active: int | None = None
    #: The constant bounds that preconditions put on actions. --action cannot widen them.
    action_limits: dict[str, tuple[float, float]] = attrs.field(factory=dict)
    #: The states that policies read, for the actions that have a list.
    features: dict[str, tuple[str, ...]] = attrs.field(factory=dict)
    #: The states that simple (S) classes read, where that differs.
    pairs: dict[str, tuple[str, ...]] = attrs.field(factory=dict)
    settings: dict[str, str] = attrs.field(factory=dict)
    #: Warnings from reading the problem. Results keep them among their notes.
    notes: tuple[str, ...] = ()
    #: The names of the state that counts the steps, if there is one, and of those that hold series.
    clock: str | None = None
    series: tuple[str, ...] = ()
    #: States that the built-in classes read only when told to, beside those.
    unnamed: tuple[str, ...] = ()
    #: Whether the reward depends on the horizon, which then cannot change.
    has_final_reward: bool = False
    #: What the draws keep to at every step, beside their intervals. No action moves what it reads.
    assumptions: tuple[Constraint, ...] = ()
    #: A lower confidence bound on the share of episodes inside the intervals that keep them.
    assumed_share: float | None = None
    #: Named data that rules may read. Each one's `low` and `high` are its value.
    constants: tuple[Variable, ...] = ()

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.actions)} actions, {self.horizon} steps"
        return f"<Problem {self.name!r}: {sizes}>"

    @property
    def coverage(self) -> float:
        """The probability that an episode's draws keep their intervals and the assumptions."""
        inside = float(math.prod(draw.coverage for draw in self.draws) ** self.horizon)
        return inside * (self.assumed_share or 0.0) if self.assumptions else inside

    @cached_property
    def assumed(self) -> Expr:
        """The condition on a step's draws, and on states that no action moves."""
        conditions = [each.holds for each in self.assumptions]
        read = self.behind(conditions)  # they move on after an episode's end, where no check looks
        moves = [
            new for x, new in zip(self.states, self.transitions, strict=True) if x.expr in read
        ]
        return defined([*conditions, *moves]) & all_of(conditions)

    def behind(self, roots: Sequence[Expr]) -> set[Expr]:
        """All the variables that the roots depend on, in this step or through an earlier one."""
        moves = dict(zip(exprs(self.states), self.transitions, strict=True))
        seen: set[Expr] = set()
        found: set[Expr] = set()
        while roots:
            order = walk(roots, seen)
            seen.update(order)
            found.update(read := [node for node in order if node.op == "var"])
            roots = [moves[node] for node in read if node in moves]
        return found

    @property
    def has_one_scenario(self) -> bool:
        """Whether there is one start state and no noise to speak of."""
        return all(each.low == each.high for each in (*self.states, *self.draws))

    @cached_property
    def usual_features(self) -> tuple[Variable, ...]:
        """The states that a built-in class reads unless it is told otherwise."""
        hidden = {self.clock, *self.series, *self.unnamed}
        return tuple(each for each in self.states if each.name not in hidden)

    @cached_property
    def series_by_time(self) -> dict[Expr, Expr]:
        """Each series' state as a look-up by the step."""
        time = variable(("state", self.clock), int)
        pairs = zip(self.states, self.transitions, strict=True)
        return {each.expr: apply(new.op, time) for each, new in pairs if each.name in self.series}

    @cached_property
    def constant_values(self) -> dict[Expr, Expr]:
        """The number that each constant's name stands for."""
        return {each.expr: typed(each.kind, each.low) for each in self.constants}

    @cached_property
    def objects(self) -> frozenset[str]:
        """The names of all the objects that a state, an action or a constant is about."""
        named = *self.states, *self.actions, *self.constants
        return frozenset(name for each in named for name in each.objects)

    def folded(self, rules: Sequence[Expr]) -> list[Expr]:
        """Some rules with numbers in place of the constants' names."""
        return substitute(rules, self.constant_values) if self.constants else list(rules)

    @property
    def restricts_actions(self) -> bool:
        """Whether anything but their ranges limits the actions."""
        return bool(self.preconditions) or self.max_active is not None

    @cached_property
    def valid_start(self) -> Expr:
        """The start set is the part of the start box where this holds."""
        conditions = [invariant.holds for invariant in self.invariants]
        return defined([*conditions, self.terminal]) & all_of(conditions)

    @cached_property
    def checks(self) -> tuple[Constraint, ...]:
        """All that a step must satisfy, in terms of the state before it."""
        after = dict(zip(exprs(self.states), self.transitions, strict=True))
        ends, *kept = substitute([self.terminal, *(each.holds for each in self.invariants)], after)
        before = list(self.preconditions)
        if self.max_active is not None:
            active = total(action.expr != (action.default or 0.0) for action in self.actions)
            label = f"the limit of {self.max_active} non-default actions"
            before.append(Constraint(label, active <= self.max_active))
        used = [*self.transitions, self.reward, ends, *kept, *(each.holds for each in before)]
        found = [
            Constraint(
                "the need for defined values (no division by zero or the like)", defined(used)
            ),
            *before,
            *(
                Constraint(each.label, holds)
                for each, holds in zip(self.invariants, kept, strict=True)
            ),
        ]
        return tuple(check for check in found if check.holds is not TRUE)

    @cached_property
    def size(self) -> int:
        """The number of nodes in one step."""
        return len(walk([*self.transitions, self.reward, *(c.holds for c in self.checks)]))

    @cached_property
    def reach(self) -> dict[Expr, tuple[float, float]]:
        """For each state, an interval that holds it at every decision, whatever is done."""
        step, others = Layers(self.transitions), box([*self.actions, *self.draws])
        now = box(self.states)
        hull = dict(now)
        for _ in range(self.horizon - 1):
            now = dict(zip(now, step({**others, **now}), strict=True))
            wider = {s: (min(hull[s][0], now[s][0]), max(hull[s][1], now[s][1])) for s in hull}
            # Then grow the hull itself to a fixed point.
            if list(wider.values()) == list(hull.values()):
                pairs = zip(hull.values(), step({**others, **hull}), strict=True)
                if all(low <= least and most <= high for (low, high), (least, most) in pairs):
                    break
            hull = wider
        return hull
