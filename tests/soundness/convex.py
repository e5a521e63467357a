"""Cases with affine dynamics and convex costs, for the cuts and the Riccati recursion."""

import random

import attrs

from tests.soundness.generator import Case
from tests.soundness.timed import generate_timed

_COSTS = (
    "abs({e})",
    "max({e}, 0)",
    "max(0.5 * {e}, -3 * {e})",
    "(2 * {e} if {e} > 0 else -{e})",
    "-min({e}, {f})",
    "max(abs({e}) - {s}, {f})",
    "{s} * exp({e} / (8 * {s}))",
    "-{s} * sqrt(40 + {e} / {s})",
    "{e} ** 2 / {s}",
    "{e}",
)
_SQUARES = "{e} ** 2 / {s}", "({e} ** 2 + {e} * {f} + {f} ** 2) / {s}", "{e}"


def generate_convex(seed, is_quadratic=False):
    """Where `clamp` is None the least cost is convex in the noise. Others clip a state."""
    rng = random.Random(f"convex {seed}")
    scale = rng.choice([1.0, 1.0, 1.0, 1e-3, 1e3])
    states, is_timed = ["x", "y"][: rng.choice([1, 2, 2])], rng.random() < 0.4
    noise = rng.choice(["uniform", "normal", "coin", "uniform", "none"])
    if is_quadratic or rng.random() < 0.3:
        noise = rng.choice(["uniform", "normal"] if is_quadratic else ["action normal"])
    is_clipped = noise in ("coin", "none") and rng.random() < 0.7

    def affine(names):
        terms = [f"{rng.choice([1, 1, -1, 0.5, -0.3])} * {x}" for x in names if rng.random() < 0.6]
        return f"({' + '.join([repr(scale * rng.choice([0, 0, 0.5, -1])), *terms])})"

    known = ["p"] * is_timed
    moves = {x: f"{affine([*states, *known])} + {rng.choice(['a - w', 'w - a'])}" for x in states}
    if "y" in moves and rng.random() < 0.6:  # a delay
        moves = {"x": "x + y - w", "y": "a"}
    if is_clipped:
        form = rng.choice(["max({}, 0)", "min({}, {s})", "max(x - w, 0) + a", "abs({})"])
        moves["x"] = form.format(moves["x"], s=repr(scale))
    read = rng.choice([["x"], ["x", "w"], [*states, "a", "w", *known]])
    costs = [
        rng.choice(_SQUARES if is_quadratic else _COSTS).format(
            e=affine(read), f=affine(read), s=repr(scale)
        )
        for _ in range(rng.choice([1, 2, 3]))
    ]
    costs += [
        rng.choice([f"0.3 * a ** 2 / {scale!r}", "0.2 * a", "0"] + ["abs(w)"] * (not is_quadratic))
    ]
    timing = None
    if is_timed:
        other = generate_timed(seed).timing
        size = repr(scale * rng.choice([0.5, 1]))
        limits = [None, ("spent", f"{size} * sqrt(t + 1)"), ("abs(w - before)", size)]
        timing = attrs.evolve(
            other,
            series=tuple(scale * rng.uniform(-1, 1) for _ in other.series),
            summed="a",
            delayed="a",
            initial=(0.0,),
            assumption=None if "action" in noise or noise == "none" else rng.choice(limits),
            final="" if is_quadratic else rng.choice(["", "-abs(x)"]),
        )
    return Case(
        discrete=False,
        scale=scale,
        horizon=rng.choice([1, 2, 3, 3]),
        discount=rng.choice([1.0, 0.9]),
        starts={x: (-scale * rng.choice([0, 0, 1]), scale * rng.choice([0, 0, 2])) for x in states},
        action=(rng.choice([-1, 0]) * scale, rng.choice([1, 2]) * scale),
        noise=noise,
        transitions=moves,
        reward=f"-({' + '.join(costs)})",
        terminal=None,
        precondition=rng.choice(
            [None, None, ("a", f"x + {2 * scale!r}"), ("abs(a - x)", repr(3 * scale))]
        ),
        invariant=("x", repr(3 * scale)) if rng.random() < 0.2 and not is_clipped else None,
        rule="a = 0",
        landmarks=(),
        timing=timing,
    )
