"""Backends for Gurobi, HiGHS and SCIP. Each imports its solver only when it is used."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import SolverBackend
from cgpo_plugins.solvers.gurobi import Gurobi
from cgpo_plugins.solvers.highs import Highs
from cgpo_plugins.solvers.scip import Scip


@hookimpl
def cgpo_solvers() -> dict[str, SolverBackend]:
    return {"gurobi": Gurobi(), "highs": Highs(), "scip": Scip()}
