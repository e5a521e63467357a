"""Conditional value at risk: the mean cost of the worst episodes."""

import math

import numpy as np

from cgpo_framework import InputError
from cgpo_framework.plugin import Array, Objective

#: A sample should hold about so many of those episodes.
_IN_TAIL = 8


class Cvar(Objective):
    def __init__(self, share: float = 0.1) -> None:
        if not 0.001 <= share <= 1:
            raise InputError(f"cvar takes a share from 0.001 to 1, such as 0.1; got {share:g}.")
        self.share, self.episodes = share, math.ceil(_IN_TAIL / share)
        self.noun = f"mean cost of the worst {100 * share:g} %"

    def of(self, costs: Array) -> Array:
        tail = self.share * costs.shape[-1]  # the last episode in it may count in part
        weights = np.clip(tail - np.arange(costs.shape[-1]), 0, 1) / tail
        return np.sort(costs, axis=-1)[..., ::-1] @ weights
