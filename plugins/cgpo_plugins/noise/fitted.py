"""Distributions with no closed-form reparameterisation: SciPy's, and samples of data."""

import math
from typing import Any

import attrs
import numpy as np

from cgpo_framework import InputError, sqrt
from cgpo_framework.plugin import (
    ChanceInterval,
    Law,
    Noise,
    Value,
    as_expr,
    quantile,
    read_columns,
    read_numbers,
)
from cgpo_plugins.noise.checks import constant, positive, whole, within
from cgpo_plugins.noise.discrete import categorical

#: No double has mass beyond so many deviations.
_FAR = 40.0
#: Where parameters vary, an open end lies at so many deviations: beyond the mean and the other end.
_OPEN = 1e15


def _law(name: str, **parameters: Value) -> Law:
    law = Law(f"scipy.{name}", tuple(constant(key, value) for key, value in parameters.items()))
    law.scipy()  # checks the parameters
    return law


def _family(name: str, has_ends: bool = False, **parameters: Value) -> Noise:
    """Where its parameters vary, the base draw is a uniform one, and the value its quantile."""
    if all(as_expr(value).op == "const" for value in parameters.values()):
        return Noise(_law(name, **parameters))

    def interval(p: float) -> ChanceInterval:
        if p == 1 and not has_ends:
            return ChanceInterval(-math.inf, math.inf, 1.0)
        return Noise(Law("uniform")).chance_interval(p)

    return Noise(Law("uniform"), lambda u: quantile(name, u, *parameters.values()), interval)


def _scaled(noise: Noise, scale: Value) -> Noise:
    return attrs.evolve(noise, shape=lambda base: scale * noise.shape(base))


def poisson(rate: Value) -> Noise:
    within("rate", rate)
    return _family("poisson", rate=rate)


def binomial(trials: Value, p: Value) -> Noise:
    within("trials", trials)
    within("p", p, 0, 1)
    valid = whole("trials", trials)
    return attrs.evolve(_family("binom", True, trials=trials, p=p), requires=valid)


def negative_binomial(successes: Value, p: Value) -> Noise:
    positive(successes=successes)
    within("p", p, 0, 1, strict=True)
    return _family("nbinom", successes=successes, p=p)


def gamma(shape: Value, scale: Value = 1.0) -> Noise:
    positive(shape=shape)
    valid = positive(scale=scale)
    return attrs.evolve(_scaled(_family("gamma", shape=shape), scale), requires=valid)


def beta(a: Value, b: Value) -> Noise:
    positive(a=a, b=b)
    return _family("beta", True, a=a, b=b)


def student(df: Value) -> Noise:
    positive(df=df)
    return _family("t", df=df)


def chi_square(df: Value) -> Noise:
    positive(df=df)
    return Noise(_law("chi2", df=df)) if as_expr(df).op == "const" else gamma(df / 2, 2)


def truncated_normal(
    mean: Value, variance: Value, low: Value = -math.inf, high: Value = math.inf
) -> Noise:
    """A normal, given that it lies in [low, high]."""
    valid, centre, deviation = positive(variance=variance), as_expr(mean), sqrt(variance)
    ends = [as_expr(low), as_expr(high)]
    is_open = [end.op == "const" and math.isinf(end.value) for end in ends]
    if any(each.op != "const" for each in (centre, deviation, *ends)):
        a, b = (
            math.copysign(_OPEN, end.value) if endless else end / deviation
            for end, endless in zip(ends, is_open, strict=True)
        )
        standard = _family("truncated_normal", not any(is_open), mean=centre / deviation, a=a, b=b)
        return attrs.evolve(_scaled(standard, deviation), requires=valid)
    a, b = ((end.value - centre.value) / deviation.value for end in ends)
    if not a < b:
        raise InputError("A truncated normal's range is empty. Make low less than high.")
    far = _FAR + max((abs(end) for end in (a, b) if math.isfinite(end)), default=0)
    return Noise(_law("truncnorm", a=max(a, -far), b=min(b, far), mean=centre, deviation=deviation))


def scipy(distribution: Any) -> Noise:
    """Any frozen SciPy distribution, such as `scipy.stats.lognorm(0.5, scale=2)`."""
    from scipy import stats

    family = getattr(distribution, "dist", distribution)
    if isinstance(family, stats.rv_histogram):
        raise InputError(
            "A histogram cannot be saved in a run file. Give its data to the noise `sample`, or "
            "its bins' centres and weights to `categorical`."
        )
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):
        shift = distribution.support()[0] - family.xk[0]
        return categorical(family.pk.tolist(), (family.xk + shift).tolist())
    if family is distribution:
        raise InputError("Give a frozen SciPy distribution, such as scipy.stats.lognorm(0.5).")
    names = (
        [name.strip() for name in (family.shapes or "").split(",") if name]
        + ["loc"]
        + ["scale"] * hasattr(family, "pdf")
    )
    given = {
        "loc": 0.0,
        "scale": 1.0,
        **dict(zip(names, distribution.args, strict=False)),
        **distribution.kwds,
    }
    title = str(family.name)
    if type(getattr(stats, title, None)) is not type(family):
        raise InputError(
            "Only distributions that ship with SciPy can be saved in a run file. Use `sample` "
            "for this one."
        )
    law = _law(title, **{name: given[name] for name in names})
    if law.draws_differ():
        raise InputError(
            f"SciPy's draws of {title} do not follow its own quantiles here, so no coverage "
            "can be given. A circular law wraps its draws: leave out loc and scale, and apply "
            "them to the draw in the domain."
        )
    if hasattr(family, "pmf") and not law.whole:
        raise InputError(
            "A discrete distribution's loc must be whole. Add the fraction to the draw instead."
        )
    return Noise(law)


def sample(data: Any, confidence: float = 0.95, column: str | None = None) -> Noise:
    """An interval from independent observations, with no assumption on their distribution.

    If k of the n + 1 gaps between sorted observations are left out, the interval covers at
    least p with confidence P(Binomial(n, 1 - p) >= k) (Wilks's tolerance interval). With a
    `column`, the data is a file's path or a table.
    """
    from scipy.stats import beta as beta_law
    from scipy.stats import binom

    data = data if column is None else read_columns(data, [column])[0]
    is_one_column = getattr(data, "shape", ())[1:] == (1,)
    values = np.sort(read_numbers("The sample", np.ravel(data) if is_one_column else data))
    if len(values) < 2 or not 0 < confidence < 1:
        raise InputError("A sample needs two or more numbers, and a confidence between 0 and 1.")

    def interval(p: float) -> ChanceInterval:
        ranks = np.arange(1, len(values) // 2 + 1)
        supported = binom.sf(2 * ranks - 1, len(values), 1 - p)
        rank = max(1, int(np.sum(supported >= confidence)))
        # Too few observations support only a smaller coverage, and that is then what counts.
        coverage = min(p, float(beta_law.ppf(1 - confidence, len(values) + 1 - 2 * rank, 2 * rank)))
        achieved = max(confidence, math.floor(1e4 * supported[rank - 1]) / 1e4)
        caveat = (
            f"its {len(values)} observations support a coverage of {coverage:.6g} with "
            f"confidence {achieved:g}."
        )
        return ChanceInterval(float(values[rank - 1]), float(values[-rank]), coverage, caveat)

    return Noise(Law("empirical", tuple(values.tolist())), interval=interval)
