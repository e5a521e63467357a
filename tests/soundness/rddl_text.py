"""Generated RDDL text, with pyRDDLGym's simulator as the reference.

Each problem has one state of four values, three actions and two coins, so that pyRDDLGym can fill
in a table of all steps. Regrets then follow by going through every sequence of coins.
"""

import itertools
import random
import tempfile
from pathlib import Path

import numpy as np

import cgpo_framework as cgpo
from tests.soundness.stepwise import above
from tests.support.exports import in_pyrddlgym
from tests.support.gym import make_env

TEMPLATE = """domain d {
  types { item : object; side : object; };
  pvariables {
    W(item) : { non-fluent, real, default = WEIGHT };
    RANK(item) : { non-fluent, int, default = 0 };
    M(item, side) : { non-fluent, real, default = 0.1 };
    N(side, item) : { non-fluent, real, default = 0.7 };
    Z(side) : { non-fluent, real, default = 0.0 };
    s : { state-fluent, int, default = 0 };
    coin : { interm-fluent, bool };
    toss : { interm-fluent, bool };
    odd : { interm-fluent, real };
    a : { action-fluent, int, default = 0 };
    b : { action-fluent, bool, default = false };
    k : { action-fluent, int, default = 0 };
  };
  cpfs {
    coin = Bernoulli(0.25);
    toss = Bernoulli(0.75);
    odd = INTERM;
    s' = mod[s + a + coin + (TEST), 4];
  };
  reward = REWARD;
  action-preconditions { a >= 0; a <= 2; k >= LEAST; k <= MOST; LIMIT; };
}
non-fluents n { domain = d; objects { item : {ITEMS}; side : {left, right}; };
  non-fluents { FACTS Z(right) = 2.0; }; }
instance i { domain = d; non-fluents = n; max-nondef-actions = pos-inf;
  horizon = HORIZON; discount = 1.0; }
"""
SUMS = (
    "sum_{?i : item} [W(?i) * (RANK(?i) < k)]",
    "avg_{?i : item} [W(?i) * (RANK(?i) < k)]",
    "sum_{?i : item, ?j : side} [M(?i, ?j) * (RANK(?i) < k)]",
    "sum_{?j : side, ?i : item} [M(?i, ?j) * k]",
    "sum_{?i : item, ?j : side} [N(?j, ?i) * k]",
    "max_{?j : side} [sum_{?i : item} [M(?i, ?j) * k]]",
    "max_{?j : side} [sum_{?i : item} [N(?j, ?i) * (RANK(?i) < k)]]",
    "min_{?j : side} [k * (sum_{?i : item} M(?i, ?j))]",
    "max_{?j : side} [sum_{?i : item} [M(?i, ?j) + 0.1 * k]]",
    "max_{?j : side} [sum_{?i : item} [if (RANK(?i) < k) then M(?i, ?j) else N(?j, ?i)]]",
    "k * (prod_{?j : side, ?i : item} M(?i, ?j))",
)
_RISKY = ("(6 / {})", "ln[{}]", "sqrt[{}]", "(-1 / {})", "asin[{}]", "pow[1.0 * {}, -1.0]")
_ONE = ("exp[min[{}, 2]]", "tanh[{}]", "atan[{}]", "abs[{}]", "(-{})", "cos[{}]", "pow[{}, 2]")
_TWO = ("min[{}, {}]", "max[{}, {}]", "({} + {})", "({} - {})", "({} * {})", "({} * {})")
_COINS = (0.1, 0.5, 0.9)  # both coins come up, one does, and neither


def _whole(rng):
    return rng.choice(("a", "s", "(a - 1)", "(2 - a)", "(s - a)", "b", "(a - b)"))


def _test(rng, depth):
    return f"({number(rng, depth)} {rng.choice(('<', '<=', '>', '>=', '~='))} {number(rng, 0)})"


def number(rng, depth):
    """An expression that often passes through infinity or NaN."""
    if depth == 0:
        return rng.choice((_whole(rng), _whole(rng), "3", "-1.5", "0"))
    one, two = number(rng, depth - 1), number(rng, rng.randrange(depth))
    pair = rng.sample((one, two), 2)
    return rng.choice(
        (
            *[rng.choice(_RISKY).format(_whole(rng))] * (4 if depth == 1 else 0),
            *[rng.choice(_TWO).format(*pair)] * 4,
            rng.choice(_ONE).format(one),
            f"({one} / ({_whole(rng)} + {rng.choice(_RISKY[:2]).format('s')}))",
            f"(if {_test(rng, depth - 1)} then {one} else {two})",
            f"({_test(rng, depth - 1)} * {two})",
            f"{rng.choice(('div', 'mod'))}[s + 3, {_whole(rng)}]",
            f"pow[{rng.choice(('0.5', '2.0', '1.0'))}, min[{one}, 3]]",
            f"(sum_{{?{'uvwx'[depth]} : side}} [Z(?{'uvwx'[depth]}) * a * {one}])",
        )
    )


class Text:
    """A generated problem in a folder, and all that pyRDDLGym says of its steps."""

    def __init__(self, seed, folder):
        rng = random.Random(seed)
        self.count = rng.choice((3, 8, 9, 10, 12, 17, 24, 70 if seed % 10 else 150))
        self.horizon = rng.choice((1, 1, 2, 3, 5, 8 if seed % 2 else 12))
        self.choices = range(self.count - 2, self.count + 1)
        self.path = Path(folder, f"case-{seed}.rddl")
        digits = (0.1, 0.2, 0.3, 0.7, 0.9, 1.1)
        facts = [f"RANK(i{i}) = {i};" for i in range(self.count)]
        for i in rng.sample(range(self.count), rng.choice((0, self.count))):
            names = f"W(i{i})", f"M(i{i}, left)", f"N(right, i{i})"
            facts += [f"{name} = {rng.choice(digits)};" for name in names]
        total = rng.choice(SUMS)
        self.parts = {
            "WEIGHT": rng.choice(digits),
            "INTERM": number(rng, 2),
            "TEST": _test(rng, 1),
            "REWARD": total,
            "LEAST": self.choices[0],
            "MOST": self.choices[-1],
            "LIMIT": "true",
            "ITEMS": ", ".join(f"i{i}" for i in range(self.count)),
            "FACTS": " ".join(facts),
            "HORIZON": self.horizon,
        }
        landing = self._step(self._simulator(), 0, (0, 0, rng.choice(self.choices[1:])), 0.5)[1]
        limit = np.format_float_positional(float(f"{landing:.12g}"), trim="0")
        reward = rng.choice((number(rng, 3), f"{number(rng, 2)} + min[odd, 4]"))
        self.parts |= {"LIMIT": f"({total}) <= {limit}", "REWARD": f"{reward} + k * toss - a + b"}
        simulator = self._simulator()
        self.actions = list(itertools.product(range(3), range(2), self.choices))
        steps = itertools.product(range(4), self.actions, _COINS)
        table = np.array([self._step(simulator, *each) for each in steps])
        self.legal, self.reward, self.after = table.reshape(4, -1, len(_COINS), 3).transpose(
            3, 0, 1, 2
        )

    def _simulator(self):
        text = TEMPLATE
        for name, value in self.parts.items():
            text = text.replace(name, str(value))
        self.path.write_text(text)
        return make_env([self.path]).sampler

    def _step(self, simulator, state, action, share):
        simulator.reset()
        simulator.rng = self
        self.share, simulator.subs["s"] = share, np.int64(state)
        actions = {"a": np.int64(action[0]), "b": np.bool_(action[1]), "k": np.int64(action[2])}
        with np.errstate(all="ignore"):
            allowed = simulator.check_action_preconditions(actions, silent=True)
            after, reward, _ = simulator.step(actions)
        return allowed and np.isfinite(reward), reward, after["s"]

    def uniform(self, size=None):
        """What pyRDDLGym's Bernoulli asks of its generator."""
        return self.share

    def best_constant(self):
        return min(self.regret(lambda _, action=action: action) for action in self.actions)

    def regret(self, act):
        """A policy's regret over all starts and coins, or infinity if it can violate."""
        own = [self.actions.index(act(state)) for state in range(4)]
        states, after = np.arange(4), self.after.astype(int)
        reward = np.where(self.legal > 0, self.reward, -np.inf)
        pairs = np.zeros((1, 8))  # for each sequence of coins to come, the two values by state
        for _ in range(self.horizon):
            found = []
            for coin in range(len(_COINS)):
                plans = (reward[..., coin] + pairs[:, after[..., coin]]).max(axis=2)
                mine = reward[states, own, coin] + pairs[:, 4 + after[states, own, coin]]
                found.append(np.hstack([plans, mine]))
            pairs = np.unique(np.vstack(found), axis=0)
        if np.isinf(pairs[:, 4:]).any():
            return np.inf
        return (pairs[:, :4] - pairs[:, 4:]).max()


def check_text(seed, solver="open", time_limit=1.0):
    """Solve one case, and verify some. Return words that describe it, and what is wrong."""
    options = {"solver": solver, "time_limit": time_limit}
    with tempfile.TemporaryDirectory() as folder:
        case = Text(seed, folder)
        policy, starts = ("C", "PWS1-C")[seed % 2], {"s": (0, 3)}
        try:
            result = cgpo.solve(case.path, policy, init=starts, seed=seed, **options)
        except (cgpo.SolverError, cgpo.TimeLimitError):
            return ["RDDL text, turned down or out of time"], []
        except cgpo.InputError as error:
            return ["RDDL text, refused"], [str(error)] * (case.best_constant() < np.inf)
        exported = in_pyrddlgym(case.path.read_text(), cgpo.export(result, "rddl"), folder)
    if any("do not cover" in note for note in result.notes):
        return ["RDDL text, with a note on what is not covered"], []
    wrong = list(faults(case, result))
    if any(exported({"s": s}) != result.policy({"s": s}) for s in range(4)):
        wrong.append("the RDDL export is another policy")
    if seed % 5 == 0 and not wrong and cgpo.verify(result, **options).verdict == "refuted":
        wrong.append("verify refutes claims that are true")
    return [f"RDDL text, {result.status}"], wrong


def faults(case, result):
    regret = case.regret(lambda s: tuple(map(int, map(result.policy({"s": s}).get, "abk"))))
    best = case.best_constant()
    if result.upper_bound is not None and (regret == np.inf or above(regret, result.upper_bound)):
        yield f"a regret of {regret} exceeds the upper bound {result.upper_bound}"
    if result.status == "violation" and regret < np.inf:
        yield "it is called a violation, but never violates"
    if regret < np.inf and above(result.witnessed_regret or 0, regret):
        yield f"the witness {result.witnessed_regret} exceeds the true regret {regret}"
    if best < np.inf and (
        result.stop_reason == "no_legal_policy" or above(result.lower_bound or 0, best)
    ):
        yield f"a constant policy has regret {best}, against the lower bound {result.lower_bound}"
