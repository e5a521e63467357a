"""Classes with names, constants, `argmax` and quotas by a score, against trying every member."""

import itertools

import numpy as np

import cgpo_framework as cgpo
from tests.soundness.stepwise import above

_QUEUES, _STEPS, _HOLES = "abc", 2, range(-2, 3)
_RULES = """
let load = price*waiting + ?k*(sum(waiting) - waiting)
serve = waiting > ?s
speed = argmax(1, load(a), max(waiting) + ?s)
at most {most} of [serve], highest load first
"""


def _step(prices, fees, waiting, serve, speed, comes, maximum):
    left = [
        maximum(n - (1 + speed) * s, 0) + c for n, s, c in zip(waiting, serve, comes, strict=True)
    ]
    cost = sum(p * n + f * s for p, n, f, s in zip(prices, left, fees, serve, strict=True))
    return left, cost + fees[0] * speed


def _costs(prices, fees, start, most, k, s):
    """One member's cost in each scenario, all equally likely, in plain Python."""
    found = []
    for noise in itertools.product((0, 1), repeat=len(_QUEUES) * _STEPS):
        waiting, total = start, 0.0
        for comes in np.reshape(noise, (_STEPS, -1)).tolist():
            load = [p * n + k * (sum(waiting) - n) for p, n in zip(prices, waiting, strict=True)]
            first = sorted((i for i, n in enumerate(waiting) if n > s), key=lambda i: -load[i])
            serve = [i in first[:most] for i in range(len(waiting))]
            speed = int(np.argmax([1, load[0], max(waiting) + s]))
            waiting, cost = _step(prices, fees, waiting, serve, speed, comes, max)
            total += cost
        found.append(total)
    return found


def check_forms(seed):
    """One random problem. Return words that describe it, and what is wrong."""
    rng, most, objective = (
        np.random.default_rng(seed),
        1 + seed % 2,
        ("mean", "worst")[seed // 2 % 2],
    )
    prices, fees, start = rng.integers(0, 4, (3, len(_QUEUES))).tolist()
    domain = cgpo.Domain("forms", horizon=_STEPS)
    rows = [
        (
            domain.constant("price", price, objects=[name]),
            domain.state("waiting", first, kind=int, objects=[name]),
            domain.action("serve", kind=bool, default=False, objects=[name]),
            domain.noise("comes", "bernoulli", p=0.5, objects=[name]),
        )
        for name, price, first in zip(_QUEUES, prices, start, strict=True)
    ]
    _, waiting, serve, comes = zip(*rows, strict=True)
    domain.precondition(cgpo.total(serve) <= most)
    speed = domain.action("speed", 0, 2, kind=int)
    left, cost = _step(prices, fees, waiting, serve, speed, comes, cgpo.maximum)
    domain.next(np.array(waiting), np.array(left))
    domain.reward(-cost)
    given = {"objective": objective, "box": {"": (_HOLES[0], _HOLES[-1])}, "seed": seed}
    result = cgpo.solve(domain, _RULES.format(most=most), **given, solver="open", time_limit=3)
    statistic = np.mean if objective == "mean" else max
    losses = {
        x: statistic(_costs(prices, fees, start, most, *x))
        for x in itertools.product(_HOLES, repeat=2)
    }
    weights = {
        x.name: value for x, value in zip(result.template.parameters, result.weights, strict=True)
    }
    own, least, wrong = losses[weights["k"], weights["s"]], min(losses.values()), []
    is_exceeded = result.upper_bound is not None and above(own, result.upper_bound)
    if result.status == "violation" or is_exceeded:
        wrong.append(f"a loss of {own} is called {result.status}, at most {result.upper_bound}")
    if result.lower_bound is not None and above(result.lower_bound, least):
        wrong.append(f"a member has the loss {least}, below the bound {result.lower_bound}")
    return [f"new forms: {result.status}"], wrong
