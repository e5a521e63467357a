"""Whether a program's numbers are in the range that solvers are made for."""

from __future__ import annotations

import math

from cgpo_framework.program.program import Program

HOPELESS = 1e15
_LARGEST_NUMBER = 1e8
#: Past this, a feasibility tolerance of 1e-8 is within a function's own rounding error.
_LARGEST_ARGUMENT = 1e6


def magnitude(program: Program) -> float:
    """The largest finite number in a program; NaN counts as infinite."""
    numbers = [
        *program.low,
        *program.high,
        *(end for row in program.rows for end in (row.low, row.high)),
        *(each.high for each in program.indicators),
    ]
    numbers = [abs(number) for number in numbers if abs(number) != math.inf]
    terms = [each.terms for each in program.rows] + [each.terms for each in program.indicators]
    terms += [arg.terms for each in program.functions for arg in each.args]
    numbers += [abs(c) for each in terms for c in each.values()]
    numbers += [
        max(abs(each.factor), 1 / abs(each.factor or math.nan)) for each in program.functions
    ]
    goal = program.objective
    return (
        math.inf
        if math.isnan(sum(numbers) + 0 * (goal.constant + sum(goal.terms.values())))
        else max(numbers, default=0.0)
    )


def is_poorly_scaled(program: Program, size: float) -> bool:
    """Whether a program of this magnitude is outside the ranges that solvers are made for."""
    curved = (
        index
        for each in program.functions
        for index in (each.result, *(i for arg in each.args for i in arg.terms))
    )
    return (
        size > _LARGEST_NUMBER
        or math.inf in program.high
        or -math.inf in program.low
        or any(max(-program.low[i], program.high[i]) > _LARGEST_ARGUMENT for i in curved)
    )


def resolution(program: Program, scale: float) -> float:
    """The difference in the objective that a feasibility tolerance of 1e-8 can hide."""
    return 1e-8 * max(map(abs, program.objective.terms.values()), default=0.0) / scale
