"""A store orders every day for a year, and deliveries take two days. The forecast is made up."""

from pathlib import Path

import numpy as np

from cgpo_framework import Domain, maximum


def store():
    days = np.genfromtxt(Path(__file__).with_name("demand.csv"), delimiter=",", names=True)
    domain = Domain("store", horizon=len(days))
    forecast = domain.series("forecast", days["forecast"])
    domain.series(
        "coming", np.convolve(days["forecast"], np.ones(3))[2:]
    )  # today and two more days
    stock, order = domain.state("stock", 40), domain.action("order", 0, 120)
    demand = forecast * domain.noise("error", "uniform", low=0.75, high=1.25)
    left = domain.next(stock, stock + domain.delay(order, 2, initial=25) - demand)
    domain.reward(-maximum(0.2 * left, -2 * left))  # holding, or customers who wait
    return domain
