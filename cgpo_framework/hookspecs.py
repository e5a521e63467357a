"""Every extension point of CGPO.

A plugin is a module (or any object) with some of these functions, each marked `@hookimpl`.
A hook takes no arguments and returns a dictionary from names to the things it contributes.
Packages list their module in the entry-point group `cgpo`; a script calls `register`.
A plugin that needs a later version of this contract sets `CGPO_API`: 2 has simulators and
objectives, and 3 has tasks, searches over shapes and formats of functions.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from cgpo_framework.engine.records import Iteration
    from cgpo_framework.extensions import (
        Bounder,
        Objective,
        PolicyFamily,
        ProblemFormat,
        Prover,
        Reporter,
        SearchStrategy,
        ShapeSearch,
        SimulatorBackend,
        SolverBackend,
        Task,
    )
    from cgpo_framework.graph.expr import Value
    from cgpo_framework.graph.fitted import FittedFunction
    from cgpo_framework.model.domain import Domain
    from cgpo_framework.model.noise import Noise
    from cgpo_framework.policy.rule_builder import RuleBuilder
    from cgpo_framework.results.result import Result

API_VERSION = 3

hookspec = pluggy.HookspecMarker("cgpo")
hookimpl = pluggy.HookimplMarker("cgpo")


@hookspec
def cgpo_domains() -> Mapping[str, Callable[..., Domain]]:
    """Problems for `cgpo solve NAME`.

    Each function returns a `Domain`. Its keyword arguments, all with defaults, are the
    settings of `--set`.
    """
    raise NotImplementedError


@hookspec
def cgpo_policy_classes() -> Mapping[str, Callable[[RuleBuilder], Value] | PolicyFamily]:
    """Classes for `--policy NAME`.

    Each function is called once per action, and returns that action's rule as an expression
    in states and parameters. A `PolicyFamily` serves all the names that match a pattern.
    """
    raise NotImplementedError


@hookspec
def cgpo_noise_providers() -> Mapping[str, Callable[..., Noise]]:
    """Distributions for `domain.noise("rain", NAME, **parameters)`, with their intervals."""
    raise NotImplementedError


@hookspec
def cgpo_objectives() -> Mapping[str, Callable[..., Objective]]:
    """Losses for `--objective NAME[=VALUE]`.

    Each class or function takes the value, if one was given, and returns an `Objective`.
    """
    raise NotImplementedError


@hookspec
def cgpo_solvers() -> Mapping[str, SolverBackend]:
    """Backends for `--solver NAME`. `auto` and `open` choose among them by capability."""
    raise NotImplementedError


@hookspec
def cgpo_termination_rules() -> Mapping[str, Callable[..., Callable[[Sequence[Iteration]], bool]]]:
    """Rules for `--stop NAME[=VALUE]`.

    Each function takes the value, if one was given, and returns a test of the iterations so
    far. The run stops when any test is true. No rule can make a result `optimal`.
    """
    raise NotImplementedError


@hookspec
def cgpo_bounders() -> Mapping[str, Bounder]:
    """Ways to enclose expressions over a box. Bounds rest on them, so they must be sound."""
    raise NotImplementedError


@hookspec
def cgpo_simulators() -> Mapping[str, SimulatorBackend]:
    """Faster ways to run episodes. A search moves to the best one as soon as that pays."""
    raise NotImplementedError


@hookspec
def cgpo_tasks() -> Mapping[str, type[Task]]:
    """Searches, refutations and proofs. The scheduler deals out the time among all of them."""
    raise NotImplementedError


@hookspec
def cgpo_provers() -> Mapping[str, type[Prover]]:
    """Proof techniques with several uses. Each method that one overrides becomes a task."""
    raise NotImplementedError


@hookspec
def cgpo_search_strategies() -> Mapping[str, type[SearchStrategy]]:
    """Ways to drive a run, for `--method NAME`."""
    raise NotImplementedError


@hookspec
def cgpo_shape_searches() -> Mapping[str, type[ShapeSearch]]:
    """Ways to find a rule's shape, for `cgpo solve` without `--policy`."""
    raise NotImplementedError


@hookspec
def cgpo_observers() -> Mapping[str, Callable[[Iteration], object]]:
    """Functions that are called after each iteration of every run."""
    raise NotImplementedError


@hookspec
def cgpo_problem_formats() -> Mapping[str, ProblemFormat]:
    """Readers of a PROBLEM that is not a registered name, such as files."""
    raise NotImplementedError


@hookspec
def cgpo_function_formats() -> Mapping[str, Callable[[Any], FittedFunction | None]]:
    """Readers for `--function NAME=FILE` and `load_function`.

    Each is given a path or an object, and returns a `Network` or a `Forest`; or None, if the source
    is not of its format.
    """
    raise NotImplementedError


@hookspec
def cgpo_exporters() -> Mapping[str, Callable[[Result], str]]:
    """Formats for `cgpo export --format NAME`. Each function returns the file's text."""
    raise NotImplementedError


@hookspec
def cgpo_reporters() -> Mapping[str, Reporter]:
    """Makers of figures and pages. `cgpo report --reporter NAME` picks one (html by default)."""
    raise NotImplementedError
