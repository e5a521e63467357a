"""A 10 kWh, 3 kW home battery, under hourly prices and a load that is known to within 30 %.

The prices and loads are made up. Over one day, linear programs give a least worst cost of 6.297.
"""

from pathlib import Path

import numpy as np

from cgpo_framework import Domain, maximum


def battery(days=1):
    day = np.genfromtxt(Path(__file__).with_name("battery.csv"), delimiter=",", names=True)
    domain = Domain("battery", horizon=24 * days)
    price = domain.series("price", np.tile(day["price"], days))
    forecast = domain.series("forecast", np.tile(day["load"], days))
    stored, charge = domain.state("stored", 2.0), domain.action("charge", -3, 3)
    load = forecast * domain.noise("error", "uniform", low=0.7, high=1.3)
    domain.precondition(charge >= -stored, "not below empty")
    domain.precondition(charge <= 10 - stored, "not above full")
    domain.next(stored, stored + charge)
    domain.reward(-price * maximum(load + maximum(charge, charge / 0.9), 0))
    return domain
