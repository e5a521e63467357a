"""Coins and dice.

With constant probabilities the base draw is the outcome itself, and the rarest outcomes are
left out as far as p allows. Otherwise it is a uniform number, and the proof covers all of it.
"""

from collections.abc import Sequence
from itertools import accumulate

from cgpo_framework import Expr, InputError, all_of, ceil, log, maximum, total, where
from cgpo_framework.plugin import ChanceInterval, Law, Noise, Value, as_expr, read_numbers
from cgpo_plugins.noise.checks import within

#: Probabilities may add up to 1 but for so much, as in pyRDDLGym.
_SLACK = 1e-5


def _everything(p: float) -> ChanceInterval:
    return ChanceInterval(0.0, 1.0, 1.0)


def _by_outcome(probabilities: Sequence[float], outcomes: Sequence[Value]) -> Noise:
    """The base draw counts the outcomes from likeliest to rarest, so an interval can drop any."""
    ranked = sorted(
        (i for i, p in enumerate(probabilities) if p > 0), key=lambda i: -probabilities[i]
    )
    law = Law("categorical", tuple(probabilities[i] for i in ranked))

    def shape(rank: Expr) -> Expr:
        value = as_expr(outcomes[ranked[-1]])
        for place in reversed(range(len(ranked) - 1)):
            value = where(rank <= place, outcomes[ranked[place]], value)
        return value

    def interval(p: float) -> ChanceInterval:
        enough = (place for place in range(len(ranked) - 1) if p < 1 and law.mass(0, place) >= p)
        last = next(enough, len(ranked) - 1)  # at 1, not even what rounding hides is left out
        return ChanceInterval(0, last, law.mass(0, last))

    return Noise(law, shape, interval)


def bernoulli(p: Value = 0.5) -> Noise:
    """True with probability p."""
    chance, valid = as_expr(p), within("p", p, 0, 1)
    if chance.op == "const":
        return _by_outcome([1 - chance.value, chance.value], [False, True])
    # The outer tests keep a certain coin certain, even where a program blurs u < p.
    return Noise(
        Law("uniform"),
        lambda u: (chance >= 1) | ((chance > 0) & (u < chance)),
        _everything,
        requires=valid,
    )


def categorical(
    probabilities: Sequence[Value], values: Sequence[Value] | None = None, normalise: bool = False
) -> Noise:
    """One of `values` (0, 1, ... by default). With `normalise`, the probabilities are weights."""
    given = read_numbers("`probabilities`", probabilities, may_vary=True)
    chances, valid = list(map(as_expr, given)), all_of(within("probability", p) for p in given)
    listed = range(len(chances)) if values is None else values
    outcomes = read_numbers("`values`", listed, may_vary=True)
    if not chances or len(outcomes) != len(chances):
        raise InputError(
            "A categorical distribution needs one probability for each value, and at least one."
        )
    whole = total(chances)
    valid &= whole > 0 if normalise else (whole >= 1 - _SLACK) & (whole <= 1 + _SLACK)
    if all(chance.op == "const" for chance in chances):
        if not valid:
            raise InputError(f"The probabilities add up to {whole.value:g}. Make them add up to 1.")
        return _by_outcome([chance.value / whole.value for chance in chances], outcomes)

    def shape(u: Expr) -> Expr:
        # The last outcome with any probability takes what the others leave: none that has
        # probability zero can come up, not even on a boundary.
        entries = list(zip(chances, accumulate(chances), outcomes, strict=True))
        *others, (chance, _, last) = (each for each in entries if each[0] is not as_expr(0))
        value, later = as_expr(last), chance > 0
        for chance, step, outcome in reversed(others):
            is_hit = ~later | ((u * whole if normalise else u) < step)
            value, later = where((chance > 0) & is_hit, outcome, value), later | (chance > 0)
        return value

    return Noise(Law("uniform"), shape, _everything, requires=valid)


def geometric(p: Value) -> Noise:
    """The number of trials up to the first success."""
    chance, valid = as_expr(p), within("p", p, 0, 1, strict=True)
    if chance.op == "const" and chance.value < 1:
        return Noise(Law("scipy.geom", (chance.value,)))
    return Noise(
        Law("scipy.expon"),
        lambda e: where(chance >= 1, 1, maximum(1, ceil(-e / log(1 - chance)))),
        requires=valid,
    )
