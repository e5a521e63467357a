"""Rules for when to stop. They combine: the first that fires ends the run."""

import math
from collections.abc import Callable, Sequence

from cgpo_framework import InputError, Iteration, hookimpl
from cgpo_framework.plugin import gap_closed

Rule = Callable[[Sequence[Iteration]], bool]


def gap(relative: float = 1e-3) -> Rule:
    """The bounds have met."""
    _at_least(0, relative, "gap")
    return lambda history: gap_closed(history[-1].upper_bound, history[-1].lower_bound, relative)


def non_binding(tolerance: float = 1e-6) -> Rule:
    """The paper's test: the policy does as well as the plan in its worst scenario."""
    _at_least(0, tolerance, "non-binding")
    return lambda history: (
        any(each.regret is not None for each in history)  # no other objective has a plan
        and history[-1].upper_bound is not None
        and history[-1].upper_bound <= tolerance
    )


def weight_change(delta: float = 1e-6) -> Rule:
    """The paper's other test: the weights moved by less than delta."""
    _at_least(0, delta, "weight-change")
    return lambda history: (
        len(history) > 1 and math.dist(history[-1].weights, history[-2].weights) < delta
    )


def iterations(count: float = 100) -> Rule:
    """This many iterations are done."""
    _at_least(1, count, "iterations")
    return lambda history: len(history) >= count


def time(seconds: float = 60) -> Rule:
    """This much time has passed. Unlike --time-limit, it lets the iteration finish."""
    _at_least(0, seconds, "time")
    return lambda history: history[-1].seconds >= seconds


def stall(count: float = 20) -> Rule:
    """Neither bound has moved in this many iterations."""
    _at_least(1, count, "stall")

    def rule(history: Sequence[Iteration]) -> bool:
        window = history[-int(count) - 1 :]
        return (
            len(window) > count
            and len({(each.upper_bound, each.lower_bound) for each in window}) == 1
        )

    return rule


def _at_least(low: float, value: float, name: str) -> None:
    if not low <= value < math.inf:
        raise InputError(f"--stop {name} needs a number from {low} up, not {value:g}.")


@hookimpl
def cgpo_termination_rules() -> dict[str, Callable[..., Rule]]:
    rules: list[Callable[..., Rule]] = [gap, non_binding, weight_change, iterations, time, stall]
    return {rule.__name__.replace("_", "-"): rule for rule in rules}
