"""Problems without end: finite ones against brute force, and loops of a known reach."""

import itertools
import math

import numpy as np

import cgpo_framework as cgpo
from cgpo_framework import Domain, clip, maximum

FOR_EVER = {"horizon": math.inf, "solver": "open", "threads": 1}


def generate_chain(seed):
    """Sparse rows give periods, several recurrent classes, and chances of down to 1e-7."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 7))
    chances = np.zeros((2, count, count))
    for row in chances.reshape(-1, count):
        row[rng.integers(count)] = 1
        if rng.random() < 0.4:
            row[rng.integers(count)] += rng.choice([1, 0.3, 1e-3, 1e-7])
    for state in rng.choice(np.arange(1, count), int(rng.integers(3)), replace=False):
        chances[:, state] = np.eye(count)[state]
    costs = rng.integers(-5, 10, (count, 2)).astype(float)
    return chances / chances.sum(axis=-1, keepdims=True), costs, rng.choice([1, 1, 0.5, 0.9999])


def mean_cost(matrix, costs, discount):
    if discount < 1:
        return np.linalg.solve(np.eye(len(costs)) - discount * matrix, costs)[0]
    power = (matrix + np.eye(len(costs))) / 2
    for _ in range(200):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power[0] @ costs


def worst_cost(matrix, costs, discount):
    """The adversary does best with one fixed successor for each state."""
    ways = itertools.product(*map(np.flatnonzero, matrix))
    return max(mean_cost(np.eye(len(costs))[list(way)], costs, discount) for way in ways)


def check_chain(seed):
    chances, costs, discount = generate_chain(seed)
    objective, cost_of = (("mean", mean_cost), ("worst", worst_cost))[seed % 3 == 0]
    states, wrong = np.arange(len(costs)), []

    def true(table):
        return cost_of(chances[list(table), states], costs[states, list(table)], discount)

    domain = Domain.from_arrays(chances, -costs, discount=discount)
    best = min(map(true, itertools.product(range(2), repeat=len(states))))
    in_class = min(true((states <= level) * 1) for level in range(-1, len(states)))
    result = cgpo.solve(domain, "a = s <= ?level", objective=objective, time_limit=5, **FOR_EVER)
    own, slack = true([result.policy({"s": s})["a"] for s in states]), 2e-6 * (1 + abs(best))
    if result.upper_bound is None or abs(result.upper_bound - own) > 2e-6 * (1 + abs(own)):
        wrong.append(f"its cost is {own}, not {result.upper_bound}")
    if result.lower_bound is not None and result.lower_bound > in_class + slack:
        wrong.append(f"the class reaches {in_class}, below {result.lower_bound}")
    if result.any_policy_bound is not None and result.any_policy_bound > best + slack:
        wrong.append(f"a policy reaches {best}, below {result.any_policy_bound}")
    is_tight = result.any_policy_bound is not None and result.any_policy_bound > best - 100 * slack
    return [result.status, "tight" if is_tight else "loose"], wrong


def generate_loop(seed):
    """A model, its rule, whether it is safe for ever, and a step's worst cost in the long run."""
    rng, d = np.random.default_rng(seed), Domain("loop")
    x, y, u = d.state("x", 0), d.state("y", 0), d.action("u", -50, 50)
    w, margin = d.noise("w", "uniform", low=-1, high=1), rng.choice([1e-4, 1e-2, 0.3])
    margin *= rng.choice([-1, 1])
    d.reward(-x)
    if seed % 3 == 0:  # a damped rotation, whose reach is the sum of its impulse response
        radius, angle = rng.uniform(0.5, 0.95), rng.uniform(0, 2.5)
        gains = np.round([-(radius**2), 2 * radius * np.cos(angle)], 3)
        d.next(x, y)
        d.next(y, u + w)
        matrix = np.array([[0, 1], gains])
        reach = sum(abs(np.linalg.matrix_power(matrix, k)[0, 1]) for k in range(2_000))
        d.invariant(x <= reach * (1 + margin))
        return d, f"u = {gains[0]}*x + {gains[1]}*y", bool(margin > 0), reach
    if seed % 3 == 1:  # a lag that takes thousands of steps to come near its limit
        rate = rng.choice([1e-3, 3e-4, 1e-5])
        d.next(x, x + rate * (w - u))
        d.next(y, 0.5 * y + x)
        d.invariant(x <= 1 + margin)
        return d, "u = x", bool(margin > 0), 1
    # An order up to 2 that rests there if nothing is sold, and that may creep by far less than any
    # solver's tolerance.
    creep = rng.choice([0, 0, 1e-3, 1e-9, 1e-13])
    d.next(x, x + y - clip(w, 0, 0.5) + creep)
    d.next(y, maximum(u, 0))
    d.invariant(x <= 2 + abs(margin))
    if seed % 4 == 1:  # an order that is too large in a narrow band, which no sample meets
        d.precondition(u <= 3 - y)
        d.invariant(d.delay(3 - y - u, 1) >= 0)
        return d, "u = 9 if 1.61234 <= x <= 1.61235 else 2 - x - y", False, 2
    return d, "u = 2 - x - y", not creep, 2


def check_loop(seed, time_limit=6):
    domain, rule, is_safe, cost = generate_loop(seed)
    result = cgpo.certify(domain, rule, objective="worst", p=1, time_limit=time_limit, **FOR_EVER)
    wrong = ["an unsafe loop is called safe"] * (result.status == "bounded" and not is_safe)
    wrong += ["a safe loop is said to violate"] * (result.status == "violation" and is_safe)
    if result.upper_bound is not None and result.upper_bound < cost * (1 - 1e-6):
        wrong.append(f"a step can cost {cost}, above {result.upper_bound}")
    return [f"{result.status} where {'safe' if is_safe else 'unsafe'}"], wrong


def check_endless(seed):
    return (check_chain if seed % 2 else check_loop)(seed // 2)
