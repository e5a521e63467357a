"""Three factories meet a seasonal demand that is known to within 20 %, from one warehouse.

After Ben-Tal, Goryashko, Guslitzer and Nemirovski, "Adjustable robust solutions of uncertain
linear programs" (2004). The best affine rule has a worst cost of 44,272.83.
"""

import numpy as np

from cgpo_framework import Domain


def production(spread=0.2):
    domain = Domain("production", horizon=24)
    season = domain.series("season", 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12))
    stock = domain.state("stock", 500, low=500, high=2000)
    made = [domain.action(f"p{factory}", 0, 567) for factory in (1, 2, 3)]
    usual = 1000 * season
    demand = domain.noise("demand", "uniform", low=(1 - spread) * usual, high=(1 + spread) * usual)
    domain.next(stock, stock + sum(made) - demand)
    for amount, price in zip(made, (1, 1.5, 2), strict=True):
        domain.precondition(domain.so_far(amount) <= 13_600, "total capacity")
        domain.reward(-price * season * amount)
    return domain
