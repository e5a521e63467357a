"""Textbook problems whose answers are known from dynamic programming and the Riccati equation."""

import numpy as np

from cgpo_framework import Domain, maximum, minimum, where

#: The mean cost of the linear-quadratic regulator on `integrator`.
LQR_COST = 15.03
LQR = "u = -0.6514*x - 1.3142*v"
#: Settings, a rule with holes, its least regret, and the rule that has it.
LOST_SALES = [
    ({}, "order = ?S - stock - q1", 381, "order = 21 - stock - q1"),
    ({}, "order = min(?S - stock - q1, ?r)", 369, "order = min(21 - stock - q1, 7)"),
    (
        {"lead": 4, "penalty": 9},
        "order = min(?S - stock - q1 - q2 - q3, ?r)",
        593,
        "order = min(43 - stock - q1 - q2 - q3, 8)",
    ),
]


def integrator(steps=30):
    """A disturbed double integrator with quadratic cost and a saturating input."""
    domain = Domain("integrator", horizon=steps)
    state = np.array([domain.state("x", (-3, 3)), domain.state("v", (-1, 1))])
    u, w = domain.action("u", -1, 1), domain.noise("w", "uniform", low=-0.1, high=0.1)
    moved = np.array([[1, 0.5], [0, 1]]) @ state + np.array([0.125, 0.5]) * np.array([u + w])
    for each, value in zip(state, moved, strict=True):
        domain.next(each, value)
    domain.reward(-(state @ state) - u**2)
    return domain


def lost_sales(lead=2, penalty=4.0, steps=20):
    """Lost sales with a lead time, as in Zipkin (2008)."""
    domain = Domain("lost_sales", horizon=steps)
    stock = domain.state("stock", 5, kind=int)
    pipeline = [domain.state(f"q{i}", 4, kind=int) for i in range(1, lead)]
    order = domain.action("order", 0, 15, kind=int)
    demand = domain.noise("demand", "poisson", rate=5)
    left, arriving = maximum(stock - demand, 0), [*pipeline, order]
    domain.next(stock, left + arriving[0])
    for each, value in zip(pipeline, arriving[1:], strict=True):
        domain.next(each, value)
    domain.reward(-left - penalty * maximum(demand - stock, 0))
    return domain


def balance():
    """Two sources must meet a load exactly. The best rule uses the cheap one up to its limit."""
    domain = Domain("balance", horizon=2)
    load = domain.state("load", (2, 4))
    a, b = domain.action("a", 0, 3), domain.action("b", 0, 3)
    domain.next(load, domain.noise("w", "uniform", low=2, high=4))
    domain.precondition(a + b == load, "balance")
    domain.reward(-a - 2 * b)
    return domain


def backlog(steps=52, items=1):
    """Continuous inventories with backlog, and demands from 2 to 6."""
    domain, costs = Domain("backlog", horizon=steps), []
    for item in range(items):
        stock, order = domain.state(f"stock{item}", (0, 2)), domain.action(f"order{item}", 0, 10)
        demand = domain.noise(f"demand{item}", "uniform", low=2, high=6)
        left = domain.next(stock, stock + order - demand)
        costs.append(2 * order + maximum(left, 0) + 3 * maximum(-left, 0))
    domain.reward(-sum(costs))
    return domain


def fixed_cost(steps=24):
    """Inventory with a fixed order cost, as in Zheng and Federgruen (1991)."""
    domain = Domain("fixed_cost", horizon=steps)
    stock, order = domain.state("x", 0, kind=int), domain.action("order", 0, 80, kind=int)
    left = domain.next(stock, stock + order - domain.noise("demand", "poisson", rate=10))
    domain.reward(-where(order > 0, 64, 0) - maximum(left, -9 * left))
    return domain


def machine(steps=30):
    """A machine wears, costs more as it does, and can be replaced."""
    domain = Domain("machine", horizon=steps)
    wear, replace = domain.state("wear", 0, kind=int), domain.action("replace", kind=bool)
    step = domain.noise("step", "categorical", probabilities=[0.5, 0.35, 0.15])
    now = where(replace, 0, wear)
    domain.next(wear, minimum(now + step, 10))
    domain.reward(-2 * now - where(replace, 25, 0))
    return domain


def newsvendor():
    """One order, before a demand of which only the range is known."""
    domain = Domain("newsvendor", horizon=1)
    q, demand = domain.action("q", 0, 200), domain.noise("demand", "uniform", low=50, high=150)
    domain.reward(10 * minimum(q, demand) - 4 * q)
    return domain


#: A model, its settings, a rule with holes, the best such rule, and its known mean cost.
MEANS = [
    ("machine", {}, "replace = wear >= ?k", "replace = wear >= 4", 183.2),
    ("lost_sales", {"steps": 1000}, "order = ?S - stock - q1", "order = 16 - stock - q1", 4_639),
    (
        "lost_sales",
        {"steps": 1000},
        "order = min(?S - stock - q1, ?r)",
        "order = min(17 - stock - q1, 5)",
        4_406,
    ),
    (
        "fixed_cost",
        {"steps": 1000},
        "order = ?S - x if x <= ?s else 0",
        "order = 40 - x if x <= 6 else 0",
        35_020,
    ),
]
