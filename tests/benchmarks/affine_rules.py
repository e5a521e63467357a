"""RSOME's best affine rules of all past noise, for two of the examples.

In an environment that has rsome: python affine_rules.py production|budget
"""

import json
import sys

import numpy as np
from rsome import ro


def production():
    model, season = ro.Model(), 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)
    demand, made = model.rvar(24), model.ldr((3, 24))
    for step in range(1, 24):
        made[:, step].adapt(demand[:step])
    within = demand >= 800 * season, demand <= 1200 * season
    model.minmax((np.outer([1, 1.5, 2], season) * made).sum(), within)
    stock = 500 + np.tri(24) @ (made.sum(axis=0) - demand)
    model.st(made >= 0, made <= 567, made.sum(axis=1) <= 13_600, stock >= 500, stock <= 2000)
    return model, 3 * (24 + 24 * 23 // 2)


def budget():
    model = ro.Model()
    deviation, size = model.rvar(20), model.rvar(20)
    order, cost = model.ldr(20), model.ldr(20)
    for step in range(1, 20):
        order[step].adapt(deviation[:step])
    cost.adapt(deviation)
    cost.adapt(size)
    spent = np.tri(20) @ size <= np.sqrt(np.arange(1, 21))
    model.minmax(order.sum() + cost.sum(), (abs(deviation) <= size, size <= 1, spent))
    stock = np.tri(20) @ (order - 100 - 40 * deviation)
    model.st(order >= 0, order <= 300, cost >= 4 * stock, cost >= -6 * stock)
    return model, 20 + 20 * 19 // 2


if __name__ == "__main__":
    found, numbers = {"production": production, "budget": budget}[sys.argv[1]]()
    found.solve(display=False)
    print(json.dumps({"cost": found.get(), "numbers": numbers}))
