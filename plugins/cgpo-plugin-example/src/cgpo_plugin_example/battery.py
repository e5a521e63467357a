"""A battery that buys energy at a varying price and serves a varying load."""

from cgpo_framework import Domain, clip, maximum, where


def battery(
    capacity: int = 6, cheap: float = 1.0, dear: float = 2.0, outage_cost: float = 6.0
) -> Domain:
    domain = Domain("battery", horizon=4)
    charge = domain.state("charge", (0, capacity), kind=int)
    buy = domain.action("buy", 0, 4, kind=int)
    load = domain.noise("load", "triangular", low=0.5, mode=2, high=3.5, then=round)
    peak = domain.noise("peak", "bernoulli", p=0.3)
    domain.next(charge, clip(charge + buy - load, 0, capacity))
    unserved = maximum(load - charge - buy, 0)
    domain.reward(-where(peak, dear * buy, cheap * buy) - outage_cost * unserved)
    return domain
