"""SCIP, a global solver for nonlinear programs."""

import math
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

#: On nonlinear programs these steps have cut off optima, most often by substituting variables.
_NONLINEAR = {
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "conflict/enable": False,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "constraints/nonlinear/varboundrelax": "b",
    "constraints/nonlinear/varboundrelaxamount": 1e-7,
    "constraints/nonlinear/conssiderelaxamount": 1e-7,
}
_CAUTIOUS = {
    "presolving/maxrounds": 0,
    "constraints/nonlinear/maxproprounds": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
}
#: These make it trust what it has not checked, or take finite numbers for infinite.
_UNSAFE = (
    "constraints/countsols/active",
    "constraints/nonlinear/assumeconvex",
    "lp/checkdualfeas",
    "lp/checkfarkas",
    "lp/checkprimfeas",
    "lp/checkstability",
    "numerics/hugeval",
    "numerics/infinity",
)
#: Tolerances that may be tightened only, besides those that the result names.
_TOLERANCES = (
    "expr/log/minzerodistance",
    "expr/pow/minzerodistance",
    "numerics/barrierconvtol",
    "numerics/checkfeastolfac",
    "numerics/epsilon",
    "numerics/lpfeastolfactor",
    "numerics/sumepsilon",
)


class Scip(SolverBackend):
    features = EVERYTHING
    priority = 10
    #: The looser feasibility tolerance, that of a cautious solve, whose bound may be the one kept.
    tolerances = {"numerics/feastol": 1e-7, "numerics/dualfeastol": 1e-7}

    def version(self) -> str:
        model = load("pyscipopt", "PySCIPOpt").Model()
        return f"{model.getMajorVersion()}.{model.getMinorVersion()}.{model.getTechVersion()}"

    def refusal(self, program: Program) -> str | None:
        return lost_coefficient(program, 1e-9) or near_pole(program)

    def solve(self, program: Program, options: SolveOptions) -> Solution:
        if reason := self.refusal(program):
            raise SolverError(reason)
        model, variables = self._model(program)
        model.setParams(
            {
                "limits/time": min(options.time_limit, 1e9),
                "limits/gap": options.relative_gap,
                "limits/absgap": options.absolute_gap,
                "limits/totalnodes": -1 if options.node_limit is None else options.node_limit,
                "randomization/randomseedshift": options.seed,
                "misc/catchctrlc": False,
                **self.tolerances,
                **(_NONLINEAR if program.functions else {}),
                **(_CAUTIOUS if options.cautious else {"numerics/feastol": 1e-8}),
            }
        )
        for name, text in options.parameters.items():
            try:
                before = model.getParam(name)
                model.setParam(name, typed_like(before, text))
            except (LookupError, OverflowError, ValueError):
                raise bad_parameter("SCIP", name, text) from None
            if name in _UNSAFE:
                raise unsafe_parameter("SCIP", name)
            most = self.tolerances.get(name, before)
            if name in (*self.tolerances, *_TOLERANCES) and model.getParam(name) > most:
                raise unsafe_parameter("SCIP", name, most)
        model.optimizeNogil()  # where there is no fork, another thread must watch the clock
        status = model.getStatus()
        if status == "infeasible":
            return Solution("infeasible", -math.inf)
        if status in ("unbounded", "inforunbd"):
            return Solution("unbounded")
        if status != "optimal" and (not status.endswith("limit") or status == "memlimit"):
            raise SolverError(f"SCIP ended with {status}")
        best = model.getBestSol() if model.getNSols() else None
        values = None if best is None else [model.getSolVal(best, each) for each in variables]
        return Solution(
            "optimal" if status in ("optimal", "gaplimit") else "limit",
            widened(model.getDualbound(), program),
            values,
        )

    def write(self, program: Program, path: str) -> None:
        general = any(each.op != "mul" and each.exponent != 2 for each in program.functions)
        if general and not path.endswith((".cip", ".gms", ".nl")):
            raise SolverError("SCIP writes nonlinear programs as .cip files")
        self._model(program)[0].writeProblem(path, verbose=False)

    def _model(self, program: Program) -> tuple[Any, list[Any]]:
        scip = load("pyscipopt", "PySCIPOpt")
        model = scip.Model()
        model.hideOutput()
        variables = [
            model.addVar(
                f"x{i}",
                "C" if not whole else "B" if (low, high) == (0, 1) else "I",
                _finite(low),
                _finite(high),
            )
            for i, (low, high, whole) in enumerate(
                zip(program.low, program.high, program.integer, strict=True)
            )
        ]

        def linear(terms: Mapping[int, float]) -> Any:
            return scip.quicksum(value * variables[index] for index, value in terms.items())

        for row in program.rows:
            if math.isfinite(row.low) or math.isfinite(row.high):
                model.addCons(scip.ExprCons(linear(row.terms), _finite(row.low), _finite(row.high)))
        for each in program.indicators:
            model.addConsIndicator(
                linear(each.terms) <= each.high, variables[each.binary], each.active
            )
        for function in program.functions:
            model.addCons(nonlinear(function, linear, scip) - variables[function.result] == 0)
        model.setObjective(linear(program.objective.terms) + program.objective.constant, "maximize")
        return model, variables


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
