"""Hold the least stock that still fills 95 % of demand from the shelf.

By the Poisson loss function, 20 is the least base stock that does. It fills 95.81 % in the long
run, with 5.21 units on hand.
"""

from cgpo_framework import Domain, maximum, minimum


def fill_rate(steps=200):
    domain = Domain("fill_rate", horizon=steps)
    stock, order = domain.state("stock", 9, kind=int), domain.action("order", 0, 30, kind=int)
    demand = domain.noise("demand", "poisson", rate=5)
    shelf = stock + domain.delay(order, 2, initial=5)
    domain.reward(-maximum(domain.next(stock, shelf - demand), 0))
    domain.measure("fill", minimum(demand, maximum(shelf, 0)), per=demand)
    domain.require("fill", at_least=0.95)
    return domain
