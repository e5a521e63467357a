"""A distribution's quantile as an operation, for parameters that vary.

Plan and policy share one uniform draw, and each takes the quantile under its own parameters. Every
quantile here moves one way in each argument, so its extremes over a box are at the corners.
"""

import importlib
import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from cgpo_framework.graph.expr import Expr, Value, apply
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import Operation, OwnOperation

#: SciPy's functions are monotone but for errors far below this share, of a probability or a value.
PADDING = 1e-9
#: The largest whole quantile, and the largest parameter that is evaluated.
_HUGE = 2.0**52


def _special(name: str) -> Callable[..., Array]:
    return lambda *args: getattr(importlib.import_module("scipy.special"), name)(*args)


def _poisson(k: Array, rate: Array) -> Array:
    return _special("pdtr")(k, rate)


def _binomial(k: Array, trials: Array, p: Array) -> Array:
    trials = np.floor(trials)
    below = _special("betainc")(np.maximum(trials - k, 1), k + 1, 1 - p)
    return np.where(k >= trials, 1.0, below)


def _negative_binomial(k: Array, successes: Array, p: Array) -> Array:
    return _special("betainc")(successes, k + 1, p)


def _whole(cdf: Callable[..., Array], moments: Callable[..., Interval], *args: Array) -> Array:
    """The least k with cdf(k) >= share, by steps that grow from a normal guess, and then halve."""
    shape = np.broadcast_shapes(*map(np.shape, args))
    share, *parameters = (np.broadcast_to(each * 1.0, shape).ravel() for each in args)
    mean, variance = moments(*parameters)
    guess = mean + np.sqrt(variance) * np.clip(_special("ndtri")(share), -9, 9)
    probe = np.clip(np.rint(np.nan_to_num(guess)), 0, _HUGE)
    low, high = np.full(len(share), -1.0), np.full(len(share), _HUGE)  # below it, and at or above
    open_, stride = np.arange(len(share)), 1.0
    while len(open_):
        fits = ~(cdf(probe, *(each[open_] for each in parameters)) < share[open_])
        high[open_[fits]], low[open_[~fits]] = probe[fits], probe[~fits]
        going = high[open_] - low[open_] > 1
        open_, stepped = open_[going], np.where(fits, probe - stride, probe + stride)[going]
        inside = (low[open_] < stepped) & (stepped < high[open_])
        probe, stride = np.where(inside, stepped, (low[open_] + high[open_]) // 2), 2 * stride
    return high.reshape(shape)[()]


def _binomial_quantile(share: Array, trials: Array, p: Array) -> Array:
    found = _whole(_binomial, lambda n, p: (n * p, n * p * (1 - p)), share, trials, p)
    return np.where((share >= 1) & (p > 0), np.floor(trials), found)


def _truncated_normal(share: Array, low: Array, high: Array) -> Array:
    from scipy.stats import truncnorm

    return np.where(low < high, truncnorm.ppf(share, low, high), low)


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


_COUNT, _POSITIVE, _CHANCE, _REAL = (0.0, _HUGE), (1e-9, _HUGE), (0.0, 1.0), (-1e3, 1e3)
_OPERATIONS = {
    "poisson": _operation(
        partial(_whole, _poisson, lambda rate: (rate, rate)), [_COUNT], lambda r: r >= 0, _poisson
    ),
    "binom": _operation(
        _binomial_quantile,
        [_COUNT, _CHANCE],
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        _binomial,
    ),
    "nbinom": _operation(
        partial(_whole, _negative_binomial, lambda r, p: (r * (1 - p) / p, r * (1 - p) / p**2)),
        [_POSITIVE, (1e-9, 1.0)],
        lambda r, p: (r > 0) & (p > 0) & (p <= 1),
        _negative_binomial,
    ),
    "gamma": _operation(lambda u, a: _special("gammaincinv")(a, u), [_POSITIVE], lambda a: a > 0),
    "beta": _operation(
        lambda u, a, b: _special("betaincinv")(a, b, u),
        [_POSITIVE] * 2,
        lambda a, b: (a > 0) & (b > 0),
    ),
    "t": _operation(lambda u, df: _special("stdtrit")(df, u), [(1e-2, _HUGE)], lambda df: df > 0),
    "truncnorm": _operation(_truncated_normal, [_REAL] * 2, lambda a, b: a < b),
}
#: By the name that a run file has.
QUANTILES = {
    f"{name}_quantile": OwnOperation.of(f"{name}_quantile", each)
    for name, each in _OPERATIONS.items()
}


def quantile(family: str, share: Value, *parameters: Value) -> Expr:
    """Of SciPy's poisson, binom, nbinom, gamma, beta, t or truncnorm, in its standard form."""
    return apply(QUANTILES[f"{family}_quantile"], share, *parameters)
