"""Lagrange multipliers for the limits that parts share. Any from 0 up give a true bound."""

import math
from collections.abc import Callable, Generator, Sequence

#: A price is sought in these powers of ten of its scale, in so many tries.
_POWERS, _TRIES = (-3.0, 2.0), 9
#: Golden-section search tries the point at this share of the wider side.
_GOLDEN = (3 - math.sqrt(5)) / 2


def best_prices(
    most: Callable[[Sequence[float]], Generator[None, None, float]], scales: Sequence[float]
) -> Generator[None, None, list[float]]:
    """Those at which the `most` that a policy earns is least, found one at a time.

    That is convex in a price, so a golden-section search over its logarithm finds the least.
    """
    prices = [0.0] * len(scales)
    for place, scale in enumerate(scales):
        (low, high), best, least = _POWERS, -math.inf, (yield from most(prices))
        for _ in range(_TRIES):
            middle = (low + high) / 2 if best == -math.inf else best
            far = low if middle - low > high - middle else high
            power = middle + _GOLDEN * (far - middle)
            prices[place] = scale * 10**power
            if (found := (yield from most(prices))) >= least:
                low, high = (low, power) if power > best else (power, high)
            else:
                if best > -math.inf:
                    low, high = (best, high) if power > best else (low, best)
                best, least = power, found
        prices[place] = scale * 10**best
    return prices
