"""A problem as the cuts see it: at each step, matrices for the cost, the dynamics and the limits.

Columns are 1, the states, the actions, and the atoms. Whole numbers count as real, and a
constraint that is not linear is left out. Both only give a policy more freedom.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Problem, Tape, exprs, inputs, known_values
from cgpo_plugins.provers.any_policy.cuts.outcomes import layers_of
from cgpo_plugins.provers.any_policy.forms import Form, Reader, columns, tabulated
from cgpo_plugins.provers.any_policy.method import Obstacle, term
from cgpo_plugins.provers.any_policy.noise_cells import NoiseCells, has_cells
from cgpo_plugins.provers.any_policy.starts import extreme_starts, start_cells, uneven_states
from cgpo_plugins.provers.reachability.grid import share_out

#: Beyond so many states and actions, or atoms, cuts get nowhere in seconds.
_MOST_VARIABLES, _MOST_ATOMS = 40, 200
#: Under the mean, one draw gets so many cells, by the number of states. With more states the cuts
#: are further off than the cells, and more of them is the better use of the time.
_CELLS = 48, 48, 32, 16
#: Several draws get so many together.
_JOINT_CELLS = 64
#: The cells of the starts, and the most starts that an adversary picks from.
_START_CELLS, _STARTS = 4_096, 64
#: The places of the cost's linear terms and of its atoms among the forms. The next states follow.
LINEAR, CURVED, NEXT = range(3)


@attrs.frozen(eq=False)
class Stage:
    """One step. Every array starts with [node, outcome]."""

    #: [form, column]: the cost's two parts, the next states, and the atoms' arguments.
    forms: Array
    #: [form]: how far each may be from its conditional mean.
    errors: Array
    successors: Array


class Model:
    """Raises an `Obstacle` unless the cost is convex, and the dynamics are made of atoms."""

    def __init__(self, problem: Problem, is_on_average: bool) -> None:
        self.problem = problem
        if problem.terminal.op != "const" or problem.terminal.value:
            raise Obstacle("episodes can end early")
        if is_on_average and (problem.assumptions or uneven_states(problem)):
            raise Obstacle(
                "an assumption, an invariant or an early draw changes the law of noise or start"
            )
        read = problem.behind([problem.reward, *(each.holds for each in problem.checks)])
        known = known_values(problem, list(read))
        remembered = problem.behind([problem.assumed]).union(known)
        self._followed = [x for x in exprs(problem.states) if x in remembered]
        #: The positions of the states that the cuts are over.
        self.places = [i for i, x in enumerate(exprs(problem.states)) if x in read - remembered]
        self.states = [problem.states[place] for place in self.places]
        self.low, self.high = np.array([(x.low, x.high) for x in problem.actions]).T
        if len(self.states) + len(self.low) > _MOST_VARIABLES:
            raise Obstacle(f"over {_MOST_VARIABLES} states and actions depend on each other")
        if not np.isfinite(self.high - self.low).all():
            raise Obstacle("an action has no finite range")
        reader = Reader(problem, exprs([*self.states, *problem.actions]))
        self.width = reader.first_atom
        forms = self._read(reader)
        data, self._table = tabulated(forms, self.width + len(self.atoms))
        limits = [form for each in problem.checks for form in reader.constraints(each.holds)]
        self._set_extremes(data, limits, is_on_average)
        #: The outcomes' probabilities. Without them, the worst outcome counts.
        self.chances: Array = None
        self._errors = np.zeros((problem.horizon, 1, 1, len(forms)))
        if is_on_average:
            self._set_means(data, forms, known, reader)
        self._check_convex()
        #: For so many steps, the cost's atoms are beyond the reach of any action.
        self.delay = self._delay(forms) if is_on_average else 0

    def stage(self, time: int) -> Stage:
        forms = np.tensordot(self._data[time], self._table, 1)
        return Stage(forms, self._errors[time], self._successors[time])

    def limits(self, time: int) -> Array:
        """[node, row, column]: what is at most 0 in a legal step, whatever the outcome."""
        rows = np.tensordot(self._limit_data[time], self._limit_table, 1)
        if (rows[..., 1:] == rows[:, :1, :, 1:]).all():
            rows = rows.max(axis=1, keepdims=True)
        rows = rows.reshape(len(rows), -1, self.width)
        rows = np.where(np.isfinite(rows).all(axis=-1, keepdims=True), rows, 0.0)
        return rows / np.maximum(np.abs(rows[..., 1:]).max(axis=-1, keepdims=True), 1e-300)

    def nodes(self, time: int) -> int:
        return len(self._data[time])

    @property
    def widest(self) -> int:
        """The most numbers that a step takes for one point in each of its nodes."""
        return int(max(each.size for each in self._successors) * max(self._table.shape[1:]))

    @property
    def steepness(self) -> float:
        """The largest coefficient of the cost."""
        sizes = np.abs(np.concatenate(self._data)).max(axis=(0, 1))
        return float((sizes @ np.abs(self._table[:, :NEXT, 1:]).sum(axis=1)).max())

    def _read(self, reader: Reader) -> list[Form]:
        cost = reader(-self.problem.reward)
        moves = [reader(self.problem.transitions[place]) for place in self.places]
        self.atoms = list(reader.atoms)
        if len(self.atoms) > _MOST_ATOMS:
            raise Obstacle(f"a step has over {_MOST_ATOMS} nonlinear terms")
        linear, curved = (
            {key: value for key, value in cost.items() if (key[1] >= self.width) == is_curved}
            for is_curved in (False, True)
        )
        return [linear, curved, *moves, *(atom.argument for atom in self.atoms)]

    def _set_extremes(self, data: list[Expr], limits: list[Form], is_on_average: bool) -> None:
        """A legal step keeps its limits in the extreme outcomes, even under the mean."""
        problem, names = self.problem, exprs(self.problem.states)
        starts = extreme_starts(problem, _STARTS)
        if not len(starts):
            raise Obstacle("no corner of the start set keeps the invariants")
        own = [place for place, node in enumerate(names) if node in set(self._followed)]
        layers, nodes = layers_of(problem, self._followed, starts[:, own])
        #: The starts, with their nodes; and under the mean, their probabilities.
        self.starts, self.start_nodes = starts[nodes >= 0][:, self.places], nodes[nodes >= 0]
        self.start_chances: Array = None
        memories = np.concatenate([layer.memories for layer in layers])
        noise = np.concatenate([layer.noise for layer in layers])
        given = [*memories.T[..., None], *np.moveaxis(noise, -1, 0)]

        def by_step(roots: list[Expr]) -> list[Array]:
            found = Tape(roots, [*self._followed, *exprs(problem.draws)])(given)
            values = np.stack([np.broadcast_to(x, noise.shape[:2]) for x in found], -1, dtype=float)
            return np.split(values, np.cumsum([len(layer.memories) for layer in layers])[:-1])

        limit_data, self._limit_table = tabulated(limits, self.width)
        self._limit_data = by_step(limit_data)
        self._data: Sequence[Array] = [] if is_on_average else by_step(data)
        self._successors: Sequence[Array] = [layer.successors for layer in layers]

    def _set_means(
        self, data: list[Expr], forms: list[Form], known: dict[Expr, Array], reader: Reader
    ) -> None:
        """By Jensen's inequality, each cell of the noise may be replaced by its mean."""
        problem, read = self.problem, set(inputs(*data))
        draws = [each for each in problem.draws if each.expr in read]
        if not all(map(has_cells, draws)):
            raise Obstacle("a draw has separate values that are not whole numbers")
        box = {each.expr: (each.low, each.high) for each in draws}
        count = _CELLS[: len(self.states) + 1][-1] if len(box) == 1 else _JOINT_CELLS
        cells = NoiseCells(problem, share_out(box, count))
        self._check_means_pass(forms, cells.blurred)
        shape = problem.horizon, 1, len(cells.chances)
        low, high = (
            np.stack([np.broadcast_to(x, shape[::2]).reshape(shape) for x in ends], -1, dtype=float)
            for ends in zip(*cells.means(data, known), strict=True)
        )
        spans = [reader.spans[x] for x in exprs([*self.states, *problem.actions])]
        sizes = [1.0, *(np.abs(each).max() for each in spans)]
        with np.errstate(all="ignore"):
            sizes += [
                np.abs([*x.value(np.array(x.span)), x.value(np.clip(0.0, *x.span))]).max()
                for x in self.atoms
            ]
            reach = np.where(self._table != 0, np.abs(self._table) * sizes, 0.0).sum(axis=-1)
            self._errors = (high - low) / 2 @ np.minimum(reach, 1e300)
        self._data, self.chances = list((low + high) / 2), cells.chances
        self._successors = [np.zeros(shape[1:], int)] * problem.horizon
        starts = start_cells(self.states, _START_CELLS)
        self.starts, self.start_chances = starts.means, starts.chances
        self.start_nodes = np.zeros(len(self.starts), int)

    def _check_means_pass(self, forms: list[Form], blurred: set[Expr]) -> None:
        """The mean of a product is not the product of the means, if the noise moves both."""
        noisy: set[int] = set()
        first = NEXT + len(self.states)
        for column, form in [
            *enumerate(forms[first:], self.width),
            *((0, x) for x in forms[:first]),
        ]:
            for data, other in form:
                is_blurred = not blurred.isdisjoint(inputs(data))
                if is_blurred and other in noisy:
                    source = term(self.problem, self.atoms[other - self.width].source)
                    raise Obstacle(f"{source} and its factor both depend on the noise")
                noisy |= {column} if column and (is_blurred or other in noisy) else set()

    def _check_convex(self) -> None:
        data = np.concatenate(self._data)
        if not np.isfinite(data).all():
            raise Obstacle("a coefficient has no finite value")
        weights = (data @ self._table[:, CURVED, self.width :]).min(axis=(0, 1), initial=math.inf)
        for atom, weight in zip(self.atoms, weights, strict=True):
            if weight < 0:
                raise Obstacle(f"the cost is not convex in {term(self.problem, atom.source)}")

    def _delay(self, forms: list[Form]) -> int:
        count = len(self.states)
        moves = [columns(form) for form in forms[NEXT : NEXT + count]]
        if any(max(each, default=0) >= self.width for each in moves):
            return 0
        read = set[int]().union(*map(columns, forms[NEXT + count :]))
        for delay in range(count + 1):
            if any(count < column < self.width for column in read):
                return delay
            read = set[int]().union(*(moves[column - 1] for column in read if 0 < column <= count))
        return 0
