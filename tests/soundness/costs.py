"""The objectives `worst` and `mean`, against brute force and sampling."""

import numpy as np
from scipy.stats import norm

from tests.soundness.reference import Tabulated, episodes, following, is_assumed, text_of
from tests.soundness.stepwise import above

#: The reference's intervals are those of this p. `floor` loses a tail at each end.
P, _TAIL = 0.995, 0.0025
LAWS = {
    "none": {0: 1},
    "coin": {0: 0.7, 1: 0.3},
    "die": {-1: 0.2, 0: 0.5, 2: 0.3},
    "floor": {-1: (1 / 3 - _TAIL) / P, 0: 1 / 3 / P, 1: (1 / 3 - _TAIL) / P},
    "action coin": {0.4: 0.8, 0.9: 0.2},
}
_SAMPLES, _FEWEST, _ERRORS = 4_000, 30, 6


def chances_of(case, base):
    """The probability of each step's draws in `base[..., draw]`."""
    columns = zip(case.draws.values(), np.moveaxis(base, -1, 0), strict=True)
    return np.prod([np.vectorize(LAWS[sort].get, [float])(x) for sort, x in columns], axis=0)


def _by_table(case, table, rule, objective):
    after, reward, excess = (part[:, 0] for part in table.table(following(case, rule)))
    chances, values = chances_of(case, table.base), np.zeros(len(after))
    worst = np.full(len(after), -np.inf)
    for _ in range(case.horizon):
        costs = case.discount * values[after] - np.nan_to_num(reward)
        values = costs @ chances if objective == "mean" else costs.max(axis=1)
        worst = np.maximum(excess, worst[after]).max(axis=1)
    valid = table.starts
    return (np.mean if objective == "mean" else np.max)(values[valid]), worst[valid].max()


def _drawn(case, rng):
    """Starts and base draws as they come, inside their intervals."""
    shape, columns = (_SAMPLES, case.horizon), []
    for sort in case.draws.values():
        shares = rng.uniform(_TAIL, 1 - _TAIL, shape)
        if sort in LAWS:
            columns.append(rng.choice(list(LAWS[sort]), shape, p=list(LAWS[sort].values())))
        else:
            columns.append(norm.ppf(shares) if "normal" in sort else shares)
    start = np.stack([rng.uniform(*ends, _SAMPLES) for ends in case.starts.values()], axis=1)
    kept = is_assumed(case, base := np.stack(columns, axis=-1) * 1.0)
    return start[kept], base[kept]


def true_loss(case, reference, rule, objective, scenarios=None):
    """The least and the most that the loss can be, and the worst excess over a constraint."""
    if isinstance(reference, Tabulated):
        loss, excess = _by_table(case, reference, rule, objective)
        return loss, loss, excess
    start, base = (scenarios or (reference.start, reference.base))[:2]
    with np.errstate(all="ignore"):
        returns, excess = episodes(case, start, base, following(case, rule))
        costs, excess = -np.broadcast_to(returns, len(start)), np.max(excess) / case.scale
        if objective == "worst":
            return costs.max(), costs.max() if case.discrete else np.inf, excess
        if case.discrete:
            mean = np.average(costs, weights=chances_of(case, base).prod(axis=1))
            return mean, mean, excess
        drawn = -episodes(case, *_drawn(case, np.random.default_rng(0)), following(case, rule))[0]
        if (count := np.size(drawn) if np.ndim(drawn) else _SAMPLES) < _FEWEST:
            return -np.inf, np.inf, excess
        # The second term stands for what is too rare to have been drawn.
        error = _ERRORS * (np.std(drawn) / count**0.5 + np.ptp([*costs, *np.ravel(drawn)]) / count)
    return np.mean(drawn) - error, np.mean(drawn) + error, excess


def faults(case, reference, result, rivals):
    objective, upper = result.objective, result.upper_bound
    least, most, excess = true_loss(case, reference, text_of(result.policy), objective)
    if upper is not None and excess > 2e-5:
        yield f"it violates by {excess}, but is called {result.status}"
    if upper is not None and excess <= 0:
        if above(least, upper):
            yield f"a {objective} cost of {least} exceeds the upper bound {upper}"
        if (result.is_exact_mean or objective == "worst") and above(result.witnessed, most):
            yield f"{result.witnessed} is said to be reached, but the {objective} cost is {most}"
    if result.any_policy_bound is not None and excess <= 0 and above(result.any_policy_bound, most):
        yield f"its {objective} cost of {most} is below the bound on every policy"
    if case.discrete and result.status == "violation" and excess <= 0:
        yield "it is called a violation, but never violates"
    lower = np.inf if result.stop_reason == "no_legal_policy" else result.lower_bound
    if lower is None or (lower == np.inf and not case.discrete):
        return
    saved = None if case.discrete else reference.saved(result)
    for rule in rivals(result):
        least, most, excess = true_loss(case, reference, rule, objective)
        if saved is not None and objective == "worst":  # add those that the bound rests on
            also, _, more = true_loss(case, reference, rule, objective, saved)
            most, excess = max(least, also), max(excess, more)
        if excess <= 0 and (lower == np.inf or above(lower, most)):
            yield f"{rule} has a {objective} cost of {most}, below the lower bound {lower}"
            return
