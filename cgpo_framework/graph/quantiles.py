"""A distribution's quantile as an operation, for parameters that vary.

Plan and policy share one uniform draw, and each takes the quantile under its own parameters. Every
quantile here moves one way in each argument, so its extremes over a box are at the corners.
"""

import importlib
import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from cgpo_framework.graph.counts import COUNTS, LARGEST
from cgpo_framework.graph.expr import Expr, Value, apply
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import Operation, OwnOperation

#: SciPy's functions are monotone but for errors far below this share, of a probability or a value.
PADDING = 1e-9
_POISSON, _BINOMIAL, _NEGATIVE = COUNTS["poisson"], COUNTS["binom"], COUNTS["nbinom"]


def _special(name: str) -> Callable[..., Array]:
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _binomial(share: Array, trials: Array, p: Array) -> Array:
    return np.where((share >= 1) & (p > 0), np.floor(trials), _BINOMIAL.quantile(share, trials, p))


def _student(share: Array, df: Array) -> Array:
    """SciPy's has the wrong sign at a share of 0, and just above it."""
    size = np.where((share <= 0) | (share >= 1), np.inf, _special("stdtrit")(df, share))
    return np.copysign(size, share - 0.5)


def _truncated_normal(share: Array, low: Array, high: Array) -> Array:
    from scipy.stats import truncnorm

    return np.where(low < high, np.clip(truncnorm.ppf(share, low, high), low, high), low)


def _shifted_normal(share: Array, mean: Array, low: Array, high: Array) -> Array:
    """A truncated normal about a mean. As one operation, it is known to rise with that mean."""
    return np.clip(mean + _truncated_normal(share, low - mean, high - mean), low, high)


def _operation(
    quantile: Callable[..., Array],
    ranges: list[tuple[float, float]],
    domain: Callable[..., Any],
    cdf: Callable[..., Array] | None = None,
) -> Operation:
    """Each parameter is moved into its range first. Beyond that, the value is undefined."""

    def evaluate(share: Array, *parameters: Array) -> Array:
        inside = (np.clip(x, *ends) for x, ends in zip(parameters, ranges, strict=True))
        return quantile(np.clip(share, 0.0, 1.0), *inside)

    def enclose(shares: Interval, *parameters: Interval) -> Interval:
        is_point = reduce(np.logical_and, (np.equal(*each) for each in parameters))
        padding = np.where(is_point & (np.equal(*shares) | (cdf is not None)), 0.0, PADDING)
        shares = shares[0] * (1 - padding), shares[1] + padding * (1 - shares[1])
        corners = [evaluate(*corner) for corner in itertools.product(shares, *parameters)]
        low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
        if cdf is None:
            low, high = low - padding * np.abs(low), high + padding * np.abs(high)
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)

    def at(k: Array, *parameters: Array) -> Array:
        assert cdf is not None
        return cdf(k, *(np.clip(x, *ends) for x, ends in zip(parameters, ranges, strict=True)))

    def is_defined(share: Any, *parameters: Any) -> Any:
        return domain(*parameters)

    arity = 1 + len(ranges)
    if cdf is None:
        return Operation(arity, evaluate, enclose, domain=is_defined)
    return Operation(arity, evaluate, enclose, "int", domain=is_defined, cdf=at)


_COUNT, _POSITIVE, _CHANCE = (0.0, LARGEST), (1e-9, LARGEST), (0.0, 1.0)
_REAL = -LARGEST, LARGEST
_OPERATIONS = {
    "poisson": _operation(_POISSON.quantile, [_COUNT], lambda rate: rate >= 0, _POISSON.cdf),
    "binom": _operation(
        _binomial, [_COUNT, _CHANCE], lambda n, p: (n >= 0) & (p >= 0) & (p <= 1), _BINOMIAL.cdf
    ),
    "nbinom": _operation(
        _NEGATIVE.quantile,
        [_POSITIVE, (1e-9, 1.0)],
        lambda r, p: (r > 0) & (p > 0) & (p <= 1),
        _NEGATIVE.cdf,
    ),
    "gamma": _operation(lambda u, a: _special("gammaincinv")(a, u), [_POSITIVE], lambda a: a > 0),
    "beta": _operation(
        lambda u, a, b: _special("betaincinv")(a, b, u),
        [_POSITIVE] * 2,
        lambda a, b: (a > 0) & (b > 0),
    ),
    "t": _operation(_student, [(1e-2, LARGEST)], lambda df: df > 0),
    "truncnorm": _operation(_truncated_normal, [_REAL] * 2, lambda a, b: a < b),
    "truncated_normal": _operation(_shifted_normal, [_REAL] * 3, lambda mean, a, b: a < b),
}
#: By the name that a run file has.
QUANTILES = {
    f"{name}_quantile": OwnOperation.of(f"{name}_quantile", each)
    for name, each in _OPERATIONS.items()
}


def quantile(family: str, share: Value, *parameters: Value) -> Expr:
    """Of SciPy's poisson, binom, nbinom, gamma, beta, t or truncnorm, in its standard form."""
    return apply(QUANTILES[f"{family}_quantile"], share, *parameters)
