"""Small problems with hidden states, early draws and requirements, against plain recursion.

The reference knows nothing of the product's reduction. It enumerates an episode as the model states
it: the unknown parameter, then at each step the seen draw and the sensor's error, then the action,
and then the late draw.
"""

import itertools
import math
from collections import defaultdict
from functools import cache

import attrs
import numpy as np

import cgpo_framework as cgpo
from cgpo_framework import Domain, clip
from cgpo_framework.plugin import draw_episodes

TOP, ACTIONS = 4, range(3)
CLASSES = ("a = ?b + ?w*reading", "a = ?b + ?w*price - last", "L", "PWS1-C", None)


@attrs.frozen
class Case:
    horizon: int
    discount: float
    starts: tuple
    #: For each draw: its two values, and the chance of the second.
    bias: tuple
    price: tuple
    error: tuple
    push: tuple
    target: int
    #: The chance of a crash and the mean action that are allowed, or None.
    risk: float | None
    effort: float | None

    def domain(self):
        def coin(name, **when):
            low, high, p = getattr(self, name)
            values = {"probabilities": [1 - p, p], "values": [low, high]}
            return d.noise(name, "categorical", **values, **when)

        d = Domain("knowledge", horizon=self.horizon, discount=self.discount)
        x, a = d.state("x", self.starts, kind=int, hidden=True), d.action("a", 0, 2, kind=int)
        bias, price = coin("bias", once=True), coin("price", seen=True)
        d.observe("reading", x + coin("error"))
        d.next(d.memory("last", 0, kind=int), a)
        after = d.next(x, clip(x + a + bias - coin("push"), 0, TOP))
        d.precondition(a <= 3 - price, "the budget")
        d.precondition(x + a <= TOP + 2, "one that reads a hidden state")
        d.reward(-price * a - abs(after - self.target))
        d.measure("effort", a)
        d.measure("paid", price * a, per=after + 1)
        if self.effort is not None:
            d.require("effort", at_most=self.effort)
        if self.risk is not None:
            d.invariant(x >= 1, "alive", probability=1 - self.risk)
        return d

    def is_over(self, x):
        return self.risk is not None and x < 1

    def outcomes(self, name):
        low, high, p = getattr(self, name)
        return [(low, 1 - p), (high, p)]

    def step(self, x, a, bias, price, push):
        after = min(max(x + a + bias - push, 0), TOP)
        return after, price * a + abs(after - self.target)


def generate(seed):
    rng = np.random.default_rng([seed, 25])

    def coin(*pairs):
        return (*pairs[rng.integers(len(pairs))], float(rng.choice([0.1, 0.3, 0.5, 0.8])))

    low = int(rng.integers(3))
    return Case(
        int(rng.integers(1, 5)),
        float(rng.choice([1, 1, 0.8])),
        (low, low + int(rng.integers(3))),
        coin((0, 1), (-1, 0), (-1, 1)),
        coin((0, 2), (1, 2), (0, 3)),
        coin((0, 1), (-1, 1)),
        coin((0, 1), (0, 2)),
        int(rng.integers(1, TOP + 1)),
        float(rng.choice([0.07, 0.21, 0.43])) if seed % 3 == 0 else None,
        float(rng.choice([0.31, 0.73])) if seed % 4 == 1 else None,
    )


def evaluate(case, act):
    """The mean and the worst cost of `act(t, reading, price, last)`, and its measures."""
    starts, sums = range(case.starts[0], case.starts[1] + 1), defaultdict(float)
    now = {
        (x, bias, 0): (p / len(starts), 0.0) for x in starts for bias, p in case.outcomes("bias")
    }
    worst, draws = 0.0, [case.outcomes(name) for name in ("price", "error", "push")]
    for t in range(case.horizon + 1):
        then, now = now, {}
        for (x, bias, last), (chance, spent) in then.items():
            if case.is_over(x) or t == case.horizon:
                sums["alive"], worst = sums["alive"] + chance * case.is_over(x), max(worst, spent)
                continue
            for (price, p), (error, q), (push, r) in itertools.product(*draws):
                a, weight = act(t, x + error, price, last), chance * p * q * r
                after, cost = case.step(x, a, bias, price, push)
                parts = {"cost": case.discount**t * cost, "a": a, "steps": 1, "paid": price * a}
                for name, value in {**parts, "per": after + 1}.items():
                    sums[name] += weight * value
                old = now.get((after, bias, a), (0.0, 0.0))
                now[after, bias, a] = old[0] + weight, max(old[1], spent + parts["cost"])
    measures = (
        {"effort": sums["a"] / sums["steps"], "paid": sums["paid"] / sums["per"]}
        if sums["steps"]
        else {}
    )
    measures |= {"alive": sums["alive"]} if case.risk is not None else {}
    return {"mean": sums["cost"], "worst": worst}, measures


def meets(case, measures):
    limits = {"effort": case.effort, "alive": case.risk}
    return all(x is None or measures.get(name, math.inf) <= x + 1e-9 for name, x in limits.items())


def best_with_all_knowledge(case, objective):
    """The least loss of a policy that sees the hidden values and the price, but not the push."""

    def over(pairs):
        pairs = list(pairs)
        return sum(x * p for x, p in pairs) if objective == "mean" else max(x for x, _ in pairs)

    @cache
    def value(t, x, bias):
        def after(a, price, push):
            new, cost = case.step(x, a, bias, price, push)
            return cost + case.discount * value(t + 1, new, bias)

        def decided(price):
            legal = (a for a in ACTIONS if a <= 3 - price)
            return min(
                over((after(a, price, w), p) for w, p in case.outcomes("push")) for a in legal
            )

        if t == case.horizon or case.is_over(x):
            return 0.0
        return over((decided(price), p) for price, p in case.outcomes("price"))

    starts = range(case.starts[0], case.starts[1] + 1)
    return over((value(0, x, b), p / len(starts)) for x in starts for b, p in case.outcomes("bias"))


def by_readings(policy):
    """The policy as it is deployed. It is given nothing but the readings."""
    return cache(
        lambda t, reading, price, last: policy(
            {"t": t, "reading": reading, "price": price, "last": last}
        )["a"]
    )


def leaks(policy, seed):
    """Whether two episodes that have looked the same so far ever get different actions."""
    problem, rng = policy.problem, np.random.default_rng(seed)
    run = policy.simulator.run(*next(draw_episodes(policy.simulator, rng, 400)), record=True)
    names = [each.name for each in problem.named_states]
    seen = problem.with_observations(run.states)[
        ..., [names.index("reading"), names.index("price")]
    ]
    taken = {}
    return any(
        taken.setdefault(seen[row, : t + 1].tobytes(), run.actions[row, t, 0])
        != run.actions[row, t, 0]
        for row, t in zip(*np.nonzero(run.alive), strict=True)
    )


def _rivals(result):
    """All the policies of a class of two holes, as plain functions."""
    if result.policy_class not in CLASSES[:2]:
        return
    for b, w in itertools.product(range(-3, 4), repeat=2):
        if "reading" in result.policy_class:
            yield lambda t, x, price, last, b=b, w=w: min(max(b + w * x, 0), 2, 3 - price)
        else:
            yield lambda t, x, price, last, b=b, w=w: min(
                max(b + w * price - last, 0), 2, 3 - price
            )


def check_knowledge(seed, time_limit=1.5):
    """Words that describe the case, and what is wrong."""
    case, objective = generate(seed), ("mean", "mean", "worst")[seed // 5 % 3]
    name = CLASSES[seed % 5]
    box = {"box": {"": (-3, 3)}} if name in CLASSES[:2] else {}
    options = {"objective": objective, "p": 1, "time_limit": time_limit, "seed": seed, "threads": 1}
    try:
        result = cgpo.solve(case.domain(), name, solver="open", stop="settled", **box, **options)
    except cgpo.TimeLimitError:
        return ["out of time while being set up"], []
    losses, measures = evaluate(case, by_readings(result.policy))
    loss, slack = losses[objective], 1e-5 * (1 + losses[objective])
    rivals = [evaluate(case, each) for each in _rivals(result)]
    least = min((own[objective] for own, found in rivals if meets(case, found)), default=math.inf)
    exact = {
        name: x.value for name, x in result.measures.items() if x.is_exact and x.value is not None
    }
    is_proven = result.upper_bound is not None
    faults = {
        "a hidden value leaks": leaks(result.policy, seed),
        f"the loss {loss} is above its bound": is_proven and loss > result.upper_bound + slack,
        f"the exact mean is {loss}": result.is_exact_mean
        and abs(loss - result.upper_bound) > slack,
        f"the measures are {measures}": any(abs(measures[k] - x) > 1e-7 for k, x in exact.items()),
        "a requirement is missed": is_proven and not meets(case, measures),
        "the requirements are met": result.misses_requirement and meets(case, measures),
        f"the class has a loss of {least}": (result.lower_bound or -math.inf) > least + slack,
        "the class meets them": least < math.inf and "no legal policy" in "".join(result.notes),
        "the bound on every policy is too high": (result.any_policy_bound or -math.inf)
        > best_with_all_knowledge(case, objective) + slack,
        "a source was dropped": any("dropped" in x or "failed" in x for x in result.notes),
    }
    words = [
        "knowledge",
        f"knowledge: {result.status}",
        *["knowledge: exact measures"] * bool(exact),
    ]
    return words, [fault for fault, holds in faults.items() if holds]
