"""Proposing policies: for the best mean return, or the least worst regret in the arena."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from cgpo_framework import InputError
from cgpo_framework.plugin import Array, Episodes, draw_episodes
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.fitness import ILLEGAL, ROUNDING, Cases, Judge, Work
from cgpo_plugins.search.optimisers.cma import descend, numeric
from cgpo_plugins.search.optimisers.evolution import evolve, first_generation
from cgpo_plugins.search.optimisers.moves import Moves
from cgpo_plugins.search.optimisers.roles import Roles
from cgpo_plugins.search.optimisers.scales import Scales

#: A search for the least regret simulates the worst scenarios, and so many of the latest.
_LATEST = 6
#: Usual episodes to keep, and the numbers that they may hold in all.
_USUAL, _USUAL_NUMBERS = 256, 2_000_000
#: Up to so many numeric parameters, evolution alone is as precise as CMA-ES, and sooner done.
_FEW = 4
#: At an effort of 1, so many usual episodes rank policies by their means well enough.
_EPISODES = 16
#: The share of fresh searches that go through the simpler classes first, and their share of effort.
_BY_STAGES, _STAGE_EFFORT = 0.5, 0.25
#: Where CMA-ES does all the work, it starts from the best of so many policies.
_STARTS = 128
#: Its first step, in the units of `Scales`: for tied rules, and the range of its powers of ten.
_TIED_STEP, _STEP_POWERS = 0.2, (-2, -0.7)


class Proposal:
    """A search that is under way. It has its own random numbers and its own copy of the scenarios,
    so its outcome does not depend on when its steps are taken."""

    def __init__(self, judge: Judge, work: Work, chosen: Array) -> None:
        self.judge, self.chosen, self._work = judge, chosen, work
        self.is_done = False

    def step(self) -> bool:
        """Do a generation; return whether there is more to do."""
        self.is_done = self.is_done or next(self._work, True) is True
        return not self.is_done


class Proposer:
    def __init__(self, arena: Arena, rng: np.random.Generator) -> None:
        self.arena, self.search, self.rng = arena, arena.search, rng
        self.template = self.search.template
        self.roles = Roles(self.template)
        self.stages = sorted(set(self.roles.stage.tolist())) or [0]
        numbers = arena.cases.noise[0].size + 1
        self.usual = self.sample(int(np.clip(_USUAL_NUMBERS // numbers, _EPISODES, _USUAL)))

    def sample(self, count: int) -> Cases:
        """Up to so many episodes as they come, given that their draws stay in their intervals."""
        start, noise = self.arena.cases.start[:1], self.arena.cases.noise[:1]
        if not self.search.problem.has_one_scenario:
            with contextlib.suppress(InputError):  # the start set may be too thin to sample
                start, noise = next(draw_episodes(self.template.simulator, self.rng, count, True))
        return Cases(start, noise, np.zeros(len(start)))

    def means(self, weights: Array) -> Array:
        """Each policy's mean return in the usual episodes; hugely negative if it violates."""
        return -self.usual.regrets(self.arena.simulator, weights).mean(axis=1)

    def for_mean(self, seeds: Sequence[Array], effort: float, afresh: bool) -> Proposal:
        """The best mean return. It needs no plans, and it leads to sensible rules."""
        hard = self.arena.cases
        usual = self._some_usual(_EPISODES * effort**0.5)
        if not self.search.problem.has_one_scenario:  # those in which the seeds violate count too
            broken = hard.regrets(self.arena.simulator, np.array(seeds)).max(axis=0) >= ILLEGAL
            usual += hard[np.flatnonzero(broken)[-_LATEST:]]
        enough = -self.search.plan_ceiling
        judge = Judge(self.arena.simulator, hard[:0], usual, enough + ROUNDING * abs(enough))
        return self._begin(judge, seeds, self.stages, effort, afresh, np.zeros(0, dtype=int))

    def for_judge(
        self, judge: Judge, seeds: Sequence[Array], effort: float, afresh: bool
    ) -> Proposal:
        """The best by a judge that has its own cases. A fresh search goes by stages."""
        stages = self.stages if afresh else [math.inf]
        return self._begin(judge, seeds, stages, effort, afresh, np.zeros(0, dtype=int))

    def for_regret(
        self,
        seeds: Sequence[Array],
        stage: float,
        effort: float,
        enough: float,
        afresh: bool = False,
    ) -> Proposal:
        """The least regret in the scenarios that bind. Parameters of later stages stay put."""
        chosen = self.binding(seeds[0])
        hard = self.arena.cases[chosen]
        judge = Judge(self.arena.simulator, hard, hard[:0], enough)
        stages = (
            self.stages if afresh and effort > 1 and self.rng.random() < _BY_STAGES else [stage]
        )
        return self._begin(judge, seeds, stages, effort, afresh, chosen)

    def for_tie(self, seeds: Sequence[Array], regret: float, effort: float) -> Proposal:
        """The best mean return among the policies whose regret is no greater than this."""
        chosen = self.binding(seeds[0])
        usual = self._some_usual(_EPISODES * effort**0.5)
        judge = Judge(self.arena.simulator, self.arena.cases[chosen], usual, floor=regret)
        return self._begin(judge, seeds, [math.inf], effort, False, chosen)

    def finish(self, proposal: Proposal, seconds: float) -> Array:
        """Run a search to its end or for so long, and learn plans from the policies it tried."""
        clock, judge = self.search.clock, proposal.judge
        deadline = clock.elapsed + seconds
        while proposal.step() and not clock.is_past(deadline):
            clock.check()
        if holders := judge.record_holders:
            self.arena.learn_plans(proposal.chosen[list(holders)], np.array(list(holders.values())))
        return judge.best

    def binding(self, weights: Array) -> Array:
        """The positions of the scenarios that matter most for policies like this one."""
        regrets = self.arena.cases.regrets(self.arena.simulator, weights[None])[0]
        worst = np.argsort(-regrets, kind="stable")[: self.arena.room]
        return np.union1d(worst, np.arange(len(regrets))[-_LATEST:])

    def scales(self, weights: Array, rng: np.random.Generator) -> Scales:
        """The problem's own scales, as this policy meets them."""
        return Scales(self.roles, weights, self.arena.visited(weights, self.usual, rng))

    def moves_near(self, policies: Array, cases: Cases) -> Moves:
        """Changes to any rule, at the scales that the first few policies meet in these cases."""
        roles, visited = self.roles, self.arena.visited
        states = np.concatenate([visited(each, cases, self.rng) for each in policies[:4]])
        return Moves(Scales(roles, policies[0], states), roles.free, self.rng)

    def without_idle(self, policies: Array, run: Episodes) -> tuple[Array, Array]:
        """With default rules for the actions that a recorded run never took; and the uses."""
        rest = [each.rest for each in self.search.problem.actions]
        uses = ((run.actions != rest) & run.alive[..., None]).sum(axis=(1, 2))
        return np.where((uses == 0)[:, self.roles.owner], self.template.defaults, policies), uses

    def _some_usual(self, count: float) -> Cases:
        return self.usual[self.rng.permutation(len(self.usual))[: int(count)]]

    def _begin(
        self,
        judge: Judge,
        seeds: Sequence[Array],
        stages: Sequence[float],
        effort: float,
        afresh: bool,
        chosen: Array,
    ) -> Proposal:
        rng, scales = self.rng.spawn(1)[0], self.scales(seeds[0], self.rng)
        starts = self.template.defaults[None] if afresh else np.array(seeds)
        judge(starts)
        return Proposal(judge, self._ladder(judge, scales, starts, stages, effort, rng), chosen)

    def _ladder(
        self,
        judge: Judge,
        scales: Scales,
        seeds: Array,
        stages: Sequence[float],
        effort: float,
        rng: np.random.Generator,
    ) -> Work:
        """Simpler classes first: they are searched faster, and none is then left behind."""
        roles = self.roles
        for stage in stages:
            free = (roles.stage <= stage) & roles.free
            if free.any() and not judge.is_content:
                last = stage == stages[-1]
                moves = Moves(scales, free, rng)
                yield from _optimise(
                    judge, moves, seeds, effort if last else _STAGE_EFFORT * effort, last
                )
                seeds = np.array([judge.best, *seeds])


def _optimise(judge: Judge, moves: Moves, seeds: Array, effort: float, thorough: bool) -> Work:
    """Evolution finds the shape of the rules, and CMA-ES their numbers: tied, and then apart."""
    roles = moves.roles
    count = len(numeric(moves, seeds[0]))
    smooth = count == moves.free.sum() and not (roles.threshold & moves.free).any()
    if smooth and count > 2 * _FEW:
        judge(first_generation(moves, seeds, _STARTS))
    else:
        yield from evolve(judge, moves, seeds, max(effort, _STAGE_EFFORT))
    count = len(numeric(moves, judge.best))
    few = _FEW * (2 if roles.whole[moves.free].all() else 1)
    if count > few or (count and effort > 2):
        step = 10.0 ** moves.rng.uniform(*_STEP_POWERS)
        if moves.has_kin and count > 2 * _FEW:
            yield from descend(judge, moves, judge.best, _TIED_STEP, min(effort, 1), tied=True)
        if thorough or not moves.has_kin:
            yield from descend(judge, moves, judge.best, step, max(effort, _STAGE_EFFORT))
