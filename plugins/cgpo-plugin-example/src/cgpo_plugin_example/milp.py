"""A solver backend on scipy.optimize.milp."""

import math

from cgpo_framework import SolverError
from cgpo_framework.plugin import Program, Solution, SolveOptions, SolverBackend

_OPTIMAL, _LIMIT, _INFEASIBLE, _UNBOUNDED = range(4)


class Milp(SolverBackend):
    tolerances = {"mip_feasibility_tolerance": 1e-6}

    def version(self) -> str:
        import scipy

        return f"SciPy {scipy.__version__}"

    def solve(self, program: Program, options: SolveOptions) -> Solution:
        from scipy.optimize import milp

        costs, *constraints = program.matrices()
        # SciPy's relative gap cannot see the objective's constant, so ask for none.
        limits = {
            "time_limit": options.time_limit,
            "node_limit": options.node_limit,
            "mip_rel_gap": 0,
        }
        bounds = program.low, program.high
        found = milp(
            -costs,
            integrality=program.integer,
            bounds=bounds,
            constraints=tuple(constraints),
            options=limits,
        )
        if found.status == _INFEASIBLE:
            return Solution("infeasible", -math.inf)
        if found.status == _UNBOUNDED or "unbounded" in found.message:
            return Solution("unbounded")
        if found.status not in (_OPTIMAL, _LIMIT) and "limit" not in found.message:
            raise SolverError(found.message)
        optimal = found.status == _OPTIMAL
        proven = found.mip_dual_bound if any(program.integer) else found.fun if optimal else None
        bound = math.inf if proven is None else program.objective.constant - proven
        return Solution("optimal" if optimal else "limit", bound, found.x)
