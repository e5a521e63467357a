"""Named inputs of a graph, with their kinds and ranges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.graph.expr import Expr, variable
from cgpo_framework.graph.intervals import Array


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
    #: Whether an action's low and high merely follow from the problem. Such an end bounds the
    #: plan, which gains nothing past it, but does not clip a policy.
    implied: tuple[bool, bool] = (False, False)
    #: Of those, the ones past which nothing changes, as at a clip. Past the others, it is illegal.
    saturated: tuple[bool, bool] = attrs.field(default=(False, False), kw_only=True)

    @staticmethod
    def declared_as(role: str, name: str, kind: type, objects: Sequence[str] = ()) -> Variable:
        """One without a range. With `objects`, the name is that of its group."""
        ground = f"{name}___{'__'.join(objects)}" if objects else name
        group = name if objects else ""
        return Variable(role, ground, kind, -math.inf, math.inf, group, tuple(objects))

    @cached_property
    def expr(self) -> Expr:
        """The node that stands for this variable."""
        return variable((self.role, self.name), self.kind)

    @property
    def label(self) -> str:
        """The name as people write it."""
        return f"{self.group}({', '.join(self.objects)})" if self.objects else self.name

    @property
    def heading(self) -> str:
        """For a column of its values."""
        return self.label

    @property
    def spellings(self) -> tuple[str, ...]:
        """Every accepted way to write the name."""
        return tuple(dict.fromkeys((self.label, self.name, self.label.replace(", ", ","))))

    @property
    def declared(self) -> tuple[float, float]:
        """The range without its implied ends."""
        below, above = self.implied
        return -math.inf if below else self.low, math.inf if above else self.high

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
                name = text if text in self.values else text.removeprefix("@")
                if name not in self.values:
                    raise unknown(f"value of {self.label}", text, self.values)
                return float(self.values.index(name))
            value = {"true": 1, "false": 0}.get(text.lower(), text.replace("\u2212", "-"))
        try:
            number = float(np.asarray(value, dtype=float).item())
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isnan(number):
            raise InputError(f"{self.label} needs a number, not {value!r}.")
        return number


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
