"""The options that steer a run, checked before it starts."""

from __future__ import annotations

import math
import numbers
from typing import Any

import attrs

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.tolerances import DEFAULT_GAP

DEFAULT_OBJECTIVE = "regret"
#: "policy" is another name for "proven".
PREFERENCES = "best", "proven", "bound", "policy"
#: The rule that ends a run once nothing that it prints still improves.
SETTLED = "settled"
_MOST_THREADS = 1024


def _check_preference(instance: object, field: object, value: Any) -> None:
    if value not in PREFERENCES:
        raise unknown("--prefer", str(value), PREFERENCES)


def _check_objective(instance: object, field: object, value: Any) -> None:
    if not isinstance(value, str):
        raise InputError(f"--objective takes a name, such as mean; got {value!r}.")


def _check(flag: str, needs: str, kind: type, low: float, high: float, closed: bool) -> Any:
    def check(instance: object, field: object, value: Any) -> None:
        if not (isinstance(value, kind) and (low < value < high or (closed and value == low))):  # type: ignore[operator]
            raise InputError(f"{flag} must be {needs}; got {value!r}.")

    return check


@attrs.frozen
class Options:
    """See docs/cli.md."""

    method: str = "auto"
    solver: str = "auto"
    gap: float = attrs.field(
        default=DEFAULT_GAP,
        validator=_check("--gap", "from 0 to below 1", numbers.Real, 0, 1, True),
    )
    time_limit: float = attrs.field(
        default=300.0,
        validator=_check(
            "--time-limit", "a positive number of seconds", numbers.Real, 0, math.inf, False
        ),
    )
    seed: int = attrs.field(
        default=0,
        validator=_check("--seed", "a whole number from 0 up", numbers.Integral, 0, 2**63, True),
    )
    strict_epsilon: float = attrs.field(
        default=0.0,
        validator=_check("--strict-epsilon", "a small positive number", numbers.Real, 0, 0.5, True),
    )
    stop: tuple[str, ...] = ()
    objective: str = attrs.field(default=DEFAULT_OBJECTIVE, validator=_check_objective)
    solver_parameters: dict[str, str] = attrs.field(factory=dict)
    prefer: str = attrs.field(default="best", validator=_check_preference)
    #: None stands for all usable cores.
    threads: int | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(
            _check(
                "--threads",
                f"a whole number from 1 to {_MOST_THREADS}",
                numbers.Integral,
                0,
                _MOST_THREADS + 1,
                False,
            )
        ),
    )
