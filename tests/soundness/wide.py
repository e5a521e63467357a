"""Cases with several actions and draws, up to 12 steps, long sums, and holes that fold."""

import random

from tests.soundness.generator import Case, Writer
from tests.soundness.language import evaluate

_CLAMP = (-2, 3)
#: Each can be undefined, unless the right values in its holes fold that part away.
_FOLDING = (
    "?p + ?q * sqrt(x / {s})",
    "?p if sqrt(x / {s}) > 0.5 else ?q",
    "?p if ?r * sqrt(1 - x / {s}) > 0.5 else ?q * x",
    "min(?p, ?q * x + ?r * {s} * sqrt(x / {s}))",
)
_PLAIN = ("?p + ?q * x", "?p if x > ?r else ?q", "max(?p - x, ?q)", "?p * abs(x) + ?q * (x > 0)")


def _landing_sum(rng, case_names, scale):
    """Many terms, and the round number that they add up to at one point, but for the last digit."""
    terms = [
        f"{rng.choice((0.1, 0.2, 0.3, 0.7, 1.1))} * {rng.choice(case_names)}"
        for _ in range(rng.choice((3, 9, 17, 40)))
    ]
    total = " + ".join(terms)
    landing = evaluate(total, {name: rng.choice((1, 1, 2)) * scale for name in case_names})
    return total, repr(float(f"{landing:.12g}"))


def generate_wide(seed, smooth=True):
    rng = random.Random(f"wide {seed}")
    discrete = rng.random() < 0.55
    scale = 1 if discrete else rng.choice([1.0, 1.0, 1.0, 1e-3, 1e3])
    writer = Writer(rng, discrete, scale, smooth, narrow=False)
    states, actions = ["x", "y"][: rng.choice([1, 2])], ("a", "b", "c")[: rng.choice([2, 2, 3])]
    everything = [*states, *actions, "w", "v"]
    noises = ["coin", "action coin", *(["floor", "die"] if discrete else ["uniform", "normal"])]
    ends = [end * scale for end in _CLAMP]

    def moved(name):
        text = writer.value(everything, 1, name) + rng.choice([" + a - w", " + b - v", " - b + w"])
        return f"min(max({text}, {ends[0]!r}), {ends[1]!r})"

    costs = " - ".join(f"abs({writer.value(everything, 1, name)})" for name in actions)
    preconditions = [
        None,
        None,
        ("a + b", f"abs(x) + {scale!r}"),
        _landing_sum(rng, actions, scale),
        _landing_sum(rng, [*actions, "x"], scale),
    ]
    holes = rng.choice(_FOLDING if smooth else _PLAIN).format(s=repr(scale))
    return Case(
        discrete=discrete,
        scale=scale,
        horizon=rng.choice([1, 2, 3, 5, 8, 12]),
        discount=rng.choice([1.0, 1.0, 0.9]),
        starts={name: (rng.choice([-1, 0]) * scale, rng.choice([0, 2]) * scale) for name in states},
        action=(rng.choice([-1, 0]) * scale, rng.choice([1, 2]) * scale),
        actions=actions,
        noise=rng.choice(noises),
        second_noise=rng.choice(noises),
        clamp=_CLAMP,
        transitions={name: moved(name) for name in states},
        reward=f"{1 / scale!r} * ({writer.value(everything, 2, 'x')} - {costs})",
        terminal=writer.test(states, 0) if rng.random() < 0.2 else None,
        precondition=rng.choice(preconditions),
        invariant=("abs(x)", repr(2 * scale)) if rng.random() < 0.1 else None,
        rule="; ".join(f"{name} = {writer.value(states, 1)}" for name in actions),
        template="; ".join([f"a = {holes}", *(f"{name} = ?{name}0" for name in actions[1:])]),
        landmarks=tuple(writer.landmarks),
    )
