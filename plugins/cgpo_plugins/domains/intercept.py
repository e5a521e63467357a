"""Choose the moment to fire an interceptor straight up at a falling missile."""

from cgpo_framework import Domain, where


def intercept(tolerance: float = 0.2, launch_x: float = 0.7) -> Domain:
    domain = Domain("intercept", horizon=10)
    x, y = domain.state("x", 0.0), domain.state("y", 5.0)
    fired = domain.state("fired", False, kind=bool)
    elevation = domain.state("elevation", 0.0)
    fire = domain.action("fire", kind=bool)
    domain.features(fire, x, y)
    new_x, new_y = domain.next(x, x + 0.1), domain.next(y, 5 - 0.5 * 9.8 * x**2)
    flying = domain.next(fired, fired | fire)
    height = domain.next(elevation, elevation + where(fired, 1, 0))
    domain.reward(
        flying & (abs(new_x - launch_x) <= tolerance) & (abs(new_y - height) <= tolerance)
    )
    return domain
