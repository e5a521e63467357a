import math

import pytest

from cgpo_framework.plugin import Linear, Program, Solution, SolveOptions
from cgpo_framework.solvers.answers import Doubt

PROGRAM = Program([0.0], [10.0], [False], Linear({0: 1.0}))
SCALE = 2.0**19
OPTIONS = SolveOptions(relative_gap=1e-4, absolute_gap=1e-5 * SCALE)
TINY = Doubt("any", PROGRAM, Solution("optimal", 0.4, [0.4]), SCALE, "test", OPTIONS)


def test_the_second_solve_cannot_stop_beyond_the_tolerance_of_the_first_bound():
    request = TINY.request(1.0)
    assert (request.relative_gap, request.absolute_gap / TINY.scale <= 1e-6) == (0, True)


@pytest.mark.parametrize(
    ("second", "weakens"),
    [
        (Solution("optimal", 0.95, [0.4]), True),
        (Solution("optimal", 0.41, [0.4]), False),
        (Solution("limit", 9.0, [0.4]), False),
        (Solution("limit", 9.0, [1.5]), True),
        (Solution("infeasible", -math.inf), False),
    ],
)
def test_the_weaker_of_two_finished_solves_stands(second, weakens):
    assert TINY.is_weakened_by(second) == weakens
