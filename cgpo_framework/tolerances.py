"""How close two bounds must be to count as equal, or a gap as closed."""

from __future__ import annotations

import math

ABSOLUTE_GAP = 1e-4
DEFAULT_GAP = 1e-3
#: Solvers work to tolerances, so a bound holds to within this much, plus this share of itself.
TOLERANCE = 1e-6


def allowed_gap(upper: float, gap: float) -> float:
    """How far the lower bound may be from the upper in an `optimal` result."""
    return max(ABSOLUTE_GAP, gap * abs(upper)) if upper > -math.inf else ABSOLUTE_GAP


def gap_closed(upper: float | None, lower: float | None, gap: float) -> bool:
    """The test for `optimal`."""
    return (
        upper is not None
        and lower is not None
        and upper < math.inf
        and upper - lower <= allowed_gap(upper, gap)
    )


def exceeds(value: float, bound: float) -> bool:
    """Whether a value is above a bound by more than the tolerance."""
    return value > bound + TOLERANCE * (1 + min(abs(value), abs(bound)))
