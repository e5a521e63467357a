"""What every optimiser needs to know of a class: its parameters' roles and scales, and episodes."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from cgpo_framework import InputError
from cgpo_framework.plugin import Array, Episodes, draw_episodes
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.fitness import Cases, Judge, Optimiser
from cgpo_plugins.search.optimisers.cma import descend
from cgpo_plugins.search.optimisers.evolution import evolve, first_generation
from cgpo_plugins.search.optimisers.moves import Moves
from cgpo_plugins.search.optimisers.roles import Roles
from cgpo_plugins.search.optimisers.scales import Scales

#: At least and at most so many usual episodes are kept, to tell the policies' means.
_USUAL = 16, 256
#: They hold about so many numbers in all.
_USUAL_NUMBERS = 2_000_000
#: Up to so many numeric parameters, evolution alone is as precise as CMA-ES, and sooner done.
_FEW = 4
#: A simpler class only gives a start, so it gets this share of the effort.
_STAGE_EFFORT = 0.25
#: Where CMA-ES does all the work, it starts from the best of so many policies.
_STARTS = 128
#: Its first step, in the units of `Scales`: for tied rules, and the range of its powers of ten.
_TIED_STEP, _STEP_POWERS = 0.2, (-2, -0.7)


class Landscape:
    def __init__(self, arena: Arena) -> None:
        self.arena, self.search, self.rng = arena, arena.search, arena.search.rng
        self.template = self.search.template
        self.roles = Roles(self.template)
        numbers = arena.cases.noise[0].size + 1
        self.usual = self.sample(int(np.clip(_USUAL_NUMBERS // numbers, *_USUAL)))

    def sample(self, count: int) -> Cases:
        """Up to so many episodes as they come, given that their draws stay in their intervals."""
        start, noise = self.arena.cases.start[:1], self.arena.cases.noise[:1]
        if not self.search.problem.has_one_scenario:
            with contextlib.suppress(InputError):  # the start set may be too thin to sample
                start, noise = next(draw_episodes(self.template.simulator, self.rng, count, True))
        return Cases(start, noise, np.zeros(len(start)))

    def means(self, weights: Array) -> Array:
        """Each policy's mean return in the usual episodes; hugely negative if it violates."""
        return -self.usual.losses(self.arena.evaluator, weights).mean(axis=1)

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

    def some_usual(self, count: float) -> Cases:
        """A random choice of the usual episodes."""
        return self.usual[self.rng.permutation(len(self.usual))[: int(count)]]

    def optimise(
        self,
        judge: Judge,
        seeds: Sequence[Array],
        effort: float,
        afresh: bool = False,
        by_stages: bool = False,
        last_stage: float = math.inf,
    ) -> Optimiser:
        """Search from the seeds; or `afresh`, at their scales but from the default weights.

        `by_stages`, simpler classes go first: they are searched faster, and none is left behind.
        Parameters past the `last_stage` keep their values.
        """
        roles, rng, scales = self.roles, self.rng, self.scales(seeds[0], self.rng)
        starts = self.template.defaults[None] if afresh else np.array(seeds)
        stages = sorted(set(roles.stage.tolist())) if by_stages else [math.inf]
        stages = sorted({min(stage, last_stage) for stage in stages})
        judge(starts)
        yield judge.best
        for stage in stages:
            free = (roles.stage <= stage) & roles.free
            if free.any() and not judge.is_content:
                is_last = stage == stages[-1]
                own = effort if is_last else _STAGE_EFFORT * effort
                yield from _optimise(judge, Moves(scales, free, rng), starts, own, is_last)
                starts = np.array([judge.best, *starts])
        yield judge.best


def _optimise(judge: Judge, moves: Moves, seeds: Array, effort: float, thorough: bool) -> Optimiser:
    """Evolution finds the shape of the rules, and CMA-ES their numbers: tied, and then apart."""
    roles = moves.roles
    count = len(roles.numeric(seeds[0], moves.free))
    smooth = count == moves.free.sum() and not (roles.threshold & moves.free).any()
    if smooth and count > 2 * _FEW:
        judge(first_generation(moves, seeds, _STARTS))
    else:
        yield from evolve(judge, moves, seeds, max(effort, _STAGE_EFFORT))
    count = len(roles.numeric(judge.best, moves.free))
    few = _FEW * (2 if roles.whole[moves.free].all() else 1)
    if count > few or (count and effort > 2):
        step = 10.0 ** moves.rng.uniform(*_STEP_POWERS)
        if moves.has_kin and count > 2 * _FEW:
            yield from descend(judge, moves, judge.best, _TIED_STEP, min(effort, 1), tied=True)
        if thorough or not moves.has_kin:
            yield from descend(judge, moves, judge.best, step, max(effort, _STAGE_EFFORT))
