"""Gurobi, with its indicator, quadratic and nonlinear constraints."""

import math
import os
from collections.abc import Mapping
from typing import Any

from cgpo_framework import SolverError
from cgpo_framework.plugin import Program, Solution, SolveOptions, SolverBackend
from cgpo_plugins.solvers.common import (
    EVERYTHING,
    bad_parameter,
    load,
    lost_coefficient,
    near_pole,
    nonlinear,
    typed_like,
    unsafe_parameter,
    widened,
)

#: What the licence that pip installs takes: variables or constraints, and variables if nonlinear.
_RESTRICTED_SIZE, _RESTRICTED_NONLINEAR_SIZE = 2000, 200
#: These make it prune better points, apply its tolerances in other units, or settle for a local
#: optimum.
_UNSAFE = ("Cutoff", "ObjScale", "OptimalityTarget")
#: Tolerances that may be tightened only, besides those that the result names.
_TOLERANCES = ("BarConvTol", "BarQCPConvTol", "PDHGAbsTol", "PDHGConvTol", "PDHGRelTol", "PSDTol")


class Gurobi(SolverBackend):
    features = EVERYTHING
    open_source = False
    priority = 30
    tolerances = {"FeasibilityTol": 1e-8, "IntFeasTol": 1e-8, "OptimalityTol": 1e-7}

    def __init__(self) -> None:
        self._started: tuple[int, Any, bool] | None = None

    def version(self) -> str:
        self._environment()
        return ".".join(map(str, load("gurobipy", "gurobipy").gurobi.version()))

    def notice(self) -> str | None:
        if not self._environment()[1]:
            return None
        return (
            "Gurobi ran under its restricted licence, which is for non-production use and small "
            "models. --solver open leaves it out."
        )

    def refusal(self, program: Program) -> str | None:
        limit = _RESTRICTED_NONLINEAR_SIZE if program.functions else _RESTRICTED_SIZE
        constraints = len(program.rows) + len(program.indicators) + len(program.functions)
        if self._environment()[1] and (len(program.low) > limit or constraints > _RESTRICTED_SIZE):
            return (
                f"its restricted licence takes {limit} variables and {_RESTRICTED_SIZE} "
                f"constraints, and this model has {len(program.low)} and {constraints}; a full "
                "licence in GRB_LICENSE_FILE lifts that"
            )
        return _out_of_reach(program)

    def solve(self, program: Program, options: SolveOptions) -> Solution:
        gurobipy = load("gurobipy", "gurobipy")
        codes = gurobipy.GRB
        if reason := _out_of_reach(program):
            raise SolverError(reason)
        model, variables = self._model(program)
        with model:
            self._configure(model, program, options)
            try:
                model.optimize()
                if model.Status == codes.INF_OR_UNBD:
                    model.setParam("DualReductions", 0)
                    model.setParam("TimeLimit", max(0.01, model.Params.TimeLimit - model.Runtime))
                    model.optimize()
            except gurobipy.GurobiError as error:
                raise SolverError(f"Gurobi error {error.errno}: {error}") from None
            status = model.Status
            if status == codes.INFEASIBLE:
                return Solution("infeasible", -math.inf)
            if status in (codes.UNBOUNDED, codes.INF_OR_UNBD):
                return Solution("unbounded")
            limits = (
                codes.TIME_LIMIT,
                codes.NODE_LIMIT,
                codes.ITERATION_LIMIT,
                codes.SOLUTION_LIMIT,
                codes.WORK_LIMIT,
                codes.USER_OBJ_LIMIT,
            )
            if status != codes.OPTIMAL and status not in limits:
                raise SolverError(f"Gurobi ended with status {status}")
            values = model.getAttr("X", variables) if model.SolCount else None
            # Products of reals leave IsMIP at 0, yet it branches on them and stops at a gap.
            if model.IsMIP or (program.functions and (status == codes.OPTIMAL or model.NodeCount)):
                bound = getattr(model, "ObjBound", math.inf)
            else:  # without branching, there is a bound only at the optimum
                bound = model.ObjVal if status == codes.OPTIMAL else math.inf
            return Solution(
                "optimal" if status == codes.OPTIMAL else "limit", widened(bound, program), values
            )

    def write(self, program: Program, path: str) -> None:
        with self._model(program)[0] as model:
            model.write(path)

    def _configure(self, model: Any, program: Program, options: SolveOptions) -> None:
        gurobipy = load("gurobipy", "gurobipy")
        # Each is set, even to its default, because a gurobi.env file may have changed it.
        guarded = {
            name: model.getParamInfo(name)[-1]
            for name in (*_UNSAFE, *_TOLERANCES)
            if hasattr(gurobipy.GRB.Param, name)
        } | dict(self.tolerances)
        settings = {
            "TimeLimit": options.time_limit,
            "MIPGap": options.relative_gap,
            "MIPGapAbs": options.absolute_gap,
            "NodeLimit": math.inf if options.node_limit is None else options.node_limit,
            "Seed": options.seed,
            "Presolve": 0 if options.cautious else -1,
            # Substituting into nonlinear constraints is what most often cuts off an optimum.
            "Aggregate": 0 if program.functions else 1,
            **guarded,
        }
        for name, value in settings.items():
            model.setParam(name, value)
        for name, text in options.parameters.items():
            try:
                model.setParam(name, typed_like(model.getParamInfo(name)[2], text))
            except (gurobipy.GurobiError, OverflowError, TypeError, ValueError):
                raise bad_parameter("Gurobi", name, text) from None
        # Read back, because a name may be given in any case, with underscores or as a pattern.
        for name, ours in guarded.items():
            value = model.getParamInfo(name)[2]
            if name in _UNSAFE and value != ours:
                raise unsafe_parameter("Gurobi", name)
            if value > ours:
                raise unsafe_parameter("Gurobi", name, ours)

    def _environment(self) -> tuple[Any, bool]:
        """This process's environment, and whether its licence is the restricted one."""
        if self._started is None or self._started[0] != os.getpid():
            gurobipy = load("gurobipy", "gurobipy")
            try:
                environment = gurobipy.Env(params={"OutputFlag": 0})
            except gurobipy.GurobiError as error:
                cure = "; an old gurobipy's own licence runs out, so `pip install -U gurobipy`"
                cure *= "expire" in str(error).lower()
                raise SolverError(f"it has no valid licence ({error}){cure}") from None
            with gurobipy.Model(env=environment) as probe:
                probe.addVars(_RESTRICTED_SIZE + 1)
                try:
                    probe.optimize()
                    restricted = False
                except gurobipy.GurobiError:
                    restricted = True
            self._started = os.getpid(), environment, restricted
        return self._started[1:]

    def _model(self, program: Program) -> tuple[Any, list[Any]]:
        gurobipy = load("gurobipy", "gurobipy")
        model = gurobipy.Model(env=self._environment()[0])
        variables = [
            model.addVar(
                low, high, vtype="C" if not whole else "B" if (low, high) == (0, 1) else "I"
            )
            for low, high, whole in zip(program.low, program.high, program.integer, strict=True)
        ]

        def linear(terms: Mapping[int, float]) -> Any:
            return gurobipy.LinExpr(list(terms.values()), [variables[index] for index in terms])

        for row in program.rows:  # a range would cost a hidden variable
            sides = [("=", row.low)] if row.low == row.high else [(">", row.low), ("<", row.high)]
            for sense, bound in sides:
                if math.isfinite(bound):
                    model.addLConstr(linear(row.terms), sense, bound)
        for each in program.indicators:
            model.addGenConstrIndicator(
                variables[each.binary], each.active, linear(each.terms), "<", each.high
            )
        for function in program.functions:
            value = nonlinear(function, linear, gurobipy.nlfunc)
            if function.op == "mul" or function.exponent == 2:
                model.addQConstr(value == variables[function.result])
            else:
                model.addGenConstrNL(variables[function.result], value)
        model.setObjective(
            linear(program.objective.terms) + program.objective.constant, gurobipy.GRB.MAXIMIZE
        )
        return model, variables


def _out_of_reach(program: Program) -> str | None:
    """Why Gurobi would solve another program than this one."""
    for function in program.functions:
        used = function.result, *(index for arg in function.args for index in arg.terms)
        if any(math.isinf(program.high[index] - program.low[index]) for index in used):
            return "its bounds do not hold where a nonlinear term is unbounded, as 1/x is near 0"
    for function in program.functions:
        sizes = [min(map(abs, arg.terms.values()), default=1.0) for arg in function.args]
        # Gurobi 14 bounds 1e-8 * x * y by 0, with or without presolve.
        factors = sizes * 2 if function.op == "pow" and function.exponent == 2 else sizes
        if len(factors) == 2 and abs(function.factor) * math.prod(factors) < 1e-7:
            return "it loses products with a coefficient below 1e-07"
        if min(abs(function.factor), *sizes) <= 1e-13:
            return "it ignores coefficients of 1e-13 or less"
    return lost_coefficient(program, 1e-13) or near_pole(program)
