"""Finding a run's objective, and scoring policies on one that is a statistic of their costs.

Scores are estimates, and no bound rests on them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import get_args

import attrs
import numpy as np

from cgpo_framework.engine.acceleration import FastSimulator
from cgpo_framework.engine.records import Certificate
from cgpo_framework.errors import InputError, shorten
from cgpo_framework.extensions import LossKind, Objective
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.sampling import draw_episodes, draw_with_worth
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.model.template import Template
from cgpo_framework.registry import blamed, registry

#: Policies are chosen on as many episodes as fit into so many operations and numbers of noise, up
#: to so many.
_OPERATIONS, _NUMBERS, _MOST = 3e8, 4e6, 4_096
#: A pool that is worth fewer independent episodes may be far off, with no sign of it.
_LEAST_WORTH = 40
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


def load_objective(text: str) -> Objective:
    """The objective for a NAME or NAME=VALUE text."""
    name, found = registry().build("objective", text, "--objective")
    if not isinstance(found, Objective):
        raise InputError(f"The objective {name} gave {shorten(repr(found))}. Return an Objective.")
    if found.kind not in get_args(LossKind) or not isinstance(found.noun, str):
        kinds = ", ".join(get_args(LossKind))
        raise InputError(f"The objective {name} needs a text as its noun, and a kind of {kinds}.")
    return found


def estimate_loss(policy: Policy, objective: Objective, episodes: int, seed: int) -> LossEstimate:
    """By the reference simulator. Raises `InputError` if the episodes give no estimate."""
    rng, simulator = np.random.default_rng([seed, _FOR_RESULT]), policy.simulator
    lots = [
        (-simulator.run(start, noise).returns, worth)
        for start, noise, worth in draw_with_worth(simulator, rng, episodes, inside=True)
    ]
    if min(worth for _, worth in lots) < _LEAST_WORTH:
        raise InputError(
            "So little of the noise keeps the assumptions that its law among them could not be "
            "sampled. Loosen them, build them into the noise, or use --objective worst."
        )
    costs = np.concatenate([each for each, _ in lots])
    # Episodes that are picked from a pool have the pool's error on top of their own.
    wider = math.sqrt(1 + sum(len(each) ** 2 / worth for each, worth in lots) / len(costs))
    with blamed(f"The objective's {objective.noun}"), np.errstate(all="ignore"):
        value = float(objective.of(costs)) if np.isfinite(costs).all() else math.nan
        low, high = map(float, objective.interval(costs)) if math.isfinite(value) else (0, 0)
    if not math.isfinite(abs(value) + high - low):
        raise InputError("Some episodes have no finite cost.")
    low, high = low - (wider - 1) * (value - low), high + (wider - 1) * (high - value)
    return LossEstimate(value + 0.0, (low + 0.0, high + 0.0), episodes)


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
        """A result's estimate takes so many `episodes`."""
        self._objective, self._template, self._fast = objective, template, fast
        self._episodes, self._seed = episodes, seed
        self._scores: dict[tuple[str, ...], float | None] = {}
        self._estimates: dict[tuple[str, ...], LossEstimate] = {}

    @property
    def is_quick(self) -> bool:
        """Whether scoring needs no more conditioning on assumptions, which can take a second."""
        template = self._template
        return template is None or not template.problem.assumptions or "_common" in vars(self)

    def estimate(self, policy: Policy) -> LossEstimate:
        """For the result. Raises `InputError` if there is none."""
        if policy.rules not in self._estimates:
            episodes = self._episodes
            episodes = max(episodes, self._objective.episodes) if episodes > 1 else 1
            found = estimate_loss(policy, self._objective, episodes, self._seed)
            self._estimates[policy.rules] = found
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

    def _simulated(self, known: Certificate) -> float:
        if self._template is None or known.weights is None:
            return self.estimate(known.policy).value
        run = self._fast(self._template.simulator).run(*self._common, weights=known.weights)
        if run.faults.any():
            return math.inf
        with blamed(f"The objective's {self._objective.noun}"), np.errstate(all="ignore"):
            return float(np.fmin(self._objective.of(-run.returns), math.inf))

    @cached_property
    def _common(self) -> tuple[Array, Array]:
        assert self._template is not None
        simulator, problem = self._template.simulator, self._template.problem
        numbers = problem.horizon * len(problem.draws) + len(problem.states) + 1
        count = int(min(_OPERATIONS / simulator.cost, _NUMBERS / numbers, _MOST))
        rng = np.random.default_rng([self._seed, _FOR_CHOICE])
        return next(draw_episodes(simulator, rng, max(count, self._objective.episodes), True))
