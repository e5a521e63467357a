"""Among equally good policies, the readable one: few cases, round numbers, roomy thresholds."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.optimisers.landscape import Landscape

#: Of the objects' rules, so many of the commonest are tried for all.
_VERSIONS = 16
#: Whatever else happens, no number keeps more digits than this.
_MOST_DIGITS = 8
#: Rounding that moves a number by more than this share is tested strictly. A tolerance relative to
#: the loss would allow far too much where most of the loss is the same for every rule.
_COARSE = 0.005


class Acceptance(Protocol):
    def __call__(self, trials: Array, is_strict: Array | bool = False) -> Array:
        """Which rows of weights are about as good as the original; or if strict, as good."""


class Tidier:
    """Changes weights only in ways that are `acceptable`."""

    def __init__(self, landscape: Landscape, weights: Array, acceptable: Acceptance) -> None:
        self.search, self.roles, self._acceptable = landscape.search, landscape.roles, acceptable
        self.defaults = landscape.template.defaults
        self.weights: Array = np.where(self.roles.active(weights), weights, self.defaults)
        scales = landscape.scales(weights, landscape.rng)
        self.pivots = np.array([scales.centre, *scales.states[:3]])

    def run(self, seconds: float) -> Array:
        """The tidied weights."""
        roles, clock = self.roles, self.search.clock
        deadline = clock.elapsed + seconds
        for owner in np.unique(roles.owner[self.weights != self.defaults]):
            if not clock.is_past(deadline):
                self._simplify(roles.owner == owner)
        self._share()
        self._round_all()
        # Slopes first, while intercepts can still make up for them; thresholds last.
        order = np.lexsort((-roles.stage, ~roles.slope, roles.threshold))
        for index in order[~roles.choice[order]]:
            if self.weights[index] != self.defaults[index] and not clock.is_past(deadline):
                (self._centre if roles.threshold[index] else self._round)(index)
        self._share()
        self._round_all()
        return roles.snap(to_digits(self.weights))

    def _take_first(self, trials: Array, is_strict: Array | bool = False) -> bool:
        trials = self.roles.snap(trials)
        good = self._acceptable(trials, is_strict)
        if good.any():
            self.weights = trials[np.argmax(good)]
        return bool(good.any())

    def _with(self, index: int, values: list[float] | Array) -> Array:
        trials = np.tile(self.weights, (len(values), 1))
        trials[:, index] = values
        return self.roles.snap(trials)

    def _simplify(self, own: Array) -> None:
        """Put one rule back to a simpler class's, with its intercept as it is or following."""
        stages = self.roles.stage
        levels = np.unique(stages[own])
        groups = [*(stages >= level for level in levels), *(stages == level for level in levels)]
        trials = np.array([np.where(own & group, self.defaults, self.weights) for group in groups])
        self._take_first(np.concatenate([trials, self._following(trials, self.pivots[0])]))

    def _share(self) -> None:
        """Give all objects one of their rules, so that it need be shown only once."""
        roles = self.roles
        kinds: dict[bytes, list[Array]] = {}
        for owner in np.unique(roles.owner):
            own = np.flatnonzero(roles.owner == owner)
            if self.search.problem.actions[owner].objects:
                own = own[np.argsort(roles.kin[own], kind="stable")]
                kinds.setdefault(roles.kin[own].tobytes(), []).append(own)
        for rules in map(np.array, kinds.values()):
            versions, counts = np.unique(self.weights[rules], axis=0, return_counts=True)
            if len(versions) > 1:
                versions = versions[np.argsort(-counts, kind="stable")[:_VERSIONS]]
                trials = np.tile(self.weights, (len(versions), 1))
                trials[:, rules] = versions[:, None, :]
                self._take_first(trials)

    def _round_all(self) -> None:
        """All numbers to as few digits as will do, which is quick however many they are."""
        rounded = [to_digits(self.weights, digits) for digits in range(1, _MOST_DIGITS)]
        trials = np.where(self.roles.choice, self.weights, rounded)
        self._take_first(trials, _is_coarse(trials, self.weights).any(axis=1))

    def _following(self, trials: Array, pivot: Array) -> Array:
        states = np.tile(pivot, (len(trials), 1))
        now = self.roles.anchors(states[:1], self.weights[None])
        return trials + (self.roles.anchors(states, trials) - now) * (self.weights != self.defaults)

    def _round(self, index: int) -> None:
        value = self.weights[index]
        plain = [self.defaults[index], math.copysign(1, value)]
        if self.roles.in_table[index]:  # many entries lie anywhere beyond a limit, or do not matter
            low, width = self.roles.action_low[index], self.roles.action_width[index]
            before = [self.weights[index - 1]] * int(
                self.roles.kin[index - 1] == self.roles.kin[index]
            )
            plain = [plain[0], *before * int(index > 0), low, low + width]
        plain += [round(value)] if abs(value) < 1 else []
        values = list(dict.fromkeys([*plain, *_roundings(value), value]))
        trials = self._with(index, values[: values.index(value) + 1])
        variants = [trials]
        if self.roles.slope[index]:
            variants += [self._following(trials, pivot) for pivot in self.pivots]
        trials = np.stack(variants, axis=1).reshape(-1, len(self.weights))
        self._take_first(
            trials, _is_coarse(trials[:, index], value) & ~np.isin(trials[:, index], plain)
        )

    def _centre(self, index: int) -> None:
        """Drop a threshold that does not matter; else take a round value well inside its room."""
        value, limits = self.weights[index], (self.roles.low[index], self.roles.high[index])
        if self._take_first(self._with(index, [self.defaults[index], *limits])):
            return
        if self.roles.whole[index] and limits[1] - limits[0] <= 3:
            return
        ends = []
        for limit in limits:
            inside, outside = value, limit
            for shares in (np.append(0, np.logspace(-9, 0, 15)), np.linspace(0, 1, 16)):
                trials = self._with(index, inside + (outside - inside) * shares)
                failing = max(1, int(np.argmin(self._acceptable(trials))))
                inside, outside = trials[failing - 1, index], trials[failing, index]
            ends.append(inside)
        middle, room = (ends[0] + ends[1]) / 2, ends[1] - ends[0]
        roomy = [each for each in (0.0, *_roundings(middle)) if abs(each - middle) <= room / 4]
        self._take_first(self._with(index, [*roomy, *_roundings(value)]))


def _is_coarse(rounded: Array, values: Array) -> Array:
    return np.abs(rounded - values) > _COARSE * np.abs(values)


def to_digits(values: Array, digits: int = _MOST_DIGITS) -> Array:
    """Each number to so many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values])


def _roundings(value: float) -> Iterator[float]:
    """The round numbers on either side of a value, roundest first."""
    top = math.floor(math.log10(abs(value))) if abs(value) > 1e-290 else 0
    for digits in range(-top, -top + _MOST_DIGITS):
        unit = 10.0**-digits
        wholes = math.floor(value / unit), math.ceil(value / unit)
        yield from sorted((round(w * unit, digits) for w in wholes), key=lambda x: abs(x - value))
