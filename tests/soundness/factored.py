"""The finite chains' factored form, alone, against a rule's mean by brute force."""

import itertools

import attrs
import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import enclose, exprs, walk
from cgpo_plugins.provers.finite.chains.factored import Factored
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions
from tests.soundness import costs
from tests.soundness.reference import reference_for
from tests.soundness.stepwise import above, search_on
from tests.soundness.wide import generate_wide

NAME = "factored form"
#: Next values of a second state that the noise does not meet.
_PASSED_ON = ("a", "b", "min(max(x - a, -2), 3)", "max(y - 1, b)")


def case_of(seed, rng):
    """A whole one that never ends early. In most, a state only passes a value on."""
    cases = (generate_wide(seed + 1_000_003 * turn) for turn in itertools.count())
    case = next(each for each in cases if each.discrete)
    moved = dict(case.transitions)
    if "y" in moved and rng.random() < 0.8:
        moved["y"] = str(rng.choice(_PASSED_ON))
    reward = f"-0.3 * ({case.reward}) + a / 7 - w" if rng.random() < 0.5 else case.reward
    steps = int(rng.choice([1, 3, 12, 80]))
    return attrs.evolve(case, transitions=moved, reward=reward, terminal=None, horizon=steps)


def check_factored(seed):
    """Words that describe the case, and the rule's mean if it is below the bound.

    The window may be cut short, and other choices may be allowed beside the rule's.
    """
    rng = np.random.default_rng(seed)
    case = case_of(seed, rng)
    mean, _, excess = costs.true_loss(case, reference_for(case, seed), case.rule, "mean")
    search = search_on(case, "open", "mean")
    problem, planner = search.problem, search.pool.planner
    if excess > 0 or (table := Transitions.of(planner, True, True)) is None:
        return [], []
    window, outside = np.array(list(problem.reach.values())).T, np.inf
    if is_cut := rng.random() < 0.4:
        window = np.sort(window + rng.integers(2, size=window.shape) * [[1], [-1]], axis=0)
        ranges = {x.expr: (x.low, x.high) for x in (*problem.actions, *problem.draws)}
        outside = -enclose(walk([problem.reward]), ranges | problem.reach)[problem.reward][1]
    chosen = Policy(problem, case.rule.split("; ")).simulator.step.actions
    others, key = rng.choice([0, 0, 2]), rng.integers(1, 99, len(problem.states))

    def allowed(states):
        given = {x: (c, c) for x, c in zip(exprs(problem.states), states.T, strict=True)}
        spans, mask = enclose(walk(chosen), given), True
        for node, values in zip(chosen, table.choices.T[..., None], strict=True):
            mask = mask & ~((values < spans[node][0]) | (values > spans[node][1]))
        return mask.T | (((states @ key)[:, None] + np.arange(len(table.choices))) % 7 < others)

    try:
        factored = Factored(planner, table, window, float(outside))
    except TooLarge:
        return [], []
    bound = factored.least_cost(allowed, rng.choice([None, None, mean - 1]), lambda: None)
    words = [NAME, *[f"{NAME}: met"] * (not above(mean, bound)), *[f"{NAME}: cut"] * is_cut]
    return words, [f"a mean of {mean} is below the bound {bound}"] * bool(above(bound, mean))
