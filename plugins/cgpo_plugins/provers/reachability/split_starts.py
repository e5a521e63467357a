"""Zonotopes from pieces of the start set. An unknown parameter is a state, so it is split too.

What affine arithmetic loses to a curve or a kink shrinks faster than the piece does. So the pieces
with the worst bounds are halved again and again, along the states that matter most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Proof, Prover, SafeSteps, Search, Subject, exprs
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.zonotope_steps import may_overflow, sweep

#: The pieces in the first round's batch, in any later one, and in all.
_FIRST_BATCH, _MOST_BATCH, _MOST_PIECES = 16, 128, 20_000
#: All pieces' ranges are kept, in at most so many numbers, 100 MB.
_MOST_NUMBERS = 12_000_000
#: With more states, or more of them that start in a range, splitting gets nowhere.
_MOST_STATES, _MOST_WIDE = 30, 10
#: Measured seconds for an operation of an episode: for a batch, and for each piece in it.
_PER_OPERATION, _PER_PIECE = 4e-5, 8e-7
#: Other processes take this long to start, so they help only after so many seconds of work.
_WORTH_SHARING = 3.0
#: It ends once the bound is within this share of a witness, or of what a single start gives; or
#: after so many rounds in which its distance from there has not fallen by this share.
_NEAR, _PATIENCE, _PROGRESS = 0.01, 3, 0.1
#: A state that seems not to matter is halved only when the others are this share of their widths.
_LEAST_WEIGHT = 0.02
_RESTS_ON = ("affine bounder",)


@attrs.frozen(eq=False)
class _Pieces:
    """Boxes of starts, and what their zonotopes show."""

    #: [piece, state, low or high].
    starts: Array
    #: How many steps are surely legal, and the most that all steps lose; infinite unless all are.
    safe: Array
    losses: Array
    #: [piece, step, state, low or high].
    ranges: Array

    @classmethod
    def joined(cls, parts: list[_Pieces]) -> _Pieces:
        columns = zip(*(attrs.astuple(each, recurse=False) for each in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, rows: Array) -> _Pieces:
        return _Pieces(*(each[rows] for each in attrs.astuple(self, recurse=False)))


def _carried(job: tuple[Policy, Array], check: Callable[[], None] = lambda: None) -> _Pieces:
    policy, starts = job
    steps, safe = policy.problem.horizon, np.zeros(len(starts), int)
    ranges = np.full((len(starts), steps, *starts.shape[1:]), [-np.inf, np.inf])
    for time, (box, is_legal, loss) in enumerate(sweep(policy, list(starts.transpose(1, 2, 0)))):
        check()
        for place, (low, high) in enumerate(box.values()):
            ranges[:, time, place, 0], ranges[:, time, place, 1] = low, high
        safe += is_legal & (safe == time)
        losses = np.where(safe == steps, loss, np.inf)
        if not (safe > time).any():
            break
    return _Pieces(starts, safe, losses, ranges)


def _halves(start: Array, axis: int, is_whole: bool) -> list[Array]:
    """Together they hold all of a box."""
    lower, upper, middle = start.copy(), start.copy(), start[axis].mean()
    lower[axis, 1] = math.floor(middle) if is_whole else middle
    upper[axis, 0] = min(lower[axis, 1] + is_whole, start[axis, 1])
    return [lower, upper]


class SplitStarts(Prover):
    name = "split starts"
    priority = 8

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        states = search.problem.states
        self._whole = np.array([(each.low, each.high) for each in states]).reshape(-1, 2)
        self._wide = np.flatnonzero(self._whole[:, 0] < self._whole[:, 1])
        #: The latest policy's rules, and its work, which goes on where it was stopped.
        self._rules: tuple[str, ...] = ()
        self._work: Iterator[None] = iter(())
        #: Its pieces, and the piece and the axis of each cut. An upper half goes to the end.
        self._found: tuple[_Pieces, list[list[int]]] | None = None
        self._spent = 0.0

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        if seconds and self._suits:
            deadline = self.search.clock.elapsed + seconds
            if self._rules != policy.rules:
                self._rules, self._work, self._found = policy.rules, self._refine(policy), None
            for _ in self._work:
                if self.search.clock.is_past(deadline):
                    break
        return self._proof(policy)

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        if self._found is None or self._rules != policy.rules:
            return None
        pieces = self._found[0]
        count, states = int(pieces.safe.min()), exprs(policy.problem.states)
        ends = pieces.ranges[:, : max(count, 1)]
        low, high = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
        hull = zip(low.min(axis=0).tolist(), high.max(axis=0).tolist(), strict=True)
        if may_overflow(policy, dict(zip(states, hull, strict=True))):
            return None
        rows = np.stack([low, high], axis=-1).tolist()
        boxes = [dict(zip(states, map(tuple, row), strict=True)) for row in rows]
        return SafeSteps(count, (), boxes, _RESTS_ON)

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        found = self.safe_steps(policy)
        if found is None or found.count < policy.problem.horizon:
            return None
        return [dict(each) for each in found.boxes], _RESTS_ON

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        """Whatever the cuts are, their pieces hold all the starts."""
        if about != "loss" or not self._suits:
            return None
        starts, cuts = [self._whole], list[list[int]]()
        for piece, axis in evidence["cuts"][:_MOST_PIECES]:
            if piece not in range(len(starts)) or axis not in range(len(self._whole)):
                return None
            self._cut(starts, cuts, int(piece), int(axis))
        self._rules, self._work, self._found = policy.rules, iter(()), None
        self._found = self._carry(policy, np.array(starts)), cuts
        return self._proof(policy)

    @property
    def _suits(self) -> bool:
        problem = self.search.problem
        never_ends = problem.terminal.op == "const" and not problem.terminal.value
        return never_ends and 0 < len(self._wide) <= _MOST_WIDE and len(self._whole) <= _MOST_STATES

    def _proof(self, policy: Policy) -> Proof | None:
        if self._found is None or self.enclose_states(policy) is None:
            return None
        pieces, cuts = self._found
        how = "zonotopes from " + f"{len(pieces.safe):,} pieces of " * bool(cuts) + "the start set"
        return Proof(float(pieces.losses.max()), _RESTS_ON, how, {"cuts": [*cuts]})

    def _cut(self, starts: list[Array], cuts: list[list[int]], piece: int, axis: int) -> None:
        is_whole = self.search.problem.states[axis].kind is not float
        starts[piece], upper = _halves(starts[piece], axis, is_whole)
        starts.append(upper)
        cuts.append([piece, axis])

    @property
    def _crew(self) -> int:
        """How many processes share the work now."""
        return self.search.workers.count if self._spent > _WORTH_SHARING else 1

    def _carry(self, policy: Policy, starts: Array) -> _Pieces:
        clock, crew = self.search.clock, min(self._crew, len(starts))
        lots = np.array_split(starts, max(crew, math.ceil(len(starts) / _MOST_BATCH)))
        jobs = [(policy, each) for each in lots]
        if crew > 1:
            parts = self.search.workers.map(_carried, jobs)
        else:
            parts = [_carried(each, clock.check) for each in jobs]
        found = _Pieces.joined(parts)
        share = (found.safe.max() + 1) / policy.problem.horizon / crew
        seconds = (
            share * policy.simulator.cost * (_PER_OPERATION * len(lots) + _PER_PIECE * len(starts))
        )
        self._spent += seconds
        clock.count(seconds)
        return found

    def _trial(self, policy: Policy) -> tuple[_Pieces, Array, float]:
        """The whole start set; how much each state's width matters; and the bound without any."""
        starts = np.array([self._whole] * (len(self._wide) + 2))
        middle = self._whole.mean(axis=1)
        middle = np.where([x.kind is float for x in policy.problem.states], middle, middle.round())
        starts[1 + np.arange(len(self._wide)), self._wide] = middle[self._wide, None]
        starts[-1] = middle[:, None]
        found, weights = self._carry(policy, starts), np.zeros(len(middle))
        gains = found.safe[1:-1] - found.safe[0] + 1.0
        if found.losses[0] < math.inf:
            gains = np.maximum(found.losses[0] - found.losses[1:-1], 1e-300)
        weights[self._wide] = np.maximum(gains / max(gains.max(), 1e-300), _LEAST_WEIGHT)
        return (
            found[:1],
            weights / np.maximum(np.ptp(self._whole, axis=1), 1e-300),
            found.losses[-1],
        )

    def _refine(self, policy: Policy) -> Iterator[None]:
        search, (pieces, weights, floor) = self.search, self._trial(policy)
        size, cuts, record = _FIRST_BATCH, list[list[int]](), list[float]()
        most = min(_MOST_PIECES, _MOST_NUMBERS // pieces.ranges.size)
        while floor < math.inf and len(cuts) < most:
            self._found, worst = (pieces, [*cuts]), pieces.losses.max()
            yield
            least = max(floor, -search.pool.returns(policy).min(initial=math.inf))
            goal = least + max(_NEAR, search.options.gap) * abs(least)
            record.append(worst - least)
            has_stalled = (
                len(record) > _PATIENCE and record[-1] > (1 - _PROGRESS) * record[-1 - _PATIENCE]
            )
            if not worst > goal or has_stalled:
                return
            starts, order = list(pieces.starts), np.lexsort([pieces.safe, -pieces.losses])
            is_open = pieces.losses[order] >= (worst + goal) / 2
            changed = order[is_open][: size * self._crew // 2].tolist()
            for piece in changed:  # it grows, so that the halves are halved in their turn
                if len(set(changed)) >= size * self._crew:
                    break
                if (widths := np.ptp(starts[piece], axis=1) * weights).max() > 0:
                    self._cut(starts, cuts, piece, int(np.argmax(widths)))
                    changed += [piece, len(starts) - 1]
            if len(starts) == len(pieces.safe):
                return
            rows = np.unique(changed)
            places = np.arange(len(starts))
            places[rows] = len(pieces.safe) + np.arange(len(rows))
            pieces = _Pieces.joined([pieces, self._carry(policy, np.array(starts)[rows])])[places]
            size = min(2 * size, _MOST_BATCH)
