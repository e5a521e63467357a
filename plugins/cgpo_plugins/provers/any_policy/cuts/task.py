"""The task: sweeps with ever more points, on each independent part of the problem."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Claim, Problem, allowed_gap, conjuncts
from cgpo_plugins.provers.any_policy.cuts.model import Model
from cgpo_plugins.provers.any_policy.cuts.points import forward, packed, unpacked
from cgpo_plugins.provers.any_policy.cuts.sweep import Sweep
from cgpo_plugins.provers.any_policy.method import Method, Obstacle, Progress
from cgpo_plugins.provers.any_policy.starts import uneven_states
from cgpo_plugins.provers.relaxations.splitting import parts_of

#: The points of each node in the first sweep, and their growth from one sweep to the next.
_FIRST_POINTS, _GROWTH = 32, 2.5
#: This share of a sweep is the last one's points. Without them, it swings between regions.
_KEPT = 0.4
#: The most points of a node, and of a whole sweep. That many take about 2 MB of a run file.
_MOST_POINTS, _MOST_IN_ALL = 1_024, 200_000
#: The most numbers that one step holds for its points, in each of a few arrays.
_MOST_NUMBERS = 8_000_000
#: The leader's episodes that show where to cut.
_EPISODES = 64
#: It waits for a new leader once so many sweeps in a row have gained under this share of the gap.
_MISSES, _OF_GAP = 2, 0.1
#: Reading a step of more nodes takes too long, and its cuts would too.
_MOST_NODES = 20_000
#: Up to so many states and actions, it is better to keep a shared limit than to split.
_FEW_VARIABLES = 12
#: Measured seconds to set up one step of the horizon, and for each draw's cells.
_PER_STEP, _PER_DRAW = 6e-5, 0.02
#: The same for a step of the first sweep; and the seconds from which it must wait its turn.
_PER_SWEPT_STEP, _LONG = 2e-3, 2.0


@attrs.define(eq=False)
class _Part:
    last: Sweep
    points: list[Array] = attrs.field(factory=list)
    bound: float = -math.inf
    evidence: dict[str, Any] = attrs.field(factory=dict)


class Cuts(Method):
    after = "value iteration", "Riccati"

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        search, rng, parts = self.search, np.random.default_rng(self.search.options.seed), []
        problems = self._problems()
        # Nothing comes of it before every part has had a sweep.
        if (seconds := len(problems) * _PER_SWEPT_STEP * search.problem.horizon) > _LONG:
            Model(problems[0], search.is_on_average)  # an obstacle can be named at once
            self.slice_seconds = seconds
            yield "pause"
        for problem in problems:
            parts.append(_Part(Sweep(Model(problem, search.is_on_average), search.clock.count)))
            search.clock.count(_PER_STEP * problem.horizon + _PER_DRAW * len(problem.draws))
            yield None
        steps = range(search.problem.horizon)
        nodes = sum(part.last.model.nodes(time) for part in parts for time in steps)
        widest = max(part.last.model.widest for part in parts)
        most = max(_FIRST_POINTS, min(_MOST_POINTS, _MOST_IN_ALL // nodes, _MOST_NUMBERS // widest))
        for part, evidence in zip(parts, saved["parts"], strict=True) if saved else ():
            yield from self._sweep(part, evidence, most * nodes)
        count, misses = _FIRST_POINTS, 0
        while True:
            before = sum(part.bound for part in parts)
            if before > -math.inf:
                yield self._claim(parts)
            if misses == _MISSES:
                yield "wait"
                misses -= 1
            seen = self.episodes(_EPISODES, rng)
            for part in parts:
                model, points = part.last.model, []
                visited = np.stack(
                    [seen[x.expr] for x in (*model.states, *model.problem.actions)], -1
                )
                kept = min(int(count * _KEPT), part.points[0].shape[1]) if part.points else 0
                for time, each in enumerate(forward(part.last, visited, count - kept, rng)):
                    points.append(np.hstack([each, part.points[time][:, :kept]]) if kept else each)
                    yield None
                yield from self._sweep(part, packed(points), most * nodes)
            gain = sum(part.bound for part in parts) - before
            is_miss = gain < _OF_GAP * allowed_gap(before, search.options.gap)
            misses = (misses + 1) * is_miss
            count = min(int(_GROWTH * count), most)

    def _problems(self) -> list[Problem]:
        """Its independent parts, if their least losses add up to a bound; or else itself."""
        problem = self.search.problem
        if problem.size > _MOST_NODES:
            raise Obstacle(f"a step has over {_MOST_NODES:,} operations")
        is_tied = problem.assumptions or uneven_states(problem)
        parts = [] if is_tied else parts_of(problem, needs_plans=False)
        # An adversary cannot give two parts their own worst values of what they share.
        picked = [x.expr for part in parts for x in (*part.states, *part.draws) if x.low < x.high]
        is_shared = len(set(picked)) < len(picked) and not self.search.is_on_average
        loses_limits = bool(_limits(problem).difference(*map(_limits, parts)))
        is_small = len(problem.states) + len(problem.actions) <= _FEW_VARIABLES
        return [problem] if not parts or is_shared or (loses_limits and is_small) else parts

    def _sweep(self, part: _Part, evidence: Mapping[str, Any], most: int) -> Iterator[None]:
        part.last = Sweep(part.last.model, self.search.clock.count)
        part.points = unpacked(part.last.model, evidence, most)
        yield from part.last.run(part.points)
        if part.last.bound > part.bound:
            part.bound, part.evidence = part.last.bound, dict(evidence)

    def _claim(self, parts: list[_Part]) -> Claim:
        how = "cuts on the cost to go" + f" of {len(parts)} independent parts" * (len(parts) > 1)
        evidence = {"parts": [part.evidence for part in parts]}
        return Claim("best possible", sum(part.bound for part in parts), how=how, evidence=evidence)


def _limits(problem: Problem) -> set[Expr]:
    return {
        part
        for each in problem.checks
        for part in conjuncts(each.holds)
        if part.op in ("le", "lt", "eq")
    }
