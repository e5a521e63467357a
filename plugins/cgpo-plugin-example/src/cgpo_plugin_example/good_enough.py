"""Stop when the policy will do, without waiting to prove it the best."""

from collections.abc import Callable, Sequence

from cgpo_framework import Iteration

Rule = Callable[[Sequence[Iteration]], bool]


def good_enough(regret: float) -> Rule:
    return lambda history: history[-1].upper_bound is not None and history[-1].upper_bound <= regret
