"""Building preconditions into rules leaves legal actions exactly as they were asked.

The rules here ask for whatever some states hold, so every choice of actions can be tried. Legality
is judged by the preconditions' own text, in plain Python.
"""

import numpy as np

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template

_HIGH = 4
_POINTS = 1500
_WEIGHTS = (1, 1, 1, -1, 2, 0.3, 0.7)


def _count(rng, switches):
    chosen = rng.choice(switches, rng.integers(2, 4), replace=False)
    return f"{' + '.join(chosen)} {rng.choice(['== 1', '== 1', '<= 1', '>= 1', '== 2', '<= 2'])}"


def _limit(rng, numbers, switches):
    """A linear test, and an expression for the x at which it is met exactly."""
    chosen = [*rng.choice(numbers, rng.integers(1, 4), replace=False)]
    chosen += [rng.choice(switches)] * (rng.random() < 0.2)
    spent = " + ".join(f"{_WEIGHTS[rng.integers(len(_WEIGHTS))]}*{name}" for name in chosen)
    sign = rng.choice(["<=", "<=", ">=", "==", "<"])
    return [
        (f"{spent} {sign} x", spent),
        (f"{spent} + x {sign} 8", f"8 - ({spent})"),
        (f"{chosen[0]} {sign} x + 0.3*{chosen[0]}", f"0.7*{chosen[0]}"),
    ][rng.choice(3, p=[0.5, 0.4, 0.1])]


def check_as_asked(seed):
    """One random set of preconditions. Return words that describe it, and what is wrong."""
    rng = np.random.default_rng(seed)
    switches, numbers = ["p", "q", "r", "s"], ["a", "b", "n"] if seed % 3 else []
    kinds = dict.fromkeys(switches, bool) | dict(zip(numbers, (float, float, int), strict=False))
    limits = [_limit(rng, numbers, switches) for _ in range(rng.integers(1, 3) * bool(numbers))]
    tests = [_count(rng, switches) for _ in range(rng.integers(3) + (not numbers))]
    tests += [test for test, _ in limits]
    most = (None, None, 2, 3)[rng.integers(4)]
    own_quota = sorted(rng.choice(switches, 2, replace=False)) if seed % 4 == 0 else []

    domain = cgpo.Domain("as asked", horizon=1, max_active=most)
    names = {"x": domain.state("x", (-30, 30))}
    domain.next(names["x"], names["x"])
    for name, kind in kinds.items():
        start = (False, True) if kind is bool else (-1, _HIGH + 1)
        wish = domain.state(f"wish_{name}", start, kind=kind)
        domain.next(wish, wish)
        ends = () if kind is bool else (0, _HIGH)
        names[name] = domain.action(name, *ends, kind=kind, default=kind(0))
        domain.reward(names[name])
    for test in tests:
        domain.precondition(eval(test, {}, names))
    rules = [f"{name} = wish_{name}" for name in kinds]
    rules += [f"at most 1 of [{', '.join(own_quota)}]"] * bool(own_quota)
    template = load_template(load_problem(domain, {}), "; ".join(rules), {})

    wishes = {
        name: rng.integers(2, size=_POINTS) * 1.0
        if kind is bool
        else np.round(rng.uniform(-1, _HIGH + 1, _POINTS), (kind is float) * (1, 16)[seed % 2])
        for name, kind in kinds.items()
    }
    asked = {name: each.clip(0, _HIGH) for name, each in wishes.items()}
    if own_quota:
        asked[own_quota[1]] = asked[own_quota[1]] * (1 - asked[own_quota[0]])
    edges = [eval(edge, {}, asked) for _, edge in limits]
    choices = [rng.uniform(-9, 9, _POINTS), *edges, *(np.round(each, 2) for each in edges)]
    x = np.choose(rng.integers(len(choices), size=_POINTS), choices)
    legal = np.all([eval(test, {}, {**asked, "x": x}) for test in tests], axis=0)
    wanted = np.stack(list(asked.values()), axis=1)
    legal &= np.count_nonzero(wanted, axis=1) <= (most or len(kinds))

    start, noise = np.stack([x, *wishes.values()], axis=1), np.zeros((_POINTS, 1, 0))
    wrong = []
    for what, runner in (("class", template), ("printed policy", template.policy([]))):
        taken = runner.simulator.run(start, noise, record=True).actions[:, 0]
        for point in np.flatnonzero(legal & (taken != wanted).any(axis=1))[:1]:
            wrong.append(
                f"under {tests} and max_active={most}, at x = {x[point]!r} the {what} turns the "
                f"legal {wanted[point].tolist()} into {taken[point].tolist()}"
            )
    return ["legal actions were tried"] * bool(legal.any()), wrong
