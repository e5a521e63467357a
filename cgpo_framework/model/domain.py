"""The modelling API: declare variables, then write a step as ordinary arithmetic."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from cgpo_framework import limits
from cgpo_framework.errors import InputError, shorten, users_line
from cgpo_framework.graph.expr import FALSE, Expr, Value, as_expr, truth, variable
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.noise import Noise
from cgpo_framework.model.problem import Constraint
from cgpo_framework.registry import registry

Range = float | str | tuple[float | str, float | str]


class Domain:
    """A decision problem under construction. See docs/domains.md."""

    def __init__(
        self,
        name: str,
        *,
        horizon: int | None = None,
        discount: float = 1.0,
        max_active: int | None = None,
    ) -> None:
        """`max_active` limits how many actions may differ from their defaults in one step."""
        if not isinstance(discount, numbers.Real) or not 0 <= discount < math.inf:
            raise InputError(f"The discount must be a number from 0 up, not {discount!r}.")
        self.name: str = name
        self.horizon: int | None = horizon
        self.discount: float = float(discount)
        self.max_active: int | None = max_active
        self._variables: dict[Expr, Variable] = {}
        self._names: set[str] = set()
        self._noise: dict[Expr, tuple[Noise, Expr]] = {}
        self._transitions: dict[Expr, Expr] = {}
        self._reward: Expr | None = None
        self._terminal: Expr = FALSE
        self._preconditions: list[Constraint] = []
        self._invariants: list[Constraint] = []
        self._features: dict[str, tuple[str, ...]] = {}
        self._notes: list[str] = []
        #: Where in the user's model each variable and condition is, as the start of a message.
        self._places: dict[Expr, str] = {}
        self._pairs: dict[str, tuple[str, ...]] = {}

    def state(
        self,
        name: str,
        start: Range,
        *,
        kind: type | Sequence[str] = float,
        low: float = -math.inf,
        high: float = math.inf,
        objects: Sequence[str] = (),
    ) -> Expr:
        """Declare a state that starts at a value, or anywhere in a (low, high) pair.

        `kind` is float, int, bool, or the names of an enum's values. `low` and `high` are an
        invariant. With `objects`, this is one of a group, such as level(t1).
        """
        state = with_range(_declare("state", name, kind, objects), start)
        if not (math.isfinite(state.low) and math.isfinite(state.high)):
            raise InputError(f"The start of {state.label} needs finite bounds.")
        node = self._add(state)
        if low > -math.inf or high < math.inf:
            self.invariant((node >= low) & (node <= high), f"{low:g} <= {state.label} <= {high:g}")
        return node

    def action(
        self,
        name: str,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        kind: type | Sequence[str] = float,
        default: float | str | None = None,
        objects: Sequence[str] = (),
    ) -> Expr:
        """Declare an action with its range. A policy's output is rounded and clipped to it."""
        action = with_range(_declare("action", name, kind, objects), (low, high))
        rest = None if default is None else action.encode(default)
        return self._add(attrs.evolve(action, default=rest))

    def noise(
        self,
        name: str,
        provider: str | Noise,
        /,
        *,
        then: Callable[[Expr], Value] | None = None,
        objects: Sequence[str] = (),
        **parameters: Any,
    ) -> Expr:
        """Declare a draw, made afresh each step: `noise("rain", "normal", mean=5, variance=2)`.

        `then`, such as `floor`, is applied to the draw; results show the value after it.
        """
        noise = provider
        if isinstance(provider, str):
            noise = registry().call("noise", provider, parameters)
        if not isinstance(noise, Noise):
            raise InputError(
                f"The noise {name!r} needs a provider's name or a Noise, not {noise!r}."
            )
        base = self._add(_declare("draw", name, int if noise.law.whole else float, objects))
        value = as_expr(noise.shape(base))
        self._noise[base] = noise, value if then is None else as_expr(then(value))
        return self._noise[base][1]

    def next(self, state: Expr, value: Value) -> Expr:
        """Set a state's value after the step, and return that value."""
        declared = self._lookup(state, "state")
        node = as_expr(value)
        if state in self._transitions:
            raise InputError(f"The next value of {declared.label} is set twice. Keep one.")
        if declared.kind is not float and node.kind not in (bool, declared.kind):
            cure = "floor(), ceil() or round()" if declared.kind is int else "a comparison"
            raise InputError(
                f"{declared.label} is {declared.kind.__name__}, but its next value is "
                f"{node.kind.__name__}. Use {cure}, or change its kind."
            )
        self._transitions[state] = node
        return node

    def reward(self, value: Value) -> None:
        """Add to the reward of a step. Use what `next` returned to read the new state."""
        self._reward = as_expr(value) if self._reward is None else self._reward + value

    def terminate_when(self, condition: Value) -> None:
        """End the episode in any state where the condition holds."""
        self._terminal = self._terminal | condition

    def precondition(self, condition: Value, label: str = "") -> None:
        """Require a condition on state and action at every step."""
        label = label or f"number {len(self._preconditions) + 1}"
        self._preconditions.append(Constraint(f"precondition {label}", truth(condition)))

    def invariant(self, condition: Value, label: str = "") -> None:
        """Require a condition of every state that is reached."""
        label = label or f"number {len(self._invariants) + 1}"
        self._invariants.append(Constraint(f"invariant {label}", truth(condition)))

    def features(self, action: Expr, *states: Expr) -> None:
        """Name the states that policies for this action read by default."""
        names = tuple(self._lookup(state, "state").name for state in states)
        self._features[self._lookup(action, "action").name] = names

    def pair(self, action: Expr, state: Expr) -> None:
        """Name the one state that simple (S) classes read for this action."""
        self._pairs[self._lookup(action, "action").name] = (self._lookup(state, "state").name,)

    def note(self, text: str) -> None:
        """Tell the user something about this problem in every result."""
        self._notes.append(text)

    def _add(self, declared: Variable) -> Expr:
        if self._names.intersection(declared.spellings):
            raise InputError(f"Two variables are named {declared.label!r}. Rename one.")
        limits.at_most(
            "The number of variables",
            len(self._variables) + 1,
            limits.VARIABLES,
            "Use a smaller problem.",
        )
        self._names.update(declared.spellings)
        self._variables[declared.expr] = declared
        self._places[declared.expr] = users_line()
        return variable((declared.role, declared.name), declared.kind)

    def _lookup(self, node: Expr, role: str) -> Variable:
        declared = self._variables.get(node) if isinstance(node, Expr) else None
        if declared is None or declared.role != role:
            raise InputError(f"Expected what this domain's {role}() returned, not {node!r}.")
        return declared


def check_name(text: object) -> None:
    """Refuse a name that a rule could not quote."""
    if (
        not isinstance(text, str)
        or not text
        or text != text.strip()
        or not text.isprintable()
        or "`" in text
    ):
        raise InputError(
            f"{shorten(repr(text))} cannot be a name. Use printable text without back quotes or "
            "outer spaces."
        )


def _declare(role: str, name: str, kind: type | Sequence[str], objects: Sequence[str]) -> Variable:
    values = () if isinstance(kind, type | str) else tuple(kind)
    if kind not in (float, int, bool) and not values:
        raise InputError(f"The kind of {name!r} must be float, int, bool or a list of names.")
    for text in (name, *objects, *values):
        check_name(text)
    ground = f"{name}___{'__'.join(objects)}" if objects else name
    base = kind if isinstance(kind, type) else int
    return Variable(
        role, ground, base, -math.inf, math.inf, name if objects else "", tuple(objects), values
    )


def with_range(declared: Variable, given: Range) -> Variable:
    """The variable with a new range, narrowed to the values that its kind has."""
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2:
        raise InputError(f"The range of {declared.label} needs one value or two, as LOW:HIGH.")
    low, high = (declared.encode(end) for end in pair)
    if declared.kind is bool or declared.values:
        low, high = (
            max(low, 0.0),
            min(high, max(len(declared.values), 2 * (declared.kind is bool)) - 1.0),
        )
    if declared.kind is not float:
        low = float(math.ceil(low)) if math.isfinite(low) else low
        high = float(math.floor(high)) if math.isfinite(high) else high
    if low > high or low == math.inf or high == -math.inf:
        whole = (
            ""
            if declared.kind is float
            else f", with a valid {declared.kind.__name__} value between them"
        )
        raise InputError(
            f"The range {pair[0]}:{pair[1]} of {declared.label} is empty. Give LOW:HIGH with LOW "
            f"at most HIGH{whole}."
        )
    return attrs.evolve(declared, low=low, high=high)
