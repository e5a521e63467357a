"""Demand strays by up to 40 a step, but its total deviation grows only as the root of time.

In the style of Bertsimas and Thiele, "A robust optimization approach to inventory theory" (2006).
The best affine rule has a worst cost of 3,232.1.
"""

from cgpo_framework import Domain, maximum, sqrt


def budget(steps=20):
    domain = Domain("budget", horizon=steps)
    stock, order = domain.state("stock", 0), domain.action("order", 0, 300)
    deviation = domain.noise("deviation", "uniform", low=-1, high=1)
    domain.assume(domain.so_far(abs(deviation)) <= sqrt(domain.time + 1), "budget")
    left = domain.next(stock, stock + order - (100 + 40 * deviation))
    domain.reward(-order - maximum(4 * left, -6 * left))
    return domain
