"""The paper's domains, and Python files as problems."""

from collections.abc import Callable

from cgpo_framework import Domain, hookimpl
from cgpo_framework.plugin import ProblemFormat
from cgpo_plugins.domains.intercept import intercept
from cgpo_plugins.domains.inventory import inventory
from cgpo_plugins.domains.particle import particle
from cgpo_plugins.domains.python_file import PythonFile
from cgpo_plugins.domains.reservoir import reservoir
from cgpo_plugins.domains.vtol import vtol


@hookimpl
def cgpo_domains() -> dict[str, Callable[..., Domain]]:
    domains: list[Callable[..., Domain]] = [particle, inventory, reservoir, vtol, intercept]
    return {domain.__name__: domain for domain in domains}


@hookimpl
def cgpo_problem_formats() -> dict[str, ProblemFormat]:
    return {"python": PythonFile()}
