"""Orders take time to arrive, and demand that finds no stock is lost.

After Zipkin, "Old and new methods for lost-sales inventory systems" (2008). The best base stock
is 16, at 4.64 a period in the long run.
"""

from cgpo_framework import Domain, maximum


def lost_sales(lead=2, penalty=4.0, steps=20):
    domain = Domain("lost_sales", horizon=steps)
    stock = domain.state("stock", 5, kind=int)
    order = domain.action("order", 0, 15, kind=int)
    demand = domain.noise("demand", "poisson", rate=5)
    left = maximum(stock - demand, 0)
    arriving = domain.delay(order, lead - 1, initial=4)  # rules read order_1, order_2, ...
    domain.next(stock, left + arriving)
    domain.reward(-left - penalty * maximum(demand - stock, 0))
    return domain
