"""Sample average approximation with racing, for a statistic of the cost or a single scenario.

Each search has a small sample of its own. What it finds must then beat the leader in a large one,
on common random numbers. Where the small sample misleads, later searches get more episodes.
"""

import math
from functools import cached_property, partial

import numpy as np

from cgpo_framework.plugin import Array, Search, allowed_gap
from cgpo_plugins.provers.finite.chains.dense import DenseChains
from cgpo_plugins.search.adversaries.refutation import Target
from cgpo_plugins.search.fitness import (
    HUGE,
    ROUNDING,
    Cases,
    Optimiser,
    SampleJudge,
    statistic,
)
from cgpo_plugins.search.optimisers.polishing import Polisher
from cgpo_plugins.search.race import Race
from cgpo_plugins.search.requirements import with_requirements
from cgpo_plugins.search.simplification.tidying import Acceptance

#: The large sample takes so many operations, a few hundredths of a second for each candidate.
_OPERATIONS = 1e8
#: It has at least and at most so many episodes.
_EPISODES = 128, 8_192
#: A search's sample is at most this share of it.
_SHARE = 1 / 8
#: A sample has misled if less than this share of its gain holds up.
_HELD = 0.5
#: Every search also meets so many of the latest scenarios in which some policy violated.
_GUARDS = 16
#: The size of the field: the leader, and the runners-up that searches also start from.
_FIELD = 4
#: Polishing takes so many generations at an effort of 1.
_GENERATIONS = 300
#: A search that has gained less than this share on the default policy is stuck.
_STUCK = 0.01
#: With more numbers than this there are many peaks, so restarts are better quick and often.
_FEW = 12
#: They then have this effort.
_QUICK = 0.25
#: A policy beats another by so many standard errors, and by this share of the allowed gap.
_ERRORS, _OF_GAP_TO_BEAT = 2.0, 0.01
#: A simpler rule may cost this share of the allowed gap, and this share of the costs' deviation.
_OF_GAP, _OF_DEVIATION = 0.5, 0.01
#: But it may cost at most this share of the gain over the default policy.
_OF_GAIN = 0.005
#: Simpler rules are judged in up to so many episodes.
_FOR_TIDYING = 512


class SampleRace(Race):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._exact = DenseChains.of(search)
        self._evaluator = with_requirements(search, self._exact or self.arena.simulator)
        least = search.episodes_for(search.template.defaults)
        #: Where rare events count, so many episodes tell two policies apart.
        self._telling = least if least == search.objective.episodes else int(least / _SHARE)
        fit = int(np.clip(_OPERATIONS / search.template.simulator.cost, *_EPISODES))
        self._large = self._sample(max(fit, self._telling))
        #: The episodes that the next search gets, and that the next polishing does in a generation.
        self._episodes = self._per_generation = least
        self._most_episodes = min(max(int(_SHARE * len(self._large)), least), len(self._large))
        self._restarts = 0
        self._guards: list[int] = []
        self._costs: dict[bytes, Array] = {}
        #: The polishing that is carried on, and the leader that it left.
        self._polisher: Polisher | None = None
        self._polished: Array = None
        self._default_loss = float(self.losses(search.template.defaults[None])[0])

    def _sample(self, count: int) -> Cases:
        return self.landscape.sample(count if self._exact is None else 1)

    @property
    def is_content(self) -> bool:
        return self.loss <= self._floor

    @property
    def _floor(self) -> float:
        """What no sample's loss can be below. A lower bound on the mean is no such thing."""
        search = self.search
        lower = search.lower_bound if search.loss_kind == "worst" else -search.plan_ceiling
        return lower + ROUNDING * abs(lower) if math.isfinite(lower) else -math.inf

    @property
    def is_stuck(self) -> bool:
        """Whether nothing has clearly beaten the default policy."""
        gain = self._default_loss - self.loss
        return self.is_legal and gain <= _STUCK * abs(self._default_loss) + ROUNDING

    def enter(self, weights: Array) -> None:
        """Once any policy has violated, a new leader is searched for violations first."""
        known = self.leader
        super().enter(weights)
        while self.leader is not known and self.is_legal:
            self.survives(known := self.leader)

    def rank(self) -> None:
        """Twins are dropped. Among equals, the earlier stays ahead."""
        costs = self.arena.cases.losses(self._evaluator, np.array(self.field))
        for row in costs[costs.max(axis=1) > HUGE]:
            if not (row[self._guards] > HUGE).any():
                self._guards = [*self._guards[1 - _GUARDS :], int(np.argmax(row))]
        losses = self.losses(np.array(self.field))
        distinct = np.unique(losses, return_index=True)[1]
        self.field = [self.field[index] for index in distinct[:_FIELD]]
        self.loss = float(losses[distinct[0]])

    def losses(self, weights: Array) -> Array:
        guarded = self._guard_cases.losses(self._evaluator, weights)
        costs = np.hstack([guarded, [self._in_large(each) for each in weights]])
        return statistic(self.search.objective, costs, len(self._guards))

    def forget_losses(self) -> None:
        self._costs, self._polished = {}, None
        super().forget_losses()

    def _in_large(self, weights: Array) -> Array:
        key = weights.tobytes()
        if key not in self._costs:
            self._costs = dict(list(self._costs.items())[-8 * _FIELD :])
            self._costs[key] = self._large.losses(self._evaluator, weights[None])[0]
        return self._costs[key]

    def beats(self, weights: Array, others: Array) -> bool:
        own, *losses = self.losses(np.array([weights, *others]))
        if (least := min(losses)) > HUGE:
            return bool(own < least)
        paired = self._in_large(weights) - self._in_large(others[np.argmin(losses)])
        needed = _OF_GAP_TO_BEAT * allowed_gap(least, self.search.options.gap)
        return bool(least - own > max(needed, _ERRORS * _error(np.clip(paired, -HUGE, HUGE))))

    def survives(self, weights: Array) -> bool:
        if self._guards and len(self._large) > 1:
            self.refuter.attack(Target(self.arena.simulator, weights), whole=True)
        self.field.append(weights)
        self._rank()
        return bool(self.losses(weights[None])[0] < HUGE)

    def acceptance(self, weights: Array) -> Acceptance:
        search, sample = self.search, self._large[: max(_FOR_TIDYING, self._telling)]
        guarded, guards = self._guard_cases + sample, len(self._guards)
        own = guarded.losses(self._evaluator, weights[None])
        loss = float(statistic(search.objective, own, guards)[0])
        slack = _OF_GAP * allowed_gap(loss, search.options.gap)
        slack += _OF_DEVIATION * float(own[0, guards:].std())
        slack = min(slack, _OF_GAIN * max(self._default_loss - self.loss, 0.0))
        slack *= not (search.has_exact_prover or loss <= search.lower_bound)

        def test(trials: Array, is_strict: Array | bool = False) -> Array:
            costs = guarded.losses(self._evaluator, trials)
            allowed = np.full(len(trials), slack)
            if len(sample) > 1:  # a strict test allows only what the sample cannot tell from none
                noise = _error(np.clip(costs - own, -HUGE, HUGE)[:, guards:])
                allowed = np.where(is_strict, np.minimum(allowed, noise), allowed)
            return statistic(search.objective, costs, guards) <= loss + allowed + ROUNDING

        return test

    def improve(self, effort: float) -> Optimiser:
        return self._search(self._episodes, effort, afresh=False)

    def restart(self, effort: float) -> Optimiser:
        """What it finds may only be rough, so it is polished before it is given up."""
        least, found = self.search.objective.episodes, self.leader
        roles = self.landscape.roles
        is_quick = effort > 1 < len(self._large) and len(roles.numeric(found, roles.free)) > _FEW
        episodes = least if is_quick else max(least, self._episodes // 2)
        for found in self._search(episodes, _QUICK if is_quick else effort, afresh=True):
            yield found
        if not np.array_equal(self.leader, found) and len(self._large) > 1:
            yield from self._polish(Polisher(self.landscape, found), 1 + is_quick, least)

    def _search(self, episodes: int, effort: float, afresh: bool) -> Optimiser:
        search, sample, before = self.search, self._sample(episodes), self.leader
        judge = SampleJudge(
            self._evaluator, search.objective, self._guard_cases, sample, self._floor
        )
        self._restarts += afresh
        by_stages = afresh and self._restarts % 3 != 2  # simpler classes can also be a trap
        # A class must do as well as one that it contains, so that one gets searches of its own.
        is_inner = afresh and self._restarts % 3 == 1
        last = self.landscape.roles.inner_stage if is_inner else math.inf
        yield from self.landscape.optimise(judge, self.field, effort, afresh, by_stages, last)
        both = np.array([before, judge.best])
        promised, held = -np.diff([self._in(sample, both), self.losses(both)])[:, 0]
        if held < _HELD * promised or (judge.is_content and len(sample) > 1):
            self._episodes = min(2 * self._episodes, self._most_episodes)
        self.enter(judge.best)

    def polish(self, effort: float) -> Optimiser:
        """Carry on with the leader's numbers; on more episodes, if that last gained little."""
        if self._polisher is None or self._polished is not self.leader:
            self._polisher = Polisher(self.landscape, self.leader)
        before = self.loss
        yield from self._polish(self._polisher, 1, min(self._per_generation, len(self._large)))
        self._polished = None if self._polisher.has_converged else self.leader
        if before - self.loss <= allowed_gap(self.loss, self.search.options.gap):
            self._per_generation = min(2 * self._per_generation, self._most_episodes)

    def _polish(self, polisher: Polisher, effort: float, episodes: int) -> Optimiser:
        for _ in range(int(_GENERATIONS * effort**0.5)):
            if polisher.has_converged:
                break
            chosen = self.landscape.rng.integers(len(self._training), size=episodes)
            polisher.step(partial(self._in, self._training[chosen]))
            yield polisher.centre
        if polisher.count:
            self.enter(polisher.centre)

    @cached_property
    def _training(self) -> Cases:
        return self._sample(len(self._large))

    @property
    def _guard_cases(self) -> Cases:
        return self.arena.cases[np.array(self._guards, dtype=int)]

    def _in(self, sample: Cases, weights: Array) -> Array:
        costs = (self._guard_cases + sample).losses(self._evaluator, weights)
        return statistic(self.search.objective, costs, len(self._guards))


def _error(differences: Array) -> Array:
    """The standard error of the mean along the last axis."""
    return differences.std(axis=-1) / math.sqrt(differences.shape[-1])
