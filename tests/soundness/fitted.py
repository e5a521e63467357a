"""Loops under random networks and forests, against dense sampling by plain NumPy."""

import itertools

import numpy as np

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.plugin import Forest, Layer, Network, Tree

FUNCTIONS = {
    "relu": lambda x: x * (x > 0),
    "tanh": np.tanh,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
}


def generate_function(rng, outputs=1):
    """A function of two inputs, and the same as plain code."""
    if rng.random() < 0.3:
        tables = [
            (rng.integers(2, size=7), rng.normal(0, 0.5, 7)) for _ in range(rng.integers(1, 4))
        ]
        leaves = rng.normal(size=(len(tables), 7, outputs))
        children = [[1, 2], [3, 4], [5, 6], *[[-1, -1]] * 4]

        def by_trees(points):
            found, rows = 0, np.arange(len(points))
            for (features, thresholds), values in zip(tables, leaves, strict=True):
                nodes = np.zeros(len(points), int)
                for _ in range(2):
                    nodes = 2 * nodes + 1 + (points[rows, features[nodes]] > thresholds[nodes])
                found = found + values[nodes]
            return found / len(tables)

        trees = [
            Tree(children, *table, values) for table, values in zip(tables, leaves, strict=True)
        ]
        return Forest(2, trees), by_trees
    sizes, name = (
        [2, *rng.integers(2, 20, rng.integers(1, 4)), outputs],
        rng.choice(list(FUNCTIONS)),
    )
    pairs = [
        (rng.normal(size=(a, b)) / a**0.5 * rng.choice([0.5, 1, 3]), rng.normal(0, 0.3, b))
        for a, b in itertools.pairwise(sizes)
    ]

    def by_layers(points):
        for weights, biases in pairs[:-1]:
            points = FUNCTIONS[name](points @ weights + biases)
        return points @ pairs[-1][0] + pairs[-1][1]

    layers = [*(Layer(*pair, str(name)) for pair in pairs[:-1]), Layer(*pairs[-1])]
    return Network(layers), by_layers


def check_fitted(seed, time_limit=2):
    """The limit lies just above or below the most that the samples reach."""
    rng = np.random.default_rng(seed)
    (function, plain), steps = generate_function(rng), int(rng.integers(2, 25))
    matrix, noise = rng.uniform(-0.6, 0.6, (2, 2)), rng.choice([0, 0.02])
    points, costs, reach = rng.uniform(-1.2, 1.2, (40_000, 2)).clip(-1, 1), 0, -np.inf
    for _ in range(steps):
        push = np.clip(plain(points), -1, 1) + noise * rng.choice([-1, 1], (len(points), 1))
        points = points @ matrix + push * [0.3, 0.1]
        costs, reach = costs + np.abs(points[:, 0]), max(reach, points.sum(axis=1).max())
    margin, d = rng.choice([-1e-3, 0.02, 0.5]), Domain("fitted", horizon=steps)
    states, u = np.array([d.state(name, (-1, 1)) for name in "xy"]), d.action("u", -1, 1)
    push = u + noise * d.noise("w", "uniform", low=-1, high=1)
    after = d.next(states, states @ matrix + push * np.array([0.3, 0.1]))
    total = d.state("total", reach - 1)
    d.next(total, after[0] + after[1])
    d.invariant(total <= reach + margin)
    d.reward(-abs(after[0]))
    given = {"objective": "worst", "p": 1, "solver": "open", "threads": 1, "time_limit": time_limit}
    result, wrong = cgpo.certify(d, "u = f(x, y)", functions={"f": function}, **given), []
    if result.upper_bound is not None and margin < 0:
        wrong.append("a sampled episode breaks the limit, but it is called bounded")
    if result.upper_bound is not None and costs.max() > result.upper_bound + 1e-6 * (
        1 + costs.max()
    ):
        wrong.append(f"an episode costs {costs.max()}, above {result.upper_bound}")
    wrong += [each for each in result.notes if "failed" in each or "replay reached" in each]
    return [result.status, *result.upper_bound_by[:1]], wrong
