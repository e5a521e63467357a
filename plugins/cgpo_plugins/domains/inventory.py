"""One good with uncertain demand. Negative stock is backlog."""

from cgpo_framework import Domain, InputError, floor, maximum


def inventory(
    demand_low: float = 2.0,
    demand_high: float = 6.0,
    max_order: int = 10,
    order_cost: float = 0.5,
    holding_cost: float = 2.0,
    shortage_cost: float = 2.0,
) -> Domain:
    if demand_low > demand_high:
        raise InputError("The range of demand is empty. Set demand_low to at most demand_high.")
    domain = Domain("inventory", horizon=8)
    stock = domain.state("stock", (0, 2), kind=int)
    order = domain.action("order", 0, max_order, kind=int)
    demand = domain.noise("demand", "uniform", low=demand_low, high=demand_high, then=floor)
    left = domain.next(stock, stock + order - demand)
    domain.reward(
        -order_cost * order - holding_cost * maximum(left, 0) - shortage_cost * maximum(-left, 0)
    )
    return domain
