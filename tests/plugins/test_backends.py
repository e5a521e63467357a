"""Where the bundled solvers would report a wrong bound if they were taken at their word."""

import itertools
import math
import threading

import numpy as np
import pytest

from cgpo_framework import InputError, SolverError
from cgpo_framework.graph.expr import as_expr, variable
from cgpo_framework.graph.functions import log, where
from cgpo_framework.program.lowering import lower
from cgpo_framework.program.program import Function, Linear, Program, Row, SolveOptions
from cgpo_plugins.solvers import Gurobi, Highs, Scip

X, Y, Z = (Linear({index: 1.0}) for index in range(3))
ALL, NONLINEAR = [Gurobi, Highs, Scip], [Gurobi, Scip]
#: Its optimum is 21, at (3, 0).
SMALL = Program(
    [0, 0], [9, 9], [True] * 2, Linear({0: 7.0, 1: 4.0}), [Row({0: 3.0, 1: 2.0}, high=9.5)]
)


def solve(backend, program, **options):
    return backend().solve(program, SolveOptions(time_limit=30, **options))


def bilinear(count=12):
    """A sum of products over a cube, and its optimum, which is at a corner."""
    pairs = list(itertools.combinations(range(count), 2))
    costs = np.random.default_rng(0).normal(size=len(pairs))
    size = count + len(pairs)
    program = Program(
        [-1.0] * size,
        [1.0] * size,
        [False] * size,
        Linear(dict(enumerate(costs.tolist(), count))),
        functions=[
            Function(result, "mul", (Linear({i: 1.0}), Linear({j: 1.0})))
            for result, (i, j) in enumerate(pairs, count)
        ],
    )
    corners = np.array(list(itertools.product([-1, 1], repeat=count)))
    left, right = np.transpose(pairs)
    return program, ((corners[:, left] * corners[:, right]) @ costs).max()


@pytest.mark.parametrize("backend", NONLINEAR)
@pytest.mark.parametrize("stop", [{"relative_gap": 0.9}, {"node_limit": 1}], ids=str)
def test_products_of_reals_give_the_bound_and_not_the_incumbent(backend, stop):
    program, optimum = bilinear()
    assert optimum - 1e-6 <= solve(backend, program, cautious=True, **stop).bound < math.inf


@pytest.mark.parametrize("backend", NONLINEAR)
def test_product_that_presolve_makes_linear(backend):
    product = Function(2, "mul", (X, Y))
    program = Program([0, 2, 0], [4, 2, 16], [False] * 3, Z, functions=[product])
    assert solve(backend, program).bound == pytest.approx(8)


@pytest.mark.parametrize("backend", NONLINEAR)
def test_logarithm_of_a_small_quantity(backend):
    x = variable(("x",))
    for objective, low, optimum in [
        (-log(x), 2e-11, -math.log(2e-11)),
        (where(x >= 5e-10, log(x), 5), 0.0, 5),
    ]:
        lowered = lower(objective, as_expr(True), {x: (low, 1e-5)})
        bound = solve(backend, lowered.program).bound / lowered.scale
        assert bound == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("backend", NONLINEAR)
@pytest.mark.parametrize(("op", "exponent"), [("log", 1.0), ("pow", -0.1)])
def test_function_next_to_its_pole_is_turned_down(backend, op, exponent):
    function = Function(1, op, (X,), exponent=exponent)
    near, clear = (
        Program([low, -99], [1, 99], [False] * 2, Y, functions=[function]) for low in (1e-12, 1e-8)
    )
    assert "within 1e-09 of 0" in backend().refusal(near)
    assert solve(backend, clear).bound == pytest.approx(0 if op == "log" else 10**0.8, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "high"),
    [
        (Function(2, "mul", (X, Y), 1e-8), 1e4),
        (Function(2, "pow", (X,), 1e-8, 2.0), 1e4),
        (Function(2, "exp", (X,), 1e-14), math.log(1e14)),
    ],
    ids=["mul", "square", "exp"],
)
def test_function_with_a_tiny_factor_is_left_to_scip(function, high):
    program = Program([0, 0, 0], [high, high, 2], [False] * 3, Z, functions=[function])
    assert "coefficient" in Gurobi().refusal(program)
    assert solve(Scip, program).bound == pytest.approx(1)


@pytest.mark.parametrize(("backend", "lost"), [(Gurobi, 1e-14), (Highs, 1e-9), (Scip, 1e-9)])
def test_coefficient_that_would_be_dropped(backend, lost):
    def program(small):
        return Program([0, 0], [5, 1 / small], [True, False], X, [Row({0: 1, 1: -small}, high=0)])

    assert solve(backend, program(1e-8)).bound == pytest.approx(1)
    with pytest.raises(SolverError, match="ignores coefficients"):
        solve(backend, program(lost))


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("cost", [1e-7, 1e-10])
def test_faint_cost_counts(backend, cost):
    program = Program(
        [0, 0, 0],
        [1, 1 / cost, 1 / cost],
        [True, False, False],
        Linear({1: cost}),
        [Row({0: 1.0, 1: 1.0, 2: -1.0}, high=0)],
    )
    assert 1 - 1e-6 <= solve(backend, program).bound <= 2 + 1e-6


@pytest.mark.parametrize("backend", ALL)
def test_integers_beyond_32_bits(backend):
    rows = [Row({0: 1.0, 1: 1.0}, high=1e10 + 0.5), Row({0: 1.0, 1: -1.0}, high=0.5)]
    program = Program([0, 0], [1e10, 1e10], [True] * 2, X, rows)
    assert solve(backend, program, node_limit=2**40, seed=2**30 - 1).bound == 5e9


@pytest.mark.parametrize("backend", ALL)
def test_stop_before_any_work_proves_nothing(backend):
    solution = backend().solve(SMALL, SolveOptions(time_limit=0))
    assert solution.bound >= 21


@pytest.mark.parametrize(
    ("backend", "name", "value"),
    [
        (Gurobi, "Cutoff", "1e5"),
        (Gurobi, "cut_off", "1e5"),
        (Gurobi, "ObjScale", "1e9"),
        (Gurobi, "feasibilitytol", "1e-6"),
        (Gurobi, "OptimalityTol", "1e-2"),
        (Gurobi, "BarConvTol", "0.5"),
        (Highs, "objective_bound", "-99"),
        (Highs, "user_objective_scale", "-30"),
        (Highs, "small_matrix_value", "2.5"),
        (Highs, "mip_feasibility_tolerance", "1e-6"),
        (Highs, "ipm_optimality_tolerance", "0.5"),
        (Scip, "constraints/nonlinear/assumeconvex", "true"),
        (Scip, "constraints/countsols/active", "true"),
        (Scip, "numerics/hugeval", "1"),
        (Scip, "numerics/feastol", "1e-6"),
        (Scip, "numerics/epsilon", "1e-3"),
    ],
)
def test_parameter_that_voids_the_bound_is_refused(backend, name, value):
    with pytest.raises(InputError, match="may be wrong"):
        solve(backend, SMALL, parameters={name: value})


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize("share", [1, 0.5])
def test_named_tolerances_may_be_repeated_or_tightened(backend, cautious, share):
    parameters = {name: str(value * share) for name, value in backend.tolerances.items()}
    solution = solve(backend, SMALL, cautious=cautious, parameters=parameters)
    assert solution.bound == pytest.approx(21)


@pytest.mark.parametrize(
    ("backend", "name", "value"),
    [
        (Gurobi, "BestObjStop", "0"),
        (Gurobi, "BestBdStop", "1e5"),
        (Gurobi, "SolutionLimit", "1"),
        (Highs, "objective_target", "0"),
        (Highs, "mip_max_improving_sols", "1"),
        (Scip, "limits/primal", "0"),
        (Scip, "limits/dual", "1e5"),
        (Scip, "limits/solutions", "1"),
    ],
)
def test_parameter_that_stops_early_keeps_the_bound(backend, name, value):
    assert solve(backend, SMALL, cautious=True, parameters={name: value}).bound >= 21 - 1e-6


@pytest.mark.parametrize(
    ("backend", "name", "value"),
    [
        (Gurobi, "TimeLimit", "nan"),
        (Gurobi, "Threads", "-5"),
        (Gurobi, "nonsense", "1"),
        (Highs, "mip_max_nodes", "-1"),
        (Highs, "nonsense", "1"),
        (Scip, "limits/nodes", str(10**30)),
    ],
)
def test_value_out_of_range_is_an_input_error(backend, name, value):
    with pytest.raises(InputError, match="has no parameter"):
        solve(backend, SMALL, parameters={name: value})


def test_highs_does_not_skip_a_setting_in_silence():
    with pytest.raises(SolverError, match="random_seed"):
        solve(Highs, SMALL, seed=-1)


def test_gurobi_env_file_cannot_void_the_bound(tmp_path, monkeypatch):
    (tmp_path / "gurobi.env").write_text("Cutoff 1e5\nOptimalityTarget 1\nObjScale 1e9\n")
    monkeypatch.chdir(tmp_path)
    assert solve(Gurobi, SMALL).bound == pytest.approx(21)
    program, optimum = bilinear(5)
    assert solve(Gurobi, program).bound == pytest.approx(optimum, abs=1e-5)


def test_an_expired_licence_says_to_upgrade(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")

    def expired(**_):
        raise gurobipy.GurobiError(10009, "License expired 2026-11-23")

    monkeypatch.setattr(gurobipy, "Env", expired)
    with pytest.raises(SolverError, match="pip install -U gurobipy"):
        Gurobi().version()


def test_other_threads_run_while_scip_solves():
    program = bilinear(14)[0]
    options = SolveOptions(time_limit=1, parameters={"separating/maxrounds": "0"})
    solving = threading.Thread(target=Scip().solve, args=(program, options))
    solving.start()
    turns = 0
    while solving.is_alive():
        solving.join(0.001)
        turns += 1
    assert turns > 50  # with the GIL held there are a handful
