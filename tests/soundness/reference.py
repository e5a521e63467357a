"""True regret by brute force, or a lower estimate of it by dense sampling. NumPy alone."""

import itertools
from statistics import NormalDist

import numpy as np

from tests.soundness.language import evaluate

_Z = NormalDist().inv_cdf(0.9975)
_FINITE = {
    "none": [0],
    "coin": [0, 1],
    "die": [-1, 0, 2],
    "floor": [-1, 0, 1],
    "action coin": [0.4, 0.9],
}
_RANGES = {"uniform": (0.0025, 0.9975), "normal": (-_Z, _Z), "action normal": (-_Z, _Z)}


def _noise(case, base, names):
    if case.noise == "uniform":
        return -case.scale + 2 * case.scale * base
    if "normal" in case.noise:
        return (names["a"] if "action" in case.noise else case.scale) * (0.5 * base)
    return case.scale * (
        base < evaluate(case.chance, names) if case.noise == "action coin" else base
    )


def _excess(pair, names):
    return evaluate(pair[0], names) - evaluate(pair[1], names) if pair else -np.inf


def episodes(case, start, base, act):
    """Returns, and how far each episode goes past a constraint (positive if it does)."""
    names = dict(zip(case.starts, np.moveaxis(start, -1, 0), strict=True))
    total, worst, alive = 0.0, -np.inf, True
    for time in range(case.horizon):
        if case.terminal:
            alive = alive & (evaluate(case.terminal, names) == 0)
        names["a"] = act(time, names)
        names["w"] = _noise(case, base[..., time], names)
        reward, excess = evaluate(case.reward, names), _excess(case.precondition, names)
        names = {name: evaluate(text, names) for name, text in case.transitions.items()}
        excess = np.where(
            np.isfinite(reward), np.maximum(excess, _excess(case.invariant, names)), np.inf
        )
        total = total + np.where(alive, reward * case.discount**time, 0.0)
        worst = np.maximum(worst, np.where(alive, excess, -np.inf))
    return total, worst


def sample_inputs(case, rng):
    """Starts, base draws and plans, many of them at ends and landmarks."""

    def sample(ends, shape, landmarks=case.landmarks):
        marks = [
            *ends,
            *ends,
            *(np.nextafter(x, side) for x in landmarks for side in (-np.inf, x, np.inf)),
        ]
        values = np.where(
            rng.random(shape) < 0.6, rng.choice(marks, shape), rng.uniform(*ends, shape)
        )
        return np.clip(np.rint(values) if case.discrete else values, *ends)

    shape = 300, case.horizon
    start = np.stack([sample(ends, 300) for ends in case.starts.values()], axis=1)
    base = (
        sample(_RANGES[case.noise], shape, ())
        if case.noise in _RANGES
        else rng.choice(_FINITE[case.noise], shape)
    )
    plans = sample(case.action, (120, case.horizon))
    if case.horizon > 3:  # over many steps, the extremes come from what stays the same
        base[:100], plans[:40] = base[:100, :1], plans[:40, :1]
    return start, base, plans


class Reference:
    def __init__(self, case, seed):
        self.case, rng = case, np.random.default_rng(seed)

        def grid(ranges):
            return np.array(
                list(itertools.product(*(range(low, high + 1) for low, high in ranges))),
                dtype=float,
            )

        if case.discrete:
            starts, plans = grid(case.starts.values()), grid([case.action] * case.horizon)
            noises = np.array(
                list(itertools.product(_FINITE[case.noise], repeat=case.horizon)), dtype=float
            )
            self.start, self.base = (
                np.repeat(starts, len(noises), axis=0),
                np.tile(noises, (len(starts), 1)),
            )
        else:
            self.start, self.base, plans = sample_inputs(case, rng)
        with np.errstate(all="ignore"):
            returns, excess = episodes(
                case, self.start[:, None], self.base[:, None], lambda time, names: plans[:, time]
            )
        self.best = np.broadcast_to(
            np.where(excess <= 0, returns, -np.inf), (len(self.start), len(plans))
        ).max(axis=1)

    def regret(self, rule, scenarios=None):
        """The worst regret, and the worst excess over a constraint as a share of the scale."""
        case = self.case
        start, base, best = scenarios or (self.start, self.base, self.best)

        def act(time, names):
            value = evaluate(rule.partition("=")[2].strip(), names)
            return np.clip(np.rint(value) if case.discrete else value, *case.action)

        with np.errstate(all="ignore"):
            returns, excess = episodes(case, start, base, act)
            return float(np.max(np.fmax(best - returns, 0.0))), float(np.max(excess)) / case.scale

    def saved(self, result):
        """A run's scenarios in this module's terms, with their plans replayed here."""
        case, scenarios = self.case, result.scenarios
        start = np.array([each.start for each in scenarios])
        base = np.array(
            [each.noise[:, 0] if each.noise.size else np.zeros(case.horizon) for each in scenarios]
        )
        if case.noise in ("none", "coin") or not result.problem.draws:
            base = base * (case.noise == "coin")
        plans = np.array(
            [np.zeros(case.horizon) if each.plan is None else each.plan[:, 0] for each in scenarios]
        )
        with np.errstate(all="ignore"):
            returns, excess = episodes(case, start, base, lambda time, names: plans[:, time])
        return start, base, np.where(excess <= 0, returns, -np.inf)
