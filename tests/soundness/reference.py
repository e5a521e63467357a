"""True regret by brute force, or a lower estimate of it by dense sampling. NumPy alone."""

import itertools
from statistics import NormalDist

import numpy as np
from scipy import stats

from tests.soundness.generator import RATE
from tests.soundness.language import evaluate

_Z = NormalDist().inv_cdf(0.9975)
_FINITE = {
    "none": [0],
    "coin": [0, 1],
    "die": [-1, 0, 2],
    "floor": [-1, 0, 1],
    "action coin": [0.4, 0.9],
}
#: A run numbers a die's faces by falling probability, and keeps the uniform draw under a floor.
_FROM_BASE = {
    "die": lambda drawn: np.array([0, 2, -1])[drawn.astype(int)],
    "floor": lambda drawn: np.floor(3 * drawn - 1),
}
RANGES = {"uniform": (0.0025, 0.9975), "normal": (-_Z, _Z), "action normal": (-_Z, _Z)}
RANGES |= dict.fromkeys(["timed poisson", "action binomial"], RANGES["uniform"])


def _noise(case, sort, base, names):
    if sort == "uniform":
        return -case.scale + 2 * case.scale * base
    if sort == "timed poisson":
        return case.scale * stats.poisson.ppf(base, evaluate(RATE, names))
    if sort == "action binomial":
        return case.scale * stats.binom.ppf(base, 3, evaluate(case.share, names))
    if "normal" in sort:
        return (names["a"] if "action" in sort else case.scale) * (0.5 * base)
    return case.scale * (base < evaluate(case.chance, names) if sort == "action coin" else base)


def _excess(pair, names):
    return evaluate(pair[0], names) - evaluate(pair[1], names) if pair else -np.inf


def step(case, state, actions, base):
    """The next state, the reward, and how far the step goes past a constraint, if positive."""
    used = (
        actions
        if case.fee is None
        else {a: np.minimum(x, case.action[1]) for a, x in actions.items()}
    )
    names = {**state, **used}
    for place, (name, sort) in enumerate(case.draws.items()):
        names[name] = _noise(case, sort, base[..., place], names)
    if timing := case.timing:
        ages = [f"old_{age + 1}" for age in range(len(timing.initial))]
        names |= {"s": state["total"] + evaluate(timing.summed, names), "d": state[ages[-1]]}
    reward = evaluate(case.reward, names)
    after = {name: evaluate(text, names) for name, text in case.transitions.items()}
    if timing:
        past = [evaluate(timing.delayed, names), *(state[age] for age in ages)]
        after |= {"total": names["s"], **dict(zip(ages, past, strict=False))}
        after |= {"used": state["used"] + abs(names["w"]), "before_1": names["w"]}
        after |= _at(case, int(state["t"]) + 1)
    excess = np.maximum(_excess(case.precondition, names), _excess(case.invariant, after))
    if case.fee is not None:
        reward = reward - case.fee * sum(actions[name] - used[name] for name in actions)
    return after, reward, np.where(np.isfinite(reward + sum(actions.values())), excess, np.inf)


def _at(case, time):
    return {"t": np.float64(time), "p": np.float64(case.timing.series[min(time, 39)])}


def first_state(case, start, time=0):
    state = dict(zip(case.starts, np.moveaxis(start, -1, 0), strict=True))
    if case.timing:
        past = {f"old_{age}": np.float64(x) for age, x in enumerate(case.timing.initial[::-1], 1)}
        state |= (
            _at(case, time) | past | dict.fromkeys(["total", "used", "before_1"], np.float64(0))
        )
    return state


def is_assumed(case, base, slack=0.0):
    """Which rows of `base[row, step, draw]` keep the case's assumption."""
    kept, spent, before = np.ones(len(base), bool), 0.0, 0.0
    for time in range(case.horizon if case.timing and case.timing.assumption else 0):
        names = _at(case, time)
        w = _noise(case, case.noise, base[:, time, 0], names)
        names |= {"w": w, "spent": (spent := spent + abs(w)), "before": before}
        kept, before = kept & (_excess(case.timing.assumption, names) <= slack * case.scale), w
    return kept


def has_ended(case, state):
    return evaluate(case.terminal, state) != 0 if case.terminal else np.False_


def episodes(case, start, base, act):
    """Returns, and the worst excess of each episode. `base` is [..., step, draw]."""
    state, total, worst, alive = first_state(case, start), 0.0, -np.inf, True
    for time in range(case.horizon):
        alive = alive & ~has_ended(case, state)
        state, reward, excess = step(case, state, act(time, state), base[..., time, :])
        if case.timing and case.timing.final:
            is_last = has_ended(case, state) | (time == case.horizon - 1)
            final = np.where(is_last, case.discount * evaluate(case.timing.final, state), 0.0)
            reward, excess = reward + final, np.where(np.isfinite(final), excess, np.inf)
        total = total + np.where(alive, reward * case.discount**time, 0.0)
        worst = np.maximum(worst, np.where(alive, excess, -np.inf))
    return total, worst


def following(case, rule):
    """How a rule acts. It may name the actions before it."""

    def act(time, state):
        found = {}
        for line in rule.split("; "):
            name, _, text = line.partition(" = ")
            value = evaluate(text, {**state, **found})
            found[name] = np.clip(
                np.rint(value) if case.discrete else value, case.action[0], case.most
            )
        return found

    return act


def text_of(policy):
    return "; ".join(policy.rules)


def planned(case, plans):
    """How plans act. They are [plan, step, action]."""
    return lambda time, _: dict(zip(case.actions, plans[:, time].T, strict=True))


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
    draws = [
        sample(RANGES[sort], shape, ()) if sort in RANGES else rng.choice(_FINITE[sort], shape)
        for sort in case.draws.values()
    ]
    base = np.stack(draws, axis=-1)
    plans = sample(case.action, (120, case.horizon, len(case.actions)))
    if case.horizon > 3:  # over many steps, the extremes come from what stays the same
        base[:100], plans[:40] = base[:100, :1], plans[:40, :1]
    if case.timing and case.timing.assumption and not case.discrete:  # few extremes are in the set
        middle = np.mean(RANGES[case.noise])
        drawn_in = middle + (base[..., 0] - middle) * rng.random((300, 1)) ** 2
        base[..., 0] = np.where(is_assumed(case, base)[:, None], base[..., 0], drawn_in)
    kept = is_assumed(case, base)
    return start[kept], base[kept], plans


def _grid(choices):
    return np.array(list(itertools.product(*choices)), dtype=float)


def _whole(ranges):
    return _grid(range(low, high + 1) for low, high in ranges)


def _outcomes(case):
    return _grid(_FINITE[sort] for sort in case.draws.values())


def reference_for(case, seed):
    return Tabulated(case) if case.discrete and case.clamp else Reference(case, seed)


class Reference:
    def __init__(self, case, seed):
        self.case, rng = case, np.random.default_rng(seed)
        if case.discrete:
            starts, plans = _whole(case.starts.values()), _whole([case.action] * case.horizon)
            noises, plans = _grid([_outcomes(case)] * case.horizon), plans[..., None]
            self.start = np.repeat(starts, len(noises), axis=0)
            self.base = np.tile(noises, (len(starts), 1, 1))
            kept = is_assumed(case, self.base)
            self.start, self.base = self.start[kept], self.base[kept]
        else:
            self.start, self.base, plans = sample_inputs(case, rng)
        with np.errstate(all="ignore"):
            returns, excess = episodes(
                case, self.start[:, None], self.base[:, None], planned(case, plans)
            )
        self.best = np.broadcast_to(
            np.where(excess <= 0, returns, -np.inf), (len(self.start), len(plans))
        ).max(axis=1)

    def regret(self, rule, scenarios=None):
        """The worst regret, and the worst excess over a constraint as a share of the scale."""
        case = self.case
        start, base, best = scenarios or (self.start, self.base, self.best)
        with np.errstate(all="ignore"):
            returns, excess = episodes(case, start, base, following(case, rule))
            return float(np.max(np.fmax(best - returns, 0.0))), float(np.max(excess)) / case.scale

    def saved(self, result):
        """A run's scenarios in this module's terms, with their plans replayed here."""
        case, scenarios = self.case, result.scenarios
        start = np.array([each.start[: len(case.starts)] for each in scenarios])
        base = np.zeros((len(start), case.horizon, len(case.draws)))
        for place, draw in enumerate(result.problem.draws):
            drawn = np.array([each.noise[:, place] for each in scenarios])
            value = _FROM_BASE.get(case.draws[draw.name], np.asarray)(drawn)
            base[..., list(case.draws).index(draw.name)] = value
        idle = np.zeros((case.horizon, len(case.actions)))
        plans = np.array([idle if each.plan is None else each.plan for each in scenarios])
        with np.errstate(all="ignore"):
            returns, excess = episodes(case, start, base, planned(case, plans))
        return start, base, np.where(excess <= 0, returns, -np.inf)


class Tabulated:
    """Exact at any horizon: backward induction over pairs of a plan's and a policy's state."""

    def __init__(self, case):
        self.case, self.base = case, _outcomes(case)
        self.start = _whole([case.clamp] * len(case.starts))
        self.starts = self._place(_whole(case.starts.values()).T)
        actions = _whole([case.action] * len(case.actions)).T[:, :, None]
        chosen = dict(zip(case.actions, actions, strict=True))
        self.after, reward, excess = self.table(lambda *_: chosen)
        self.reward = np.where(excess <= 0, reward, -np.inf)

    def _place(self, values):
        low, high = self.case.clamp
        digits = [(np.nan_to_num(each) - low).astype(int) for each in values]
        return np.ravel_multi_index(digits, [high - low + 1] * len(digits))

    def table(self, act):
        """[state, action, outcome]: the next state, the reward and the excess."""
        state = dict(zip(self.case.starts, self.start.T[:, :, None, None], strict=True))
        with np.errstate(all="ignore"):
            after, reward, excess = step(self.case, state, act(0, state), self.base)
        over, here = has_ended(self.case, state), self._place(state.values())
        table = [(here, self._place(after.values())), (0.0, reward), (-np.inf, excess)]
        parts = [np.where(over, *pair) for pair in table]
        return np.broadcast_arrays(*parts, np.zeros((len(self.start), 1, len(self.base))))[:3]

    def regret(self, rule, scenarios=None):
        after, reward, excess = (part[:, 0] for part in self.table(following(self.case, rule)))
        worst, lead = np.full(len(after), -np.inf), np.zeros((len(after), len(after)))
        for _ in range(self.case.horizon):
            worst = np.maximum(excess, worst[after]).max(axis=1)
            later = self.case.discount * lead[self.after[:, None], after[None, :, None]]
            with np.errstate(invalid="ignore"):
                gains = self.reward[:, None] - np.nan_to_num(reward)[None, :, None] + later
            lead = gains.max(axis=(2, 3))
        regret = lead[self.starts, self.starts].max(initial=0.0)
        return float(regret), float(worst[self.starts].max())
