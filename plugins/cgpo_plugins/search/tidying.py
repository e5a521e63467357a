"""Among equally good policies, the readable one: few cases, round numbers, roomy thresholds."""

import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array, Search, snap
from cgpo_plugins.search.anchors import Anchors, visited_states


class Tidier:
    """Changes weights only in ways that keep the regret within `allowed`."""

    def __init__(
        self, search: Search, anchors: Anchors, weights: Array, goals: Array, allowed: float
    ) -> None:
        self.search, self.anchors, self.weights, self.allowed = (
            search,
            anchors,
            weights.copy(),
            allowed,
        )
        self.template = search.template
        # Beyond the pool, the untidied policy stands in for the plan.
        start, noise = search.pool.sample(search.rng, 0 if search.problem.has_one_scenario else 48)
        run = self.template.simulator.run(start, noise, weights=weights)
        usable = search.pool.planner.valid_start(start) & (run.faults == 0)
        extra = start[usable], noise[usable], run.returns[usable]
        self.scenarios = [
            np.concatenate(pair)
            for pair in zip((*search.pool.arrays[:2], goals), extra, strict=True)
        ]
        states = visited_states(search, weights)
        self.pivots = np.concatenate(
            [[np.median(states, axis=0)], states[search.rng.integers(len(states), size=3)]]
        )

    def run(self) -> Array:
        """The tidied weights."""
        parameters, defaults, anchors = (
            self.template.parameters,
            self.template.defaults,
            self.anchors,
        )
        clock = self.search.clock
        deadline = clock.elapsed + clock.remaining / 8
        stages = np.array([each.stage for each in parameters])
        for block in self.template.blocks:
            inside = np.isin(np.arange(len(parameters)), block)
            levels = sorted(set(stages[block]))
            groups = [stages >= level for level in levels] + [stages == level for level in levels]
            self._take_first(
                np.array([np.where(inside & group, defaults, self.weights) for group in groups])
            )
        # Slopes first, while intercepts can still make up for them; thresholds last.
        order = sorted(
            range(len(parameters)),
            key=lambda i: (anchors.threshold[i], not anchors.slope[i], -stages[i]),
        )
        for index in order:
            if self.weights[index] != defaults[index] and clock.elapsed < deadline:
                if anchors.threshold[index]:
                    self._centre(index)
                else:
                    self._round(index)
        return self.weights

    def _acceptable(self, trials: Array) -> Array:
        start, noise, goals = self.scenarios
        run = self.template.simulator.run(start, noise, weights=trials[:, None, :])
        with np.errstate(invalid="ignore"):
            return np.all((run.faults == 0) & (goals - run.returns <= self.allowed), axis=1)

    def _take_first(self, trials: Array) -> bool:
        trials = snap(self.template.parameters, trials)
        good = self._acceptable(trials)
        if good.any():
            self.weights = trials[np.argmax(good)]
        return bool(good.any())

    def _with(self, index: int, values: list[float] | Array) -> Array:
        trials = np.tile(self.weights, (len(values), 1))
        trials[:, index] = values
        return snap(self.template.parameters, trials)

    def _round(self, index: int) -> None:
        value = self.weights[index]
        values = list(
            dict.fromkeys(
                [self.template.defaults[index], math.copysign(1, value), *_roundings(value), value]
            )
        )
        trials = self._with(index, values[: values.index(value) + 1])
        variants = [trials]
        for pivot in self.pivots if self.anchors.slope[index] else ():
            states = np.tile(pivot, (len(trials), 1))
            variants.append(
                trials
                + self.anchors.at(states, trials)
                - self.anchors.at(states[:1], self.weights[None])
            )
        self._take_first(np.stack(variants, axis=1).reshape(-1, len(self.weights)))

    def _centre(self, index: int) -> None:
        """Drop a threshold that does not matter; else take a round value well inside its room."""
        parameter, value = self.template.parameters[index], self.weights[index]
        if self._take_first(self._with(index, [parameter.rest, parameter.low, parameter.high])):
            return
        ends = []
        for limit in (parameter.low, parameter.high):
            inside, outside = value, limit
            for _ in range(3):
                trials = self._with(index, np.linspace(inside, outside, 17))
                failing = max(1, int(np.argmin(self._acceptable(trials))))
                inside, outside = trials[failing - 1, index], trials[failing, index]
            ends.append(inside)
        middle, room = (ends[0] + ends[1]) / 2, ends[1] - ends[0]
        roomy = [each for each in (0.0, *_roundings(middle)) if abs(each - middle) <= room / 4]
        self._take_first(self._with(index, [*roomy, middle, *_roundings(value)]))


def _roundings(value: float) -> Iterator[float]:
    """The round numbers on either side of a value, roundest first."""
    top = math.floor(math.log10(abs(value))) if value else 0
    for digits in range(-top, -top + 10):
        unit = 10.0**-digits
        sides = (
            round(whole * unit, digits)
            for whole in (math.floor(value / unit), math.ceil(value / unit))
        )
        yield from sorted(sides, key=lambda each: abs(each - value))
