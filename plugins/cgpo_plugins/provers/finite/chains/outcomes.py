"""The finitely many ways that one step's noise can fall, with their probabilities.

Each draw's interval is cut into runs that have one effect. A cut may depend on the state and the
action, as with a coin whose chance does.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import OPERATIONS, Array, Problem, Tape, Variable, enclose, inputs, walk
from cgpo_plugins.provers.finite.finite_noise import functions_of, pieces

#: In one step, of all the draws together.
_MOST_OUTCOMES = 4_096
#: In the long run, a possible outcome has at least this chance, so that it cannot underflow.
_RAREST = 1e-150


@attrs.frozen(eq=False)
class _Cuts:
    """The least value of each run. Some are fixed, and others follow from expressions."""

    fixed: Array
    #: For each group of those: the expressions, how many cuts they give, and by what function.
    moving: list[tuple[Sequence[Expr], int, Callable[..., Array]]] = attrs.field(factory=list)

    def __len__(self) -> int:
        return len(self.fixed) + sum(count for _, count, _ in self.moving)


class Outcomes:
    """Every value of the draws acts like one of these, even if it has no probability."""

    def __init__(self, problem: Problem, cuts: Sequence[_Cuts], given: Sequence[Expr]) -> None:
        self._draws, self._cuts, self._is_long_run = problem.draws, cuts, problem.is_long_run
        self._tape = Tape([x for some in cuts for nodes, _, _ in some.moving for x in nodes], given)
        self._digits = np.array(list(itertools.product(*(range(len(x)) for x in cuts))), int).T
        self._fixed: dict[int, tuple[Array, Array]] = {}
        self.count = math.prod(map(len, cuts))
        #: Whether they are the same whatever the inputs.
        self.is_fixed = not any(each.moving for each in cuts)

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
                cuts = _real_cuts(problem, draw, roots, most)
            if cuts is None or len(cuts) > most:
                return None
            found.append(cuts)
        return cls(problem, found, given)

    def at(self, given: Sequence[Array]) -> tuple[list[Array], Array]:
        """For columns of the inputs: each draw's [row, outcome] values, and the probabilities."""
        moving, values, chances = iter(self._tape(given)), [], np.ones((1, self.count))
        for place, (cuts, digits) in enumerate(zip(self._cuts, self._digits, strict=True)):
            if cuts.moving:
                ends = [cuts.fixed[None]]
                for nodes, _, function in cuts.moving:
                    ends.append(function(*(np.reshape(next(moving), (-1, 1)) * 1.0 for _ in nodes)))
                rows = max(map(len, ends))
                spread = [np.broadcast_to(each, (rows, each.shape[1])) for each in ends]
                lows, masses = self._runs(place, np.hstack(spread))
            else:
                if place not in self._fixed:
                    self._fixed[place] = self._runs(place, cuts.fixed[None])
                lows, masses = self._fixed[place]
            values.append(lows[:, digits])
            is_possible = self._is_long_run and (chances > 0) & (masses[:, digits] > 0)
            chances = np.maximum(chances * masses[:, digits], _RAREST * is_possible)
        return values, chances

    def _runs(self, place: int, cuts: Array) -> tuple[Array, Array]:
        """Rows of cuts in order, each as a value in the interval, and each run's share of it."""
        draw = self._draws[place]
        top = np.nextafter(draw.high, np.inf)
        cuts = np.sort(np.clip(np.nan_to_num(cuts, nan=draw.low), draw.low, top), axis=1)
        edges = np.hstack([cuts, np.full((len(cuts), 1), top)])
        masses = np.diff(below := draw.law.below(edges), axis=1)
        if self._is_long_run:  # in which the rarest outcome comes too, and may last
            masses = np.where(below[:, :-1] > 0.5, -np.diff(draw.law.at_least(edges)), masses)
            has_room = np.diff(edges) > (0 if draw.kind is not float else 4 * np.spacing(abs(top)))
            masses = np.maximum(masses, _RAREST * has_room)
        if draw.low == draw.high:
            masses = np.ones_like(masses)
        return np.minimum(cuts, draw.high), masses / masses.sum(axis=1, keepdims=True)


def _just_above(values: Array) -> Array:
    return np.nextafter(values, np.inf)


def _steps(node: Expr, counts: Array, *parameters: Array) -> Array:
    """A whole quantile goes up by one just above each value of its distribution function."""
    cdf = OPERATIONS[node.op].cdf
    assert cdf is not None
    return _just_above(cdf(counts, *parameters))


def _real_cuts(problem: Problem, draw: Variable, roots: list[Expr], most: int) -> _Cuts | None:
    """Beside its own functions, it may meet what reads no draw: in a test, or a whole quantile."""
    outputs, node = functions_of(draw.expr, roots), draw.expr
    moving: list[tuple[Sequence[Expr], int, Callable[..., Array]]] = []
    for user in walk(roots) if node in set(outputs) else ():
        if node not in set(user.args) or len(inputs(user)) == 1:
            continue
        is_left = user.args[0] is node
        others = user.args[1:] if is_left else user.args[:1]
        if any(each.value[0] == "draw" for each in inputs(*others)):
            return None
        if user.op in ("lt", "le"):
            moving.append((others, 1, _just_above if (user.op == "le") == is_left else np.copy))
        elif is_left and OPERATIONS[user.op].cdf is not None and draw.high < 1:
            ranges = {x.expr: (x.low, x.high) for x in (draw, *problem.actions)} | problem.reach
            low, high = enclose(walk([user]), ranges)[user]
            if not high - low < most:
                return None
            moving.append((others, int(high - low), partial(_steps, user, np.arange(low, high))))
        else:
            return None
    found = pieces(draw, [each for each in outputs if each is not node], most)
    if found is None or node in set(roots):
        return None
    fixed = [next(run)[0] for _, run in itertools.groupby(found, lambda piece: piece[2])]
    return _Cuts(np.array(fixed), moving)
