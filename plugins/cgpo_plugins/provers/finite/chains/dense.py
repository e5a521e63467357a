"""Policy evaluation by linear algebra, for many policies of a small finite problem at once.

It stands in for the simulator in a search, which then meets no sampling noise. It only steers: a
long horizon is replaced by a random one of the same mean length, and no bound rests on it.
"""

from __future__ import annotations

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Episodes, Search, Tape, exprs
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import TooLarge, Transitions

#: The most moves times outcomes, which take a tenth of a second to work out.
_MOST_ENTRIES = 300_000
#: The most numbers in the transition matrices of all actions, and in those of a batch of policies.
_MOST_NUMBERS = 4_000_000
#: The horizon counts as long if it has so many steps, or if the discount leaves this much weight.
_LONG, _NEGLIGIBLE = 1_000, 0.01
#: Measured seconds for each entry of a policy's matrix, in one step or in a share of one solve.
_PER_ENTRY, _STEPS_PER_SOLVE = 5e-10, 20
#: Measured seconds for a call, whatever it evaluates.
_PER_CALL = 5e-4
#: It is used only if a policy costs no more than simulating so many episodes, compiled.
_EPISODES, _PER_OPERATION = 64, 1.5e-10


@attrs.frozen(eq=False)
class Dense:
    """All the states that any policy reaches, and what each choice of actions does there."""

    states: Array
    choices: Array
    #: [state, choice, next state]. What a row lacks of 1 is the chance that the episode ends.
    matrices: Array
    #: [state, choice, 2]: a move's cost, and whether it is illegal.
    costs: Array
    #: The chance of starting in each state.
    start: Array


def dense_of(search: Search) -> Dense | None:
    """For `Search.shared`. None unless the problem is finite and small."""
    try:
        if (table := Transitions.of(search.pool.planner, True, True)) is None:
            return None
        count, check = len(table.choices), search.clock.check
        rows = Reached(table, table.every_choice, _MOST_ENTRIES, check).rows[2:]
    except TooLarge:
        return None
    if not 0 < len(rows) ** 2 * count <= _MOST_NUMBERS:
        return None
    moves = table.moves(np.repeat(rows, count), np.tile(np.arange(count), len(rows)), check)
    costs, chances = table.costs(moves)
    place = np.full(len(table.states), len(rows))  # the last place stands for the end
    place[rows] = np.arange(len(rows))
    matrices = np.zeros((len(moves), len(rows) + 1))
    np.add.at(matrices, (np.arange(len(moves))[:, None], place[table.successors(moves)]), chances)
    matrices[matrices < 1e-100] = 0.0
    costs = np.stack([np.nan_to_num(costs, posinf=0), np.isinf(costs)], axis=-1)
    starts = np.bincount(place[table.start_rows], table.start_chances, minlength=len(rows) + 1)
    return Dense(
        table.states[rows],
        table.choices,
        matrices[:, :-1].reshape(len(rows), count, len(rows)),
        costs.reshape(len(rows), count, 2),
        starts[:-1],
    )


class DenseChains:
    """Runs like the class's simulator, but every episode returns its policy's expected return."""

    def __init__(self, search: Search, dense: Dense) -> None:
        problem, template = search.problem, search.template
        self._problem, self._clock = problem, search.clock
        self._seconds, self._states = _seconds(search, dense), list(dense.states.T)
        self._matrices, self._costs, self._start = dense.matrices, dense.costs, dense.start
        names = exprs([*problem.states, *template.parameters])
        self._rules = Tape(template.simulator.step.actions, names)
        self._mixer = np.random.default_rng(0).integers(2**20, size=len(problem.actions)) * 1.0
        self._order = np.argsort(keys := dense.choices @ self._mixer)
        self._keys = keys[self._order]
        #: The totals of each table from states to actions that has been evaluated.
        self._known: dict[bytes, Array] = {}

    @classmethod
    def of(cls, search: Search) -> DenseChains | None:
        """None unless the mean is to be minimised, and the problem is finite and small."""
        if search.loss_kind != "mean" or not search.has_exact_prover:
            return None
        dense = search.shared(dense_of)
        sampling = _EPISODES * _PER_OPERATION * search.template.simulator.cost
        return cls(search, dense) if dense and _seconds(search, dense) <= sampling else None

    def run(self, start: Array, noise: Array, weights: Array) -> Episodes:
        """`weights` is [policy, 1, parameter]. The scenarios only give the result its shape."""
        states = np.zeros((len(weights), len(self._start)))
        actions = self._rules([*self._states, *weights[:, 0].T[..., None]])
        keys = sum(map(np.multiply, actions, self._mixer), states)
        tables = [each.tobytes() for each in keys]  # most trials act as an earlier one did
        if len(self._known) * len(self._start) > _MOST_NUMBERS:
            self._known = {}
        new = {table: row for row, table in enumerate(tables) if table not in self._known}
        if new:
            batches = 1 + len(new) * len(self._start) ** 2 // _MOST_NUMBERS
            parts = np.array_split(keys[list(new.values())], batches)
            self._known.update(zip(new, np.concatenate([*map(self._totals, parts)]), strict=True))
        self._clock.count(_PER_CALL + self._seconds * len(new))
        totals = np.array([self._known[table] for table in tables])
        cost, faults = np.repeat(totals.T[..., None], len(start), axis=-1)
        return Episodes(-cost, np.where(faults > 1e-12, 1 + faults, 0.0))

    def _totals(self, keys: Array) -> Array:
        """[policy, 2]: the expected cost, and the expected number of illegal steps."""
        horizon, discount = self._problem.horizon, self._problem.discount
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        states, choices = np.arange(len(self._start)), self._order[found]
        matrices, costs = self._matrices[states, choices], self._costs[states, choices]
        costs[..., 1] += self._keys[found] != keys  # no such choice is ever legal
        if _is_long(horizon, discount):
            matrices *= -discount * (1 - discount**horizon / horizon)
            matrices[:, states, states] += 1
            return self._start @ np.linalg.solve(matrices, costs)
        values = costs
        for _ in range(horizon - 1):
            values = costs + discount * (matrices @ values)
        return self._start @ values


def _is_long(horizon: int, discount: float) -> bool:
    return discount <= 1 and (horizon >= _LONG or discount**horizon < _NEGLIGIBLE)


def _seconds(search: Search, dense: Dense) -> float:
    horizon, discount = search.problem.horizon, search.problem.discount
    return (
        _PER_ENTRY
        * len(dense.states) ** 2
        * (_STEPS_PER_SOLVE if _is_long(horizon, discount) else horizon)
    )
