"""Cases that read the step and a series, remember the past, limit the noise and pay at the end."""

import ast
import random

import attrs

from tests.soundness.generator import Timing, Writer, generate

#: The states that rules may read beside the case's own.
_KNOWN = ["p", "total", "old_1"]


def _assumption(rng, scale, is_curved):
    """On the draw `w`, the sum of its sizes `spent`, and its last value `before`."""
    size = repr(scale * rng.choice([0.5, 1, 1, 2]))
    forms = [
        ("spent", f"{size} * sqrt(t + 1)"),
        ("spent", size),
        ("abs(w - before)", size),
        ("w + before", f"abs(p) + {size}"),
        ("w", f"{size} * t"),
        (f"{size} * t / 4", "spent"),
        (f"{size} / 2", "abs(w)"),
    ]
    return rng.choice(forms + [(f"(w ** 2 + before ** 2) / {scale!r}", size)] * is_curved)


def generate_timed(seed, smooth=True):
    case, rng = generate(seed, smooth), random.Random(f"timed {seed}")
    scale, states = case.scale, list(case.starts)
    writer = Writer(rng, case.discrete, scale, smooth, narrow=False)
    time, horizon = f"({scale!r} * t)", rng.choice([2, 3, 3, 4 if case.discrete else 10])
    noises = ["coin", "die", "floor"] if case.discrete else ["uniform", "normal", "timed poisson"]
    is_limited = rng.random() < 0.6
    noise = rng.choice(noises + ([] if is_limited or case.discrete else ["action binomial"] * 2))

    def numbers(count):
        return tuple(ast.literal_eval(writer.number()) for _ in range(count))

    def table():
        entries = numbers(rng.choice([2, horizon]))
        return f"{list(entries)}[t % {len(entries)}]"

    timing = Timing(
        series=numbers(40),
        summed=rng.choice(["a", "w", "abs(x)", "a - w"]),
        delayed=rng.choice(["a", "a", "w", "x"]),
        initial=numbers(rng.choice([1, 2])),
        assumption=_assumption(rng, scale, smooth) if is_limited else None,
        final=f"{1 / scale!r} * {writer.value([*states, 'p', time], 1, 'x')}" * rng.randrange(2),
    )
    read, known = ["p", "s", "d", time], [*states, *_KNOWN, time]
    return attrs.evolve(
        case,
        horizon=horizon,
        noise=noise,
        timing=timing,
        transitions={**case.transitions, "x": f"{case.transitions['x']} - {rng.choice(read)}"},
        reward=f"{case.reward} - {1 / scale!r} * abs({writer.value(read, 1)} - a + w)",
        rule=f"a = {writer.value(known, 1)}" + f" + {table()}" * rng.randrange(2),
        template=rng.choice(
            ["a = ?u[t]", "a = ?u[t % 2] - x", "a = ?u + ?k * p", "a = ?u - old_1"]
        ),
        landmarks=(*case.landmarks, *writer.landmarks[40:]),
    )
