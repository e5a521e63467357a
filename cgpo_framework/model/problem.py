"""A finished decision problem: plain data around an expression graph."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.model.definedness import defined
from cgpo_framework.model.expr import TRUE, Expr, variable
from cgpo_framework.model.functions import all_of, total
from cgpo_framework.model.graph import substitute, walk
from cgpo_framework.model.intervals import Array
from cgpo_framework.model.layers import Layers
from cgpo_framework.model.noise import Law


@attrs.frozen(slots=False)
class Variable:
    """A state (`low` and `high` bound its start), an action, a base draw or a parameter."""

    role: str
    name: str
    kind: type
    low: float
    high: float
    #: For one of many like it: the shared name and the objects, as in release(t1).
    group: str = ""
    objects: tuple[str, ...] = ()
    #: For an enum: the names of the values 0, 1, ...
    values: tuple[str, ...] = ()
    #: An action's value when nothing is done; a parameter's value in the simplest policy.
    default: float | None = None
    #: Whether an action's low and high merely follow from a precondition. Such an end bounds
    #: the plan, which is legal, but does not clip a policy, which may not be.
    implied: tuple[bool, bool] = (False, False)

    @cached_property
    def expr(self) -> Expr:
        """The node that stands for this variable."""
        return variable((self.role, self.name), self.kind)

    @property
    def label(self) -> str:
        """The name as people write it."""
        return f"{self.group}({', '.join(self.objects)})" if self.objects else self.name

    @property
    def spellings(self) -> tuple[str, ...]:
        """Every accepted way to write the name."""
        return tuple(dict.fromkeys((self.label, self.name, self.label.replace(", ", ","))))

    @property
    def declared(self) -> tuple[float, float]:
        """The range without its implied ends."""
        return -math.inf if self.implied[0] else self.low, math.inf if self.implied[
            1
        ] else self.high

    @property
    def rest(self) -> float:
        """The default, or else zero, moved into the range."""
        return min(max(self.default or 0.0, self.low), self.high)

    def decode(self, number: float) -> float | bool | str:
        """A number as the Python value that it stands for."""
        if not math.isfinite(number):
            return float(number)
        if self.values and 0 <= number < len(self.values):
            return self.values[int(number)]
        return (
            bool(number)
            if self.kind is bool
            else int(number)
            if self.kind is int
            else float(number)
        )

    def encode(self, value: object) -> float:
        """The inverse of `decode`. It also reads numbers, true and false from text."""
        if isinstance(value, str):
            text = value.strip()
            if self.values:
                if text.removeprefix("@") not in self.values:
                    raise unknown(f"value of {self.label}", text, self.values)
                return float(self.values.index(text.removeprefix("@")))
            value = {"true": 1, "false": 0}.get(text.lower(), text.replace("\u2212", "-"))
        try:
            number = float(np.asarray(value, dtype=float).item())
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isnan(number):
            raise InputError(f"{self.label} needs a number, not {value!r}.")
        return number


@attrs.frozen(slots=False, kw_only=True)
class Draw(Variable):
    """A base draw, made afresh at each step. `low` and `high` are its chance interval."""

    law: Law
    coverage: float
    caveat: str = ""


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

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.actions)} actions, {self.horizon} steps"
        return f"<Problem {self.name!r}: {sizes}>"

    @property
    def coverage(self) -> float:
        """The probability that all of an episode's draws fall inside their intervals."""
        return float(math.prod(draw.coverage for draw in self.draws) ** self.horizon)

    @property
    def has_one_scenario(self) -> bool:
        """Whether there is one start state and no noise to speak of."""
        return all(each.low == each.high for each in (*self.states, *self.draws))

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


def exprs(variables: Sequence[Variable]) -> list[Expr]:
    """The nodes of some variables."""
    return [each.expr for each in variables]


def box(variables: Sequence[Variable]) -> dict[Expr, tuple[float, float]]:
    """The ranges of some variables, by node."""
    return {each.expr: (each.low, each.high) for each in variables}


def snap(variables: Sequence[Variable], values: Array) -> Array:
    """Move values, one variable per place on the last axis, into range and onto integers."""
    whole = np.array([each.kind is not float for each in variables], dtype=bool)
    values = np.where(whole, np.rint(values), values)
    return (
        np.clip(values, [each.low for each in variables], [each.high for each in variables]) + 0.0
    )


def spread(variables: Sequence[Variable], shares: Array) -> Array:
    """Map shares in [0, 1], one variable per place on the last axis, evenly onto the ranges."""
    low, high = np.array([v.low for v in variables]), np.array([v.high for v in variables])
    half = np.array([0.499 * (v.kind is not float) for v in variables])
    return snap(variables, (low - half) * (1 - shares) + (high + half) * shares)


def select(variables: Sequence[Variable], name: str, what: str) -> list[Variable]:
    """The variable of this name, or all that share it as their group."""
    wanted = name.strip()
    tight = wanted.replace(" ", "").replace("@", "")
    found = [
        each
        for each in variables
        if wanted in each.spellings or (each.objects and tight in each.spellings)
    ]
    found = found or [each for each in variables if each.group == wanted and wanted]
    if not found:
        raise unknown(
            what, wanted, [n for each in variables for n in (each.group, each.label) if n]
        )
    return found
