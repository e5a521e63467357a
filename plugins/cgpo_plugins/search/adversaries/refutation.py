"""Refuting policies: a search for bad scenarios and good plans, by simulation alone."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Episodes, FastSimulator, Search, spread
from cgpo_plugins.search.adversaries.beam import Beam, width_for
from cgpo_plugins.search.adversaries.climbing import SURVIVORS, Climber, Point
from cgpo_plugins.search.arena import NO_PLAN, Arena
from cgpo_plugins.search.fitness import ILLEGAL, ROUNDING, above

#: The latest scenarios and plans that each search starts from.
_RECENT = 16
#: The best rivals that stand in for the plan.
_MOST_RIVALS = 3
#: A scenario is clearly worse by this share of the regret, plus so much; and new by this share.
_CLEARLY, _VISIBLE, _NEW = 0.05, 1e-4, 1e-5
#: Plans that keep one action throughout are good first guesses. So many are tried.
_STEADY = 16
#: The share of searches that also start from the latest scenarios.
_WITH_RECENT = 0.5
#: A climb from nothing has far to go, so it gets this effort.
_AFRESH = 6
#: It goes in stages, in which the policy's loss has these weights. The last gives the regret.
_LOSS_WEIGHTS = 2.0, 1.0
#: A beam search is given up after so many misses in a row.
_BEAM_MISSES = 2
#: So many good policies are kept as rivals.
_KEPT_RIVALS = 12


@attrs.frozen(eq=False)
class Target:
    """A policy to refute: a simulator of its own, or the class's with its weights."""

    simulator: FastSimulator
    weights: Array = None

    def run(self, start: Array, noise: Array, record: bool = False) -> Episodes:
        return self.simulator.run(start, noise, weights=self.weights, record=record)

    def losses(self, point: Point) -> Array:
        run = self.run(point[0][:, 0], point[1])
        return np.where(run.faults > 0, np.inf, -run.returns)


class Refuter:
    """Adds what it finds to the arena."""

    def __init__(self, search: Search) -> None:
        self.arena, self.rng, self.problem = Arena(search), search.rng, search.problem
        self.climber = Climber(search, self.rng)
        #: The weights that have had a whole attack.
        self.attacked: set[bytes] = set()
        #: Good weights of the class. Their actions make plans that suit any scenario.
        self.rivals: list[Array] = []
        #: How often in a row a beam search has added nothing, by whether it chose the noise too.
        self._misses = {False: 0, True: 0}

    def losses(self, target: Target) -> Array:
        """In each scenario of the arena; infinite where the policy violates."""
        cases = self.arena.cases
        return cases.goals + target.losses([cases.start[:, None], cases.noise])

    def add_rival(self, weights: Array) -> None:
        """Measure policies against this one from now on."""
        if not any(np.array_equal(each, weights) for each in self.rivals):
            self.rivals = [*self.rivals[1 - _KEPT_RIVALS :], weights]

    def attack(self, target: Target, whole: bool = False) -> None:
        """Try each climb in turn, until one finds a clearly worse scenario; or the `whole` lot."""
        bar = above(max(self.losses(target).max(), self.arena.pool.floor), _CLEARLY) + _VISIBLE
        for climb in self._climbs():
            found = self.losses(target).max()
            if found == np.inf or (not whole and found > bar):
                return
            climb(target, 1)
            self.arena.search.clock.check()
        if whole and target.weights is not None:
            self.attacked.add(target.weights.tobytes())

    def all_ways(self) -> list[Callable[[Target, float], None]]:
        """The climbs and the beam search, each of which takes a target and an effort."""
        return [*self._climbs(), self.build_plans]

    def _climbs(self) -> list[Callable[[Target, float], None]]:
        if self.problem.has_one_scenario:
            return [self._best_plan] if self.arena.pool.needs_plans else []
        if not self.arena.pool.needs_plans:
            return [self._least_return]
        return [self._least_return, self._most_behind, self._best_plan, self._most_regret]

    def climb_afresh(self, target: Target) -> None:
        """Vary scenario and plan from new ones alone. Beside the known worst, those die out.

        The policy's loss counts for more at first. Otherwise the climb settles in easy scenarios,
        where a good plan is quickest to find.
        """
        if self.problem.has_one_scenario:
            return
        if not self.arena.pool.needs_plans:
            self._least_return(target, _AFRESH)
            return
        if self._has_best_plan(target):
            return
        start, noise = self.arena.pool.sample(self.rng, self.climber.batch)
        point = [start[:, None], noise, self._own_plans(target, start, noise)]
        known = self.losses(target).max()
        for weight in _LOSS_WEIGHTS:
            regret = partial(self._regrets_at, target, weight)
            point, found = self.climber.climb(point, regret, (0, 1, 2), _AFRESH)
            if not len(found):
                return
        if found[0] > known + _NEW * (1 + abs(known)):
            self.arena.add(point[0][:1, 0], point[1][:1], point[2][:1])

    def build_plans(self, target: Target, effort: float) -> None:
        """Search a step at a time: in the worst scenario, and then with the noise free as well."""
        arena, width = self.arena, width_for(self.problem, effort)
        if arena.is_small or not (arena.pool.needs_plans and width and self.problem.states):
            return
        for is_free in (False, True)[: 1 + any(x.low < x.high for x in self.problem.draws)]:
            regrets = self.losses(target)
            case = arena.cases[[int(np.argmax(regrets))]]
            is_best = self._has_best_plan(target)
            if regrets.max() == np.inf or is_best or self._misses[is_free] >= _BEAM_MISSES:
                continue
            beam = Beam(arena, target.simulator, target.weights, width, self.rng)
            if found := beam.run(case.start[0], case.noise[0], is_free):
                arena.add(case.start, found[0][None], found[1][None])
            is_hit = self.losses(target).max() > regrets.max() + _NEW * (1 + abs(regrets.max()))
            self._misses[is_free] = 0 if is_hit else self._misses[is_free] + 1
            if is_hit:
                self._best_plan(target, 1)

    def _has_best_plan(self, target: Target) -> bool:
        """Whether the plan in the worst scenario earns all that any plan can."""
        goal = self.arena.cases.goals[np.argmax(self.losses(target))]
        return bool(goal >= self.arena.search.plan_ceiling - ROUNDING)

    def _least_return(self, target: Target, effort: float) -> None:
        """A low return is a high regret, unless plans do badly there too."""
        point, losses = self.climber.climb(self._seeds(), target.losses, (0, 1), effort)
        cases, regret = self.arena.cases, self.losses(target).max()
        if len(losses) and losses[0] + cases.goals.max() > regret + ROUNDING:
            self._enter(target, point, effort)

    def _most_behind(self, target: Target, effort: float) -> None:
        """Where another policy does better. Unlike a plan, it adapts as the scenario is varied."""
        if not self.rivals:
            return
        rivals = np.array(self.rivals)
        leads = self.arena.cases.losses(self.arena.simulator, rivals) - self.losses(target)
        rivals = rivals[np.argsort(leads.min(axis=1), kind="stable")[:_MOST_RIVALS], None]

        def lead(point: Point) -> Array:
            run = self.arena.simulator.run(point[0][:, 0], point[1], weights=rivals)
            return np.where(run.faults > 0, NO_PLAN, run.returns).max(axis=0) + target.losses(point)

        point, found = self.climber.climb(self._seeds(), lead, (0, 1), effort)
        if len(found) and found[0] > max(0.0, self.losses(target).max() / 2):
            self._enter(target, point, effort)

    def _best_plan(self, target: Target, effort: float) -> None:
        worst = int(np.argmax(self.losses(target)))
        self._enter(target, self._point([worst]), effort)

    def _most_regret(self, target: Target, effort: float) -> None:
        """Vary scenario and plan together."""
        regrets = self.losses(target)
        seeds = self._point(np.argsort(-regrets, kind="stable")[:SURVIVORS].tolist())
        start, noise = self.arena.pool.sample(self.rng, self.climber.batch // 2)
        fresh = start[:, None], noise, self._own_plans(target, start, noise)
        regret = partial(self._regrets_at, target, 1.0)
        point = [np.concatenate(pair) for pair in zip(seeds, fresh, strict=True)]
        point, found = self.climber.climb(point, regret, (0, 1, 2), effort)
        if len(found) and found[0] > regrets.max() + _NEW * (1 + abs(regrets.max())):
            self.arena.add(point[0][:1, 0], point[1][:1], point[2][:1])

    def _regrets_at(self, target: Target, weight: float, point: Point) -> Array:
        return self._plan_returns(point) + weight * target.losses(point)

    def _enter(self, target: Target, point: Point, effort: float) -> None:
        """Add the first scenario of a point, with as good a plan as simulation finds."""
        arena, problem = self.arena, self.problem
        start, noise = point[0][:1, 0], point[1][:1]
        plans = [self._own_plans(target, start, noise)]
        if arena.pool.needs_plans:
            if self.rivals:
                others = Target(arena.simulator, np.array(self.rivals))
                plans.append(self._own_plans(others, start, noise))
            steady = spread(problem.actions, self.rng.random((_STEADY, 1, len(problem.actions))))
            plans += [each[:1] for each in point[2:]]
            plans += [np.array([arena.idle, *arena.plans[-_RECENT:]])]
            plans += [np.repeat(steady, problem.horizon, axis=1)]
            seeds = [start[:, None], noise, np.concatenate(plans)]
            ceiling = arena.search.plan_ceiling
            plans = self.climber.climb(seeds, self._plan_returns, (2,), effort, ceiling)[0][2:]
        arena.add(start, noise, plans[0][:1])

    def _seeds(self) -> Point:
        """Fresh scenarios. With the latest beside them, a search seldom leaves their peak."""
        recent = (
            self.arena.cases[-_RECENT:]
            if self.rng.random() < _WITH_RECENT
            else self.arena.cases[:1]
        )
        start, noise = self.arena.pool.sample(self.rng, 2 * self.climber.batch)
        valid = self.arena.pool.planner.valid_start(start)
        start, noise = (
            np.concatenate([recent.start, start[valid]]),
            np.concatenate([recent.noise, noise[valid]]),
        )
        return [start[:, None], noise]

    def _point(self, places: list[int]) -> Point:
        cases = self.arena.cases[places]
        return [cases.start[:, None], cases.noise, np.array([self.arena.plans[i] for i in places])]

    def _own_plans(self, target: Target, start: Array, noise: Array) -> Array:
        low, high = ([getattr(a, end) for a in self.problem.actions] for end in ("low", "high"))
        return np.clip(np.nan_to_num(target.run(start, noise, record=True).actions), low, high)

    def _plan_returns(self, point: Point) -> Array:
        run = self.arena.planner.run(point[0][:, 0], point[1], point[2])
        return np.where(run.faults > 0, -ILLEGAL * run.faults, run.returns)
