"""The lower bound from shared pasts, alone, against a search for actions that beat it."""

import types

import attrs
import numpy as np

from cgpo_framework import InputError
from cgpo_plugins.provers.relaxations.shared_pasts import SharedPasts
from tests.soundness.reference import Reference, episodes, planned
from tests.soundness.stepwise import above, search_on

_ROUNDS, _TRIES = 25, 200


def least_regret_found(case, start, base, best, rng):
    """Of ways to act that tell scenarios apart only by what has been drawn before."""
    pasts = {}
    nodes = np.array(
        [
            [pasts.setdefault((x.tobytes(), w[:t].tobytes()), len(pasts)) for t in range(len(w))]
            for x, w in zip(start, base, strict=True)
        ]
    )
    (low, high), shape = case.action, (_TRIES, len(pasts), len(case.actions))
    leader, least = np.zeros(shape[1:]), np.inf
    for turn in range(_ROUNDS):
        fresh = np.clip(low + (high - low) * rng.uniform(-0.3, 1.3, shape), low, high)
        is_new = rng.random(shape) < (2 / len(pasts) if least < np.inf else 1)
        tries = np.where(is_new, np.rint(fresh) if case.discrete or turn == 1 else fresh, leader)
        plans = np.clip(tries, low, high)[:, nodes].reshape(-1, *base.shape[1:2], shape[2])
        with np.errstate(all="ignore"):
            scenarios = np.tile(start, (_TRIES, 1)), np.tile(base, (_TRIES, 1, 1))
            returns, excess = episodes(case, *scenarios, planned(case, plans))
            regrets = np.where(excess <= 0, np.tile(best, _TRIES) - returns, np.inf)
        worst = np.fmin(regrets, np.inf).reshape(_TRIES, -1).max(axis=1, initial=0.0)
        if worst.min() <= least:
            leader, least = tries[np.argmin(worst)], worst.min()
    return least


def check_pasts(case, seed, solver, prover=SharedPasts):
    """Words that describe the case, and the actions' regret if it is below the bound."""
    case = attrs.evolve(case, horizon=(1, 2, 3, 6)[seed // 7 % 4])
    if seed // 3 % 2:  # few cases pay for reacting to the noise, so make this one
        follows = f"min(max(x + a - w, {-2 * case.scale!r}), {3 * case.scale!r})"
        reward = f"{case.reward} - {4 / case.scale!r} * abs({follows})"
        case = attrs.evolve(case, transitions={**case.transitions, "x": follows}, reward=reward)
    search = search_on(case, solver)
    try:
        search.inner.seed_pool(1.0)
        if search.problem.draws:
            prover(search).prove(search.pool[0], min(case.horizon, 3), 2.0, 200)
    except InputError:  # the start set is empty
        return [], []
    finally:
        search.solvers.close()
    if not search.lower_bound:
        return [prover.name], []
    run = types.SimpleNamespace(scenarios=list(search.pool), problem=search.problem)
    scenarios = Reference.saved(types.SimpleNamespace(case=case), run)
    least = least_regret_found(case, *scenarios, np.random.default_rng(seed))
    words = [prover.name, f"{prover.name}: above 0"]
    words += [f"{prover.name}: met"] * (not above(least - 1e-3, search.lower_bound))
    wrong = f"actions have a regret of {least}, below the bound {search.lower_bound}"
    return words, [wrong] * bool(above(search.lower_bound, least))
