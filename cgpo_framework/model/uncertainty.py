"""The scenarios that keep a problem's assumptions: telling them, and moving others among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.variables import exprs, snap, spread
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import known_values

#: The way to an inside point is cut into so many parts at once, and the last part again.
_PARTS = 16
#: So many cuts are fine enough for a search, and so many leave only the last digits.
ROUGH, FINE = 3, 11
#: Draws to try at each step, in the search for a first scenario.
_TRIES = 512


class UncertaintySet:
    """Arrays are `start[row, state]` and `noise[row, step, draw]`, inside their ranges."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        read = problem.behind([problem.assumed])
        self._columns = [i for i, state in enumerate(problem.states) if state.expr in read]
        self._states = [problem.states[i].expr for i in self._columns]
        #: The positions of the draws that the assumptions depend on.
        self.reads = [i for i, draw in enumerate(problem.draws) if draw.expr in read]
        given = [*self._states, *exprs(problem.draws)]
        self._holds = Tape([problem.assumed], given)
        self._step = Tape([problem.transitions[i] for i in self._columns], given)
        self._anchor: tuple[Array, Array] | None = None

    @cached_property
    def known(self) -> list[Array] | None:
        """The states that it reads, by step, if no draw moves them. Its steps are then apart."""
        found = known_values(self.problem, [self.problem.assumed])
        return [found[each] for each in self._states] if len(found) == len(self._states) else None

    def kept(self, start: Array, noise: Array) -> Array:
        """[row, step]: whether the assumptions hold."""
        if self.known is not None:
            return self.allows(self.known, noise)
        state, found = self.memory(start), []
        for drawn in np.moveaxis(noise, 1, 0):
            found.append(self.allows(state, drawn))
            state = self.after(state, drawn)
        return np.array(found).T

    def holds(self, start: Array, noise: Array) -> Array:
        """Which rows are in the set."""
        if not self.problem.assumptions:
            return np.ones(len(start), bool)
        return self.kept(start, noise).all(axis=1)

    def first_broken(self) -> str:
        """An assumption that the middle of the intervals breaks, and when."""
        start, noise = self._middle
        state = list(start[self._columns])
        for time, drawn in enumerate(noise):
            for each in self.problem.assumptions:
                if not Tape([each.holds], [*self._states, *exprs(self.problem.draws)])(
                    [*state, *drawn]
                )[0]:
                    return f"the {each.label}, at step {time + 1}"
            state = [value * 1.0 for value in self._step([*state, *drawn])]
        return "the need for defined values in its assumptions"

    @property
    def anchor(self) -> tuple[Array, Array] | None:
        """A scenario in the set, if one is known. It lies well inside, where that was found."""
        return self._searched if self._anchor is None else self._anchor

    def offer(self, start: Array, noise: Array) -> None:
        """Take a scenario as the anchor, if there is none and it is in the set."""
        if self.anchor is None and self.holds(start[None], noise[None])[0]:
            self._anchor = start, noise

    def nearest(self, start: Array, noise: Array, cuts: int = FINE) -> tuple[Array, Array]:
        """Each row, moved towards the anchor until it is in the set. Rows in it stay as they are.

        A step's draws give way only as far as they must, given those before. That leaves a budget
        fully spent, where worst cases are.
        """
        if not self.problem.assumptions or self.anchor is None:
            return start, noise
        if not len(rows := np.flatnonzero(~self.holds(start, noise))):
            return start, noise
        start, noise, (first, centre) = start.copy(), noise.copy(), self.anchor
        noise[rows] = self._step_by_step(start[rows], noise[rows], centre, cuts)
        for row in rows[~self.holds(start[rows], noise[rows])]:  # an earlier step must give way
            start[row, self._columns] = first[self._columns]
            noise[row] = self._all_at_once(start[row], noise[row], centre, cuts)
        return start, noise

    def _all_at_once(self, start: Array, noise: Array, centre: Array, cuts: int) -> Array:
        starts = np.tile(start, (_PARTS, 1))
        return self._pulled(noise[None], centre, lambda x: self.holds(starts, x[0])[None], cuts)[0]

    def _step_by_step(self, start: Array, noise: Array, centre: Array, cuts: int) -> Array:
        if self.known is not None:
            rows, times = np.nonzero(~self.kept(start, noise))
            state = [each[times] for each in self.known]
            noise[rows, times] = self._within(state, noise[rows, times], centre[times], cuts)
            return noise
        state = self.memory(start)
        for time, drawn in enumerate(np.moveaxis(noise, 1, 0)):
            if len(rows := np.flatnonzero(~self.allows(state, drawn))):
                own = [each[rows] for each in state]
                drawn[rows] = self._within(own, drawn[rows], centre[time], cuts)
            state = self.after(state, drawn)
        return noise

    def _within(self, state: list[Array], drawn: Array, centre: Array, cuts: int) -> Array:
        columns = [each[:, None] for each in state]
        return self._pulled(drawn, centre, lambda x: self.allows(columns, x), cuts)

    def _pulled(
        self, outer: Array, inner: Array, test: Callable[[Array], Array], cuts: int
    ) -> Array:
        """For each row, a point between the two that passes the test; else the inner one."""
        inner, rows = np.broadcast_to(inner, outer.shape), np.arange(len(outer))
        shares = (np.arange(_PARTS) / _PARTS).reshape(-1, *[1] * (outer.ndim - 1))
        for _ in range(cuts):
            tried = snap(self.problem.draws, inner[:, None] + shares * (outer - inner)[:, None])
            passes = test(tried)
            last = np.where(passes.any(axis=1), _PARTS - 1 - np.argmax(passes[:, ::-1], axis=1), 0)
            ends = np.concatenate([tried, outer[:, None]], axis=1)
            inner, outer = ends[rows, last], ends[rows, last + 1]
        return inner

    def memory(self, start: Array) -> list[Array]:
        """The states that the assumptions read, each as a column."""
        return list(start.T[self._columns])

    def values(self, shares: Array) -> Array:
        """The draws that it reads, at these shares of their laws within their intervals."""
        found = np.empty(shares.shape)
        for place, inverse in enumerate(self._inverses):
            found[..., place] = inverse(shares[..., place])
        return found

    @cached_property
    def _inverses(self) -> list[Callable[[Array], Array]]:
        draws = (self.problem.draws[index] for index in self.reads)
        return [each.law.quick_quantile(each.low, each.high) for each in draws]

    def some_starts(self, rng: np.random.Generator, count: int) -> Array:
        """Starts drawn evenly from their box."""
        return spread(self.problem.states, rng.random((count, len(self.problem.states))))

    def allows(self, state: list[Array], drawn: Array) -> Array:
        """Which of one step's draws keep the assumptions, given their memory."""
        (holds,) = self._holds([*state, *np.moveaxis(drawn, -1, 0)])
        return np.broadcast_to(np.not_equal(holds, 0), drawn.shape[:-1])

    def after(self, state: list[Array], drawn: Array) -> list[Array]:
        """The memory after one step's draws."""
        return [x + np.zeros(len(drawn)) for x in self._step([*state, *drawn.T])]

    @property
    def _middle(self) -> tuple[Array, Array]:
        states, draws = self.problem.states, self.problem.draws
        shares = np.full((self.problem.horizon, len(draws)), 0.5)
        return spread(states, np.full(len(states), 0.5)), spread(draws, shares)

    @cached_property
    def _searched(self) -> tuple[Array, Array] | None:
        """The middle of the intervals, or of what each step allows; else any steady noise."""
        (start, middle), draws = self._middle, self.problem.draws
        shares = np.random.default_rng(0).random((_TRIES, len(draws)))
        tried = spread(draws, np.concatenate([shares[:, :1] + 0 * shares, shares, np.rint(shares)]))
        state, chosen = [np.array([x]) for x in start[self._columns]], middle.copy()
        for drawn in () if self.holds(start[None], middle[None])[0] else chosen:
            if len(fitting := tried[self.allows(state, tried)]):
                options = np.array([snap(draws, fitting.mean(axis=0)), fitting[0]])
                drawn[:] = options[np.argmax(self.allows(state, options))]
            state = self.after(state, drawn[None])
        if self.holds(start[None], chosen[None])[0]:
            return start, chosen
        steady = np.broadcast_to(tried[:, None], (len(tried), *middle.shape))
        inside = np.flatnonzero(self.holds(np.tile(start, (len(tried), 1)), steady))
        return (start, steady[inside[0]].copy()) if len(inside) else None
