"""The search's half of the default method: propose, refute, and keep the policy that survives."""

import math
import sys
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array, allowed_gap
from cgpo_plugins.search.adversaries.refutation import Refuter, Subject
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.fitness import HUGE, ROUNDING, above
from cgpo_plugins.search.optimisers.landscape import Proposal, Proposer
from cgpo_plugins.search.simplification.acceptance import Standard
from cgpo_plugins.search.simplification.tidying import Tidier

#: Past this, rounds go on but grow no longer.
MOST_EFFORT = 2**12
#: Policies to keep as rivals, and as candidates that were refuted before.
_MOST_RIVALS, _MOST_REFUTED = 12, 63
#: The shares of the time limit that one search for the mean, and one for the regret, may take.
_MEAN_SHARE, _REGRET_SHARE = 0.15, 0.03
#: Plans are assumed to reach a return that a policy reaches in this share of the usual episodes,
#: until so many searches in a row have failed to reach it in all the scenarios.
_PLATEAU, _MOST_MISSES = 0.25, 3
#: Regrets within this share of each other are alike, as far as simulation can tell.
_NEAR = 0.01
#: Shares of the allowed gap. Each leaves room for the next: a regret this near the lower bound is
#: enough, tidying may add to it, and a policy survives a refutation that adds no more than this.
_ENOUGH, _FOR_TIDYING, _FOR_SURVIVING = 0.2, 0.05, 0.3
#: Where no proof will be tight, tidying may cost so many allowed gaps.
_FOR_LOOSE_TIDYING = 2.0
#: Tidying takes at most these shares of the time left and of the limit.
_TIDYING_SHARES = 1 / 6, 1 / 20
#: Tries at a tidy policy that survives, and at a proposal that holds beyond its own scenarios.
_TIDYINGS, _PROPOSALS = 3, 3
#: A proposal must gain this share to be taken, and may lose this one beyond its own scenarios.
_LEAST_GAIN, _MOST_LOSS = 1e-6, 1e-5
#: Mostly nothing ties, so a search for ties goes on only if so many generations have found one.
_FIRST_LOOK = 4


class Improver:
    """Holds the current policy, as `weights`."""

    def __init__(self, arena: Arena, refuter: Refuter, weights: Array) -> None:
        self.arena, self.refuter, self.search = arena, refuter, arena.search
        self.proposer = Proposer(arena, self.search.rng)
        self.weights = weights
        #: The policy with the best mean return so far.
        self.best_on_average = weights
        #: No search goes on past this moment.
        self.deadline = math.inf
        #: The policies that have been through a refutation, latest last.
        self.refuted: list[Array] = []
        self._misses = 0

    @property
    def enough(self) -> float:
        """A regret that would be proven optimal."""
        lower = self.search.lower_bound
        return lower + _ENOUGH * allowed_gap(lower, self.search.options.gap)

    @property
    def is_assuming(self) -> bool:
        """Whether a guess at the plans' returns stands in for them."""
        return self.search.pool.needs_plans and self.arena.assumed is not None

    @property
    def knows_plans(self) -> bool:
        """Whether a low regret in the arena means a good policy, and not just poor plans."""
        search = self.search
        settled = search.problem.has_one_scenario and search.plan_is_settled(0)
        return search.has_exact_prover or settled or self.arena.assumed is not None

    def value(self, weights: Array) -> float:
        """A policy's worst regret in the arena."""
        return float(self.arena.values(weights[None])[0])

    def leaders(self) -> list[Array]:
        """The current policy and those refuted before it, by their regret in all the scenarios."""
        known = np.array([self.weights, self.best_on_average, *self.refuted[::-1]])
        order = np.argsort(self.arena.values(known), kind="stable")
        return list({known[index].tobytes(): known[index] for index in order}.values())

    def finalists(self) -> list[Array]:
        """The leaders, headed by the best on average of those that simulation cannot tell apart.

        Many rules can share one worst case, in which they all act at their limits. More effort
        would move their regrets by more than they differ.
        """
        leaders = self.leaders()
        regrets = self.arena.values(np.array(leaders))
        means = self.proposer.means(np.array(leaders))
        is_alike = regrets <= above(regrets[0], _NEAR)
        is_better = means > means[0] + _NEAR * abs(means[0])
        first = int(np.argmax(np.where(is_alike & is_better, means, -np.inf)))
        return [leaders.pop(first), *leaders]

    def consider(self, weights: Array) -> None:
        """Take over a policy if it does better than the current one."""
        both = np.array([self.weights, weights])
        self._learn_from(weights)
        old, new = self.arena.values(both)
        tied = old == new or abs(old - new) <= ROUNDING * abs(min(old, new))
        if np.diff(self.proposer.means(both))[0] > 0 if tied else new < old:
            self.weights = weights

    def raise_mean(self, effort: float, afresh: bool) -> None:
        """Search on the return alone, which waits for no plan."""
        seeds = [self.best_on_average, self.weights]
        self.take_mean(self.proposer.for_mean(seeds, effort, afresh))

    def take_mean(self, proposal: Proposal) -> None:
        """Finish a search for the mean, and take over what it finds."""
        found = self.proposer.finish(proposal, self._seconds(_MEAN_SHARE))
        if np.diff(self.proposer.means(np.array([self.best_on_average, found])))[0] > 0:
            self.best_on_average = found
        self.add_rival(found)
        self.consider(found)

    def assume_plateau(self) -> None:
        """If the best policy often earns the very same return, suppose that plans always can."""
        if not self.search.pool.needs_plans:
            return
        usual = self.proposer.usual
        returns = -usual.regrets(self.arena.simulator, self.best_on_average[None])[0]
        top = returns.max()
        if len(usual) > 1 and np.mean(returns >= top - ROUNDING) >= _PLATEAU and top > -HUGE:
            self.arena.assumed = top

    def drop_assumption(self) -> None:
        """Go on with real plans."""
        if self.is_assuming:
            self.arena.assumed = None
            for each in (self.best_on_average, self.weights):
                self._learn_from(each)

    def restart(self, effort: float) -> Proposal:
        """A search from scratch, to be finished by `take`."""
        if self.search.problem.has_one_scenario and not self.knows_plans:
            return self.proposer.for_mean([self.weights], effort, afresh=True)
        return self.proposer.for_regret([self.weights], math.inf, effort, self._aim, afresh=True)

    def take(self, proposal: Proposal) -> None:
        """Finish a search, bring its outcome up to date with all scenarios, and consider it."""
        found = self.proposer.finish(proposal, self._seconds(_MEAN_SHARE))
        if len(self.arena.cases) > 1:
            found = self._propose(found, math.inf, 1)
        self.add_rival(found)
        self.consider(found)

    def converge(self, bar: float, stage: float = math.inf, effort: float = 1) -> Iterator[None]:
        """Propose and refute, until a policy survives or none gets below the bar."""
        while True:
            if stage == math.inf:
                self.weights = self.leaders()[0]
            self.weights = self._propose(self.weights, stage, effort)
            value = self.value(self.weights)
            if self.is_assuming and value > self.enough:
                self._misses += 1
                if self._misses == _MOST_MISSES:
                    self.drop_assumption()
                effort *= 2
                continue
            if bar <= value < math.inf:
                return
            effort, self._misses = 1, 0
            if self.search.has_exact_prover:
                self.tidy()
            survived = self.survives()
            yield
            if survived or value == math.inf:
                return

    def build_plans(self, effort: float) -> None:
        """Look for plans that no policy so far comes near."""
        if not self.knows_plans:
            self.refuter.build_plans(Subject(self.arena.simulator, self.leaders()[0]), effort)

    def break_ties(self, effort: float) -> None:
        """Raise the mean return as far as that costs no regret."""
        value = self.value(self.weights)
        if value < math.inf and not self.search.problem.has_one_scenario:
            seeds = [self.weights, self.best_on_average]
            proposal = self.proposer.for_tie(seeds, value, effort)
            before = proposal.judge.best
            for _ in range(int(_FIRST_LOOK * effort**0.5)):
                proposal.step()
            if proposal.judge.best is not before:
                self.proposer.finish(proposal, self._seconds(2 * _REGRET_SHARE))
            self.consider(proposal.judge.best)

    def tidy(self) -> None:
        """Make the current policy readable. Where no proof will be tight, it may cost more."""
        value, gap = self.value(self.weights), self.search.options.gap
        slack = allowed_gap(value, gap) * (
            _FOR_TIDYING if self.arena.is_small else _FOR_LOOSE_TIDYING * (value > self.enough)
        )
        allowed = max(self.enough, value + slack)
        if not self.knows_plans and self.search.problem.has_one_scenario:
            allowed += gap * abs(self.proposer.means(self.weights[None])[0])
        clock = self.search.clock
        seconds = min(_TIDYING_SHARES[0] * clock.remaining, _TIDYING_SHARES[1] * clock.limit)
        test = Standard(self.proposer, self.weights, min(allowed, sys.float_info.max))
        self.weights = Tidier(self.proposer, self.weights, test).run(seconds)

    def make_ready(self) -> bool:
        """Tidy the current policy and refute it again; return whether it survives.

        A much simpler rule can do as well in the scenarios so far, and worse in new ones.
        """
        untidied, spare = self.weights, self.enough if self.search.pool.needs_plans else 0.0
        for _ in range(_TIDYINGS):
            self.weights = untidied
            self.tidy()
            if self.survives(whole=True):
                return True
            if self.value(self.weights) <= above(self.value(untidied), _NEAR) + spare:
                break
        return False

    def survives(self, effort: float = 1, whole: bool = False) -> bool:
        """Whether the current policy stands up to a search for worse scenarios."""
        search, value = self.search, self.value(self.weights)
        limit = value + max(
            _FOR_SURVIVING * allowed_gap(value, search.options.gap),
            0.0 if self.arena.is_small else _NEAR * abs(value),
        )
        is_settled = False
        if search.has_exact_prover:
            search.propose(self.weights)
            found = search.certify(quick=True)
            is_settled = found.final or found.violation is not None
            self.arena.publish()
        if not is_settled:
            self._learn_from(self.weights)
            self.refuted = [*self.refuted[1 - _MOST_REFUTED :], self.weights]
            self.refuter.attack(Subject(self.arena.simulator, self.weights), effort, whole)
            if (
                self.arena.is_small
                and self.arena.assumed is None
                and self.value(self.weights) <= limit
            ):
                self.arena.solve_plans(self._binding())
        return self.value(self.weights) <= limit

    def _binding(self) -> list[int]:
        """The current policy's two worst scenarios, and the latest."""
        regrets = self.arena.cases.regrets(self.arena.simulator, self.weights[None])[0]
        return list(dict.fromkeys([*np.argsort(-regrets, kind="stable")[:2], len(regrets) - 1]))

    @property
    def _aim(self) -> float:
        return self.enough if self.knows_plans or self.search.lower_bound > 0 else -math.inf

    def _seconds(self, share: float) -> float:
        clock = self.search.clock
        return max(0.0, min(share * clock.limit, self.deadline - clock.elapsed))

    def _propose(self, weights: Array, stage: float, effort: float) -> Array:
        """Search against the scenarios that bind, and then add those that have come to."""
        found = weights
        for _ in range(_PROPOSALS):
            if self.value(weights) <= self._aim:
                break
            seeds = [found, *([self.best_on_average] if stage == math.inf else [])]
            proposal = self.proposer.for_regret(seeds, stage, effort, self._aim)
            found = self.proposer.finish(proposal, self._seconds(_REGRET_SHARE * effort**0.5))
            regrets = self.arena.cases.regrets(self.arena.simulator, np.array([weights, found]))
            old, new = regrets.max(axis=1)
            if new < old - _LEAST_GAIN * (1 + abs(old)) * (old < HUGE):
                weights = found
            if new <= regrets[1, proposal.chosen].max() + _MOST_LOSS * abs(new):
                break
        return weights

    def _learn_from(self, weights: Array) -> None:
        regrets = self.arena.cases.regrets(self.arena.simulator, weights[None])[0]
        self.arena.learn_plans(np.flatnonzero(regrets < -ROUNDING), weights)

    def add_rival(self, weights: Array) -> None:
        """Let refutations measure policies against this one."""
        rivals = self.refuter.rivals
        if not any(np.array_equal(each, weights) for each in rivals):
            rivals[:] = [*rivals[1 - _MOST_RIVALS :], weights]
