"""A shop orders each day for the next. Demand comes, a week at a time, from two made-up years."""

from cgpo_framework import Domain, maximum


def sales(holding=0.2, backlog=2.0):
    shop = Domain("sales", horizon=364)
    stock, order = shop.state("stock", 20), shop.action("order", 0, 150)
    demand = shop.history("sales.csv", "demand", block=7)
    left = shop.next(stock, stock + shop.delay(order, 1, initial=20) - demand)
    shop.reward(-maximum(holding * left, -backlog * left))
    return shop
