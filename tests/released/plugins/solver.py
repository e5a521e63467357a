"""The solver backend old-solver, on scipy.optimize.milp. Put your own solver in its place."""

import math

from cgpo_framework import SolverError, hookimpl
from cgpo_framework.plugin import Solution, SolverBackend


class Backend(SolverBackend):
    features = frozenset({"integer"})

    def version(self):
        import scipy

        return scipy.__version__

    def solve(self, program, options):
        from scipy.optimize import milp

        costs, matrix, low, high = program.matrices()
        found = milp(
            -costs,  # programs maximise
            integrality=program.integer,
            bounds=(program.low, program.high),
            constraints=(matrix, low, high),
            options={"time_limit": options.time_limit, "mip_rel_gap": 0},
        )
        if found.status == 2:
            return Solution("infeasible", -math.inf)
        if found.status == 3 or "unbounded" in found.message:
            return Solution("unbounded")
        if found.status not in (0, 1):
            raise SolverError(found.message)
        # Report what the solver proved, never the value of what it found.
        proven = (
            found.mip_dual_bound if any(program.integer) else None if found.status else found.fun
        )
        bound = math.inf if proven is None else program.objective.constant - proven
        return Solution("limit" if found.status else "optimal", bound, found.x)


@hookimpl
def cgpo_solvers():
    return {"old-solver": Backend()}
