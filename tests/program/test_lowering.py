"""With its inputs fixed, a program must admit what the simulator computes, and little else."""

import math

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.graph.expr import TRUE, apply, variable
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.tape import Tape
from cgpo_framework.plugin import SolveOptions
from cgpo_framework.program.lowering import lower
from cgpo_framework.testing.base import lowered_range
from cgpo_plugins.solvers import Gurobi, Highs, Scip

X, Y, N = variable(("x",)), variable(("y",)), variable(("n",), int)
BOX = {X: (-2.0, 3.0), Y: (-1.0, 2.0), N: (-3.0, 4.0)}


@pytest.mark.parametrize("op", OPERATIONS)
@pytest.mark.parametrize("args", [(X, Y, N), (Y + 1, N, X)], ids=["reals", "mixed"])
def test_every_operation_is_exact_away_from_boundaries(op, args):
    value = apply(op, *args[: OPERATIONS[op].arity or 3]) + 0.5 * X
    point = {X: 0.37, Y: -0.29, N: 2.0}
    if op in ("and", "or", "not", "where"):  # a real that is not zero is true
        value = apply(op, *(arg > 0.5 for arg in args[: OPERATIONS[op].arity or 3])) + 0.5 * X
    expected = float(Tape([value], list(point))(list(point.values()))[0])
    assert lowered_range(value, BOX, point) == pytest.approx((expected, expected), abs=1e-4)


def test_a_maximum_pushed_the_right_way_needs_no_binary():
    cost = cgpo.maximum(X - Y, 0) + abs(X)
    assert [lower(sign * cost, TRUE, BOX).program.size.binary for sign in (-1, 1)] == [0, 2]


def test_cancelling_terms_decide_a_branch():
    assert lower(cgpo.maximum(X - cgpo.minimum(X, Y), -0.5) * -1, TRUE, BOX).program.size.real == 3


def test_a_value_cannot_be_both_below_and_above_a_threshold():
    both = cgpo.where((X < 1) & (X > 1), 9, 0)
    assert Highs().solve(lower(both, TRUE, BOX).program, SolveOptions()).bound == pytest.approx(0)


@pytest.mark.parametrize("backend", [Gurobi, Scip])
def test_a_sine_of_a_negated_variable(backend):
    """Gurobi 14's presolve reported a quarter of this optimum when it was handed sin(-x)."""
    inner = cgpo.minimum(X, 0.000483)
    value = 0.000512 * cgpo.sin(cgpo.maximum(inner, 0) * 2000) - 0.5 * inner
    lowered = lower(value, TRUE, {X: (0.0, 0.002)})
    grid = np.linspace(0, 0.000483, 10_001)
    found = backend().solve(lowered.program, SolveOptions()).bound / lowered.scale
    assert found == pytest.approx(max(0.000512 * np.sin(2000 * grid) - 0.5 * grid), rel=1e-3)
    assert all(c > 0 for each in lowered.program.functions for c in each.args[0].terms.values())


def test_tanh_of_a_wide_range():
    lowered = lower(cgpo.tanh(X**2) - 0.01 * X, TRUE, {X: (0.0, 6.0)})
    best = max(math.tanh(x * x) - 0.01 * x for x in np.linspace(0, 6, 6001))
    assert Scip().solve(lowered.program, SolveOptions()).bound / lowered.scale == pytest.approx(
        best, abs=1e-4
    )


def test_rounding_error_does_not_compound_over_a_long_horizon():
    def size(steps):
        found = cgpo.inspect(
            "reservoir",
            "release_1 = level_1 - 30; release_2 = level_2 - 60",
            horizon=steps,
            solver="highs",
        )
        return sum(found["inner"]["size"].values())

    assert size(120) - size(80) == pytest.approx(size(80) - size(40), rel=0.05)


@pytest.mark.parametrize(("size", "factor"), [(1e6, 1), (1, 1e6), (1e3, 1e3)])
def test_a_product_of_large_values_gets_a_unit_that_suits_it(size, factor):
    x = variable(("x",))
    square = (factor * x) ** 2
    goal = cgpo.sin(cgpo.maximum(square, 1e11) / 1e12)
    assert max(lower(goal, TRUE, {x: (-size, size)}).program.high) <= 1e4


SMOOTH = {
    **{name: getattr(cgpo, name) for name, each in OPERATIONS.items() if each.slope},
    "square": lambda x: x * x,
    "power": lambda x: x**2.5,
    "inverse": lambda x: 1 / x,
    "clip": lambda x: cgpo.minimum(x, 0.7),
}


@pytest.mark.parametrize("width", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_narrow_range_is_neither_lost_nor_blurred(name, width):
    """Magnified to a range near 1, so that a solver that sees one point is off by a lot."""
    value = (SMOOTH[name](X) - float(SMOOTH[name](cgpo.total([0.6])))) / width
    for share in (0.0, 0.3, 1.0):
        point = 0.6 + share * width
        true = float(Tape([value], [X])([point])[0])
        low, high = lowered_range(value, {X: (0.6, 0.6 + width)}, {X: point})
        assert low - 1e-7 <= true <= high + 1e-7
        assert high - low <= (0.01 if width > 1e-9 else 3)


def test_a_function_of_mere_rounding_noise_stays_feasible():
    value = cgpo.acos((X + Y) - (Y + X) + 1e-16 * X) + X
    assert lowered_range(value, BOX, {X: 1.0, Y: 0.5}) == pytest.approx((1 + math.pi / 2,) * 2)


def test_gurobi_turns_down_a_product_with_an_unbounded_factor():
    program = lower(cgpo.minimum(cgpo.where(X != 0, 1 / X, 0), 5), TRUE, BOX).program
    assert "unbounded" in Gurobi().refusal(program)
    assert Scip().solve(program, SolveOptions()).bound == pytest.approx(5)


@pytest.mark.parametrize("backend", [Gurobi, Scip])
@pytest.mark.parametrize("most", [1e6, 7e6])
@pytest.mark.parametrize("square", [N**2, N * (N + X)], ids=["power", "product"])
def test_a_product_of_large_integers_keeps_its_size(backend, most, square):
    """In a large result's unit, its coefficient would be below what solvers take for 0."""
    lowered = lower(square - cgpo.maximum(N, 2), TRUE, {N: (-4.0, most), X: (-1.0, 0.0)})
    bound = backend().solve(lowered.program, SolveOptions(time_limit=20)).bound / lowered.scale
    assert bound == pytest.approx(most * most - most, rel=1e-4)


@pytest.mark.parametrize("huge", [X * X, X * 1e200, X * 1e108 + X * 1e108])
def test_a_value_that_surely_overflows_is_not_taken_for_zero(huge):
    program = lower(cgpo.minimum(huge, 20), TRUE, {X: (1e200, 1.5e200)}).program
    assert (program.low, program.objective.constant) == ([], 20)


def test_a_known_range_of_a_node_spares_its_binary():
    level = cgpo.where(X < 2, X, Y) - X
    lowered = [lower(cgpo.maximum(level, 0), TRUE, BOX | known) for known in ({}, {level: (-4, 0)})]
    assert [each.program.size.binary for each in lowered] == [2, 0]


def test_large_terms_that_cancel_in_the_objective_keep_their_rounding():
    """At 1e17 numbers are 16 apart, so 9 comes out as 16."""
    value = (3 * X + 1e17) - 1e17
    lowered = lower(value, TRUE, BOX)
    assert float(Tape([value], [X])([3.0])[0]) == 16
    assert Highs().solve(lowered.program, SolveOptions()).bound / lowered.scale >= 16
