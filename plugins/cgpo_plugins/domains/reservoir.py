"""A chain of reservoirs, each to be kept inside its safe range."""

from cgpo_framework import Domain, Expr, InputError, clip, maximum, minimum, total


def reservoir(
    reservoirs: int = 2, shortage_cost: float = 10.0, overflow_cost: float = 100.0
) -> Domain:
    if not isinstance(reservoirs, int) or not 1 <= reservoirs <= 1000:
        raise InputError(
            f"The setting reservoirs needs a whole number from 1 to 1000, not {reservoirs}."
        )
    domain = Domain("reservoir", horizon=10)
    inflow: Expr | float = 0.0
    costs = []
    for r in range(1, reservoirs + 1):
        capacity, safe_low, safe_high = 100 * r, 10 * r + 10, 100 * r - 20
        level = domain.state(f"level_{r}", (50 * r, capacity))
        release = domain.action(f"release_{r}", 0, capacity)
        domain.pair(release, level)
        rain = domain.noise(
            f"rain_{r}", "normal", mean=5 * r, variance=5 * r, then=lambda x: maximum(x, 0)
        )
        outflow = minimum(release, level)
        new = domain.next(level, clip(level + rain - outflow + inflow, 0, capacity))
        costs += [
            shortage_cost * maximum(safe_low - new, 0),
            overflow_cost * maximum(new - safe_high, 0),
        ]
        inflow = outflow
    domain.reward(-total(costs))
    return domain
