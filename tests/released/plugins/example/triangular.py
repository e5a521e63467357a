"""The distribution of a three-point estimate."""

import math

from cgpo_framework import InputError
from cgpo_framework.plugin import ChanceInterval, Law, Noise


def triangular(low: float, mode: float, high: float) -> Noise:
    if not low <= mode <= high or low == high:
        raise InputError("A triangular distribution needs low <= mode <= high, and low < high.")
    peak = (mode - low) / (high - low)

    def shortest(p: float) -> ChanceInterval:
        # Cutting both sides at one height leaves out a similar triangle of area 1 - p.
        share = math.sqrt(1 - p)
        return ChanceInterval(share * peak, 1 - share * (1 - peak), p)

    return Noise(Law("scipy.triang", (peak,)), lambda base: low + (high - low) * base, shortest)
