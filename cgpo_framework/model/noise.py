"""Noise as a base draw that depends on nothing, and a function that shapes it."""

from collections.abc import Callable
from functools import lru_cache, partial
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from cgpo_framework.errors import InputError, unknown
from cgpo_framework.graph.counts import COUNTS, LARGEST, Count
from cgpo_framework.graph.expr import Expr, Value
from cgpo_framework.graph.intervals import Array

#: A SciPy law is tried on so many draws, and may be off by so many standard errors.
_TRIAL_DRAWS, _TRIAL_ERRORS = 50_000, 6
#: A share of probability this far inside a range has its quantile there, whatever the rounding.
_OFF_END = 1e-12
#: The points of a table of quantiles. Its error is far below that of any estimate.
_KNOTS = 4_096
#: Freezing a SciPy distribution takes a millisecond, so this many are kept.
_FROZEN = 2_048


def _own_classes(family: Any) -> list[type]:
    """The classes of a SciPy distribution that not all of them share."""
    return [each for each in type(family).__mro__ if not each.__name__.startswith("rv_")]


@attrs.frozen
class Law:
    """The distribution of a base draw, as data that a run file can hold.

    `family` is "uniform" (on [0, 1]), "normal" (standard), "categorical" (of 0, 1, ..., with
    `args` as probabilities), "empirical" (`args` is the sample) or "scipy.NAME" (`args` as
    that distribution takes them).
    """

    family: str
    args: tuple[float, ...] = ()

    def quantile(self, share: Array) -> Array:
        """The inverse of the distribution function."""
        if self.family == "uniform":
            return share
        if self.family == "normal":
            if np.ndim(share) == 0:  # spares a run the import of SciPy
                return NormalDist().inv_cdf(float(share))
            from scipy.special import ndtri

            return ndtri(share)
        if self.family == "categorical":
            steps = np.cumsum(self.args)
            return np.searchsorted(steps[:-1] / steps[-1], share, side="right") * 1.0
        if self.family == "empirical":
            return np.quantile(self.args, share, method="inverted_cdf")
        if counted := self._as_count():
            count, parameters, shift = counted
            found = count.quantile(share, *parameters)
            return shift + np.where(found < LARGEST, found, np.inf)[()]
        return self.scipy().ppf(share)

    def _cdf(self, values: Array) -> Array:
        """The distribution function of a "scipy.NAME" family."""
        if counted := self._as_count():
            count, parameters, shift = counted
            found = count.cdf(np.clip(np.floor(values - shift), 0, LARGEST), *parameters)
            return np.where(values < shift, 0.0, found)[()]
        return self.scipy().cdf(values)

    def _as_count(self) -> tuple[Count, tuple[float, ...], float] | None:
        """One of the counts for which we do better than SciPy, its parameters and its shift."""
        if (count := COUNTS.get(self.family.removeprefix("scipy."))) is None:
            return None
        shapes = self.scipy().dist.numargs
        return count, self.args[:shapes], sum(self.args[shapes:])

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent draws."""
        if self.family == "normal":
            return rng.standard_normal(shape)
        return self._quantiles(np.clip(rng.random(shape), 1e-300, None))

    def _quantiles(self, shares: Array) -> Array:
        if self.family.startswith("scipy.") and self.whole and shares.size:
            first, last = self.quantile(np.array([shares.min(), shares.max()]))
            if last - first < shares.size:  # SciPy finds each whole quantile by a slow search
                steps = self._cdf(np.arange(first, last))
                return first + np.searchsorted(steps, shares)
        return self.quantile(shares)

    def sample_within(
        self, rng: np.random.Generator, shape: tuple[int, ...], low: float, high: float
    ) -> Array:
        """Independent draws, given that they lie in [low, high]."""
        draws = np.array(self.sample(rng, shape), dtype=float)
        outside = (draws < low) | (draws > high)
        if outside.any():
            draws[outside] = self.quantile_within(rng.random(outside.sum()), low, high)
        return draws

    def quantile_within(self, shares: Array, low: float, high: float) -> Array:
        """The inverse of the distribution function, given that a draw lies in [low, high]."""
        first, last = self.below(np.array([low, np.nextafter(high, np.inf)]))
        shares = first + (last - first) * (_OFF_END + (1 - 2 * _OFF_END) * shares)
        return np.clip(self._quantiles(shares), low, high)

    def quick_quantile(self, low: float, high: float) -> Callable[[Array], Array]:
        """The same for millions of shares. SciPy's is so slow that a table stands in for it."""
        exact = partial(self.quantile_within, low=low, high=high)
        if not self.family.startswith("scipy."):
            return exact
        if self.whole and high - low < _KNOTS:
            steps = self.below(np.arange(low, high + 2))
            steps = (steps[1:-1] - steps[0]) / (steps[-1] - steps[0])
            return lambda shares: low + np.searchsorted(steps, shares)
        values = exact(np.sin(np.linspace(0, np.pi / 2, _KNOTS)) ** 2)  # closer towards both ends
        is_discrete = self.whole or hasattr(self.scipy().dist, "pmf")
        rises = np.diff(values, append=values[-1]) * (not is_discrete)

        def looked_up(shares: Array) -> Array:
            place = np.arcsin(np.sqrt(np.clip(shares, 0, 1))) * ((_KNOTS - 1) / (np.pi / 2))
            knot = (place + 0.5 * is_discrete).astype(int)
            return values[knot] + (place - knot) * rises[knot]

        return looked_up

    def below(self, values: Array) -> Array:
        """The probability of a draw that is strictly below each value."""
        if self.family == "uniform":
            return np.clip(values, 0.0, 1.0)
        if self.family == "normal":
            from scipy.special import ndtr

            return ndtr(values)
        if self.family == "categorical":
            steps = np.cumsum([0.0, *self.args]) / sum(self.args)
            return steps[np.clip(np.ceil(values), 0, len(self.args)).astype(int)]
        if self.family == "empirical":
            return np.searchsorted(np.sort(self.args), values) / len(self.args)
        return self._cdf(np.ceil(values) - 1 if self.whole else values)

    def at_least(self, values: Array) -> Array:
        """One less that, with all its digits even where it is tiny."""
        if self.family == "normal":
            return self.below(-values)
        if self.family == "categorical":
            steps = np.cumsum([0.0, *self.args[::-1]])[::-1] / sum(self.args)
            return steps[np.clip(np.ceil(values), 0, len(self.args)).astype(int)]
        if self.family.startswith("scipy."):
            return self.scipy().sf(np.ceil(values) - 1 if self.whole else values)
        return 1 - self.below(values)

    def mass(self, low: float, high: float) -> float:
        """The probability of [low, high]."""
        if self.family == "uniform":
            return max(0.0, min(high, 1.0) - max(low, 0.0))
        if self.family == "normal":
            return NormalDist().cdf(high) - NormalDist().cdf(low)
        if self.family == "categorical":
            return sum(p for i, p in enumerate(self.args) if low <= i <= high) / sum(self.args)
        if self.family == "empirical":
            return sum(low <= x <= high for x in self.args) / len(self.args)
        return float(self._cdf(high) - self._cdf(np.ceil(low) - 1 if self.whole else low))

    def draws_differ(self) -> bool:
        """Whether SciPy's own draws belie its distribution function, as a circular law's can."""
        if not self.family.startswith("scipy.") or self._as_count():
            return False
        law = self.scipy()
        if not any({"rvs", "_rvs"} & set(vars(each)) for each in _own_classes(law.dist)):
            return False  # it draws by that very function
        draws = law.rvs(_TRIAL_DRAWS, random_state=0)
        if hasattr(law.dist, "pdf"):
            shapes = self.args[: law.dist.numargs]
            shift, scale = (*self.args[len(shapes) :], *(0.0, 1.0)[len(self.args) - len(shapes) :])
            standard = law.dist.rvs(*shapes, size=_TRIAL_DRAWS, random_state=0)
            if not np.allclose(draws, shift + scale * standard, atol=1e-9 * (abs(shift) + scale)):
                return True
        ends = law.ppf([0.0025, 0.1, 0.5, 0.9, 0.9975])
        expected, seen = law.cdf(ends), (draws[:, None] <= ends).mean(axis=0)
        errors = np.sqrt(expected * (1 - expected) / _TRIAL_DRAWS)
        return bool((abs(seen - expected) > _TRIAL_ERRORS * errors + 2 / _TRIAL_DRAWS).any())

    @property
    def support(self) -> tuple[float, float]:
        """The least and the most that a draw can be."""
        if self.family == "normal":
            return -np.inf, np.inf
        ends = self.scipy().support() if "scipy" in self.family else self.quantile(np.arange(2.0))
        return float(ends[0]), float(ends[1])

    @property
    def whole(self) -> bool:
        """Whether every outcome is an integer."""
        if not self.family.startswith("scipy."):
            return self.family == "categorical"
        return hasattr(self.scipy().dist, "pmf") and float(self.quantile(0.5)).is_integer()

    @lru_cache(_FROZEN)  # noqa: B019 (a law is a small value)
    def scipy(self) -> Any:
        """The frozen SciPy distribution of a "scipy.NAME" family."""
        from scipy import stats

        name = self.family.removeprefix("scipy.")
        kinds = (stats.rv_continuous, stats.rv_discrete)
        if not isinstance(getattr(stats, name, None), kinds):
            names = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
            raise unknown("SciPy distribution", name, names)
        try:
            is_discrete = isinstance(getattr(stats, name), stats.rv_discrete)  # its draws need ints
            args = (
                int(x) if is_discrete and x % 1 == 0 and abs(x) < 2**53 else x for x in self.args
            )
            law = getattr(stats, name)(*args)
            if not np.isnan(law.support()[0]):
                return law
        except TypeError:
            pass
        raise InputError(f"SciPy's {name} cannot take {self.args}. Check its parameters.")


@attrs.frozen
class ChanceInterval:
    """The base draws that a proof covers, and their probability."""

    low: float
    high: float
    coverage: float
    #: What an estimated coverage, which may be below p, rests on. Results list it as an assumption.
    caveat: str = ""


@attrs.frozen
class Noise:
    """What a noise provider returns.

    `shape` turns the base draw into the value that the domain sees, and may use states and
    actions. `interval(p)` must cover at least p; by default it is the central one.
    `requires` is what parameters that vary must keep to, in each step that uses the draw.
    """

    law: Law
    shape: Callable[[Expr], Expr] = lambda base: base
    interval: Callable[[float], ChanceInterval] | None = None
    requires: Value = attrs.field(default=True, kw_only=True)

    def chance_interval(self, p: float) -> ChanceInterval:
        """The interval for a per-draw probability p. At 1, it may be endless."""
        if self.interval is not None:
            try:
                return self.interval(p)
            except (ValueError, ArithmeticError):  # such as the logarithm of 1 - p
                if p < 1:
                    raise
        if p == 1:
            return ChanceInterval(*self.law.support, 1.0)
        tail = (1 - p) / 2
        low, high = float(self.law.quantile(tail)), float(self.law.quantile(1 - tail))
        return ChanceInterval(low, high, self.law.mass(low, high))
