"""A table of what steps do, filled in by the simulator's own arithmetic as states are met."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework import Expr, all_of
from cgpo_framework.plugin import Array, Simulator, Tape, exprs, inputs
from cgpo_plugins.provers.finite.chains.outcomes import Outcomes
from cgpo_plugins.provers.finite.finite_noise import all_values, start_chances

#: The rows of the states in which an episode is over, and of those outside the window.
END, OUTSIDE = 0, 1
#: Starts, and choices of all the actions together.
_MOST_STARTS, _MOST_CHOICES = 100_000, 4_096
#: Entries (moves times outcomes), and slots (states times choices). Together they take 300 MB.
_MOST_ENTRIES, _MOST_SLOTS = 12_000_000, 20_000_000
#: Numbers in all the states, 200 MB; and what finding one again takes, counted as numbers.
_MOST_NUMBERS, _PER_STATE = 25_000_000, 16
#: Numbers of next states to hold at once.
_AT_ONCE = 1_000_000
#: Finding a new entry's row costs as much as so many operations.
_PER_NEW_ENTRY = 60
#: Stands for a probability of 0, so that an infinite cost still counts.
FAINT = 1e-200


class TooLarge(Exception):
    """The table, or the part of it that was asked for, does not fit."""


class _Rows:
    """An array that grows at its end."""

    def __init__(self, width: tuple[int, ...], kind: type) -> None:
        self._store: Array = np.zeros((64, *width), kind)
        self.all: Array = self._store[:0]

    def add(self, rows: Array) -> None:
        old, new = len(self.all), len(self.all) + len(rows)
        if new > len(self._store):
            self._store = np.empty((new + new // 2, *self._store.shape[1:]), self._store.dtype)
            self._store[:old] = self.all
        self._store[old:new] = rows
        self.all = self._store[:new]


class Transitions:
    """A *move* is a state with a choice of actions. A policy's simulator has only one choice."""

    def __init__(
        self,
        simulator: Simulator,
        choices: Array,
        outcomes: Outcomes,
        on_average: bool,
        window: Array | None,
    ) -> None:
        """`window` is [low or high, state]. All that lies outside it shares one row."""
        self.problem = problem = simulator.problem
        self.choices, self.on_average = choices, on_average
        self._outcomes, self._window = outcomes, window
        read = [*problem.states, *problem.actions[: choices.shape[1]], *problem.draws]
        self._tape = Tape(_roots(simulator), exprs(read))
        self._mixers = (
            np.random.default_rng(0).integers(2**63, size=len(problem.states), dtype=np.uint64) * 2
            + 1
        )
        self._row_of: dict[int, int] = {}
        self._states = _Rows((len(problem.states),), float)
        self._moves = _Rows((len(choices),), np.int32)
        self._add_states(np.zeros((2, len(problem.states))))
        self._successors = _Rows((outcomes.count,), np.int32)
        #: For the mean, each outcome's probability and each move's cost; else each outcome's cost.
        self._by_outcome, self._costs = _Rows((outcomes.count,), float), _Rows((), float)
        #: Counted operations, for keeping in step with other work.
        self.work = 0.0

    @classmethod
    def of(
        cls, simulator: Simulator, is_open: bool, on_average: bool, window: Array | None = None
    ) -> Transitions | None:
        """The empty table for a policy, or with the actions open. None if it is not finite."""
        problem = simulator.problem
        starts = all_values(problem.states, _MOST_STARTS)
        choices = _choices(simulator) if is_open else np.zeros((1, 0))
        if (
            starts is None
            or choices is None
            or not len(starts := starts[simulator.valid_start(starts)])
        ):
            return None
        given = exprs([*problem.states, *problem.actions[: choices.shape[1]]])
        if (outcomes := Outcomes.of(problem, _roots(simulator), given)) is None:
            return None
        table = cls(simulator, choices, outcomes, on_average, window)
        (over,) = Tape([problem.terminal], exprs(problem.states))(list(starts.T))
        table.starts = starts
        table.start_chances = np.maximum(start_chances(problem.states, starts), FAINT)
        table.start_rows = table._rows(
            list(starts.T), np.broadcast_to(np.equal(over, 0), len(starts))
        )
        return table

    #: All the starts, and the probability and the row of each.
    starts: Array
    start_chances: Array
    start_rows: Array

    @property
    def states(self) -> Array:
        return self._states.all

    @cached_property
    def window_rows(self) -> Array:
        """The row of every state in the window."""
        assert self._window is not None
        ends = zip(self.problem.states, *self._window, strict=True)
        states = all_values(
            [attrs.evolve(x, low=low, high=high) for x, low, high in ends], _MOST_STARTS
        )
        if states is None:
            raise TooLarge
        return self._rows(list(states.T), np.ones(len(states), bool))

    @property
    def width(self) -> int:
        """The number of outcomes of a move."""
        return self._outcomes.count

    @property
    def work_per_entry(self) -> int:
        return _PER_NEW_ENTRY + len(self._tape)

    def every_choice(self, states: Array) -> Array:
        """[state, choice]: a mask that allows them all."""
        return np.ones((len(states), len(self.choices)), bool)

    def successors(self, moves: Array) -> Array:
        """[move, outcome]: the rows that they lead to."""
        return self._successors.all[moves]

    def costs(self, moves: Array) -> tuple[Array, Array]:
        """Each move's cost, infinite if it may be illegal; and its outcomes' chances or costs."""
        return self._costs.all[moves], self._by_outcome.all[moves]

    def moves(self, rows: Array, choices: Array, check: Callable[[], None]) -> Array:
        """The numbers of some distinct moves. New ones are worked out, with calls of `check`."""
        new = np.flatnonzero(self._moves.all[rows, choices] < 0)
        if (len(self._costs.all) + len(new)) * self.width > _MOST_ENTRIES:
            raise TooLarge
        size = max(1, _AT_ONCE // (self.width * (len(self.problem.states) + 1)))
        for first in range(0, len(new), size):
            check()
            some = new[first : first + size]
            self._work_out(rows[some], choices[some])
        return self._moves.all[rows, choices]

    def step(self, rows: Array, choices: Array) -> tuple[list[Array], Array, list[Array]]:
        """[move, outcome]: the draws, their chances, and legality, reward, end and next states."""
        given = [*self.states[rows].T[..., None], *self.choices[choices].T[..., None]]
        noise, chances = self._outcomes.at(given)
        shape = len(rows), self.width
        legal, reward, *rest = (
            np.broadcast_to(each, shape) for each in self._tape([*given, *noise])
        )
        return noise, chances, [(legal != 0) & np.isfinite(reward), reward, *rest]

    def _work_out(self, rows: Array, choices: Array) -> None:
        _, chances, (legal, reward, ends, *after) = self.step(rows, choices)
        is_legal = legal.all(axis=1)
        successors = self._rows(
            [each.ravel() for each in after], (is_legal[:, None] & (ends == 0)).ravel()
        )
        costs = np.where(legal, -1.0 * reward, 0.0)
        own = (costs * chances).sum(axis=1) if self.on_average else 0.0
        first = len(self._costs.all)
        self._successors.add(successors.reshape(legal.shape))
        self._by_outcome.add(
            np.broadcast_to(np.maximum(chances, FAINT), legal.shape) if self.on_average else costs
        )
        self._costs.add(np.where(is_legal, own, np.inf))
        self._moves.all[rows, choices] = first + np.arange(len(rows))
        self.work += legal.size * self.work_per_entry

    def _rows(self, columns: list[Array], is_going: Array) -> Array:
        """The row of each state. States are found by a hash, and then compared in full."""
        rows, inside = np.where(is_going, OUTSIDE, END), is_going
        if self._window is not None:
            for column, low, high in zip(columns, *self._window, strict=True):
                inside = inside & ~((column < low) | (column > high))
        columns = [each[inside] + 0.0 for each in columns]
        keys = np.zeros(int(inside.sum()), np.uint64)
        for column, mixer in zip(columns, self._mixers, strict=True):
            keys = (keys ^ column.view(np.uint64)) * mixer
            keys ^= keys >> np.uint64(32)
        distinct, inverse = np.unique(keys, return_inverse=True)
        example = np.zeros(len(distinct), int)
        example[inverse] = np.arange(len(keys))
        known = len(self.states)
        most = min(_MOST_SLOTS / len(self.choices), _MOST_NUMBERS / (len(columns) + _PER_STATE))
        if known + len(distinct) > most:
            raise TooLarge
        number, row_of = itertools.count(known), self._row_of
        found = np.array(
            [row_of.get(key) or row_of.setdefault(key, next(number)) for key in distinct.tolist()],
            int,
        )
        fresh = example[found >= known]
        self._add_states(
            np.array([each[fresh] for each in columns]).reshape(len(columns), len(fresh)).T
        )
        rows[inside] = found = found[inverse]
        if any(np.any(self.states[found, i] != each) for i, each in enumerate(columns)):
            raise TooLarge  # two states share a hash, or one is not a number
        return rows

    def _add_states(self, states: Array) -> None:
        self._states.add(states)
        self._moves.add(np.full((len(states), len(self.choices)), -1))


def _roots(simulator: Simulator) -> list[Expr]:
    step = simulator.step
    return [all_of(check.holds for check in step.checks), step.reward, step.ends, *step.states]


def _choices(simulator: Simulator) -> Array | None:
    """All the actions' values, but for those that are illegal whatever the state."""
    actions = simulator.problem.actions
    if (choices := all_values(actions, _MOST_CHOICES)) is None:
        return None
    tests = [x.holds for x in simulator.step.checks if set(inputs(x.holds)) <= set(exprs(actions))]
    (legal,) = Tape([all_of(tests)], exprs(actions))(list(choices.T))
    choices = choices[np.broadcast_to(np.not_equal(legal, 0), len(choices))]
    return choices if len(choices) else None
