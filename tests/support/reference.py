"""Known answers, and Inventory by brute force in plain NumPy."""

import itertools

import numpy as np

#: The paper's 14 experiments, with the best regret in each class.
EXPERIMENTS = [
    ("inventory", "C", 136),
    ("inventory", "S", 31),
    ("inventory", "PWS1-C", 41),
    ("inventory", "PWS2-C", 31),
    ("inventory", "PWS1-S", 31),
    ("reservoir", "C", 3899.86),
    ("reservoir", "S", 0),
    ("reservoir", "PWS1-C", 0),
    ("reservoir", "PWS2-C", 0),
    ("reservoir", "PWS1-S", 0),
    ("vtol", "Q", 0),
    ("intercept", "B", 1),
    ("intercept", "PWL1-B", 0),
    ("intercept", "PWL2-B", 0),
]
#: The true regret of given policies.
POLICIES = [
    ("inventory", "order = 0", 340),
    ("inventory", "order = 4 - stock", 33),
    ("inventory", "order = 8 if -13 <= stock <= -2 else 2", 62),
    ("inventory", "order = 6 if -10 <= stock <= -1 else 1 if stock == 2 else 3", 90.5),
    ("inventory", "order = 5 - stock if -1 <= stock <= 2 else 3 - stock", 35.5),
    ("reservoir", "release_1 = 19.73; release_2 = 55.87", 3901.81),
    ("reservoir", "release_1 = level_1 - 20; release_2 = 0.93*level_2 - 29.74", 0),
    ("vtol", "force = 0.6 - 15.4*theta - 2.3*omega + 100*theta**2 - 1.5*omega**2", 0.02419),
]


def near(value, reference):
    return value is not None and abs(value - reference) <= max(1e-4, 1e-3 * reference)


def best_inventory_regret(
    policy_class,
    horizon,
    demand_low=2,
    demand_high=6,
    max_order=10,
    order_cost=0.5,
    holding_cost=2,
    shortage_cost=2,
):
    """Every policy of the class against every start and demand sequence."""
    demands = range(demand_low, demand_high)
    levels = np.arange(-horizon * demands[-1], 3 + horizon * max_order)
    orders = np.arange(max_order + 1)

    def reward(order, left):
        return (
            -order_cost * order
            - holding_cost * np.maximum(left, 0)
            - shortage_cost * np.maximum(-left, 0)
        )

    paths = np.array(list(itertools.product(demands, repeat=horizon)))
    to_go = np.zeros((1, len(levels)))  # [demands from here on, level]
    for _ in range(horizon):
        left = levels[:, None] + orders - np.array(demands)[:, None, None]
        place = np.clip(left - levels[0], 0, len(levels) - 1)
        to_go = np.concatenate(
            [
                (reward(orders, left[d]) + to_go[:, place[d]]).max(axis=2)
                for d in range(len(demands))
            ]
        )
    starts, paths = np.repeat([0, 1, 2], len(paths)), np.tile(paths, (3, 1))
    best_plans = to_go[:, np.arange(3) - levels[0]].T.ravel()

    def regrets(tables, chosen):
        stock, earned = np.tile(starts[chosen], (len(tables), 1)), 0.0
        for demand in paths[chosen].T:
            order = np.take_along_axis(tables, stock - levels[0], axis=1).astype(int)
            stock = stock + order - demand
            earned = earned + reward(order, stock)
        return best_plans[chosen] - earned

    if policy_class == "C":
        tables = np.repeat(orders[:, None], len(levels), axis=1)
    elif policy_class == "S":
        box = np.arange(-100, 101)
        tables = np.clip(box[:, None, None] + box[:, None] * levels, 0, max_order).reshape(
            -1, len(levels)
        )
    else:
        ends = np.array(list(itertools.combinations_with_replacement(levels, 2)))
        inside = (ends[:, :1] <= levels) & (levels <= ends[:, 1:])
        tables = np.concatenate(
            [np.where(inside, np.int8(a), np.int8(b)) for a in orders for b in orders]
        )
    # A policy that loses to the best so far on any one scenario needs no further look.
    floors, best = np.zeros(len(tables)), np.inf
    while len(tables):
        each = regrets(tables[[np.argmin(floors)]], slice(None))[0]
        best = min(best, each.max())
        floors = np.maximum(floors, regrets(tables, [np.argmax(each)])[:, 0])
        tables, floors = tables[floors < best - 1e-9], floors[floors < best - 1e-9]
    return float(best)
