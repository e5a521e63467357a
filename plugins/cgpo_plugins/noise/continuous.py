"""Distributions with a closed-form reparameterisation. Parameters may be expressions.

Where a standard draw is only shifted and scaled, it is the base draw itself, and the
program stays linear.
"""

import math

from cgpo_framework import exp, log, sqrt
from cgpo_framework.plugin import ChanceInterval, Law, Noise, Value, as_expr
from cgpo_plugins.noise.checks import positive, within

_EXPONENTIAL = Law("scipy.expon")


def uniform(low: Value = 0.0, high: Value = 1.0) -> Noise:
    width = as_expr(high) - low
    return Noise(Law("uniform"), lambda u: low + width * u, requires=within("high - low", width))


def normal(mean: Value = 0.0, variance: Value = 1.0) -> Noise:
    """The second parameter is the variance, as in RDDL."""
    within("variance", variance)
    return Noise(Law("normal"), lambda z: mean + sqrt(variance) * z)


def _from_zero(p: float) -> ChanceInterval:
    """The exponential's density falls from zero on, so its shortest interval starts there."""
    return ChanceInterval(0.0, -math.log1p(-p), p)


def exponential(scale: Value = 1.0) -> Noise:
    return Noise(_EXPONENTIAL, lambda e: scale * e, _from_zero, requires=positive(scale=scale))


def weibull(shape: Value, scale: Value = 1.0) -> Noise:
    valid, power = positive(shape=shape, scale=scale), as_expr(shape)
    if power.op == "const":
        return Noise(Law("scipy.weibull_min", (power.value,)), lambda w: scale * w, requires=valid)
    return Noise(_EXPONENTIAL, lambda e: scale * e ** (1 / power), requires=valid)


def _shifted(family: str, mean: Value, scale: Value) -> Noise:
    return Noise(Law(family), lambda x: mean + scale * x, requires=positive(scale=scale))


def gumbel(mean: Value = 0.0, scale: Value = 1.0) -> Noise:
    """`mean` is the location, which RDDL calls the mean."""
    return _shifted("scipy.gumbel_r", mean, scale)


def laplace(mean: Value = 0.0, scale: Value = 1.0) -> Noise:
    return _shifted("scipy.laplace", mean, scale)


def cauchy(mean: Value = 0.0, scale: Value = 1.0) -> Noise:
    """`mean` is the location, which RDDL calls the mean."""
    return _shifted("scipy.cauchy", mean, scale)


def pareto(shape: Value, scale: Value = 1.0) -> Noise:
    """NumPy's and pyRDDLGym's Pareto, which starts at zero (the Lomax distribution)."""
    valid = positive(shape=shape, scale=scale)
    return Noise(_EXPONENTIAL, lambda e: scale * (exp(e / shape) - 1), _from_zero, requires=valid)


def gompertz(shape: Value, scale: Value = 1.0) -> Noise:
    valid = positive(shape=shape, scale=scale)
    return Noise(_EXPONENTIAL, lambda e: log(1 + e / shape) / scale, requires=valid)


def kumaraswamy(a: Value, b: Value) -> Noise:
    valid = positive(a=a, b=b)
    return Noise(Law("uniform"), lambda u: (1 - u ** (1 / b)) ** (1 / a), requires=valid)
