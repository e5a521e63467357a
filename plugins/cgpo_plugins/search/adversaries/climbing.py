"""An evolution strategy over starts, noise and plans."""

from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework.plugin import Array, Problem, Search, Variable
from cgpo_plugins.search.fitness import ROUNDING

Point = list[Array]  # starts [n, 1, state], noise [n, step, draw] and plans [n, step, action]
SURVIVORS = 6
#: Numbers in one generation, which keeps it in the processor's cache.
_NUMBERS = 500_000
#: How many of a generation's gains are laid over each other, in the trials that combine them.
_MERGES = (2, 3, 4, 6, 9, 14, 22, 32)
#: At an effort of 1: the most generations, those without progress, and the gain that is progress.
_GENERATIONS, _PATIENCE, _PROGRESS = 40, 3, 1e-3
#: A run makes hundreds of climbs, so one takes at most so many counted seconds for each effort.
_SECONDS = 0.15
#: Measured seconds to vary a generation, beside simulating it; and more for each of its numbers.
_PER_GENERATION, _PER_NUMBER = 1e-3, 1e-8
#: The share of trials that vary the best survivor; of the rest, that share the next, and so on.
_OF_LEADER = 0.6
#: The shares of changes that last one step, and that give all their variables the same place.
_BRIEF, _TOGETHER = 0.35, 0.3
#: Changes by cumulative share: to rest (plans only), to an end, to the middle, and to anywhere.
#: Worst cases lie mostly at ends. The others are small steps, with sizes in these powers of ten.
_TO_REST, _TO_END, _TO_MIDDLE, _TO_ANYWHERE, _STEP_POWERS = 0.08, 0.32, 0.4, 0.55, (-3, -0.3)


class Mutations:
    """Random changes to the starts, the noise or the plans of a problem."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self._ranges = [_ranges(each) for each in (problem.states, problem.draws, problem.actions)]

    def can_move(self, place: int) -> bool:
        """Whether a part of a point has more than one value."""
        return bool(self._ranges[place][1].any())

    def mutate(self, place: int, values: Array, changing: Array) -> None:
        """Move some variables for a stretch of time: to an end, the middle, anywhere, or a bit."""
        rng, (count, steps, width) = self.rng, values.shape
        low, span, whole = self._ranges[place]
        first = rng.integers(steps, size=(count, 1))
        length = np.where(rng.random((count, 1)) < _BRIEF, 1, (2 * steps) ** rng.random((count, 1)))
        during = ((np.arange(steps) - first) % steps < length) & changing[:, None]
        keys = rng.random((count, width))
        share = np.array([0, 0, 0.3, 1])[rng.integers(4, size=(count, 1))]
        picked = keys <= np.maximum(keys.min(axis=1, keepdims=True), share)
        sort, shares = rng.random((count, 1)), rng.random((count, width))
        shares = np.where(rng.random((count, 1)) < _TOGETHER, shares[:, :1], shares)
        target = low + span * np.where(
            sort < _TO_END, shares > 0.5, np.where(sort < _TO_MIDDLE, 0.5, shares)
        )
        sizes = np.maximum(span * 10.0 ** rng.uniform(*_STEP_POWERS, size=(count, 1)), 0.7 * whole)
        nudging = sort > _TO_ANYWHERE
        added = np.where(nudging, sizes * rng.normal(size=shares.shape), target)
        if place == 2:  # most actions are mostly at rest
            rest = [action.rest for action in self.problem.actions]
            added = np.where(
                (sort < _TO_REST) & (keys > keys.min(axis=1, keepdims=True)), rest, added
            )
        flat = np.flatnonzero(during[:, :, None] & picked[:, None, :])
        rows, columns = flat // (steps * width), flat % width
        moved = values.take(flat) * nudging[rows, 0] + added[rows, columns]
        if whole.any():
            moved = np.where(whole[columns], np.rint(moved), moved)
        values.put(flat, np.clip(moved, low[columns], (low + span)[columns]))


class Climber:
    """Maximises a score over points."""

    def __init__(self, search: Search, rng: np.random.Generator) -> None:
        self.search, self.rng, problem = search, rng, search.problem
        self._mutations = Mutations(problem, rng)
        entries = problem.horizon * (len(problem.draws) + len(problem.actions))
        self.batch = 32 * int(np.clip(_NUMBERS / 32 / entries, 1, 4))

    def climb(
        self,
        point: Point,
        score: Callable[[Point], Array],
        moving: Sequence[int],
        effort: float,
        enough: float = np.inf,
    ) -> tuple[Point, Array]:
        """The survivors, best first, and their scores. Parts that do not move have one row."""
        clock = self.search.clock
        most_work, turns = clock.work + _SECONDS * effort, int(_GENERATIONS * effort)
        rows = list(moving)
        moving = [place for place in moving if self._mutations.can_move(place)]

        def judged(point: Point) -> Array:
            if 1 in rows and self.search.problem.assumptions:
                point[0][:, 0], point[1][:] = self.search.pool.inside(point[0][:, 0], point[1])
            scores = np.fmax(score(point), -np.inf)
            if 0 not in moving:
                return scores
            return np.where(self.search.pool.planner.valid_start(point[0][:, 0]), scores, -np.inf)

        def taken(point: Point, chosen: Array) -> Point:
            return [part[chosen] if place in rows else part for place, part in enumerate(point)]

        def joined(one: Point, other: Point) -> Point:
            pairs = enumerate(zip(one, other, strict=True))
            return [np.concatenate(pair) if place in rows else pair[0] for place, pair in pairs]

        scores, record, idle = judged(point), -np.inf, 0
        for turn in range(turns + 1):
            keep = np.argsort(-scores, kind="stable")[:SURVIVORS]
            keep = keep[scores[keep] > -np.inf]
            point, scores = taken(point, keep), scores[keep]
            if not len(keep) or scores[0] >= enough or not moving or turn == turns:
                break
            risen = scores[0] - record > _PROGRESS / effort * abs(scores[0]) + ROUNDING
            record, idle = (scores[0], 0) if risen else (record, idle + 1)
            if idle > _PATIENCE * effort**0.5 or clock.work > most_work or clock.is_late():
                break
            parents = np.minimum(self.rng.geometric(_OF_LEADER, self.batch) - 1, len(keep) - 1)
            trials = taken(point, parents)
            which = self.rng.integers(len(moving) + 1, size=self.batch)
            for number, place in enumerate(moving):
                self._mutations.mutate(
                    place, trials[place], (which == number) | (which == len(moving))
                )
            new = judged(trials)
            clock.count(_PER_GENERATION + _PER_NUMBER * sum(trials[x].size for x in rows))
            order = np.argsort(-new, kind="stable")
            helped = order[(new[order] > scores[0]) & (parents[order] == 0)]
            found = taken(trials, order[:SURVIVORS]), new[order[:SURVIVORS]]
            if len(helped) > 1:
                merged = [
                    with_gains_merged(part[0], trials[place], helped) if place in rows else part
                    for place, part in enumerate(point)
                ]
                found = joined(merged, found[0]), np.concatenate([judged(merged), found[1]])
            # The new ones go first, so that they win ties and the search drifts over plateaus.
            point, scores = joined(found[0], point), np.concatenate([found[1], scores])
        return point, scores


def _ranges(variables: Sequence[Variable]) -> tuple[Array, Array, Array]:
    low, high = (np.array([getattr(v, end) for v in variables]) for end in ("low", "high"))
    return low, high - low, np.array([each.kind is not float for each in variables], dtype=bool)


def with_gains_merged(leader: Array, trials: Array, helped: Array) -> Array:
    """The leader with more and more of the changes that helped it. The better one has its way."""
    found, current = [], leader.copy()
    for number, index in enumerate(helped[: _MERGES[-1]], 1):
        np.copyto(current, trials[index], where=current == leader)
        if number in _MERGES or number == len(helped):
            found.append(current.copy())
    return np.array(found)
