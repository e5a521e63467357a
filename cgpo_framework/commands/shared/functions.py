"""Reading a network or a tree that was fitted elsewhere, for a rule or a model to call."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import attrs

from cgpo_framework.errors import InputError, shorten
from cgpo_framework.graph.fitted import FittedFunction
from cgpo_framework.model.build import check_function_names
from cgpo_framework.model.problem import Problem
from cgpo_framework.registry import blamed, registry


def load_function(source: Any) -> FittedFunction:
    """From an ONNX file's path, or a fitted scikit-learn tree, forest or MLP."""
    if isinstance(source, FittedFunction):
        return source
    for name in registry().all("function"):
        with blamed(f"The {name} reader"):
            if (found := registry().get("function", name)(source)) is not None:
                if not isinstance(found, FittedFunction):
                    raise InputError(f"The {name} reader must return a FittedFunction, or None.")
                return found
    if isinstance(source, str | os.PathLike):
        raise InputError(
            f"No plugin reads the function {shorten(os.fspath(source), 200)}. Give an .onnx file. "
            "A pickle is never opened, since it can run any code: if you trust it, load it in "
            f"Python and give the fitted model. {registry().failure_hint()}".rstrip()
        )
    raise InputError(
        f"A {type(source).__name__} cannot be a function, since proofs read its weights. Give an "
        "ONNX file, or a fitted scikit-learn tree, forest or MLP."
    )


def with_functions(problem: Problem, sources: Mapping[str, Any]) -> Problem:
    """The problem, with these for its rules to call by name."""
    if not isinstance(sources, Mapping):
        raise InputError('Give functions by name, as in functions={"net": "controller.onnx"}.')
    named = {name: attrs.evolve(load_function(x), name=name) for name, x in sources.items()}
    problem = attrs.evolve(problem, functions={**problem.functions, **named}) if named else problem
    check_function_names(problem)
    return problem
