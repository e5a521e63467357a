"""The best decision tree of a random MDP, against trying every tree."""

import itertools

import numpy as np

import cgpo_framework as cgpo
from tests.soundness.stepwise import above

NAME = "decision trees"
_SIDES, _ACTIONS = (3, 2), 2
_STATES = np.array(list(itertools.product(*map(range, _SIDES))))


def random_mdp(seed):
    """A domain on a grid; and its chances [state, action, next], costs, discount and horizon."""
    rng, count = np.random.default_rng(seed), len(_STATES)
    discount, horizon = [(1.0, 6), (0.9, 100), (0.9, 15)][seed % 3]
    after, costs = (
        rng.integers(count, size=(count, _ACTIONS, 2)),
        rng.normal(size=(count, _ACTIONS)),
    )
    domain = cgpo.Domain("random", horizon=horizon, discount=discount)
    x, y = (
        domain.state(name, (0, side - 1), kind=int) for name, side in zip("xy", _SIDES, strict=True)
    )
    a, coin = domain.action("a", 0, _ACTIONS - 1, kind=int), domain.noise("c", "bernoulli", p=0.3)

    def entry(table):
        pairs = itertools.product(enumerate(_STATES), range(_ACTIONS))
        return cgpo.total(
            cgpo.where((x == i) & (y == j) & (a == k), table[s, k].item(), 0)
            for (s, (i, j)), k in pairs
        )

    for state, side, values in zip((x, y), _SIDES, _STATES.T, strict=True):
        new = cgpo.where(coin, entry(values[after[..., 1]]), entry(values[after[..., 0]]))
        domain.next(state, cgpo.clip(new, 0, side - 1))
    domain.reward(-entry(costs))
    return domain, np.array([0.7, 0.3]) @ np.eye(count)[after], costs, discount, horizon


def every_table(depth):
    if not depth:
        return {(action,) * len(_STATES) for action in range(_ACTIONS)}
    below = every_table(depth - 1)
    tests = [values <= limit for values in _STATES.T for limit in range(max(_SIDES))]
    return {tuple(np.where(*x)) for x in itertools.product(tests, below, below)}


def check_trees(seed):
    """Words that describe the case, and a lower bound or an optimum that some tree beats."""
    (domain, chances, costs, discount, horizon), depth = random_mdp(seed), 1 + seed // 3 % 2
    tables, states = np.array(list(every_table(depth))), np.arange(len(_STATES))
    values = np.zeros(tables.shape)
    for _ in range(horizon):
        values = costs[states, tables] + discount * np.einsum(
            "tsn,tn->ts", chances[states, tables], values
        )
    least = values.mean(axis=1).min()
    result = cgpo.solve(domain, f"TREE{depth}-C", objective="mean", solver="open", seed=seed)
    wrong = [f"a tree costs {least}, below {result.lower_bound}"] * bool(
        above(result.lower_bound, least)
    )
    wrong += [f"it is {result.status}"] * (result.status != "optimal")
    return [f"{NAME}: lower bound by {result.lower_bound_by}"], wrong
