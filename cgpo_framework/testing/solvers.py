"""The suite for solver backends."""

import itertools
import math

import numpy as np
import pytest

from cgpo_framework.program.program import (
    Function,
    Indicator,
    Linear,
    Program,
    Row,
    Solution,
    SolveOptions,
)
from cgpo_framework.testing.base import Suite

_X, _Y = Linear({0: 1.0}), Linear({1: 1.0})
#: For x in [0.5, 4] and y in [1, 2]: z = f, a slope, and the largest z + slope * x.
_FUNCTIONS = {
    "mul": (Function(2, "mul", (_X, _Y), factor=-1.0), 3.0, 8.0),
    "pow": (Function(2, "pow", (_X,), exponent=3.0), -20.0, -9.875),
    "exp": (Function(2, "exp", (_X,), factor=0.5), -6.0, math.exp(4) / 2 - 24),
    "log": (Function(2, "log", (_X,)), -0.5, math.log(2) - 1),
    "sin": (Function(2, "sin", (Linear({0: 2.0}, 1.0),)), 0.0, 1.0),
    "cos": (Function(2, "cos", (_X,)), 0.5, 2 + math.cos(4)),
}


def _knapsack(count: int, rows: int, seed: int) -> tuple[Program, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 100, size=(rows, count)).astype(float)
    values = weights.mean(axis=0) + rng.uniform(0, 10, size=count)
    limits = [Row(dict(enumerate(row.tolist())), high=float(row.sum() / 2)) for row in weights]
    return (
        Program(
            [0.0] * count,
            [1.0] * count,
            [True] * count,
            Linear(dict(enumerate(values.tolist())), -7.0),
            limits,
        ),
        values,
        weights,
    )


class SolverSuite(Suite):
    """`unsupported` lists the features that it lacks, such as "indicator", "mul" and "exp"."""

    kind = "solver"

    def _solve(self, program: Program, options: SolveOptions | None = None) -> Solution:
        for feature in sorted(program.features - self.subject.features):
            self.decline(feature, "it is not among its features")
        solution = self.subject.solve(program, options or SolveOptions(time_limit=30))
        assert isinstance(solution, Solution)
        if solution.values is not None:
            x = solution.values
            assert all(
                low - 1e-5 <= each <= high + 1e-5
                for low, each, high in zip(program.low, x, program.high, strict=True)
            )
            assert all(
                abs(each - round(each)) < 1e-4
                for each, whole in zip(x, program.integer, strict=True)
                if whole
            )
            for row in program.rows:
                assert (
                    row.low - 1e-4 <= sum(c * x[i] for i, c in row.terms.items()) <= row.high + 1e-4
                )
        return solution

    def _expect(self, program: Program, optimum: float) -> None:
        solution = self._solve(program)
        assert solution.status == "optimal"
        assert solution.bound == pytest.approx(optimum, abs=1e-4)
        assert solution.values is not None
        reached = program.objective.constant + sum(
            c * solution.values[i] for i, c in program.objective.terms.items()
        )
        assert reached == pytest.approx(optimum, abs=1e-4)

    def test_names_its_version(self) -> None:
        assert isinstance(self.subject.version(), str)

    def test_linear_program_with_a_constant_and_every_sort_of_row(self) -> None:
        rows = [
            Row({0: 1.0, 1: 2.0}, high=4.0),
            Row({0: 1.0, 1: -1.0}, -1.0, 1.0),
            Row({0: 1.0, 2: -1.0}, 3.0, 3.0),
        ]
        self._expect(
            Program(
                [0, 0, -math.inf],
                [10, 10, math.inf],
                [False] * 3,
                Linear({0: 1.0, 1: 1.0, 2: 1.0}, 5.0),
                rows,
            ),
            7.0,
        )

    def test_general_integers(self) -> None:
        rows = [Row({0: 2.0, 1: 2.0}, high=-3.0)]
        self._expect(Program([-5, -5], [5, 5], [True, True], Linear({0: 1.0, 1: 1.0}), rows), -2.0)

    def test_repeated_solves_agree_with_brute_force(self) -> None:
        choices = np.array(list(itertools.product([0, 1], repeat=10)))
        for seed in (0, 1, 2, 0):
            program, values, weights = _knapsack(10, 2, seed)
            fits = np.all(choices @ weights.T <= weights.sum(axis=1) / 2, axis=1)
            self._expect(program, float((choices @ values)[fits].max()) - 7)

    @pytest.mark.parametrize("integer", [False, True])
    def test_model_solved_in_presolve(self, integer: bool) -> None:
        self._expect(
            Program(
                [0, 2],
                [3, 2],
                [integer] * 2,
                Linear({0: -2.0, 1: -1.0}, -1.0),
                [Row({0: 1.0}, low=1.0)],
            ),
            -5.0,
        )

    @pytest.mark.parametrize("integer", [False, True])
    def test_infeasible(self, integer: bool) -> None:
        rows = [Row({0: 2.0, 1: 2.0}, 3.0, 3.0)] if integer else [Row({0: 1.0, 1: 1.0}, low=11.0)]
        solution = self._solve(Program([0, 0], [5, 5], [integer] * 2, _X, rows))
        assert (solution.status, solution.values) == ("infeasible", None)

    @pytest.mark.parametrize("integer", [False, True])
    def test_unbounded(self, integer: bool) -> None:
        solution = self._solve(
            Program([0, 0], [math.inf] * 2, [integer] * 2, _X, [Row({0: 1.0, 1: -1.0}, high=1.0)])
        )
        assert (solution.status, solution.bound) == ("unbounded", math.inf)

    @pytest.mark.parametrize(
        "stop",
        [{"time_limit": 1e-3}, {"time_limit": 0.2}, {"node_limit": 1}, {"relative_gap": 0.3}],
        ids=str,
    )
    def test_bound_is_on_the_right_side_after_an_early_stop(self, stop: dict[str, float]) -> None:
        """A market split problem: a planted solution scores 1000, but is hard to find."""
        rng = np.random.default_rng(0)
        weights, planted = (
            rng.integers(1, 100, size=(4, 40)).astype(float),
            rng.integers(2, size=40),
        )
        rows = [
            Row(
                {**dict(enumerate(row.tolist())), 40 + 2 * i: 1.0, 41 + 2 * i: -1.0},
                float(row @ planted),
                float(row @ planted),
            )
            for i, row in enumerate(weights)
        ]
        objective = Linear(dict.fromkeys(range(40, 48), -1.0), 1000.0)
        program = Program(
            [0.0] * 48, [1.0] * 40 + [4000.0] * 8, [True] * 40 + [False] * 8, objective, rows
        )
        solution = self._solve(program, SolveOptions(**{"time_limit": 5.0, **stop}))  # type: ignore[arg-type]
        assert solution.status in ("optimal", "limit")
        assert solution.bound >= 1000 - 1e-6, "this is an incumbent, not a bound"

    @pytest.mark.parametrize("active", [False, True])
    def test_indicator(self, active: bool) -> None:
        rules = [Indicator(1, active, {0: 1.0}, 2.0), Indicator(1, not active, {0: 1.0}, 5.0)]
        goal = Linear({0: 1.0, 1: 4.0 if active else -4.0})
        self._expect(
            Program([0, 0], [math.inf, 1], [False, True], goal, indicators=rules),
            6.0 if active else 2.0,
        )

    @pytest.mark.parametrize("op", _FUNCTIONS)
    def test_global_optimum_of_a_function(self, op: str) -> None:
        function, slope, optimum = _FUNCTIONS[op]
        self._expect(
            Program(
                [0.5, 1, -99],
                [4, 2, 99],
                [False] * 3,
                Linear({2: 1.0, 0: slope} if slope else {2: 1.0}),
                functions=[function],
            ),
            optimum,
        )
