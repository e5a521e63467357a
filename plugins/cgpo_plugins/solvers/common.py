"""What the bundled backends share."""

import importlib
from collections.abc import Callable
from typing import Any

from cgpo_framework import InputError, SolverError
from cgpo_framework.plugin import Function

EVERYTHING = frozenset({"integer", "indicator", "mul", "pow", "exp", "log", "sin", "cos"})


def load(module: str, package: str) -> Any:
    """Import a solver."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SolverError(
            f"{package} is missing or broken ({error}); run `pip install {package}`"
        ) from None


def typed_like(current: object, text: str) -> Any:
    """A parameter's text as the type that its current value has."""
    if isinstance(current, bool):
        return {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}[
            text.lower()
        ]
    return type(current)(text) if isinstance(current, int | float) else text


def bad_parameter(solver: str, name: str, value: str) -> InputError:
    """The error for a parameter that a solver refuses."""
    return InputError(
        f"{solver} has no parameter {name!r} that can be {value!r}. Check --solver-parameter "
        "against its manual."
    )


def nonlinear(function: Function, linear: Callable[..., Any], library: Any) -> Any:
    """The right-hand side of a function, in a solver's own expressions."""
    first, *rest = (linear(arg.terms) + arg.constant for arg in function.args)
    if function.op == "mul":
        value = first * rest[0]
    elif function.op == "pow":
        exponent = function.exponent
        value = (
            first * first
            if exponent == 2
            else library.sqrt(first)
            if exponent == 0.5
            else first**exponent
        )
    else:
        value = getattr(library, function.op)(first)
    return function.factor * value
