"""Searching for the best statistic of the cost, on common random numbers.

Each search has a small sample of its own. What it finds must then beat the leader in a large one.
Where the small sample misleads, the candidates are close, and later searches get more episodes.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from cgpo_framework.plugin import Array, allowed_gap
from cgpo_plugins.search.adversaries.refutation import Refuter, Subject
from cgpo_plugins.search.fitness import HUGE, ROUNDING, Cases, SampleJudge, statistic
from cgpo_plugins.search.optimisers.annealing import Seeker
from cgpo_plugins.search.optimisers.goals import find_goals
from cgpo_plugins.search.optimisers.landscape import Proposer
from cgpo_plugins.search.optimisers.map_elites import Explorer
from cgpo_plugins.search.optimisers.polishing import Polisher
from cgpo_plugins.search.simplification.tidying import Tidier

#: The large sample takes so many operations, within these numbers of episodes.
_OPERATIONS, _EPISODES = 1e8, (128, 8_192)
#: A search's sample is at most this share of it.
_SHARE = 1 / 8
#: A sample has misled if less than this share of its gain holds up.
_HELD = 0.5
#: The latest scenarios in which some policy violated, and the runners-up, that searches are given.
_GUARDS, _RUNNERS_UP = 16, 3
#: Polishing is for more numbers than so few, and takes so many generations at an effort of 1.
_FEW, _GENERATIONS = 2, 300
#: A gain below this share leaves the search stuck. It then explores for so many generations.
_STUCK, _EXPLORATIONS = 0.01, 150
#: Where there are goals, seeking them gets this share of that time.
_FOR_GOALS = 0.4
#: The effort of a restart's search.
_QUICK = 0.25
#: Tidying may cost this share of the allowed gap and this one of the costs' deviation, but at most
#: this share of the gain over the default policy. It is judged in up to so many episodes.
_OF_GAP, _OF_DEVIATION, _OF_GAIN, _FOR_TIDYING = 0.5, 0.01, 0.005, 512


class Race:
    """Holds the best weights so far, as `leader`."""

    def __init__(self, proposer: Proposer, refuter: Refuter, weights: Array) -> None:
        self._proposer, self._refuter = proposer, refuter
        self._arena, self._search = proposer.arena, proposer.search
        fit = _OPERATIONS / proposer.template.simulator.cost
        least = self._search.scores.episodes_for(weights)
        #: Where rare events count, so many episodes tell two policies apart.
        self._telling = least if least == self._search.objective.episodes else int(least / _SHARE)
        self._large = proposer.sample(max(int(np.clip(fit, *_EPISODES)), self._telling))
        #: How many episodes the next search gets.
        self.episodes = least
        self._most_episodes = min(max(int(_SHARE * len(self._large)), least), len(self._large))
        #: The search that is carried on, the leader that it left, and its episodes.
        self._polisher: Polisher | None = None
        self._polished: Array = None
        self._per_generation = min(least, len(self._large))
        self._explorer: Explorer | None = None
        self._seeker: Seeker | None = None
        self._guards: list[int] = []
        self._field = [weights]
        #: The leader's loss in the large sample; huge if it is known to violate.
        self.value = float(self._values(weights[None], self._large)[0])
        #: That of the class's default policy, which a resumed run does not start from.
        self._first = float(self._values(proposer.template.defaults[None], self._large)[0])

    @property
    def leader(self) -> Array:
        return self._field[0]

    @property
    def is_legal(self) -> bool:
        """Whether the leader is, as far as is known."""
        return self.value < HUGE

    def search(self, effort: float, afresh: bool, seconds: float) -> None:
        """Search near the field or from scratch, and enter what is found."""
        search, objective = self._search, self._search.objective
        count = max(objective.episodes, self.episodes // 2) if afresh else self.episodes
        sample = self._proposer.sample(count)
        lower = search.lower_bound if search.loss_kind == "worst" else -search.plan_ceiling
        enough = lower + ROUNDING * abs(lower) if math.isfinite(lower) else -math.inf
        judge = SampleJudge(self._arena.simulator, objective, self._guard_cases, sample, enough)
        proposal = self._proposer.for_judge(judge, self._field, effort, afresh)
        both = np.array([self.leader, self._proposer.finish(proposal, seconds)])
        promised, held = (-np.diff(self._values(both, x))[0] for x in (sample, self._large))
        if held < _HELD * promised or (judge.is_content and len(sample) > 1):
            self.episodes = min(2 * self.episodes, self._most_episodes)
        self.enter(found := both[1])
        if afresh and self.leader is not found and len(sample) > 1:  # it may only be rough
            self._run(Polisher(self._proposer, found), 1, objective.episodes, seconds / 2)

    @property
    def has_many_peaks(self) -> bool:
        """Whether quick restarts pay better than a long one, as with many numbers under noise."""
        return len(self._large) > 1 and Polisher(self._proposer, self.leader).has_many_numbers

    def restart(self, seconds: float) -> None:
        """A quick search from scratch on few episodes, polished far enough to judge it."""
        objective, clock = self._search.objective, self._search.clock
        deadline, sample = clock.elapsed + seconds, self._proposer.sample(objective.episodes)
        judge = SampleJudge(self._arena.simulator, objective, self._guard_cases, sample, -math.inf)
        proposal = self._proposer.for_judge(judge, self._field, _QUICK, True)
        found = self._proposer.finish(proposal, seconds / 2)
        self._run(Polisher(self._proposer, found), 2, objective.episodes, deadline - clock.elapsed)

    @property
    def is_stuck(self) -> bool:
        """Whether nothing has clearly beaten the default, or all gains came from exploring."""
        if not self._proposer.roles.free.any():  # there is nothing else to try
            return False
        gain = self._first - self.value
        is_idle = self.is_legal and gain <= _STUCK * abs(self._first) + ROUNDING
        return bool(self._search.problem.states) and (is_idle or self._explorer is not None)

    def explore(self, effort: float, seconds: float) -> None:
        """Go on looking for policies that meet goals or get somewhere new, and enter the best."""
        now = self._search.clock.elapsed
        if self._explorer is None:
            self._explorer = Explorer(self._proposer, self.leader)
            if goals := list(find_goals(self._search.problem)):
                self._seeker = Seeker(self._proposer, goals, self.leader)
        if self._seeker is not None:
            self._repeat(self._seeker.step, effort, now + _FOR_GOALS * seconds)
            self.enter(self._seeker.best)
        self._repeat(self._explorer.step, effort, now + seconds)
        for weights in self._explorer.best[:_RUNNERS_UP]:
            self.enter(weights)

    def _repeat(self, step: Callable[[], None], effort: float, deadline: float) -> None:
        for _ in range(int(_EXPLORATIONS * effort)):
            if self._search.clock.is_past(deadline):
                break
            step()

    def polish(self, effort: float, seconds: float) -> bool:
        """Carry on with the leader's numbers. Return whether that was tried and gained much."""
        before = self.value
        if self._polisher is None or self._polished is not self.leader:
            self._polisher = Polisher(self._proposer, self.leader)
        if not self._run(self._polisher, effort, self._per_generation, seconds):
            return False
        self._polished = None if self._polisher.has_converged else self.leader
        has_gained = before - self.value > allowed_gap(self.value, self._search.options.gap)
        if not has_gained:
            self._per_generation = min(2 * self._per_generation, self._most_episodes)
        return has_gained

    def _run(self, polisher: Polisher, effort: float, episodes: int, seconds: float) -> bool:
        """Polish for a while, and enter the outcome. Return whether there was anything to do."""
        clock = self._search.clock
        deadline = clock.elapsed + seconds
        if polisher.count <= _FEW:
            return False
        for _ in range(int(_GENERATIONS * effort**0.5)):
            if polisher.has_converged or clock.is_past(deadline):
                break
            chosen = self._proposer.rng.integers(len(self._training), size=episodes)
            polisher.step(partial(self._values, sample=self._training[chosen]))
        self.enter(polisher.centre)
        return True

    def enter(self, weights: Array) -> None:
        """Add a candidate. One that takes the lead is searched for violations first."""
        known = self.leader
        self._field.append(weights)
        self._rank()
        while self.leader is not known and self.is_legal and self._may_violate:
            known = self.leader
            self.refute(known)

    def refute(self, weights: Array, effort: float = 1) -> None:
        """Look for a policy's worst scenario, and from then on guard against any violation."""
        self._refuter.attack(Subject(self._arena.simulator, weights), effort, whole=True)
        self.guard_against(weights)

    def guard_against(self, weights: Array) -> None:
        """Keep a scenario in which a policy violates, if the arena has one."""
        costs = self._arena.cases.regrets(self._arena.simulator, weights[None])[0]
        if costs.max() > HUGE and (worst := int(np.argmax(costs))) not in self._guards:
            self._guards = [*self._guards[1 - _GUARDS :], worst]
            self._rank()

    def tidied(self, seconds: float) -> Array:
        """The leader in a readable form that is about as good."""
        sample, leader = self._large[: max(_FOR_TIDYING, self._telling)], self.leader
        value = float(self._values(leader[None], sample)[0])
        spread = float(sample.regrets(self._arena.simulator, leader[None]).std())
        slack = _OF_GAP * allowed_gap(value, self._search.options.gap) + _OF_DEVIATION * spread
        if self._search.has_exact_prover or value <= self._search.lower_bound:
            slack = 0.0
        allowed = value + min(slack, _OF_GAIN * max(self._first - self.value, 0.0)) + ROUNDING
        tidier = Tidier(self._proposer, leader, lambda x: self._values(x, sample) <= allowed)
        return tidier.run(seconds)

    @cached_property
    def _training(self) -> Cases:
        return self._proposer.sample(len(self._large))

    @property
    def _may_violate(self) -> bool:
        return bool(self._proposer.template.simulator.step.checks) and len(self._large) > 1

    @property
    def _guard_cases(self) -> Cases:
        return self._arena.cases[np.array(self._guards, dtype=int)]

    def _values(self, weights: Array, sample: Cases) -> Array:
        costs = (self._guard_cases + sample).regrets(self._arena.simulator, weights)
        return statistic(self._search.objective, costs, len(self._guards))

    def _rank(self) -> None:
        """Best first, without twins. Among equals, the earlier stays ahead."""
        values = self._values(np.array(self._field), self._large)
        distinct = np.unique(values, return_index=True)[1]
        self._field = [self._field[index] for index in distinct[: 1 + _RUNNERS_UP]]
        self.value = float(values[distinct[0]])
