"""A finite problem as tables, filled in by the simulator's own arithmetic."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework import Policy, all_of
from cgpo_framework.plugin import Array, Problem, Search, Simulator, Tape, exprs
from cgpo_plugins.provers.finite.finite_noise import all_values, outcomes

_MOST_CHOICES = 4_096  # of starts, of actions, and of noise in one step
_MOST_ENTRIES = 3_000_000
_MOST_OPERATIONS = 400_000_000
#: The row of every state in which the episode is over.
END = 0


@attrs.frozen(eq=False)
class Menus:
    """Many states offer the same choices, up to a reward that no action changes."""

    #: [state, noise]: which menu there is, and that reward.
    number: Array
    base: Array
    #: [menu, action]: the next state's row, and the rest of the reward (-inf if it is illegal).
    successor: Array
    extra: Array


@attrs.frozen(eq=False, slots=False)
class Tables:
    """Rows of `states`, `actions` and `noise`, and what each combination leads to."""

    problem: Problem
    states: Array
    actions: Array
    noise: Array
    #: [state, action, noise]: the next state's row, and the reward (-inf if it is illegal).
    successor: Array
    reward: Array
    #: The start states, and the row of each.
    starts: Array
    start_rows: Array
    #: For each step from 0 to the horizon, the sorted rows that some plan reaches.
    layers: list[Array]

    @cached_property
    def menus(self) -> Menus:
        """What a plan can choose from, once it knows the state and the noise."""
        successor, reward = (np.moveaxis(each, 1, 2) for each in (self.successor, self.reward))
        base = np.nan_to_num(reward.max(axis=2), neginf=0.0)
        both = np.concatenate([successor, reward - base[..., None]], axis=2)
        rows = np.ascontiguousarray(both).reshape(base.size, -1)
        keys = rows.view(np.dtype((np.void, 8 * rows.shape[1]))).ravel()
        _, first, number = np.unique(keys, return_index=True, return_inverse=True)
        moved, extra = np.split(rows[first], 2, axis=1)
        return Menus(number.reshape(base.shape), base, moved.astype(int), extra)

    def actions_of(self, policy: Policy) -> Array:
        """The row of the policy's action in each state, or -1 where it has no legal one."""
        step = policy.simulator.step
        count = len(self.states)
        has_value, *chosen = Tape([policy.has_value, *step.actions], exprs(self.problem.states))(
            list(self.states.T)
        )
        row = np.zeros(count)
        for action, value in zip(self.problem.actions, chosen, strict=True):
            place = np.where(
                (value >= action.low) & (value <= action.high), value * 1.0 - action.low, np.nan
            )
            row = row * (action.high - action.low + 1) + place
        rows = np.where(np.logical_and(has_value, np.isfinite(row)), row, -1).astype(int)
        rows[END] = 0
        return rows


def tables_of(search: Search) -> Tables | None:
    """Those of a run's problem, for `Search.shared`."""
    return tabulate(search.problem, search.pool.planner)


def tabulate(problem: Problem, planner: Simulator) -> Tables | None:
    """The tables, or None if the problem is not finite or is too large."""
    starts, actions = (
        all_values(problem.states, _MOST_CHOICES),
        all_values(problem.actions, _MOST_CHOICES),
    )
    if starts is None or actions is None:
        return None
    step = planner.step
    roots = [all_of(check.holds for check in step.checks), step.reward, step.ends, *step.states]
    values: list[Array] = []
    for draw in problem.draws:
        values.append(outcomes(draw, roots, _MOST_CHOICES // math.prod(map(len, values))))
        if values[-1] is None:
            return None
    noise = np.array(list(itertools.product(*values)), dtype=float)
    tape = Tape(roots, exprs([*problem.states, *problem.actions, *problem.draws]))
    most_states = min(
        _MOST_ENTRIES, _MOST_OPERATIONS // (len(tape) + 8 * len(problem.states) + 1)
    ) // (len(actions) * len(noise))

    starts = starts[planner.valid_start(starts)]
    (over,) = Tape([problem.terminal], exprs(problem.states))(list(starts.T))
    rows: dict[bytes, int] = {}
    start_rows, fresh = _number(
        rows, starts, ~np.broadcast_to(np.not_equal(over, 0), len(starts)), grow=True
    )
    shape = (1, len(actions), len(noise))
    states, successors, rewards = [starts[:1]], [np.full(shape, END)], [np.zeros(shape)]
    for time in range(problem.horizon):
        if not len(fresh):
            break
        if len(rows) > most_states:
            return None
        shape = (len(fresh), *shape[1:])
        found = tape(
            [*fresh.T[:, :, None, None], *actions.T[:, None, :, None], *noise.T[:, None, None, :]]
        )
        legal, reward, ends, *after = (np.broadcast_to(each, shape) for each in found)
        legal = (legal != 0) & np.isfinite(reward)
        following = np.array(after, dtype=float).reshape(len(after), legal.size).T + 0.0
        states.append(fresh)
        # A state first met at the last step is never acted in, so it needs no row.
        numbers, fresh = _number(
            rows, following, (legal & (ends == 0)).ravel(), grow=time + 1 < problem.horizon
        )
        successors.append(numbers.reshape(shape))
        rewards.append(np.where(legal, reward, -np.inf))
    successor = np.concatenate(successors)
    layers = [np.unique(start_rows)]
    for _ in range(problem.horizon):
        layers.append(np.flatnonzero(np.bincount(successor[layers[-1]].ravel())))
        if sum(map(len, layers)) * shape[1] * shape[2] > 20 * _MOST_ENTRIES:
            return None
    return Tables(
        problem,
        np.concatenate(states),
        actions,
        noise,
        successor,
        np.concatenate(rewards),
        starts,
        start_rows,
        layers,
    )


def _number(rows: dict[bytes, int], states: Array, going: Array, grow: bool) -> tuple[Array, Array]:
    """The row of each state that is still going, and the states that are new."""
    live = np.ascontiguousarray(np.pad(states[going], ((0, 0), (0, int(not states.shape[1])))))
    keys = live.view(np.dtype((np.void, 8 * live.shape[1]))).ravel()
    distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    known = len(rows)
    found = np.array(
        [
            rows.setdefault(key, len(rows) + 1) if grow else rows.get(key, END)
            for key in distinct.tolist()
        ],
        dtype=int,
    )
    numbers = np.full(len(states), END)
    numbers[going] = found[inverse]
    return numbers, live[first[found > known], : states.shape[1]]
