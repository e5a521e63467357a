"""Order from two made-up years of daily sales.

`order = coming*(1.23 + 0.7*level) - stock - order_1` costs about 975 in this model.
"""

from pathlib import Path

import numpy as np

from cgpo_framework import Domain, exp, maximum


def sales():
    sold = np.genfromtxt(Path(__file__).with_name("sales.csv"), delimiter=",", names=True)[
        "demand"
    ][:728]
    week = np.log(sold).reshape(-1, 7).mean(axis=0)
    errors = np.log(sold) - np.tile(week, 104)
    kept = errors[1:] @ errors[:-1] / (errors[:-1] @ errors[:-1])
    d = Domain("sales", horizon=364)
    usual = d.series("usual", np.resize(np.exp(week), 364))
    d.series("coming", np.resize(np.exp(week) + np.exp(np.roll(week, -1)), 364))
    stock, level, order = d.state("stock", 20.0), d.state("level", 0.0), d.action("order", 0, 150)
    shock = d.noise("shock", "sample", data=errors[1:] - kept * errors[:-1])
    demand = usual * exp(d.next(level, kept * level + shock))
    left = d.next(stock, stock + d.delay(order, 1, initial=20) - demand)
    d.reward(-maximum(0.2 * left, -2 * left))
    return d
