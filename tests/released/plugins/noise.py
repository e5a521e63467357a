"""The noise provider old-noise: a logistic distribution."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Law, Noise


def build(mean=0.0, scale=1.0):
    """The base draw depends on nothing, so `mean` and `scale` may read states and actions."""
    return Noise(Law("scipy.logistic"), lambda base: mean + scale * base)


@hookimpl
def cgpo_noise_providers():
    return {"old-noise": build}
