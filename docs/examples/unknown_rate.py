"""A newsvendor whose demand has an unknown rate, which stays the same for 30 days.

The Bayesian optimum costs about 152.8, and a rule on the average demand so far about 155.
"""

from cgpo_framework import Domain, maximum


def unknown_rate():
    domain = Domain("unknown_rate", horizon=30)
    rate = domain.noise("rate", "uniform", low=2, high=20, once=True)
    order = domain.action("order", 0, 40, kind=int)
    demand = domain.noise("demand", "poisson", rate=rate)
    domain.delay(demand, 1)  # each day's demand is known the morning after
    average = domain.memory("average", 11)
    domain.next(average, average + (demand - average) / (domain.time + 1))
    domain.reward(-maximum(order - demand, 4 * (demand - order)))
    return domain
