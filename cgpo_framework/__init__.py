"""Readable policies for discrete-continuous MDPs, with proven bounds on their regret.

The method is that of Gimelfarb, Taitler and Sanner, "Bounded-Error Policy Optimization for
Mixed Discrete-Continuous MDPs via Constraint Generation in Nonlinear Programming".

The public API is what this module, `cgpo_framework.plugin` and `cgpo_framework.testing`
export. Names load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_HOMES = {
    **{
        f"commands.{name}": name
        for name in "certify compare export inspect new_plugin plugins register report simulate "
        "solve unregister".split()
    },
    "commands.gym_env": "gym_env",
    "sheets.table": "read_table",
    "commands.shared.functions": "load_function",
    "commands.shared.running": "Interrupted",
    "commands.verify": "Verification verify",
    "engine.records": "Iteration",
    "results.comparison": "Comparison",
    "results.result": "Result load_run",
    "results.simulation": "Simulation",
    "errors": "CgpoError InputError SolverError TimeLimitError",
    "hookspecs": "hookimpl",
    "model.arrays": "lookup",
    "model.domain": "Domain",
    "graph.expr": "Expr",
    "graph.functions": "acos all_of any_of asin atan ceil clip cos exp floor log maximum minimum "
    "sign sin sqrt tan tanh total where",
    "policy.policy": "Policy",
}

if TYPE_CHECKING:
    from cgpo_framework.commands.certify import certify
    from cgpo_framework.commands.compare import compare
    from cgpo_framework.commands.export import export
    from cgpo_framework.commands.gym_env import gym_env
    from cgpo_framework.commands.inspect import inspect
    from cgpo_framework.commands.new_plugin import new_plugin
    from cgpo_framework.commands.plugins import plugins
    from cgpo_framework.commands.register import register
    from cgpo_framework.commands.report import report
    from cgpo_framework.commands.shared.functions import load_function
    from cgpo_framework.commands.shared.running import Interrupted
    from cgpo_framework.commands.simulate import simulate
    from cgpo_framework.commands.solve import solve
    from cgpo_framework.commands.unregister import unregister
    from cgpo_framework.commands.verify import Verification, verify
    from cgpo_framework.engine.records import Iteration
    from cgpo_framework.errors import CgpoError, InputError, SolverError, TimeLimitError
    from cgpo_framework.graph.expr import Expr
    from cgpo_framework.graph.functions import (
        acos,
        all_of,
        any_of,
        asin,
        atan,
        ceil,
        clip,
        cos,
        exp,
        floor,
        log,
        maximum,
        minimum,
        sign,
        sin,
        sqrt,
        tan,
        tanh,
        total,
        where,
    )
    from cgpo_framework.hookspecs import hookimpl
    from cgpo_framework.model.arrays import lookup
    from cgpo_framework.model.domain import Domain
    from cgpo_framework.policy.policy import Policy
    from cgpo_framework.results.comparison import Comparison
    from cgpo_framework.results.result import Result, load_run
    from cgpo_framework.results.simulation import Simulation
    from cgpo_framework.sheets.table import read_table
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "CgpoError",
    "Comparison",
    "Domain",
    "Expr",
    "InputError",
    "Interrupted",
    "Iteration",
    "Policy",
    "Result",
    "Simulation",
    "SolverError",
    "TimeLimitError",
    "Verification",
    "acos",
    "all_of",
    "any_of",
    "asin",
    "atan",
    "ceil",
    "certify",
    "clip",
    "compare",
    "cos",
    "exp",
    "export",
    "floor",
    "gym_env",
    "hookimpl",
    "inspect",
    "load_function",
    "load_run",
    "log",
    "lookup",
    "maximum",
    "minimum",
    "new_plugin",
    "plugins",
    "read_table",
    "register",
    "report",
    "sign",
    "simulate",
    "sin",
    "solve",
    "sqrt",
    "tan",
    "tanh",
    "total",
    "unregister",
    "verify",
    "where",
]
