"""The states that some allowed choices reach, and the least cost to be had with those choices."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.provers.finite.chains.endless import Process, least_worst
from cgpo_plugins.provers.finite.chains.stepping import narrowing
from cgpo_plugins.provers.finite.chains.transitions import (
    END,
    FAINT,
    OUTSIDE,
    TooLarge,
    Transitions,
)

#: [state, choice]: whether it is allowed, for rows of states.
Allowed = Callable[[Array], Array]
#: What a round of calls into NumPy costs, in operations: to go forwards, and to step back.
_PER_LAYER, _PER_STEP = 200_000, 8_000
#: Where there is no end, a step with few new states counts as so many entries, for its calls.
_LEAST_LAYER = 300
#: Finding a cost without end takes about as long as so many steps back.
_USUAL_SWEEPS = 150
#: Costs that add up to more than this could overflow in an episode, which is a violation.
_HUGE = 1e250


class Reached:
    """Its states are numbered by the step at which each is first met, after END and OUTSIDE.

    One that is first met at the horizon, if there is one, is never acted in, so it counts as END.
    """

    def __init__(
        self,
        table: Transitions,
        allowed: Allowed,
        most_entries: float,
        check: Callable[[], None],
        from_anywhere: bool = False,
    ) -> None:
        """An episode that leaves the window may come back `from_anywhere`, into any state."""
        self.table, self.check, self.work = table, check, 0.0
        layers, moves, owners = [np.array([END, OUTSIDE])], [np.zeros(0, int)], [np.zeros(0, int)]
        stuck, first = [np.zeros(0, bool)], table.window_rows if from_anywhere else table.start_rows
        place = np.full(len(table.states), -1)
        place[layers[0]], count, entries = layers[0], 2, 0
        fresh = np.unique(first[first > OUTSIDE])
        while len(fresh) and (table.problem.is_endless or len(layers) <= table.problem.horizon):
            check()
            mask = allowed(table.states[fresh])
            is_stuck = ~mask.any(axis=1)  # all that it allows is illegal in every state
            mask[is_stuck, 0] = True
            rows, choices = np.nonzero(mask)
            stuck.append(is_stuck[rows])
            entries += max(len(rows) * table.width, _LEAST_LAYER * table.problem.is_endless)
            if entries > most_entries:
                raise TooLarge
            place[fresh] = count + np.arange(len(fresh))
            layers.append(fresh)
            owners.append(count + rows)
            moves.append(table.moves(fresh[rows], choices, check))
            count += len(fresh)
            if len(place) < len(table.states):
                place = np.concatenate([place, np.full(2 * len(table.states) - len(place), -1)])
            after = table.successors(moves[-1]).ravel()
            fresh = np.unique(after[place[after] < 0])
            self.work += _PER_LAYER + mask.size + 4 * after.size
        self.rows, self._owners = np.concatenate(layers), np.concatenate(owners)
        #: Where each step's new states begin, and each state's moves.
        self._layers = np.cumsum([len(each) for each in layers])
        self._firsts = np.searchsorted(self._owners, np.arange(2, count + 1))
        self._successors = np.maximum(place[table.successors(np.concatenate(moves))], END)
        self._costs, self._by_outcome = table.costs(np.concatenate(moves))
        self._costs[np.concatenate(stuck)] = np.inf
        self._is_whole = from_anywhere
        self._starts = place[table.start_rows]
        self.may_end, self.may_leave = (
            bool((self._successors == each).any() or (self._starts == each).any())
            for each in (END, OUTSIDE)
        )
        depth = np.searchsorted(self._layers, self._owners, side="right")
        ahead = (self._successors <= END) | (self._successors >= self._layers[depth, None])
        #: Whether each state is met at one step only, as where a state counts the steps.
        self._is_layered = bool(ahead.all()) and not self.may_leave

    @property
    def has_choices(self) -> bool:
        """Whether any state has more than one move."""
        return len(self._owners) > len(self.rows) - 2

    @property
    def most_work(self) -> float:
        """The operations that stepping back through the whole horizon takes."""
        steps = self.table.problem.horizon
        entries = int(self._successors.size) * (1 if self._is_layered else steps)
        return 2.0 * entries + steps * _PER_STEP

    @property
    def values_kept(self) -> int:
        """How many numbers `worst_path` holds."""
        return len(self.rows) * (1 if self._is_layered else self.table.problem.horizon)

    @property
    def may_overflow(self) -> bool:
        problem = self.table.problem
        costs = self._costs if self.table.on_average else self._by_outcome
        weight = problem.horizon * max(1.0, problem.discount ** (problem.horizon - 1))
        return bool(np.abs(costs[np.isfinite(costs)]).max(initial=0.0) > _HUGE / weight)

    def least_cost(self, outside: float = 0.0, target: float | None = None) -> tuple[float, float]:
        """Bounds on it. They are as tight as can be, or else both on one side of a `target`.

        A step from `OUTSIDE` costs `outside`, and may lead anywhere.
        """
        problem = self.table.problem
        assert self._is_whole or not self.may_leave
        if problem.is_endless:
            return self._for_ever(outside)
        if self._is_layered:
            return (self._from_start(self._by_layers()),) * 2
        # Those that the cost from a start depends on.
        counts = np.ones(len(self.rows), bool)
        counts[OUTSIDE] = self.may_leave
        counts[END] = self._counts_end

        def step(values: Array) -> Array:
            self.check()
            new = np.concatenate([[0.0, 0.0], self._least(values, 2, len(values))])
            new[OUTSIDE] = outside + self._discount * values[counts].min()
            return new

        *_, last = narrowing(problem, step, self._from_start, counts, self.table.width, target)
        return last

    def _for_ever(self, outside: float) -> tuple[float, float]:
        """The end becomes a state that lasts, and the outside one with a move to every state."""
        problem, on_average = self.table.problem, self.table.on_average
        count, is_legal = len(self.rows), self._lastingly_legal()
        lasts = np.bincount(self._owners[is_legal], minlength=count) > 0
        if not (lasts | (np.arange(count) <= OUTSIDE))[self._starts].all():
            return np.inf, np.inf
        goals = np.flatnonzero(lasts) if self.may_leave else np.zeros(0, int)
        goals = np.array([END, OUTSIDE, *[END] * (problem.terminal.op != "const"), *goals])
        # No move leads to a state that has no legal one, nor outside if none may leave.
        is_used = lasts | np.isin(
            np.arange(count), [END] * self._counts_end + [OUTSIDE] * self.may_leave
        )
        owners = np.concatenate([[END], np.full(len(goals) - 1, OUTSIDE), self._owners[is_legal]])
        first = np.eye(1, self.table.width).repeat(len(goals), axis=0)
        after = np.vstack([goals[:, None] + 0 * first.astype(int), self._successors[is_legal]])
        costs = self._costs[:, None] + (0 if on_average else self._by_outcome)
        own = np.where(owners[: len(goals)] == END, 0.0, outside)[:, None] + np.zeros(
            costs.shape[1]
        )
        costs = np.vstack([own, costs[is_legal] * problem.reward_divisor])
        places, kept = np.cumsum(is_used) - 1, is_used[owners]
        owners, after, costs = places[owners[kept]], places[after[kept]], costs[kept]
        if on_average:
            chances = np.vstack([first, self._by_outcome[is_legal]])[kept]
            process = Process.of(
                owners, costs[:, 0], after, chances * (chances > FAINT), self.check
            )
            found = process.least(problem.discount)
        else:
            found = least_worst(owners, costs, after, problem.discount, self.check)
        self.work += _USUAL_SWEEPS * (2 * after.size + _PER_STEP)
        return self._from_start(found[0][places]), self._from_start(found[1][places])

    @property
    def _counts_end(self) -> bool:
        """Whether a cost may depend on the end. What is outside may end wherever others can."""
        return self.may_end or (self.may_leave and self.table.problem.terminal.op != "const")

    def _lastingly_legal(self) -> Array:
        """The moves after which some choice is legal at every later step."""
        is_legal = self._costs < np.inf
        while True:
            self.check()
            is_lost = np.bincount(self._owners[is_legal], minlength=len(self.rows)) == 0
            is_lost[[END, OUTSIDE]] = False
            if not (leads := is_legal & is_lost[self._successors].any(axis=1)).any():
                return is_legal
            is_legal &= ~leads

    def worst_path(self) -> tuple[int, list[tuple[int, int]]]:
        """For a policy: the start, and each step's row and outcome, that cost the most."""
        values = [self._by_layers() if self._is_layered else np.zeros(len(self.rows))]
        for _ in range(0 if self._is_layered else self.table.problem.horizon):
            self.check()
            values.append(np.concatenate([[0, 0], self._least(values[-1], 2, len(self.rows))]))
        start, path = int(np.argmax(values[-1][self._starts])), []
        state = self._starts[start]
        for left in reversed(range(self.table.problem.horizon)):
            if state == END:
                break
            later = values[0 if self._is_layered else left][self._successors[state - 2]]
            outcome = int(np.argmax(self._by_outcome[state - 2] + self._discount * later))
            path.append((self.rows[state], outcome))
            state = self._successors[state - 2, outcome]
        return start, path

    def illegal_path(self) -> tuple[int, list[tuple[int, int]]] | None:
        """For a policy: a start, and the steps that lead to a state where it may violate."""
        illegal = np.flatnonzero(self._costs == np.inf)
        if not len(illegal):
            return None
        state = illegal[0] + 2
        legal = self.table.step(self.rows[[state]], np.zeros(1, int))[2][0]
        path = [(self.rows[state], int(np.argmin(legal[0])))]
        for depth in reversed(range(np.searchsorted(self._layers, state, side="right") - 1)):
            first, last = self._layers[depth : depth + 2]
            before, outcome = np.argwhere(self._successors[first - 2 : last - 2] == state)[0]
            state = first + before
            path.insert(0, (self.rows[state], outcome))
        return int(np.argmax(self._starts == state)), path

    @property
    def _discount(self) -> float:
        return max(self.table.problem.discount, FAINT)

    def _by_layers(self) -> Array:
        """Each state's cost to go, where each has its own step."""
        values = np.zeros(len(self.rows))
        for first, last in reversed(list(itertools.pairwise(self._layers))):
            values[first:last] = self._least(values, first, last)
        return values

    def _least(self, values: Array, first: int, last: int) -> Array:
        """One step back, for a run of states."""
        firsts = self._firsts[first - 2 : last - 1]
        moves = slice(firsts[0], firsts[-1])
        later = values.take(self._successors[moves])
        if self.table.on_average:
            found = self._discount * np.einsum("ij,ij->i", later, self._by_outcome[moves])
        else:
            found = (self._discount * later + self._by_outcome[moves]).max(axis=1, initial=-np.inf)
        found += self._costs[moves]
        self.work += 2 * later.size + _PER_STEP
        is_plain = len(found) == last - first
        return found if is_plain else np.minimum.reduceat(found, firsts[:-1] - firsts[0])

    def _from_start(self, values: Array) -> float:
        own, table = values[self._starts], self.table
        return float(own @ table.start_chances if table.on_average else own.max())
