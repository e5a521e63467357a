"""The finitely many ways that one step's noise can fall, with their probabilities.

Each draw's interval is cut into runs that have one effect. A cut may depend on the state and the
action, as with a coin whose chance does.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Problem, Tape, Variable, inputs, walk
from cgpo_plugins.provers.finite_noise import functions_of, pieces

#: In one step, of all the draws together.
_MOST_OUTCOMES = 4_096


@attrs.frozen(eq=False)
class _Cuts:
    """The least value of each run: some fixed, and some just at or above an expression."""

    fixed: Array
    moving: list[Expr] = attrs.field(factory=list)
    is_above: list[bool] = attrs.field(factory=list)

    def __len__(self) -> int:
        return len(self.fixed) + len(self.moving)


class Outcomes:
    """Every value of the draws acts like one of these, even if it has no probability."""

    def __init__(self, problem: Problem, cuts: Sequence[_Cuts], given: Sequence[Expr]) -> None:
        self._draws, self._cuts = problem.draws, cuts
        self._tape = Tape([each for some in cuts for each in some.moving], given)
        self._digits = np.array(list(itertools.product(*(range(len(x)) for x in cuts))), int).T
        self._fixed: dict[int, tuple[Array, Array]] = {}
        self.count = math.prod(map(len, cuts))

    @classmethod
    def of(cls, problem: Problem, roots: list[Expr], given: Sequence[Expr]) -> Outcomes | None:
        """For roots that read the draws and the `given` inputs. None if there are too many."""
        found: list[_Cuts] = []
        for draw in problem.draws:
            most = _MOST_OUTCOMES // math.prod(map(len, found))
            if draw.kind is not float or draw.low == draw.high:
                count = min(draw.high - draw.low, most) + 1
                cuts: _Cuts | None = _Cuts(draw.low + np.arange(count))
            elif draw.law.family.startswith("scipy.") and hasattr(draw.law.scipy().dist, "pmf"):
                return None  # rounding could put one of its values on the wrong side of a cut
            else:
                cuts = _real_cuts(draw, roots, most)
            if cuts is None or len(cuts) > most:
                return None
            found.append(cuts)
        return cls(problem, found, given)

    def at(self, given: Sequence[Array]) -> tuple[list[Array], Array]:
        """For columns of the inputs: each draw's [row, outcome] values, and the probabilities."""
        moving, values, chances = iter(self._tape(given)), [], np.ones((1, self.count))
        for place, (cuts, digits) in enumerate(zip(self._cuts, self._digits, strict=True)):
            if cuts.moving:
                ends = [
                    np.nextafter(each, np.inf) if is_above else each
                    for is_above, each in zip(cuts.is_above, moving, strict=False)
                ]
                lows, masses = self._runs(
                    place, np.hstack(np.broadcast_arrays(*map(_column, [*cuts.fixed, *ends])))
                )
            else:
                if place not in self._fixed:
                    self._fixed[place] = self._runs(place, cuts.fixed[None])
                lows, masses = self._fixed[place]
            values.append(lows[:, digits])
            chances = chances * masses[:, digits]
        return values, chances

    def _runs(self, place: int, cuts: Array) -> tuple[Array, Array]:
        """Rows of cuts in order, each as a value in the interval, and each run's share of it."""
        draw = self._draws[place]
        top = np.nextafter(draw.high, np.inf)
        cuts = np.sort(np.clip(np.nan_to_num(cuts, nan=draw.low), draw.low, top), axis=1)
        masses = np.diff(draw.law.below(np.hstack([cuts, np.full((len(cuts), 1), top)])), axis=1)
        if draw.low == draw.high:
            masses = np.ones_like(masses)
        return np.minimum(cuts, draw.high), masses / masses.sum(axis=1, keepdims=True)


def _column(values: Array) -> Array:
    return np.reshape(values, (-1, 1)) * 1.0


def _real_cuts(draw: Variable, roots: list[Expr], most: int) -> _Cuts | None:
    """Beside functions of the draw alone, it may be compared with what reads no draw."""
    outputs, node = functions_of(draw.expr, roots), draw.expr
    moving: dict[tuple[Expr, bool], None] = {}
    for user in walk(roots) if node in set(outputs) else ():
        if node in set(user.args) and len(read := inputs(user)) > 1:
            is_left = user.args[0] is node
            other = user.args[-1] if is_left else user.args[0]
            draws = [each for each in read if each.value[0] == "draw"]
            if user.op not in ("lt", "le") or len(draws) > 1 or node in set(inputs(other)):
                return None
            moving[other, (user.op == "le") == is_left] = None
    if node in set(roots):
        return None
    found = pieces(draw, [each for each in outputs if each is not node], most)
    if found is None:
        return None
    fixed = [next(run)[0] for _, run in itertools.groupby(found, lambda piece: piece[2])]
    return _Cuts(np.array(fixed), [each for each, _ in moving], [each for _, each in moving])
