"""One contribution of each main kind. A hook only names things."""

from collections.abc import Callable

from cgpo_framework import Domain, Expr, hookimpl
from cgpo_framework.plugin import Noise, Objective, RuleBuilder, SolverBackend, Task
from cgpo_plugin_example.battery import battery
from cgpo_plugin_example.cvar import Cvar
from cgpo_plugin_example.good_enough import Rule, good_enough
from cgpo_plugin_example.milp import Milp
from cgpo_plugin_example.order_up_to import order_up_to
from cgpo_plugin_example.triangular import triangular
from cgpo_plugin_example.whole_costs import WholeCosts

CGPO_API = 3


@hookimpl
def cgpo_policy_classes() -> dict[str, Callable[[RuleBuilder], Expr]]:
    return {"sS": order_up_to}


@hookimpl
def cgpo_domains() -> dict[str, Callable[..., Domain]]:
    return {"battery": battery}


@hookimpl
def cgpo_noise_providers() -> dict[str, Callable[..., Noise]]:
    return {"triangular": triangular}


@hookimpl
def cgpo_objectives() -> dict[str, Callable[..., Objective]]:
    return {"cvar": Cvar}


@hookimpl
def cgpo_termination_rules() -> dict[str, Callable[..., Rule]]:
    return {"good-enough": good_enough}


@hookimpl
def cgpo_solvers() -> dict[str, SolverBackend]:
    return {"milp": Milp()}


@hookimpl
def cgpo_tasks() -> dict[str, type[Task]]:
    return {"whole costs": WholeCosts}
