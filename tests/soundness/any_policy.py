"""Each bound on every policy, alone, against backward induction in NumPy.

On whole numbers that gives the least loss itself. On real ones it gives the loss of the best policy
on a grid of actions, which is no less.
"""

import contextlib
import itertools

import attrs
import numpy as np
from scipy.stats import norm

from cgpo_framework import InputError, Policy
from cgpo_framework.engine.records import Claim
from cgpo_framework.registry import registry
from tests.soundness import costs
from tests.soundness.convex import generate_convex
from tests.soundness.generator import generate
from tests.soundness.language import evaluate
from tests.soundness.reference import RANGES, Tabulated, first_state, has_ended, is_assumed, step
from tests.soundness.stepwise import above, search_on
from tests.soundness.timed import generate_timed
from tests.soundness.wide import generate_wide

METHODS = "cuts", "optimistic cells", "value iteration", "Riccati", "scenario tree"
#: The most leaves of the reference's tree, and the points of a real action, draw or start.
_LEAVES, _ACTIONS, _POINTS, _STARTS = 400_000, 9, 5, 3
#: A draw that need not enter convexly gets so many points instead, and an allowance for the rest.
_FINE = 101


def _hats(points, law=None):
    """Weights that integrate the linear interpolant, which lies above a convex function."""
    fine = np.linspace(points[0], points[-1], 20_001)
    density = np.ones(len(fine)) if law is None else law.pdf(fine)
    density[[0, -1]] /= 2
    return (
        np.array([np.interp(fine, points, x) @ density for x in np.eye(len(points))])
        / density.sum()
    )


def _product(axes):
    """Rows of all combinations of (points, weights), and their weights."""
    points, weights = (
        np.array(list(itertools.product(*x)), float) for x in zip(*axes, strict=True)
    )
    return points, weights.prod(axis=1)


def _outcomes(case, points):
    axes = []
    for sort in case.draws.values():
        if sort in costs.LAWS:
            axes.append((list(costs.LAWS[sort]), list(costs.LAWS[sort].values())))
        else:
            grid = np.linspace(*RANGES[sort], points)
            axes.append((grid, _hats(grid, norm if "normal" in sort else None)))
    return _product(axes)


def _starts(case):
    axes = []
    for low, high in case.starts.values():
        grid = (
            np.arange(low, high + 1.0)
            if case.discrete
            else np.unique(np.linspace(low, high, _STARTS))
        )
        axes.append((grid, np.ones(len(grid)) if case.discrete or low == high else _hats(grid)))
    start, weights = _product(axes)
    return start, weights / weights.sum()


def _actions(case):
    low, high = case.action
    grid = np.arange(low, high + 1.0) if case.discrete else np.linspace(low, high, _ACTIONS)
    return np.array(list(itertools.product(grid, repeat=len(case.actions))))


def fitted(case, points):
    """The case with a horizon that the reference's tree can hold."""
    if case.discrete and case.clamp:
        return case
    width = len(_actions(case)) * len(_outcomes(case, points)[0])
    most = int(np.log(_LEAVES / len(_starts(case)[0])) / np.log(width))
    return attrs.evolve(case, horizon=max(1, min(case.horizon, most)))


def least_loss(case, objective, points=_POINTS):
    """Infinite if no policy is legal; and the spread of the episodes' costs."""
    if case.discrete and case.clamp:
        return _by_table(case, objective), 0.0
    (base, chances), (start, weights), actions = (
        _outcomes(case, points),
        _starts(case),
        _actions(case),
    )
    paths = np.array(list(itertools.product(range(len(base)), repeat=case.horizon)))
    masses = chances[paths].prod(axis=1) * is_assumed(case, base[paths])
    chosen, spread = dict(zip(case.actions, actions.T[:, :, None], strict=True)), [0.0]

    def value(time, state, alive, past):
        """For rows of states: the cost to come; under the mean, times the chance of its past."""
        if time == case.horizon:
            return np.zeros(len(past))
        state = {name: np.reshape(x, (-1, 1, 1)) if np.ndim(x) else x for name, x in state.items()}
        alive, shape = (
            alive[:, None, None] & ~has_ended(case, state),
            (len(past), len(actions), len(base)),
        )
        after, reward, excess = step(case, state, chosen, base)
        if case.timing and case.timing.final:
            is_last = has_ended(case, after) | (time == case.horizon - 1)
            reward = reward + np.where(
                is_last, case.discount * evaluate(case.timing.final, after), 0.0
            )
        past = np.broadcast_to(past[:, None, None] * len(base) + np.arange(len(base)), shape)
        mass = masses.reshape(len(base) ** (time + 1), -1).sum(axis=1)[past]
        is_legal = (excess <= 0) & np.isfinite(reward)
        cost = np.where(alive, np.where(is_legal, -reward * case.discount**time, np.inf), 0.0)
        spread.append(np.ptp(np.append(cost[np.isfinite(cost)], 0.0)))
        rows = {
            x: np.broadcast_to(y, shape).ravel() if x not in "tp" else y for x, y in after.items()
        }
        later = value(time + 1, rows, np.broadcast_to(alive, shape).ravel(), past.ravel()).reshape(
            shape
        )
        if objective == "mean":
            return np.where(mass > 0, mass * cost + later, 0.0).sum(axis=2).min(axis=1)
        return np.where(mass > 0, cost + later, -np.inf).max(axis=2).min(axis=1)

    with np.errstate(all="ignore"):
        found = value(
            0, first_state(case, start), np.ones(len(start), bool), np.zeros(len(start), int)
        )
        loss = found @ weights / masses.sum() if objective == "mean" else found.max()
    return (loss if masses.any() else np.inf), sum(spread)


def _by_table(case, objective):
    table = Tabulated(case)
    chances, values = costs.chances_of(case, table.base), np.zeros(len(table.after))
    for _ in range(case.horizon):
        ahead = case.discount * values[table.after] - table.reward
        values = (ahead @ chances if objective == "mean" else ahead.max(axis=2)).min(axis=1)
    return (np.mean if objective == "mean" else np.max)(values[table.starts])


def case_for(method, seed, objective):
    """One that the method may apply to, and the points that its real draws need."""
    sort = seed // 2 % 6
    if (
        method == "Riccati"
        or (method == "cuts" and sort)
        or (method == "optimistic cells" and not sort)
    ):
        case = generate_convex(seed, is_quadratic=method == "Riccati" or sort == 5)
        return case, _FINE if case.timing and case.timing.assumption else _POINTS
    makers = itertools.cycle((generate, generate_wide, generate_timed))
    cases = (make(seed + 1_000_003 * turn) for turn, make in enumerate(makers) if turn >= sort)
    case = next(
        x for x in cases if x.discrete or (method != "value iteration" and len(x.actions) == 1)
    )
    if case.discrete:
        return case, _POINTS
    starts = {name: (high, high) for name, (_, high) in case.starts.items()}
    is_fine = method == "optimistic cells" and objective == "mean" and not case.timing
    noise = case.noise if is_fine or case.noise in costs.LAWS else "coin"
    return attrs.evolve(case, starts=starts, noise=noise), _FINE


def claims_of(search, method, slices=4):
    """What one method proves in a few slices."""
    task, found = registry().get("task", method)(search), []
    task.name = method
    for _ in range(slices):
        if task.next_seconds() is not None:
            with search.clock.within(2):
                found += [each for each in task.run(2) if isinstance(each, Claim)]
    return [each for each in found if each.bound > -np.inf], task.obstacle


def check_any_policy(seed, method):
    """Words that describe the case, and each claim that is above the reference's least loss."""
    objective = "mean" if method == "Riccati" else ("mean", "worst")[seed % 2]
    case, points = case_for(method, seed, objective)
    case = fitted(case, points)
    try:
        search = search_on(case, "open", objective, p=costs.P)
        with contextlib.closing(search.solvers):
            search.candidate = Policy(search.problem, case.rule.split("; ")), None
            search.inner.seed_pool(1.0)
            claims, _ = claims_of(search, method)
    except InputError:  # no start or no noise is allowed
        return [], []
    if not claims:
        return [f"{method}: does not apply"], []
    bound, (least, spread) = max(each.bound for each in claims), least_loss(case, objective, points)
    if least == np.inf:
        return [f"{method}: no policy on the grid is legal"], []
    is_coarse = points == _FINE and case.noise not in costs.LAWS
    allowed = least + is_coarse * 2 * spread / _FINE
    is_near = least - bound <= 0.02 * (abs(least) + 0.1 * spread) + 1e-5
    words = [f"{method}: {'meets' if is_near else 'is below'} the least loss"]
    return words, [f"{method} gave {bound} for a {objective} cost of {least}"] * bool(
        above(bound, allowed)
    )
