"""Poisson and binomial quantiles over vectors, in a time that does not grow with the count.

Small counts add up probabilities, and large ones use the Cornish-Fisher expansion. About one
large count in 100,000 is off by one, which only steers a search.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from cgpo_plugins.compiled.elementary import FUNCTIONS
from cgpo_plugins.compiled.ir import Vector, polynomial

#: The sum starts so many deviations below the mean, if that is at least so high. Else from 0.
_DEVIATIONS, _LEAST_START = 7.0, 25.0
#: It ends at a probability this small beyond the mean, and after so many terms at the latest.
_NEGLIGIBLE, _MOST_TERMS = 1e-18, 1_000
#: From this variance on the expansion serves. Below it, a sum has fewer than 500 terms.
_LARGE_VARIANCE = 900.0
#: A normal quantile is fitted from this tail to a half. At this degree it is good to 1e-11.
_LEAST_TAIL, _DEGREE = 1e-17, 22
_exp, _log = FUNCTIONS["exp"], FUNCTIONS["log"]


def _stirling_rest(n: Vector) -> Vector:
    """log(n!) - (n + 1/2) log(n) + n, good to 1e-10 from `_LEAST_START` on."""
    inverse = n.body.lift(1.0) / n
    return inverse * (1 / 12) - inverse * inverse * inverse * (1 / 360) + math.log(2 * math.pi) / 2


def _log_factorial(n: Vector) -> Vector:
    return (n + 0.5) * _log(n) - n + _stirling_rest(n)


def _log_of_rest(p: Vector) -> Vector:
    """log(1 - p), with the rounding of 1 - p put right."""
    rest = 1 - p
    return _log(rest) + ((1 - rest) - p) / rest


def _normal_quantile(share: Vector) -> Vector:
    """It is smooth in log(-log(tail)), so one polynomial serves for all shares."""
    first, last = (math.log(-math.log(tail)) for tail in (0.5, _LEAST_TAIL))
    inverse = np.vectorize(NormalDist().inv_cdf)
    fit = np.polynomial.Chebyshev.interpolate(
        lambda x: inverse(np.exp(-np.exp(first + (last - first) * (x + 1) / 2))), _DEGREE
    )
    tail = share.at_most(1 - share).at_least(_LEAST_TAIL)
    place = (_log(-_log(tail)) - first) * (2 / (last - first)) - 1
    size = polynomial(place, np.polynomial.chebyshev.cheb2poly(fit.coef).tolist())
    return size.call("copysign", share - 0.5)


def _expanded(share: Vector, mean: Vector, p: Vector) -> Vector:
    """A binomial's quantile to the second order, or with p = 0 a Poisson's."""
    z, deviation = _normal_quantile(share), (mean * (1 - p)).call("sqrt")
    square, spread = z * z, p * (1 - p)
    first = (1 - p * 2) * (square - 1) * (1 / 6)
    second = z * (spread * 14 - 2 - (spread * 2 + 1) * square) / (deviation * 72)
    return (mean + (deviation * z + first + second - 0.5)).call("ceil")


def _any(mask: Vector) -> str:
    lanes = mask.body.lanes
    return mask.body.scalar(
        f"icmp ne i{lanes} {mask.body.scalar(f'bitcast {mask} to i{lanes}')}, 0"
    )


def _start(mean: Vector) -> tuple[Vector, Vector]:
    """Whether the sum can skip the first counts, and where it would then start."""
    first = (mean - mean.call("sqrt") * _DEVIATIONS).call("floor")
    return first.test("oge", _LEAST_START), first.at_least(_LEAST_START)


def _search(
    share: Vector,
    mean: Vector,
    p: Vector,
    count: Vector,
    term: Vector,
    ratio: Callable[[Vector], Vector],
) -> Vector:
    """`term` is the probability of `count`, and `ratio(k)` takes that of k - 1 to that of k."""
    body, small = share.body, (mean * (1 - p)).test("olt", _LARGE_VARIANCE)
    cells = [body.scalar(f"alloca {body.type_of('double')}") for _ in range(3)]
    for cell, value in zip(cells, (count, term, term), strict=True):
        body.store(value, cell, 0)
    with body.when(_any(~small)):
        body.store(small.choose(count, _expanded(share, mean, p)), cells[0], 0)
    with body.loop(_MOST_TERMS) as (_, end):
        count, term, reached = (body.load(cell, 0) for cell in cells)
        has_mass = term.test("ogt", _NEGLIGIBLE) | count.test("olt", mean)
        going = small & reached.test("olt", share) & has_mass
        body.leave_if(body.scalar(f"xor i1 {_any(going)}, true"), end)
        count = going.choose(count + 1, count)
        term = going.choose(term * ratio(count), term)
        for cell, value in zip(
            cells, (count, term, going.choose(reached + term, reached)), strict=True
        ):
            body.store(value, cell, 0)
    return body.load(cells[0], 0)


def poisson(share: Vector, rate: Vector) -> Vector:
    rate = rate.at_least(0.0)
    skips, first = _start(rate)
    logarithm = skips.choose(first * _log(rate.at_least(1.0)) - _log_factorial(first), 0.0) - rate
    count, p = skips.choose(first, 0.0), rate.body.lift(0.0)
    return _search(share, rate, p, count, _exp(logarithm), lambda k: rate / k)


def binomial(share: Vector, trials: Vector, p: Vector) -> Vector:
    """Where successes are the likelier, failures are counted."""
    trials, p = trials.at_least(0.0).call("floor"), p.at_least(0.0).at_most(1.0)
    flips = p.test("ogt", 0.5)
    share, p = flips.choose(1 - share, share), flips.choose(1 - p, p)
    skips, first = _start(trials * p)
    # log(trials! / others!) - first * log(trials), in a form in which no large terms cancel.
    others, odds = trials - first, p / (1 - p)
    falling = _stirling_rest(trials) - _stirling_rest(others) - first
    falling -= (others + 0.5) * _log_of_rest(first / trials)
    skipped = skips.choose(falling - _log_factorial(first) + first * _log(trials * odds), 0.0)
    term = _exp(skipped + trials * _log_of_rest(p))
    count = _search(
        share, trials * p, p, skips.choose(first, 0.0), term, lambda k: (trials - k + 1) / k * odds
    ).at_most(trials)
    return flips.choose(trials - count, count)


COUNTS: dict[str, Callable[..., Vector]] = {"poisson_quantile": poisson, "binom_quantile": binomial}
