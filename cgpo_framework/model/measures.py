"""Measures, such as a fill rate or the chance of a crash, and the limits that a policy must keep.

A measure is a ratio of expected sums. Each sum is the return of the same problem with another
reward, so whatever can work out a mean return can work out a measure.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence

import attrs

from cgpo_framework.errors import InputError, shorten, unknown
from cgpo_framework.graph.expr import ZERO, Expr
from cgpo_framework.graph.printing import format_number

_REQUIREMENT = re.compile(r"\s*(.+?)\s*(>=|<=|\u2265|\u2264)\s*([^<>=%]+?)\s*(%?)\s*")


@attrs.frozen(eq=False)
class Measure:
    """E[sum of `value`] / E[sum of `per`], over an episode's steps, under the whole noise law."""

    name: str
    value: Expr
    #: None for the chance that an invariant breaks, which is counted for each episode.
    per: Expr | None
    #: For a chance: the condition that the start breaks the invariant already.
    at_start: Expr = ZERO
    at_least: float | None = None
    at_most: float | None = None

    @property
    def requirements(self) -> list[Requirement]:
        """One for each limit that it has."""
        limits = (-1, self.at_least), (1, self.at_most)
        return [Requirement(self, sign, limit) for sign, limit in limits if limit is not None]

    def limited(self, at_least: object, at_most: object) -> Measure:
        """With new limits, where they are not None."""
        for limit in (x for x in (at_least, at_most) if x is not None):
            if not (isinstance(limit, numbers.Real) and math.isfinite(limit)):
                raise InputError(
                    f"The limit on {self.name} must be a finite number, not {shorten(repr(limit))}."
                )
        low, high = (
            old if new is None else float(new)  # type: ignore[arg-type]
            for old, new in ((self.at_least, at_least), (self.at_most, at_most))
        )
        if self.per is None and low is not None:
            raise InputError(
                f"{self.name} is the chance of breaking that invariant, so limit it from above, as "
                f"in '{self.name} <= {max(1 - low, 0):g}'."
            )
        if low is not None and high is not None and low > high:
            raise InputError(
                f"{self.name} cannot be at least {low:g} and at most {high:g}. Change one limit."
            )
        if self.per is None and not all(0 <= x <= 1 for x in (low, high) if x is not None):
            raise InputError(f"{self.name} is a chance of breaking, so give a limit from 0 to 1.")
        return attrs.evolve(self, at_least=low, at_most=high)


@attrs.frozen(eq=False)
class Requirement:
    """It is kept if E[`initial` + sum of `excess`] is at most 0, as long as `per` is positive."""

    measure: Measure
    #: 1 for an upper limit, and -1 for a lower one.
    sign: int
    limit: float

    @property
    def excess(self) -> Expr:
        """What one step adds."""
        value, per = self.measure.value, self.measure.per
        return self.sign * (value if per is None else value - self.limit * per)

    @property
    def initial(self) -> Expr:
        """What the start adds."""
        return (
            self.sign * (self.measure.at_start - self.limit) if self.measure.per is None else ZERO
        )

    def __str__(self) -> str:
        name, limit = self.measure.name, format_number(self.limit)
        what = f"the chance of breaking {name!r}" if self.measure.per is None else name
        return f"{what} is at {'most' if self.sign > 0 else 'least'} {limit}"


def with_requirements(measures: Sequence[Measure], texts: Sequence[str]) -> tuple[Measure, ...]:
    """Apply --require. A limit replaces the one that the measure has on that side."""
    found = {each.name: each for each in measures}
    for text in texts:
        parts = _REQUIREMENT.fullmatch(text) if isinstance(text, str) else None
        try:
            limit = float(parts[3] if parts else "") / (100 if parts and parts[4] else 1)
        except ValueError:
            parts = None
        if parts is None:
            raise InputError(
                f"Cannot read --require {shorten(repr(text))}. Write NAME >= NUMBER or NAME <= "
                "NUMBER, in quotes, as in 'fill >= 0.95'."
            )
        if parts[1] not in found:
            raise unknown("measure", parts[1], found, "Declare one with domain.measure().")
        limits = (limit, None) if parts[2] in (">=", "\u2265") else (None, limit)
        found[parts[1]] = found[parts[1]].limited(*limits)
    return tuple(found.values())
