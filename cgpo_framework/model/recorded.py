"""A problem in which recorded values take the place of some draws and series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import enclose, inputs, substitute, walk
from cgpo_framework.graph.variables import Variable, box, exprs
from cgpo_framework.model.noise import Law
from cgpo_framework.model.observability import changed
from cgpo_framework.model.problem import Draw, Problem


@attrs.frozen(eq=False)
class Source:
    """Something that a column of data can stand for."""

    variable: Variable
    #: Its value in a step. For a series, that is its state.
    value: Expr
    #: The data that the model was made from, if it has them; and whether they are in their order.
    fitted_to: Array = None
    is_ordered: bool = False

    @property
    def is_series(self) -> bool:
        return (
            self.value.op == "var"
            and self.value.value[0] == "state"
            and self.variable.role == "state"
        )


def sources_of(problem: Problem) -> list[Source]:
    """The columns of its history, its other draws, and its series."""
    found = [
        Source(Variable("draw", name, value.kind, 0, 0), value, OPERATIONS[value.op].table, True)
        for name, value in problem.columns.items()
    ]
    picks = set(inputs(*problem.columns.values()))
    held = {
        new
        for x, new in zip(problem.states, problem.transitions, strict=True)
        if x in problem.drawn_starts
    }
    seen = {x.variable.name: x.value for x in problem.observations}
    for draw, value in zip(problem.draws, problem.noise_values, strict=True):
        data = np.array(draw.law.args) if draw.law.family == "empirical" else None
        if draw.expr not in picks and (draw.expr not in held or draw.name in seen):
            found.append(Source(draw, seen[draw.name] if draw.expr in held else value, data))
    return found + [Source(x, x.expr) for x in problem.states if x.name in problem.series]


class Recorded:
    """Each source gets a draw of its own after the problem's, which is fed from its column."""

    def __init__(self, problem: Problem, sources: Sequence[Source], steps: int) -> None:
        self._original, self._sources = problem, sources
        fed = [
            Draw(
                "draw",
                f"recorded {x.variable.name}",
                x.value.kind if x.value.kind is bool else float,
                0,
                1,
                law=Law("uniform"),
                coverage=1.0,
            )
            for x in sources
        ]
        pairs = [(source, draw.expr) for source, draw in zip(sources, fed, strict=True)]
        series = {x.value: new for x, new in pairs if x.is_series}
        # A final reward or a chance has a series' next value written out.
        later = {
            move: series[state]
            for state, move in zip(exprs(problem.states), problem.transitions, strict=True)
            if state in series
        }
        self._replaced = later | {x.value: new for x, new in pairs if not x.is_series}
        shared = [x for x in problem.transitions if x in later][len(later) :]
        if shared and (problem.has_final_reward or problem.measures):
            raise InputError(
                "Two series of the model have the same values, so a replay cannot tell them apart "
                "after a step. Change one value of one of them."
            )
        found = changed(attrs.evolve(problem, columns={}), self.within)
        moves = zip(exprs(problem.states), found.transitions, strict=True)
        self.problem = attrs.evolve(
            found,
            horizon=steps,
            draws=(*problem.draws, *fed),
            noise_values=(*found.noise_values, *exprs(fed)),
            transitions=tuple(
                series.get(state, old if state.value[1] in problem.series else new)
                for (state, new), old in zip(moves, problem.transitions, strict=True)
            ),
        )
        felt = self.problem.behind(
            [found.reward, found.terminal, *(x.holds for x in self.problem.checks)]
        )
        #: The draws that still matter, and must be sampled.
        self.sampled = [x for x in (*problem.draws, *problem.drawn_starts) if x.expr in felt]
        for source, new in pairs:
            if not source.is_series and new not in felt and source.variable in self.sampled:
                raise InputError(
                    f"The model does not keep the value of {source.variable.label} apart, so no "
                    "data can replace it. Rename that column."
                )

    def within(self, roots: Sequence[Expr]) -> list[Expr]:
        """Expressions of the original problem, such as rules, as they are in this one."""
        return substitute(roots, self._replaced)

    def fed(self, start: Array, noise: Array, rows: Array, places: Array) -> tuple[Array, Array]:
        """The original's episodes, with the `rows[row, source]` at `places[episode, step]`."""
        start, values = start.copy(), rows[places]
        for column, source in enumerate(self._sources):
            if source.is_series:  # its state starts at the first, and then takes the next row's
                start[:, self._original.states.index(source.variable)] = values[:, 0, column]
                values[..., column] = rows[np.minimum(places + 1, len(rows) - 1), column]
        return start, np.concatenate([noise, values], axis=-1)

    def outside(self, values: Array, known: Mapping[Expr, Array]) -> Array:
        """[episode, step, source]: whether no bound covers a value, given what was done."""
        problem, found = self._original, np.zeros(values.shape, bool)
        ranges = {x: (each, each) for x, each in known.items()}
        ranges |= box([*problem.draws, *problem.drawn_starts])
        for place, source in enumerate(self._sources):
            if source.is_series:
                own = OPERATIONS[problem.series_by_time[source.value].op]
                low = high = own.evaluate(np.arange(values.shape[1]))
            elif source.is_ordered:
                low, high = source.fitted_to.min(), source.fitted_to.max()
            else:
                low, high = enclose(walk([source.value]), ranges)[source.value]
            slack = 1e-9 * np.abs(values[..., place])
            found[..., place] = (values[..., place] < low - slack) | (
                values[..., place] > high + slack
            )
        return found
