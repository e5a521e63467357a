"""Finding a run's objective, and scoring policies on one that is a statistic of their costs.

Scores are estimates, and no bound rests on them.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import get_args

import attrs
import numpy as np

from cgpo_framework.engine.acceleration import FastSimulator
from cgpo_framework.engine.records import Certificate
from cgpo_framework.engine.samples import MOST_EPISODES, Batch, Sample, affordable, batches, grown
from cgpo_framework.errors import InputError, shorten
from cgpo_framework.extensions import LossKind, Objective
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import blamed, registry
from cgpo_framework.tolerances import DEFAULT_GAP

#: Policies are chosen on as many episodes as fit into so many operations and numbers of noise, up
#: to so many.
_OPERATIONS, _NUMBERS, _MOST = 3e8, 4e6, 4_096
#: A bootstrap is slow, so a sample for any statistic but the mean grows only to this.
_MOST_TO_RESAMPLE = 40_000
#: From this kurtosis on, rare events decide a cost. It is about the episodes for each of them.
_RARE = 100
#: A search's sample should then hold so many of them. What it finds is tried on a larger one.
_EVENTS = 4
#: But it spends at most so many operations on one candidate.
_FOR_CANDIDATE = 1e6
#: So many batches tell the error of any statistic.
_BATCHES = 16
#: So many standard errors make a 95 % interval, for that many batches.
_ERRORS = 2.13
#: A pool that is worth fewer independent episodes may be far off, with no sign of it.
_LEAST_WORTH = 40
#: An interval blurs a distance from this share of it on. The estimate may then take so many times
#: as long as usual.
_BLURRING, _FOR_DISTANCE = 0.1, 3
#: Random streams of their own, so that the reported episodes have picked no winner.
_FOR_CHOICE, _FOR_RESULT = 3, 4


@attrs.frozen
class Loss:
    """What a result's bounds speak of, so that it can be worded without its plugin."""

    noun: str
    kind: LossKind

    @property
    def is_statistic(self) -> bool:
        """Whether it speaks of all episodes together, and not of the worst."""
        return self.kind in ("mean", "statistic")


REGRET = Loss("regret", "regret")


@attrs.frozen
class LossEstimate:
    """A statistic of the costs, on episodes inside the intervals that no search has seen."""

    value: float
    #: Its 95 % confidence interval.
    confidence_interval: tuple[float, float]
    episodes: int
    #: The labels of the draws that have a listed outcome which no episode had.
    undrawn: tuple[str, ...] = ()


def load_objective(text: str) -> Objective:
    """The objective for a NAME or NAME=VALUE text."""
    name, found = registry().build("objective", text, "--objective")
    if not isinstance(found, Objective):
        raise InputError(f"The objective {name} gave {shorten(repr(found))}. Return an Objective.")
    if found.kind not in get_args(LossKind) or not isinstance(found.noun, str):
        kinds = ", ".join(get_args(LossKind))
        raise InputError(f"The objective {name} needs a text as its noun, and a kind of {kinds}.")
    return found


def sample_costs(policy: Policy, episodes: int, seed: int) -> Sample:
    """A result's episodes, by the reference simulator."""
    drawn = batches(policy.simulator, [seed, _FOR_RESULT], episodes, inside=True)
    return Sample.of(policy.problem, drawn, policy.simulator.run, inside=True)


def estimate_loss(sample: Sample, objective: Objective, adjusted: bool = True) -> LossEstimate:
    """With its interval `adjusted` for rare events. Raises `InputError` if there is none."""
    if min(worth for _, worth in sample.sizes) < _LEAST_WORTH:
        raise InputError(
            "So little of the noise keeps the assumptions that its law among them could not be "
            "sampled. Loosen them, build them into the noise, or use --objective worst."
        )
    costs = sample.costs
    # Episodes that are picked from a pool have the pool's error on top of their own.
    wider = math.sqrt(1 + sum(count**2 / worth for count, worth in sample.sizes) / len(costs))
    with blamed(f"The objective's {objective.noun}"), np.errstate(all="ignore"):
        value = float(objective.of(costs)) if np.isfinite(costs).all() else math.nan
        low = high = 0.0
        if math.isfinite(value):
            plain = objective.interval
            low, high = sample.interval(value, plain) if adjusted else plain(costs)
    if not math.isfinite(abs(value) + high - low):
        raise InputError("Some episodes have no finite cost.")
    low, high = low - (wider - 1) * (value - low), high + (wider - 1) * (high - value)
    return LossEstimate(value + 0.0, (low + 0.0, high + 0.0), len(costs), sample.undrawn)


class Scores:
    """Each policy's statistic on common episodes, for choosing among the policies of one run."""

    def __init__(
        self,
        objective: Objective,
        template: Template | None,
        fast: Callable[[Simulator], FastSimulator],
        episodes: int,
        seed: int,
    ) -> None:
        """A result's estimate starts with so many `episodes`."""
        self._objective, self._template, self._fast = objective, template, fast
        self._episodes, self._seed = episodes, seed
        self._scores: dict[tuple[str, ...], float | None] = {}
        self._estimates: dict[tuple[str, ...], LossEstimate] = {}
        #: Each policy's statistic in each batch of the common episodes.
        self._batches: dict[tuple[str, ...], Array] = {}
        #: The common episodes, by their number.
        self._common: dict[int, list[Batch]] = {}

    @property
    def is_quick(self) -> bool:
        """Whether scoring needs no more conditioning on assumptions, which can take a second."""
        template = self._template
        return template is None or not template.problem.assumptions or bool(self._common)

    def estimate(self, policy: Policy, bound: float = -math.inf) -> LossEstimate:
        """For the result. Raises `InputError` if there is none.

        It gets more episodes if its interval would blur its distance from a lower `bound`.
        """

        def draw(count: int) -> list[Sample]:
            return [sample_costs(policy, count, self._seed)]

        if policy.rules not in self._estimates:
            episodes = self._episodes
            episodes = max(episodes, self._objective.episodes) if episodes > 1 else 1
            (sample,) = grown(draw, episodes, self._most(policy.problem))
            self._estimates[policy.rules] = estimate_loss(sample, self._objective)
        found = self._estimates[policy.rules]
        most = int(round(min(_FOR_DISTANCE * self._most(policy.problem), MOST_EPISODES), -2))
        margin = found.confidence_interval[1] - found.value
        if margin > _BLURRING * (found.value - bound) and most >= 2 * found.episodes > 2:
            self._estimates[policy.rules] = estimate_loss(draw(most)[0], self._objective)
        return self._estimates[policy.rules]

    def of(
        self, known: Certificate, may_simulate: bool = True, otherwise: float = math.inf
    ) -> float:
        """The exact loss if that is proven, else an estimate, else the bound or `otherwise`."""
        rules = known.policy.rules
        if known.is_exact_mean:
            return known.upper_bound
        if may_simulate and rules not in self._scores:
            try:
                self._scores[rules] = self._simulated(known)
            except InputError:
                self._scores[rules] = None
        found = self._scores.get(rules)
        return min(known.upper_bound, otherwise) if found is None else found

    def error_between(self, one: Certificate, other: Certificate) -> float:
        """The sampling error of the difference between two scores, by batch means."""
        ours, theirs = (self._batches.get(each.policy.rules, 0.0) for each in (one, other))
        if one.is_exact_mean or other.is_exact_mean:  # only the other is estimated
            ours, theirs = theirs if one.is_exact_mean else ours, 0.0
        return _ERRORS * float(np.std(ours - theirs)) / math.sqrt(_BATCHES - 1)

    def episodes_for(self, weights: Array) -> int:
        """The fewest episodes that a search from these weights needs, to meet their rare events."""
        assert self._template is not None
        least, most = self._objective.episodes, _FOR_CANDIDATE / self._template.simulator.cost
        if most > _RARE and not self._template.problem.has_one_scenario:
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                costs = self.sample(weights).costs
                kurtosis = np.mean((costs - costs.mean()) ** 4) / costs.var() ** 2
                # What the rare events add to the mean is about its deviation over this root.
                matters = costs.std() / np.sqrt(kurtosis) > DEFAULT_GAP * abs(costs.mean())
                if kurtosis > _RARE and matters:
                    return max(least, int(min(_EVENTS * kurtosis, most)))
        return least

    def sample(self, weights: Array, may_grow: bool = True) -> Sample:
        """A policy of the class on the common episodes; on more, if it has rare events."""
        assert self._template is not None
        simulator, problem = self._template.simulator, self._template.problem
        run = partial(self._fast(simulator).run, weights=weights)

        def draw(count: int) -> list[Sample]:
            if count not in self._common:
                drawn = batches(simulator, [self._seed, _FOR_CHOICE], count, inside=True)
                self._common[count] = [next(drawn)]
            return [Sample.of(problem, self._common[count], run, inside=True)]

        numbers = problem.horizon * len(problem.draws) + len(problem.states) + 1
        count = int(min(_OPERATIONS / simulator.cost, _NUMBERS / numbers, _MOST))
        return grown(draw, max(count, self._objective.episodes), may_grow * self._most(problem))[0]

    def _most(self, problem: Problem) -> float:
        """What a sample may grow to. Conditioning on assumptions is too slow to do again."""
        limit = math.inf if self._objective.kind == "mean" else _MOST_TO_RESAMPLE
        return 0 if problem.assumptions else min(affordable(problem), limit)

    def _simulated(self, known: Certificate) -> float:
        if self._template is None or known.weights is None:
            return self.estimate(known.policy).value
        if (sample := self.sample(known.weights)).broke.any():
            return math.inf
        with blamed(f"The objective's {self._objective.noun}"), np.errstate(all="ignore"):
            if len(sample.costs) >= _BATCHES:
                parts = np.array_split(sample.costs, _BATCHES)
                self._batches[known.policy.rules] = np.array([*map(self._objective.of, parts)])
            return float(np.fmin(self._objective.of(sample.costs), math.inf))
