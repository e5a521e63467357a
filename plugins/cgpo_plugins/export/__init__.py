"""A policy in other languages, each with its guarantee as a comment."""

from collections.abc import Callable

from cgpo_framework import Result, hookimpl
from cgpo_plugins.export.c import to_c
from cgpo_plugins.export.dot import to_dot
from cgpo_plugins.export.latex import to_latex
from cgpo_plugins.export.python import to_python
from cgpo_plugins.export.rddl import to_rddl


@hookimpl
def cgpo_exporters() -> dict[str, Callable[[Result], str]]:
    return {"python": to_python, "c": to_c, "rddl": to_rddl, "latex": to_latex, "dot": to_dot}
