"""Constraint generation by simulation, for the regret and the worst cost.

An optimiser proposes the best weights against the scenarios so far, and an adversary adds those
that refute them, until a policy survives.
"""

import math
import sys
from collections.abc import Generator

import numpy as np

from cgpo_framework.plugin import Array, Search, allowed_gap
from cgpo_plugins.search.adversaries.refutation import Target
from cgpo_plugins.search.fitness import HUGE, ILLEGAL, ROUNDING, Judge, Optimiser, above
from cgpo_plugins.search.race import Race
from cgpo_plugins.search.simplification.acceptance import WorstCaseAcceptance
from cgpo_plugins.search.simplification.tidying import Acceptance

#: The size of the field. A policy that was refuted may be the best again once others are too.
_FIELD = 64
#: A search simulates the worst scenarios, and so many of the latest.
_LATEST = 6
#: At an effort of 1, so many usual episodes rank policies by their means well enough.
_EPISODES = 16
#: Losses within this share of each other are alike, as far as simulation can tell.
NEAR = 0.01
#: These are shares of the allowed gap, and together they leave room for the proofs' own.
#: A loss this near the lower bound is enough.
_ENOUGH = 0.2
#: A simpler rule may add this much.
_FOR_TIDYING = 0.05
#: A policy survives an attack that adds no more than this.
_FOR_SURVIVING = 0.3
#: A policy is worth a new proof if it is this much better.
_BETTER = 0.6
#: Where no proof will be tight, a simpler rule may cost so many allowed gaps.
_FOR_LOOSE_TIDYING = 2.0
#: Tries at a proposal that holds beyond the scenarios that it was made for.
_PROPOSALS = 3
#: It holds there if it loses no more than this share.
_MOST_LOSS = 1e-5
#: Mostly nothing ties, so a search among ties goes on only if so many generations have found one.
_FIRST_LOOK = 4


class MinimaxRace(Race):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: The policy with the best mean return so far.
        self._best_on_average = self.leader
        #: The policies that have been attacked, and those whose ties have been broken as well.
        self._attacked: set[bytes] = set()
        self._finished: set[bytes] = set()

    @property
    def is_content(self) -> bool:
        is_proven = self.loss - _BETTER * self._gap(self.loss) <= self.search.lower_bound
        is_real = self._aim > -math.inf
        return is_proven and is_real and self.leader.tobytes() in self._finished

    @property
    def knows_plans(self) -> bool:
        """Whether a low regret in the arena means a good policy, and not just poor plans."""
        search = self.search
        settled = search.problem.has_one_scenario and search.plan_is_settled(0)
        return search.has_exact_prover or settled or not search.pool.needs_plans

    @property
    def _enough(self) -> float:
        """A loss that would be proven optimal."""
        return self.search.lower_bound + _ENOUGH * self._gap(self.search.lower_bound)

    @property
    def _aim(self) -> float:
        return self._enough if self.knows_plans or self.search.lower_bound > 0 else -math.inf

    def _gap(self, loss: float) -> float:
        return allowed_gap(loss, self.search.options.gap)

    def enter(self, weights: Array) -> None:
        """Its actions serve as plans wherever it beats those so far."""
        if not self._has(weights):
            self._learn_from(weights)
            super().enter(weights)

    def rank(self) -> None:
        """The mean return breaks a tie for the lead."""
        field = np.array(self.field)
        losses = self.losses(field)
        order = np.argsort(losses, kind="stable")
        tied = order[losses[order] <= above(losses[order[0]], ROUNDING) + ROUNDING]
        if len(tied) > 1:
            order[: len(tied)] = tied[np.argsort(-self.landscape.means(field[tied]), kind="stable")]
        self.field, self.loss = [self.field[x] for x in order[:_FIELD]], float(losses[order[0]])

    def losses(self, weights: Array) -> Array:
        losses = self.arena.cases.losses(self.arena.evaluator, weights)
        return losses.max(axis=1, initial=self.search.pool.floor)

    def beats(self, weights: Array, others: Array) -> bool:
        """By its loss, or else by its mean return."""
        own, *losses = self.losses(np.array([weights, *others]))
        if own < (least := min(losses)) - _BETTER * self._gap(least):
            return True
        tied = others[np.array(losses) <= above(least, ROUNDING)]
        mean, *means = self.landscape.means(np.array([weights, *tied]))
        is_tied = own <= above(least, ROUNDING) + ROUNDING and own < HUGE
        return bool(is_tied and mean > above(max(means), NEAR) + ROUNDING)

    def survives(self, weights: Array, whole: bool = True) -> bool:
        """Unless it is `whole`, the attack ends at the first clearly worse scenario."""
        search, arena, loss = self.search, self.arena, float(self.losses(weights[None])[0])
        limit = loss + max(
            _FOR_SURVIVING * self._gap(loss), NEAR * abs(loss) * (not arena.is_small)
        )
        self._attacked.add(weights.tobytes())
        self.enter(weights)
        is_settled = False
        if search.has_exact_prover:  # it finds the worst scenario sooner than any climb
            search.propose(weights)
            found = search.certify(quick=True)
            is_settled = found.final or found.violation is not None
            arena.pull()
        if not is_settled:
            self._learn_from(weights)
            self.refuter.attack(Target(arena.simulator, weights), whole=whole)
            if self.losses(weights[None])[0] <= limit:
                losses = arena.cases.losses(arena.simulator, weights[None])[0]
                worst = np.argsort(-losses, kind="stable")[:2].tolist()
                arena.solve_plans(dict.fromkeys([*worst, len(losses) - 1]))
        self._rank()
        return bool(self.losses(weights[None])[0] <= min(limit, HUGE))

    def acceptance(self, weights: Array) -> Acceptance:
        """Where no proof will be tight, a simpler rule may cost more."""
        loss = float(self.losses(weights[None])[0])
        share = _FOR_TIDYING if self.arena.is_small else _FOR_LOOSE_TIDYING * (loss > self._enough)
        allowed = max(self._enough, loss + share * self._gap(loss))
        if not self.knows_plans and self.search.problem.has_one_scenario:
            allowed += self.search.options.gap * abs(self.landscape.means(weights[None])[0])
        return WorstCaseAcceptance(self.landscape, weights, min(allowed, sys.float_info.max))

    def improve(self, effort: float) -> Optimiser:
        """Propose and refute until a policy survives, and then break its ties."""
        if not self._attacked:
            self._attack_leader()
        own = effort
        while True:
            yield from self._propose(self.leader, own)
            own = 1
            is_new = self.leader.tobytes() not in self._attacked and self.is_legal
            if not is_new or self._attack_leader():
                break
            yield self.leader
        if effort > 1 or self.leader.tobytes() not in self._finished:
            yield from self._break_ties(effort)
            self._finished.add(self.leader.tobytes())

    def _attack_leader(self) -> bool:
        """An exact prover certifies what it attacks, so it gets the readable form."""
        weights = self.leader
        if self.search.has_exact_prover and self.is_legal:
            self._attacked.add(weights.tobytes())
            weights = self.tidied(weights, self.search.clock.allowance)
        return self.survives(weights, whole=False)

    def restart(self, effort: float) -> Optimiser:
        if self.search.problem.has_one_scenario and not self.knows_plans:
            yield from self.raise_mean(effort, afresh=True)
            return
        by_stages = effort > 1 and self.landscape.rng.random() < 0.5
        judge = yield from self._against_binding([self.leader], effort, True, by_stages)
        self.refuter.add_rival(judge.best)
        yield from self._propose(judge.best, 1)

    def raise_mean(self, effort: float, afresh: bool = False) -> Optimiser:
        """A search for the best mean return. It waits for no plan, and leads to sensible rules."""
        arena, seeds = self.arena, [self._best_on_average, self.leader]
        usual = self.landscape.some_usual(_EPISODES * effort**0.5)
        if not self.search.problem.has_one_scenario:  # those in which the seeds violate count too
            broken = arena.cases.losses(arena.simulator, np.array(seeds)).max(axis=0) >= ILLEGAL
            usual += arena.cases[np.flatnonzero(broken)[-_LATEST:]]
        enough = above(-self.search.plan_ceiling, ROUNDING)
        judge = Judge(arena.evaluator, usual[:0], usual, enough)
        yield from self.landscape.optimise(judge, seeds, effort, afresh, by_stages=True)
        if np.diff(self.landscape.means(np.array([self._best_on_average, judge.best])))[0] > 0:
            self._best_on_average = judge.best
        self.refuter.add_rival(judge.best)
        self.enter(judge.best)

    def _propose(self, weights: Array, effort: float) -> Optimiser:
        """Search against the scenarios that bind, and then add those that have come to."""
        for _ in range(_PROPOSALS):
            if self.loss <= self._aim:
                break
            judge = yield from self._against_binding([weights, self._best_on_average], effort)
            self.enter(weights := judge.best)
            loss = self.losses(weights[None])[0]
            if loss <= above(max(judge.marks[0], self.search.pool.floor), _MOST_LOSS):
                break

    def _against_binding(
        self, seeds: list[Array], effort: float, afresh: bool = False, by_stages: bool = False
    ) -> Generator[Array, None, Judge]:
        """The least loss in the scenarios that bind. Policies that beat a plan replace it."""
        chosen = self._binding(seeds[0])
        hard = self.arena.cases[chosen]
        judge = Judge(self.arena.evaluator, hard, hard[:0], self._aim)
        yield from self.landscape.optimise(judge, seeds, effort, afresh, by_stages)
        if holders := judge.record_holders:
            self.arena.learn_plans(chosen[list(holders)], np.array(list(holders.values())))
        return judge

    def _break_ties(self, effort: float) -> Optimiser:
        """Raise the mean return as far as that adds nothing to the loss."""
        if not self.is_legal or self.search.problem.has_one_scenario:
            return
        hard = self.arena.cases[self._binding(self.leader)]
        usual = self.landscape.some_usual(_EPISODES * effort**0.5)
        judge = Judge(self.arena.evaluator, hard, usual, floor=self.loss)
        seeds, first = [self.leader, self._best_on_average], None
        for generation, best in enumerate(self.landscape.optimise(judge, seeds, effort)):
            first = best if first is None else first
            if best is first and generation >= _FIRST_LOOK * effort**0.5:
                break
            yield best
        self.enter(judge.best)

    def _binding(self, weights: Array) -> Array:
        """The positions of the scenarios that matter most for policies like this one."""
        losses = self.arena.cases.losses(self.arena.simulator, weights[None])[0]
        worst = np.argsort(-losses, kind="stable")[: self.arena.room]
        return np.union1d(worst, np.arange(len(losses))[-_LATEST:])

    def _learn_from(self, weights: Array) -> None:
        losses = self.arena.cases.losses(self.arena.simulator, weights[None])[0]
        self.arena.learn_plans(np.flatnonzero(losses < -ROUNDING), weights)
