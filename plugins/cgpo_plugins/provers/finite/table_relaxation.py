"""A lower bound for every class at once: the best table from states to actions.

Branch and bound over the table's entries. A partly filled table is bounded by a game in which,
at the open entries, the policy may also see the time and the plan's state. That can only help
it, so no completion of the table does better than the game's value.
"""

import heapq
import itertools
import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.provers.finite.tables import END, Tables

_MOST_ENTRIES = 4e7
_MOST_OPEN = 20_000


class TableRelaxation:
    """Best-first, so that the least open bound is a lower bound at every moment."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        layers = tables.layers
        self.pairs = sum(len(layer) ** 2 for layer in layers)
        self.node_work = 3 * self.pairs * tables.reward[0].size + 1e5 * len(layers)
        allowed = np.ones(tables.reward.shape[:2], dtype=bool)
        allowed[END, 1:] = False
        self.order = itertools.count(0, -1)  # among equals the newest goes first, which dives
        self.open = [(0.0, next(self.order), allowed)] if self.pairs <= _MOST_ENTRIES else []
        #: The least bound among the branches that are closed.
        self.floor = math.inf if self.open else 0.0
        self.credit = 0.0

    def advance(self, target: float, work: float) -> Iterator[float]:
        """Spend some work, and yield the lower bound after each node."""
        self.credit += work
        while (
            self.open
            and self.credit >= self.node_work
            and self.open[0][0] < min(target, self.floor)
        ):
            self.credit -= self.node_work
            bound, _, allowed = self.open[0]
            children = self._expand(bound, allowed, min(target, self.floor))
            heapq.heappop(self.open)
            for child in children:
                heapq.heappush(self.open, child)
            lower = min(self.floor, self.open[0][0] if self.open else math.inf)
            if len(self.open) > _MOST_OPEN or len(self.open) * allowed.size > 2e8:
                self.floor, self.open = lower, []
            yield lower

    def with_nothing_fixed(self) -> float:
        """The game's value. It bounds every policy, and not only tables. The tree must be new."""
        with np.errstate(invalid="ignore"):
            return float(np.diagonal(self._play(self.open[0][2])[0]).max())

    def _expand(
        self, bound: float, allowed: Array, target: float
    ) -> list[tuple[float, int, Array]]:
        with np.errstate(invalid="ignore"):
            values = self._play(allowed)
            bound = max(bound, float(np.diagonal(values[0]).max()))
            choices = {} if bound >= target else self._choices(allowed, values)
        allowed = allowed.copy()
        for state, bounds in choices.items():
            bound = max(bound, float(bounds.min()))
            cut = bounds >= target
            self.floor = min(self.floor, float(bounds[cut].min(initial=math.inf)))
            allowed[state, cut] = False
        if not choices or bound >= target:  # a complete table, or one that cannot beat the target
            self.floor = min(self.floor, bound)
            return []
        state = min(choices, key=lambda each: (allowed[each].sum(), -choices[each].min()))
        children = []
        for action in np.flatnonzero(allowed[state]):
            child = allowed.copy()
            child[state] = np.arange(allowed.shape[1]) == action
            children.append((max(bound, float(choices[state][action])), next(self.order), child))
        return children

    def _step(self, time: int) -> tuple[Array, Array]:
        """[state, action, noise]: the place in the next layer, and the discounted reward."""
        tables, rows = self.tables, self.tables.layers[time]
        reward = tables.reward[rows]
        weighted = np.where(np.isinf(reward), reward, tables.problem.discount**time * reward)
        return np.searchsorted(tables.layers[time + 1], tables.successor[rows]), weighted

    def _action_values(self, time: int, later: Array, owns: Array, actions: Array) -> Array:
        """[choice, plan's state]: the regret to come if the policy takes actions[i] in owns[i]."""
        moved, reward = self._step(time)
        worst = np.full((len(owns), len(moved)), -np.inf)
        for draw in range(moved.shape[2]):
            best_plan = np.full((len(moved), later.shape[1]), -np.inf)
            # fmax drops inf - inf, which only weakens the bound.
            for action in range(moved.shape[1]):
                np.fmax(
                    best_plan,
                    later[moved[:, action, draw]] + reward[:, action, draw, None],
                    out=best_plan,
                )
            ahead = np.ascontiguousarray(best_plan.T)[moved[owns, actions, draw]]
            np.fmax(worst, ahead - reward[owns, actions, draw, None], out=worst)
        worst[np.isinf(reward[owns, actions]).any(axis=1)] = np.inf
        return worst

    def _play(self, allowed: Array) -> list[Array]:
        """For each step, the game's value by [plan's state, policy's state]."""
        layers = self.tables.layers
        values = [np.zeros((len(layers[-1]),) * 2)]
        for time in reversed(range(len(layers) - 1)):
            owns, actions = np.nonzero(allowed[layers[time]])
            each = self._action_values(time, values[0], owns, actions)
            firsts = np.flatnonzero(np.diff(owns, prepend=-1))
            values.insert(0, np.ascontiguousarray(np.minimum.reduceat(each, firsts, axis=0).T))
        return values

    def _choices(self, allowed: Array, values: list[Array]) -> dict[int, Array]:
        """A bound for each action of each open entry that the filled entries surely lead to."""
        layers, count = self.tables.layers, allowed.shape[1]
        choices: dict[int, Array] = {}
        so_far = {
            own: np.where(np.arange(len(layers[0])) == own, 0.0, -np.inf)
            for own in range(len(layers[0]))
        }
        for time, rows in enumerate(layers[:-1]):
            undecided = [own for own in so_far if allowed[rows[own]].sum() > 1]
            if undecided:
                owns, actions = (
                    np.repeat(undecided, count),
                    np.tile(np.arange(count), len(undecided)),
                )
                each = self._action_values(time, values[time + 1], owns, actions).reshape(
                    len(undecided), count, -1
                )
                for own, ahead in zip(undecided, each, strict=True):
                    bounds: Array = np.fmax.reduce(ahead + so_far[own], axis=1, initial=-np.inf)
                    bounds[~allowed[rows[own]]] = np.inf
                    state = int(rows[own])
                    choices[state] = (
                        np.maximum(choices[state], bounds) if state in choices else bounds
                    )
            moved, reward = self._step(time)
            following: dict[int, Array] = {}
            so_far = {own: regret for own, regret in so_far.items() if own not in undecided}
            for own, regret in so_far.items():
                action = int(np.argmax(allowed[rows[own]]))
                for draw in range(moved.shape[2]):
                    reached = following.setdefault(
                        int(moved[own, action, draw]), np.full(len(layers[time + 1]), -np.inf)
                    )
                    gained = regret[:, None] + reward[:, :, draw] - reward[own, action, draw]
                    np.maximum.at(
                        reached, moved[:, :, draw].ravel(), np.fmax(gained, -np.inf).ravel()
                    )
            so_far = following
        return choices
