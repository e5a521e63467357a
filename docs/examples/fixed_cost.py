"""Each order has a fixed cost, so it pays to wait until stock is at s, and then order up to S.

After Zheng and Federgruen, "Finding optimal (s, S) policies is about as simple as evaluating a
single policy" (1991). The best is (6, 40), at 35.02 a period in the long run.
"""

from cgpo_framework import Domain, maximum, where


def fixed_cost(steps=24):
    domain = Domain("fixed_cost", horizon=steps)
    stock = domain.state("stock", 0, kind=int)
    order = domain.action("order", 0, 80, kind=int)
    left = domain.next(stock, stock + order - domain.noise("demand", "poisson", rate=10))
    domain.reward(-where(order > 0, 64, 0) - maximum(left, -9 * left))
    return domain
