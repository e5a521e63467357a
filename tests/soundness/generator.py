"""Small random problems and policies, as text."""

import math
import random
import re

import attrs

from cgpo_framework import Domain, floor, maximum, minimum
from tests.soundness.language import CGPO, evaluate

#: Where a function is tried on a narrow range of arguments.
_POINTS = [
    *((name, 0.0) for name in ("sin", "cos", "tan", "tanh", "exp", "asin", "acos", "atan")),
    *((name, 1.0) for name in ("log", "sqrt", "exp")),
    ("cos", math.pi / 2),
    ("sin", math.pi),
]

#: Of the noise "timed poisson".
RATE = "0.3 + 0.4 * (t > 0) + t / 20"


@attrs.frozen
class Timing:
    """Texts may read the step `t`, the series `p`, the sum `s` and the delayed value `d`."""

    series: tuple
    summed: str
    delayed: str
    #: One for each step of the delay, oldest first.
    initial: tuple
    #: (small, large), for small <= large.
    assumption: tuple | None
    final: str

    def declare(self, domain, names, built):
        names["s"] = domain.so_far(built(self.summed), name="total")
        steps = len(self.initial)
        names["d"] = domain.delay(built(self.delayed), steps, initial=self.initial, name="old")
        if self.assumption:
            text = "{} <= {}".format(*self.assumption)
            if "spent" in text:
                names["spent"] = domain.so_far(abs(names["w"]), name="used")
            if "before" in text:
                names["before"] = domain.delay(names["w"], 1, name="before")
            domain.assume(built(text))
        if self.final:
            domain.final_reward(built(self.final))


@attrs.frozen
class Case:
    discrete: bool
    scale: float
    horizon: int
    discount: float
    starts: dict  # name: (low, high)
    action: tuple
    noise: str
    transitions: dict
    reward: str
    terminal: str | None
    #: Each is (small, large), for small <= large.
    precondition: tuple | None
    invariant: tuple | None
    rule: str
    #: Values worth sampling: thresholds and the insides of slivers.
    landmarks: tuple
    #: All have the range `action`.
    actions: tuple = ("a",)
    #: The sort of a second draw, `v`.
    second_noise: str = "none"
    #: Whole states are clipped to this range, which makes long horizons tractable.
    clamp: tuple | None = None
    #: A class of policies, as a rule with holes.
    template: str | None = None
    timing: Timing | None = None
    #: If set, actions have no high end. What is asked beyond `action` only costs so much a unit.
    fee: float | None = None

    @property
    def draws(self):
        return {"w": self.noise, "v": self.second_noise}

    @property
    def most(self):
        """What a policy is clipped to."""
        return self.action[1] if self.fee is None else math.inf

    @property
    def chance(self):
        return f"0.8 if a > {self.action[0]!r} else 0"

    @property
    def share(self):
        return f"0.25 + abs(a) / {4 * self.scale!r}"

    def domain(self):
        kind = int if self.discrete else float
        domain = Domain("random", horizon=self.horizon, discount=self.discount)
        names = {name: domain.state(name, ends, kind=kind) for name, ends in self.starts.items()}
        low, high = self.action
        for name in self.actions:
            names[name] = domain.action(name, low, self.most, kind=kind)
            if self.fee is not None:
                domain.reward(-self.fee * maximum(names[name] - high, 0))
                names[name] = minimum(names[name], high)

        def built(text):
            return evaluate(text, names, CGPO)

        if self.timing:
            names |= {"t": domain.time, "p": domain.series("p", self.timing.series)}
        for name, sort in self.draws.items():
            names[name] = self._draw(domain, name, sort, built)
        if self.timing:
            self.timing.declare(domain, names, built)
        for name, text in self.transitions.items():
            domain.next(names[name], built(text))
        domain.reward(built(self.reward))
        if self.terminal:
            domain.terminate_when(built(self.terminal))
        if self.precondition:
            domain.precondition(built("{} <= {}".format(*self.precondition)))
        if self.invariant:
            domain.invariant(built("{} <= {}".format(*self.invariant)))
        return domain

    def _draw(self, domain, name, sort, built):
        size = self.scale
        value = {
            "none": lambda: built("0"),
            "coin": lambda: domain.noise(name, "bernoulli", p=0.3),
            "die": lambda: domain.noise(
                name, "categorical", probabilities=[0.2, 0.5, 0.3], values=[-1, 0, 2]
            ),
            "floor": lambda: domain.noise(name, "uniform", low=-1, high=2, then=floor),
            "action coin": lambda: domain.noise(name, "bernoulli", p=built(self.chance)),
            "uniform": lambda: domain.noise(name, "uniform", low=-size, high=size),
            "normal": lambda: size * domain.noise(name, "normal", mean=0, variance=0.25),
            "timed poisson": lambda: size * domain.noise(name, "poisson", rate=built(RATE)),
            "action binomial": lambda: (
                size * domain.noise(name, "binomial", trials=3, p=built(self.share))
            ),
            "action normal": lambda: (
                built("a") * domain.noise(name, "normal", mean=0, variance=0.25)
            ),
        }[sort]()
        return size * value if not self.discrete and "coin" in sort else value


class Writer:
    """Writes expressions whose values are of the order of `scale`."""

    def __init__(self, rng, discrete, scale, smooth, narrow):
        self.rng, self.discrete, self.scale, self.smooth = rng, discrete, scale, smooth
        self.narrow, self.landmarks = narrow, []

    def number(self):
        rng = self.rng
        value = (
            rng.randint(-2, 3)
            if self.discrete
            else self.scale * rng.choice([-1, 0, 0.1, 0.3, 0.5, 1, 2, rng.uniform(-2, 2)])
        )
        self.landmarks.append(value)
        return f"({value!r})"

    def test(self, names, depth):
        rng, sort = self.rng, self.rng.random()
        if sort < 0.15 and depth:
            return (
                f"({self.test(names, depth - 1)} {rng.choice(['and', 'or'])} not "
                f"{self.test(names, depth - 1)})"
            )
        if sort < 0.3 and not self.discrete:
            low, width = self.scale * rng.uniform(0, 1), self.scale * rng.choice([5e-6, 1e-7, 1e-9])
            self.landmarks.append(low + width / 2)
            return f"({low!r} < {rng.choice(names)} < {low + width!r})"
        right = self.number() if sort < 0.8 else self.value(names, 0)
        sign = rng.choice(["<", "<=", ">", ">=", "<", ">=", "==", "!="])
        return f"({self.value(names, max(0, depth - 1), leaf=rng.choice(names))} {sign} {right})"

    def value(self, names, depth, leaf=None):
        rng = self.rng
        if depth == 0:
            return leaf or (rng.choice(names) if rng.random() < 0.75 else self.number())
        forms = [
            "({x} + {y})",
            "({x} - {y})",
            "min({x}, {y})",
            "max({x}, {y})",
            "abs({x})",
            "({x} if {c} else {y})",
            "({x} if {c} else {y})",
            "(-{x})",
            "({c} * {x})",
        ]
        if self.discrete:
            forms += [
                "floor({x} / 2)",
                "ceil({x} / 3)",
                "round({x} / 2)",
                "floor(0.1 * {x} * 10)",
                "sign({x})",
                "(2 * {x})",
            ]
            curved = [
                "({x} * {y})",
                "({x} ** 2)",
                "(floor({x} / {y}) if {y} != 0 else 1)",
                "round(2 * sin({x}))",
                "(floor(sqrt({x})) if {x} >= 0 else 0)",
            ]
        else:
            forms += [
                "(0.7 * {x})",
                "({x} / 3)",
                "({s} * floor({x} / {s}))",
                "({s} * ceil({x} / {s}))",
                "({s} * round({x} / {s}))",
                "({s} * sign({x}))",
            ]
            curved = [
                "({x} * {y} / {s})",
                "({x} ** 2 / {s})",
                "({s} * ({x} / {s}) ** 3)",
                "({s} * (abs({x}) / {s}) ** 1.5)",
                "({s} * 2 ** min({x} / {s}, 2))",
                "({s} * {x} / {y} if {y} > 0.2 * {s} else {x})",
                "({s} * {x} / (abs({y}) + {s}))",
                "({s} * sqrt({x} / {s}) if {x} >= 0 else {y})",
                "({s} * log({x} / {s}) if {x} > 0.01 * {s} else {y})",
                "({s} * exp(min({x} / {s}, 1)))",
                "({s} * tan(sin({x} / {s})))",
                *(f"({{s}} * {name}({{x}} / {{s}}))" for name in ("sin", "cos", "tanh", "atan")),
                *(
                    f"({{s}} * {name}({{x}} / {{s}}) if abs({{x}} / {{s}}) <= 1 else {{y}})"
                    for name in ("asin", "acos")
                ),
            ]
            if self.narrow:
                tiny = 10.0 ** -rng.randint(2, 9)
                curved += [
                    f"({{s}} * ({name}({at!r} + {tiny} * min(abs({{x}}) / {{s}}, 9)) - "
                    f"{getattr(math, name)(at)!r}) / {tiny})"
                    for name, at in _POINTS
                ]
        form = rng.choice(curved if self.smooth and rng.random() < 0.35 else forms)
        x, y = self.value(names, depth - 1, leaf), self.value(names, rng.randrange(depth))
        return form.format(
            x=x, y=y, c=self.test(names, depth - 1) if "{c}" in form else "", s=repr(self.scale)
        )


def generate(seed, smooth=True, discrete=None, narrow=False):
    """`smooth` allows nonlinear operations, which HiGHS cannot take; `narrow` magnifies some."""
    rng = random.Random(seed)
    discrete = rng.random() < 0.45 if discrete is None else discrete
    scale = 1 if discrete else rng.choice([1.0, 1.0, 1.0, 1e-6, 1e-3, 1e3, 1e6])
    writer = Writer(rng, discrete, scale, smooth, narrow)
    states = ["x", "y"][: rng.choice([1, 1, 2])]
    everything = [*states, "a", "w"]
    lows = [rng.choice([-1, 0, 0, 1]) for _ in states]
    starts = {
        name: (low * scale, (low + rng.choice([0, 1, 2, 2])) * scale)
        for name, low in zip(states, lows, strict=True)
    }
    noises = ["floor", "die"] if discrete else ["uniform", "normal", *["action normal"] * smooth]
    worth = rng.choice([1.0, 1.0, 0.5, 1e-6, 1e-3, 1e3, 1e6]) / scale
    reward = (
        f"{worth!r} * ({writer.value(everything, 2, 'x')} - "
        f"abs({writer.value(everything, 1, 'a')}))"
    )
    if smooth and rng.random() < 0.1:  # undefined in some states, which counts as a violation
        reward += f" + {worth * scale!r} * " + rng.choice(
            ["sqrt(x / {} + 2)", "log(x / {} + 3)"]
        ).format(repr(scale))

    def sometimes(text):
        return text if rng.random() < 0.2 else None

    return Case(
        discrete=discrete,
        scale=scale,
        horizon=rng.choice([1, 2, 2, 3]),
        discount=rng.choice([1.0, 1.0, 0.9]),
        starts=starts,
        action=(rng.choice([-1, 0]) * scale, rng.choice([1, 2]) * scale),
        noise=rng.choice(["none", "coin", "action coin", *noises]),
        transitions={
            name: f"{writer.value(everything, 2, name)} + {rng.choice(['a', 'a - w', 'w'])}"
            for name in states
        },
        reward=reward,
        terminal=sometimes(writer.test(states, 0)),
        precondition=sometimes(("a", f"min(abs({writer.value(states, 1)}), abs(x) + {scale!r})")),
        invariant=sometimes(("abs(x)", repr(rng.choice([3, 4, 6]) * scale))),
        rule=f"a = {writer.value(states, 2)}",
        landmarks=tuple(writer.landmarks),
    )


def with_mixed_scales(case, seed, offset=False):
    """The same case with each state in a unit of its own, and with `offset` far from 0."""
    if case.discrete:
        return case
    rng = random.Random(f"units {seed}")
    units = {  # powers of two keep ties exact
        name: 2.0 ** round(math.log2(10.0 ** rng.randint(-6, 6) / case.scale))
        for name in case.starts
    }
    zeros = {
        name: offset * min(1e6, unit * case.scale * 10.0 ** rng.randint(2, 9))
        for name, unit in units.items()
    }

    def converted(text):
        def nominal(match):
            name = match[0]
            moved = f"({name} - {zeros[name]!r})" if offset else name
            return f"({moved} / {units[name]!r})"

        return text and re.sub(r"\b[xy]\b", nominal, text)

    def actual(name, values):
        return tuple(zeros[name] + units[name] * value for value in values)

    return attrs.evolve(
        case,
        starts={name: actual(name, ends) for name, ends in case.starts.items()},
        transitions={
            name: f"{zeros[name]!r} + " * offset + f"{units[name]!r} * ({converted(text)})"
            for name, text in case.transitions.items()
        },
        reward=converted(case.reward),
        terminal=converted(case.terminal),
        precondition=case.precondition and tuple(map(converted, case.precondition)),
        invariant=case.invariant and tuple(map(converted, case.invariant)),
        rule=converted(case.rule),
        template=converted(case.template),
        landmarks=sum((actual(name, case.landmarks) for name in units), case.landmarks),
    )
