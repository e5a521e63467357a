"""A room with a heater. Run it with: cgpo solve heating.py --policy S"""

from cgpo_framework import Domain, maximum


def heating(comfort=20.0, price=0.2):
    domain = Domain("heating", horizon=6)
    temperature = domain.state("temperature", (16, 22))
    power = domain.action("power", 0, 6)
    outside = domain.noise("outside", "normal", mean=5, variance=4)
    after = domain.next(temperature, temperature + power - 0.1 * (temperature - outside))
    domain.reward(-price * power - maximum(comfort - after, 0))
    return domain
