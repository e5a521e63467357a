"""The task: solve every part coarsely, and then refine the axis that has lately gained most."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework import Expr, total
from cgpo_framework.plugin import Array, Claim, Tape, allowed_gap
from cgpo_plugins.provers.any_policy.cells.induction import Fineness, Induction
from cgpo_plugins.provers.any_policy.cells.parts import reachable, split
from cgpo_plugins.provers.any_policy.cells.prices import best_prices
from cgpo_plugins.provers.any_policy.method import Method, Obstacle, Progress

#: The first cells of a state, of a part's only action, and of its draws together.
_FIRST_CELLS, _FIRST_ACTIONS, _FIRST_OUTCOMES = 256, 6, 16
#: A refinement multiplies an axis's cells by one of these, and so divides its error by as much.
#: It takes the first that makes a solve at most so many times slower, or else the last.
_FINER, _SLOWER = (27, 9, 3), 2.5
#: The most entries of a table, which then takes 200 MB, and the most seconds of one solve.
_MOST_ENTRIES, _MOST_SECONDS = 6_000_000, 8.0
#: The most cells of a state. Placing values among more is slow.
_MOST_CELLS = 100_000
#: A refinement must promise this share of the allowed gap, and this of what is left to the leader.
_OF_GAP, _OF_DISTANCE = 0.1, 0.02
#: An axis that gained nothing may have been held back by another. It gets this share of its gains.
_SECOND_CHANCE = 0.1
#: The leader's episodes that show where cells should be fine.
_EPISODES = 64
#: Setting up a step of more nodes takes too long. This is the measured time for each.
_MOST_NODES, _PER_NODE = 5_000, 3e-4
#: The bound is lowered by this share of the parts' values and prices, which may cancel.
_ROUNDING = 1e-13


@attrs.define(eq=False)
class _Solved:
    induction: Induction
    fineness: Fineness
    #: The most that a policy earns of the part, and about what the leader does.
    most: float = math.inf
    reached: float = -math.inf
    #: What refining is expected to gain: the states, and then each action and draw.
    promises: list[float] = attrs.field(factory=list)


class OptimisticCells(Method):
    first_seconds, after = 0.1, ("value iteration", "Riccati", "cuts")

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        search, problem = self.search, self.search.problem
        if problem.size > _MOST_NODES:
            raise Obstacle(f"a step has over {_MOST_NODES:,} operations")
        ranges, rng = reachable(problem), np.random.default_rng(search.options.seed)
        parts = split(problem, ranges, search.is_on_average)
        varying = sum(np.any(np.not_equal(*ranges[each.expr])) for each in problem.states)
        has_other = search.any_policy_bound > -search.plan_ceiling and not search.saved_proof
        if has_other and all(len(part.states) < varying for part in parts):
            return  # another method has followed the states together
        while True:
            seen, solved = self.episodes(_EPISODES, rng), []
            for part in parts:
                induction = Induction(search, part, ranges, seen)
                reached = self._earned(total(part.terms), seen)
                solved.append(_Solved(induction, self._first(induction), reached=reached))
                search.clock.count(_PER_NODE * problem.size / len(parts))
                yield None
            # Nothing comes of it before every part has been solved once.
            self.slice_seconds = sum(each.induction.seconds(each.fineness) for each in solved)
            yield "pause"
            if saved:
                prices, saved = self._restore(solved, saved), None
            else:
                prices = yield from self._prices(solved, seen)
            for each in solved:
                each.most = yield from each.induction.solve(each.fineness, prices)
                each.promises = [abs(each.most - each.reached)] * (1 + len(each.fineness.counts))
            if not math.isfinite(sum(each.most for each in solved)):
                raise Obstacle("interval arithmetic finds no bound on a step's cost")
            yield self._claim(solved, prices)
            while (yield from self._refine(solved, prices)):
                yield self._claim(solved, prices)
            if not any(each.induction.rulers for each in solved):
                return
            # Only a far better leader goes elsewhere, and so shows a better place for the cells.
            now = before = self._earned(problem.reward, seen)
            while now - before <= abs(sum(each.most for each in solved) - before) / 2:
                yield "wait"
                now = self._earned(problem.reward, self.episodes(_EPISODES, rng))

    def _first(self, induction: Induction) -> Fineness:
        part = induction.part
        counts = [
            _FIRST_ACTIONS if len(part.actions) == 1 else 1 + (x.kind is not float)
            for x in part.actions
        ]
        counts += [round(_FIRST_OUTCOMES ** (1 / len(part.draws))) for _ in part.draws]
        fineness = Fineness([x.pieces(_FIRST_CELLS).tolist() for x in induction.rulers], counts)
        if not self._fits(induction, fineness):
            raise Obstacle("even a coarse grid has too many entries")
        return fineness

    def _fits(self, induction: Induction, fineness: Fineness) -> bool:
        is_small = max(map(sum, fineness.pieces), default=0) <= _MOST_CELLS
        is_small = is_small and max(induction.entries(fineness)) <= _MOST_ENTRIES
        return is_small and induction.seconds(fineness) <= _MOST_SECONDS

    def _earned(self, reward: Expr, seen: Mapping[Expr, Array]) -> float:
        """By the leader, in its sampled episodes."""
        problem, columns = self.search.problem, list(seen.values())
        rewards = np.broadcast_to(Tape([reward], list(seen))(columns)[0], columns[0].shape)
        rewards = np.where(np.isfinite(rewards), rewards, 0.0)
        returns = rewards @ problem.discount ** np.arange(problem.horizon)
        return float(returns.mean() if self.search.is_on_average else returns.min())

    def _prices(
        self, solved: Sequence[_Solved], seen: Mapping[Expr, Array]
    ) -> Generator[None, None, list[float]]:
        """Each is sought near the leader's reward for a unit of that limit's slack."""

        def most(prices: Sequence[float]) -> Generator[None, None, float]:
            found = 0.0
            for each in solved:
                found += yield from each.induction.solve(each.fineness, prices)
            return found

        reward = sum(abs(each.reached) for each in solved) or 1.0
        limits = zip(*(each.induction.part.slacks for each in solved), strict=True)
        sizes = [self._earned(total(map(abs, shares)), seen) or 1.0 for shares in limits]
        return best_prices(most, [reward / size for size in sizes])

    def _refine(
        self, solved: Sequence[_Solved], prices: list[float]
    ) -> Generator[None, None, bool]:
        """Try the axis that promises the most. Return whether there was one worth trying."""
        search, most = self.search, sum(each.most for each in solved)
        reached = sum(each.reached for each in solved)
        distance = max(abs(most - reached), most + search.any_policy_bound)
        least = max(_OF_GAP * allowed_gap(most, search.options.gap), _OF_DISTANCE * distance)
        each = max(solved, key=lambda each: max(each.promises), default=None)
        if each is None or max(each.promises) < least:
            return False
        axis, gain, induction = int(np.argmax(each.promises)), 0.0, each.induction
        longest = _SLOWER * induction.seconds(each.fineness)
        for factor in _FINER:
            fits = self._fits(induction, finer := _refined(each, axis, factor))
            if fits and induction.seconds(finer) <= longest:
                break
        if fits and induction.entries(finer) != induction.entries(each.fineness):
            gain = each.most - (yield from induction.solve(finer, prices))
        # A cost that jumps gives way all at once, so the states are refined past a flat stretch.
        goes_on = axis == 0 and gain > _ROUNDING * abs(each.most)
        promise = max(gain / factor, _SECOND_CHANCE * each.promises[0] * goes_on)
        if gain >= least / _FINER[0] or goes_on:
            each.fineness, each.most = finer, each.most - gain
            each.promises = [max(x, _SECOND_CHANCE * gain) for x in each.promises]
        each.promises[axis] = promise
        room = abs(each.most - each.reached) + _FINER[-1] * least  # the leader's is only sampled
        each.promises = [min(x, room) for x in each.promises]
        return True

    def _claim(self, solved: Sequence[_Solved], prices: list[float]) -> Claim:
        grids = [
            {
                "coarse": [x.coarse.tolist() for x in each.induction.rulers],
                **attrs.asdict(each.fineness),
            }
            for each in solved
        ]
        how = "optimistic dynamic programming over cells"
        how += f", for each of {len(solved)} states alone" * (len(solved) > 1)
        bound = -sum(each.most for each in solved)
        bound -= _ROUNDING * sum(each.induction.size(prices) + abs(each.most) for each in solved)
        return Claim("best possible", bound, how=how, evidence={"prices": prices, "grids": grids})

    def _restore(self, solved: Sequence[_Solved], saved: Mapping[str, Any]) -> list[float]:
        """Any grid and any prices from 0 up give a true bound."""
        for each, grid in zip(solved, saved["grids"], strict=True):
            for ruler, coarse in zip(each.induction.rulers, grid["coarse"], strict=True):
                ruler.coarse = np.sort(np.array(coarse, dtype=float))
                ruler.errors = np.zeros(len(coarse))
            sizes = [*grid["counts"], *(x for pieces in grid["pieces"] for x in pieces)]
            fineness = Fineness(grid["pieces"], [int(x) for x in grid["counts"]])
            if all(1 <= x <= _MOST_ENTRIES for x in sizes) and self._fits(each.induction, fineness):
                each.fineness = fineness
        return [max(float(price), 0.0) for price in saved["prices"]]


def _refined(solved: _Solved, axis: int, factor: int) -> Fineness:
    pieces, counts = solved.fineness.pieces, list(solved.fineness.counts)
    if axis:
        counts[axis - 1] = min(factor * counts[axis - 1], _MOST_ENTRIES)
    else:
        rulers = zip(solved.induction.rulers, pieces, strict=True)
        pieces = [ruler.pieces(factor * sum(old)).tolist() for ruler, old in rulers]
    return Fineness(pieces, counts)
