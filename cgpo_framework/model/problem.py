"""A finished decision problem: plain data around an expression graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.errors import InputError, shorten
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import TRUE, Expr, apply, variable
from cgpo_framework.graph.fitted import FittedFunction
from cgpo_framework.graph.functions import all_of, total
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.layers import Layers, lasting
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import conjuncts, enclose, inputs, substitute, typed, walk
from cgpo_framework.graph.variables import Variable, box, exprs, select
from cgpo_framework.model.measures import Measure, Requirement
from cgpo_framework.model.noise import Law

#: The probability that the whole law leaves out at an end. A double can hardly tell less from 0.
_TAIL = 1e-14
#: An interval this wide has come from an endless one.
_ENDLESS = 1e100


@attrs.frozen(slots=False, kw_only=True)
class Draw(Variable):
    """A base draw, made afresh at each step; or a state that starts at one.

    `low` and `high` are its chance interval.
    """

    law: Law
    coverage: float
    caveat: str = ""

    def widened(self) -> Draw:
        """With its whole support, or where that has no end, all but a negligible tail."""
        tails = self.law.quantile(np.array([_TAIL, 1 - _TAIL])).tolist()
        low, high = (
            x if math.isfinite(x) else y for x, y in zip(self.law.support, tails, strict=True)
        )
        return attrs.evolve(self, low=min(low, self.low), high=max(high, self.high))

    @property
    def heading(self) -> str:
        """For its values. In RDDL a draw is named after its fluent, of which it is only a part."""
        return f"draw in {self.label}" if "'" in self.name else f"draw {self.label}"


@attrs.frozen(eq=False)
class Constraint:
    """A condition that must hold, and what to call it when it does not."""

    label: str
    holds: Expr
    #: The same with the names of observations, which is the form that can be built into a rule.
    as_read: Expr = attrs.Factory(lambda self: self.holds, takes_self=True)


@attrs.frozen(eq=False)
class Observation:
    """A named function of the states. To a rule it is one more state."""

    variable: Variable
    value: Expr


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
    #: Sensors' readings and the values of early draws. No expression of a step holds their names.
    observations: tuple[Observation, ...] = ()
    #: The names of the states and observations that no rule may read.
    hidden: tuple[str, ...] = ()
    #: By name, the next value of each state that a controller keeps for itself. It reads what a
    #: rule may, the actions, and the next step's readings.
    memories: dict[str, Expr] = attrs.field(factory=dict)
    #: What is reported beside the return, with the limits that a policy must keep.
    measures: tuple[Measure, ...] = ()
    #: Whether episodes go on for ever. The `horizon` is then only the length of simulated ones.
    is_endless: bool = False
    #: The networks and trees that rules may call, by name.
    functions: dict[str, FittedFunction] = attrs.field(factory=dict)
    #: The value of each column of a history, by its name. Its blocks repeat after `period` steps.
    columns: dict[str, Expr] = attrs.field(factory=dict)
    period: int = 1

    def __repr__(self) -> str:
        steps = "no end" if self.is_endless else f"{self.horizon} steps"
        sizes = f"{len(self.states)} states, {len(self.actions)} actions, {steps}"
        return f"<Problem {self.name!r}: {sizes}>"

    @property
    def coverage(self) -> float:
        """The probability that an episode's draws keep their intervals and the assumptions.

        Where it has no end, it is that of one step's draws, and of those at the start.
        """
        inside = float(math.prod(draw.coverage for draw in self.draws) ** self.covered_steps)
        inside *= math.prod(each.coverage for each in self.drawn_starts)
        return inside * (self.assumed_share or 0.0) if self.assumptions else inside

    @property
    def covered_steps(self) -> int:
        """How many steps the `coverage` speaks of."""
        return 1 if self.is_endless else self.horizon

    @property
    def is_long_run(self) -> bool:
        """Whether the return is the long-run reward of a step, and not a sum."""
        return self.is_endless and self.discount == 1

    @property
    def reward_divisor(self) -> int:
        """A `Step` has the reward divided by this, so that an episode's sum is its return."""
        return self.horizon if self.is_long_run else 1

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
        """Whether one replay tells all: there is one start, no noise to speak of, and an end."""
        return not self.is_endless and all(x.low == x.high for x in (*self.states, *self.draws))

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        """The limits on the measures. A lower bound may overlook them."""
        return tuple(limit for each in self.measures for limit in each.requirements)

    @cached_property
    def whole_law(self) -> Problem:
        """The problem as it is run outside a proof: with all the noise, and no assumptions.

        An episode ends where it breaks an invariant.
        """
        return attrs.evolve(
            self,
            states=tuple(x.widened() if isinstance(x, Draw) else x for x in self.states),
            draws=tuple(each.widened() for each in self.draws),
            terminal=self.terminal | ~all_of(each.holds for each in self.invariants),
            assumptions=(),
        )

    def summing(self, value: Expr) -> Problem:
        """That problem, with the plain sum of a value over the steps as its return."""
        return attrs.evolve(self.whole_law, reward=value, discount=1.0, measures=())

    def span_of(self, value: Expr) -> float:
        """How much a value of one step can vary, in any state; 0 if there is no limit to that."""
        ranges = dict.fromkeys(exprs(self.states), (-math.inf, math.inf))
        ranges |= {x.expr: (0.0, 1.0) for x in self.states if x.kind is bool}
        low, high = enclose(walk([value]), ranges | box([*self.actions, *self.whole_law.draws]))[
            value
        ]
        return float(high - low) if high < low + _ENDLESS else 0.0

    @cached_property
    def drawn_starts(self) -> tuple[Draw, ...]:
        """The states that start at a draw from a law. All others start evenly in their ranges."""
        return tuple(each for each in self.states if isinstance(each, Draw))

    @cached_property
    def named_states(self) -> tuple[Variable, ...]:
        """The states, and then the observations, each with a range that holds its start."""
        spans = enclose(walk(self.observed_values.values()), box(self.states))
        observed = (
            attrs.evolve(each.variable, low=low, high=high)
            for each in self.observations
            for low, high in [np.nan_to_num(spans[each.value], posinf=0, neginf=0).tolist()]
        )
        return *self.states, *observed

    @cached_property
    def readable(self) -> tuple[Variable, ...]:
        """The states and observations that a rule may read."""
        hidden = set(self.hidden)
        return tuple(each for each in self.named_states if each.name not in hidden)

    @property
    def about_readable(self) -> str:
        """A sentence that lists those, for errors."""
        named = (x for x in (*self.readable, *self.constants) if x.name != self.clock)
        names = shorten(", ".join(dict.fromkeys(x.group or x.name for x in named)), 400)
        return f"A rule may read {names}{', and ' * bool(names)}the step."

    def about_hidden(self, state: Variable) -> str:
        """The error for a rule that reads a hidden state."""
        return f"{state.label} is hidden. {self.about_readable}"

    def select_readable(self, name: str, others: Sequence[Variable] = ()) -> list[Variable]:
        """What a name or a group's name means among the states that rules read, or the `others`."""
        found = select([*self.named_states, *others], name, "state")
        for state in (each for each in found if each.name in self.hidden):
            raise InputError(self.about_hidden(state))
        return found

    @cached_property
    def observed_values(self) -> dict[Expr, Expr]:
        """The function of the states that each observation's name stands for."""
        return {each.variable.expr: each.value for each in self.observations}

    def observed(self, rules: Sequence[Expr]) -> list[Expr]:
        """Some rules with those functions in place of the names."""
        return substitute(rules, self.observed_values) if self.observations else list(rules)

    def with_observations(self, states: Array) -> Array:
        """The values of all the `named_states`, from `states[..., state]`."""
        tape = Tape(list(self.observed_values.values()), exprs(self.states))
        found = [x + np.zeros(states.shape[:-1]) for x in tape(list(np.moveaxis(states, -1, 0)))]
        return np.concatenate([states, *(each[..., None] for each in found)], axis=-1)

    @cached_property
    def fully_observed(self) -> Problem:
        """The problem as a plan knows it."""
        if not (self.hidden or self.observations):
            return self
        plain = tuple(Constraint(each.label, each.holds) for each in self.preconditions)
        return attrs.evolve(self, preconditions=plain, observations=(), hidden=(), memories={})

    @cached_property
    def usual_features(self) -> tuple[Variable, ...]:
        """The states that a built-in class reads unless it is told otherwise."""
        left_out = {self.clock, *self.series, *self.unnamed}
        return tuple(each for each in self.readable if each.name not in left_out)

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
        named = *self.named_states, *self.actions, *self.constants
        return frozenset(name for each in named for name in each.objects)

    def folded(self, rules: Sequence[Expr]) -> list[Expr]:
        """Some rules with values in place of the names of constants and observations."""
        return self.observed(substitute(rules, self.constant_values) if self.constants else rules)

    @property
    def restricts_actions(self) -> bool:
        """Whether anything but their ranges limits the actions."""
        return bool(self.preconditions) or self.max_active is not None

    @cached_property
    def valid_start(self) -> Expr:
        """The start set is the part of the start box where this holds."""
        conditions = [invariant.holds for invariant in self.invariants]
        if drawn := set(exprs(self.drawn_starts)):  # nothing may cut their laws
            parts = (part for each in conditions for part in conjuncts(each))
            conditions = [part for part in parts if drawn.isdisjoint(inputs(part))]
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
        if self.is_endless:
            return lasting(hull, lambda states: step({**others, **states}))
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

    @cached_property
    def rule_ranges(self) -> dict[Expr, tuple[float, float]]:
        """The same for the observations too. A rule may be simplified on the strength of it.

        Requirements speak of all the noise, so these ranges then do too.
        """
        reach = self.whole_law.reach if self.requirements else self.reach
        spans = enclose(walk(self.observed_values.values()), reach)
        ends = {
            x: np.array(spans[value], float).tolist() for x, value in self.observed_values.items()
        }
        return reach | {node: (low, high) for node, (low, high) in ends.items()}
