"""Distribution functions and quantiles of the Poisson, binomial and negative binomial laws.

Large counts use the Cornish-Fisher expansion. There SciPy's functions are slow, and its Poisson
is wrong in the upper tail.
"""

from collections.abc import Callable

import attrs
import numpy as np

from cgpo_framework.graph.intervals import Array

#: The largest count. Doubles hold every whole number up to twice this.
LARGEST = 2.0**52
#: The expansion defines the law where its error is below the first. Below the second, it spares
#: a quantile the slow function, unless the share is within that error of a step.
_NEGLIGIBLE_ERROR = 1e-9
_USEFUL_ERROR = 1e-4
#: No double has mass beyond so many deviations.
_FAR = 40.0
#: Below this probability, 1 - p loses too many of its digits.
_RARE = 1e-6


@attrs.frozen
class Count:
    """One of the three laws. Its functions take the parameters in SciPy's order."""

    exact_cdf: Callable[..., Array]
    #: The mean, the variance and the lean, which is the third cumulant over the variance.
    moments: Callable[..., tuple[Array, Array, Array]]

    def cdf(self, count: Array, *parameters: Array, beside: Array = np.nan) -> Array:
        """The probability of at most so many, for a whole count from 0 up.

        With `beside`, it need only lie on the right side of that share.
        """
        args = np.broadcast_arrays(count * 1.0, *parameters)
        with np.errstate(all="ignore"):
            mean, variance, lean = self.moments(*args[1:])
            # The first term that is left out is less than a tenth of this.
            error = (np.maximum(lean * lean, 1) / variance) ** 1.5
            if not np.any(error < _USEFUL_ERROR):
                return self.exact_cdf(*args)
            found = np.array(_expanded_cdf(args[0], mean, variance, lean))
        is_clear = (error < _USEFUL_ERROR) & (np.abs(found - beside) > error)
        rest = ~(is_clear | (error < _NEGLIGIBLE_ERROR))
        found[rest] = self.exact_cdf(*(each[rest] for each in args))
        return found[()]

    def quantile(self, *args: Array) -> Array:
        """The least k with cdf(k) >= share, by steps that grow from a guess, and then halve."""
        from scipy.special import ndtri

        shape = np.broadcast_shapes(*map(np.shape, args))
        share, *parameters = (np.broadcast_to(each * 1.0, shape).ravel() for each in args)
        mean, variance, lean = self.moments(*parameters)
        z = np.clip(ndtri(share), -9, 9)
        guess = mean + np.sqrt(variance) * z + lean * (z * z - 1) / 6
        probe = np.clip(np.rint(np.nan_to_num(guess)), 0, LARGEST)
        low, high = np.full(len(share), -1.0), np.full(len(share), LARGEST)  # below it; not below
        open_, stride = np.arange(len(share)), 1.0
        while len(open_):
            reached = self.cdf(probe, *(each[open_] for each in parameters), beside=share[open_])
            fits = ~(reached < share[open_])
            high[open_[fits]], low[open_[~fits]] = probe[fits], probe[~fits]
            going = high[open_] - low[open_] > 1
            open_, stepped = open_[going], np.where(fits, probe - stride, probe + stride)[going]
            inside = (low[open_] < stepped) & (stepped < high[open_])
            probe, stride = np.where(inside, stepped, (low[open_] + high[open_]) // 2), 2 * stride
        return high.reshape(shape)[()]


def _expanded_cdf(count: Array, mean: Array, variance: Array, lean: Array) -> Array:
    """To the second order, with the corrections of continuity and of Sheppard."""
    from scipy.special import ndtr

    deviation = np.sqrt(variance)
    z = np.clip((count - mean + 0.5) / deviation, -_FAR, _FAR)
    fourth = lean * lean + (lean - 1) * variance / mean  # the fourth cumulant over the variance
    second = z * (lean * lean * (4 * z * z - 7) / 36 + (1 - fourth * (z * z - 3)) / 24)
    return ndtr(z - lean * (z * z - 1) / (6 * deviation) + second / variance)


def _poisson(count: Array, rate: Array) -> Array:
    from scipy.special import pdtr

    return pdtr(count, rate)


def _binomial(count: Array, trials: Array, p: Array) -> Array:
    from scipy.special import betainc, betaincc

    rest, rare = np.maximum(np.floor(trials) - count, 1), p < _RARE
    found = np.array(betainc(rest, count + 1, 1 - p))
    found[rare] = betaincc(count[rare] + 1, rest[rare], p[rare])
    return np.where(count >= np.floor(trials), 1.0, found)


def _negative_binomial(count: Array, successes: Array, p: Array) -> Array:
    from scipy.special import betainc

    return betainc(successes, count + 1, p)


#: By SciPy's names.
COUNTS = {
    "poisson": Count(_poisson, lambda rate: (rate, rate, 1.0)),
    "binom": Count(_binomial, lambda n, p: (np.floor(n) * p, np.floor(n) * p * (1 - p), 1 - 2 * p)),
    "nbinom": Count(
        _negative_binomial, lambda r, p: (r * (1 - p) / p, r * (1 - p) / p**2, 2 / p - 1)
    ),
}
