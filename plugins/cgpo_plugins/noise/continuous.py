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
    width = within("high - low", as_expr(high) - low)
    return Noise(Law("uniform"), lambda u: low + width * u)


def normal(mean: Value = 0.0, variance: Value = 1.0) -> Noise:
    """The second parameter is the variance, as in RDDL."""
    deviation = sqrt(within("variance", variance))
    return Noise(Law("normal"), lambda z: mean + deviation * z)


def _from_zero(p: float) -> ChanceInterval:
    """The exponential's density falls from zero on, so its shortest interval starts there."""
    return ChanceInterval(0.0, -math.log1p(-p), p)


def exponential(scale: Value = 1.0) -> Noise:
    return Noise(_EXPONENTIAL, lambda e: positive("scale", scale) * e, _from_zero)


def weibull(shape: Value, scale: Value = 1.0) -> Noise:
    if as_expr(shape).op == "const":
        law = Law("scipy.weibull_min", (positive("shape", shape).value,))
        return Noise(law, lambda w: positive("scale", scale) * w)
    return Noise(_EXPONENTIAL, lambda e: positive("scale", scale) * e ** (1 / as_expr(shape)))


def _shifted(family: str, mean: Value, scale: Value) -> Noise:
    return Noise(Law(family), lambda x: mean + positive("scale", scale) * x)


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
    return Noise(
        _EXPONENTIAL,
        lambda e: positive("scale", scale) * (exp(e / positive("shape", shape)) - 1),
        _from_zero,
    )


def gompertz(shape: Value, scale: Value = 1.0) -> Noise:
    return Noise(
        _EXPONENTIAL, lambda e: log(1 + e / positive("shape", shape)) / positive("scale", scale)
    )


def kumaraswamy(a: Value, b: Value) -> Noise:
    return Noise(
        Law("uniform"), lambda u: (1 - u ** (1 / positive("b", b))) ** (1 / positive("a", a))
    )
