"""Poisson and binomial quantiles over vectors, by adding up probabilities.

Rounding may move a step by a last digit, which only steers a search.
"""

import math
from collections.abc import Callable

from cgpo_plugins.compiled.elementary import FUNCTIONS
from cgpo_plugins.compiled.ir import Vector

#: The sum starts so many deviations below the mean, if that is at least so high. Else from 0.
_DEVIATIONS, _LEAST_START = 7.0, 25.0
#: It ends at a probability this small beyond the mean, and after so many terms at the latest.
_NEGLIGIBLE, _MOST_TERMS = 1e-18, 1_000_000
_exp, _log = FUNCTIONS["exp"], FUNCTIONS["log"]


def _log_factorial(n: Vector) -> Vector:
    """Stirling's series, good to 1e-10 from `_LEAST_START` on."""
    inverse = n.body.lift(1.0) / n
    rest = inverse * (1 / 12) - inverse * inverse * inverse * (1 / 360)
    return (n + 0.5) * _log(n) - n + rest + 0.5 * math.log(2 * math.pi)


def _start(mean: Vector) -> tuple[Vector, Vector]:
    """Whether the sum can skip the first counts, and where it would then start."""
    first = (mean - mean.call("sqrt") * _DEVIATIONS).call("floor")
    return first.test("oge", _LEAST_START), first.at_least(_LEAST_START)


def _search(
    share: Vector, mean: Vector, count: Vector, term: Vector, ratio: Callable[[Vector], Vector]
) -> Vector:
    """`term` is the probability of `count`, and `ratio(k)` takes that of k - 1 to that of k."""
    body = share.body
    cells = [body.scalar(f"alloca {body.type_of('double')}") for _ in range(3)]
    for cell, value in zip(cells, (count, term, term), strict=True):
        body.store(value, cell, 0)
    with body.loop(_MOST_TERMS) as (_, end):
        count, term, reached = (body.load(cell, 0) for cell in cells)
        going = reached.test("olt", share) & (
            term.test("ogt", _NEGLIGIBLE) | count.test("olt", mean)
        )
        bits = body.scalar(f"bitcast {going} to i{body.lanes}")
        body.leave_if(body.scalar(f"icmp eq i{body.lanes} {bits}, 0"), end)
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
    return _search(share, rate, skips.choose(first, 0.0), _exp(logarithm), lambda k: rate / k)


def binomial(share: Vector, trials: Vector, p: Vector) -> Vector:
    """Where successes are the likelier, failures are counted."""
    trials, p = trials.at_least(0.0).call("floor"), p.at_least(0.0).at_most(1.0)
    flips = p.test("ogt", 0.5)
    share, p = flips.choose(1 - share, share), flips.choose(1 - p, p)
    skips, first = _start(trials * p)
    ways = _log_factorial(trials) - _log_factorial(first) - _log_factorial(trials - first)
    skipped = skips.choose(ways + first * _log(p / (1 - p)), 0.0)
    term, odds = _exp(skipped + trials * _log(1 - p)), p / (1 - p)
    count = _search(
        share, trials * p, skips.choose(first, 0.0), term, lambda k: (trials - k + 1) / k * odds
    ).at_most(trials)
    return flips.choose(trials - count, count)


COUNTS: dict[str, Callable[..., Vector]] = {"poisson_quantile": poisson, "binom_quantile": binomial}
