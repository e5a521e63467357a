"""Of the example plugin at 977666c, the parts that use more of the contract than the starters."""

from cgpo_framework import hookimpl

from .cvar import Cvar
from .order_up_to import order_up_to
from .triangular import triangular

CGPO_API = 2


@hookimpl
def cgpo_policy_classes():
    return {"sS": order_up_to}


@hookimpl
def cgpo_noise_providers():
    return {"triangular": triangular}


@hookimpl
def cgpo_objectives():
    return {"cvar": Cvar}
