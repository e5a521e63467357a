"""Problems of two parts, which some cases link in one place, for the prover that splits them."""

import random
import re

import numpy as np

from cgpo_framework import Policy
from cgpo_plugins.provers.relaxations.parts import IndependentParts
from tests.soundness.costs import true_loss
from tests.soundness.evidence import checked
from tests.soundness.generator import Case, Writer
from tests.soundness.reference import reference_for
from tests.soundness.stepwise import above, search_on

_CLAMP = -2, 3


def generate_split(seed, smooth):
    rng = random.Random(f"split {seed}")
    discrete = rng.random() < 0.7
    writer = Writer(rng, discrete, 1, smooth, narrow=False)
    link = rng.choice(["rule", "state", "reward", "draw", *[None] * 4])

    def part(state, action, draw, other):
        def names(place):
            return [state, action, draw, *[other] * (link == place)]

        moved = f"{writer.value(names('state'), 1, state)} + {action} - {draw}"
        return (
            f"min(max({moved}, {_CLAMP[0]}), {_CLAMP[1]})",
            f"{writer.value(names('reward'), 2, state)} - abs({writer.value(names(0), 1, action)})",
            f"{action} = {writer.value([state, *[other] * (link == 'rule')], 1)}",
        )

    first, second = part("x", "a", "w", "x"), part("y", "b", "w" if link == "draw" else "v", "x")
    if rng.random() < 0.4:  # twins, unless their starts or draws differ
        renamed = {"x": "y", "a": "b", "w": "v"}
        second = [re.sub(r"\b[xaw]\b", lambda found: renamed[found[0]], text) for text in first]
    noises = ["coin", "coin", "die"] if discrete else ["uniform", "uniform", "normal"]
    sums = ["({}) + ({})", "({}) + ({})", "2 * (({}) - ({}) / 4) + w", "-(({}) + 3 * ({}))"]
    return Case(
        discrete=discrete,
        scale=1,
        horizon=rng.choice([2, 4, 12]),
        discount=rng.choice([1.0, 0.9]),
        starts={"x": (0, 1), "y": rng.choice([(0, 1), (0, 1), (-1, 2)])},
        action=(rng.choice([-1, 0]), rng.choice([1, 2])),
        actions=("a", "b"),
        noise=rng.choice(noises),
        second_noise=rng.choice(noises),
        clamp=_CLAMP,
        transitions={"x": first[0], "y": second[0]},
        reward=rng.choice(sums).format(first[1], second[1]),
        terminal="x + y > 4" if rng.random() < 0.1 else None,
        precondition=rng.choice([None, None, ("a + b", "abs(x) + 2"), ("a", "abs(x) + 1")]),
        invariant=rng.choice([None, None, None, ("x + y", "5"), ("y", "2")]),
        rule=f"{first[2]}; {second[2]}",
        landmarks=tuple(writer.landmarks),
    )


def check_parts(seed, solver, objective="regret", prover=IndependentParts):
    """Words that describe the case, and each bound that the reference's regret exceeds."""
    case = generate_split(seed, smooth=solver != "highs")
    reference, about = reference_for(case, seed), "regret" if objective == "regret" else "cost"
    regret, excess = reference.regret(case.rule)
    if about == "cost":
        regret = true_loss(case, reference, case.rule, objective)[0]
    if excess > 0:
        return [prover.name, f"{prover.name}: an illegal rule"], []
    search = search_on(case, solver, objective)
    policy = Policy(search.problem, case.rule.split("; "))
    try:
        search.inner.seed_pool(1.0)
        proof = prover(search).bound_regret(policy, 1.0)
        again = checked(prover(search), about, policy, proof, np.random.default_rng(seed), 1.0)
    finally:
        search.solvers.close()
    bounds = [each.upper_bound for each in (proof, *again) if each is not None]
    how = "no bound" if proof is None else "loose" if above(bounds[0] - 1e-3, regret) else "tight"
    wrong = [f"a {about} of {regret} exceeds the parts' {x}" for x in bounds if above(regret, x)]
    return [prover.name, f"{prover.name}: {how}"], wrong
