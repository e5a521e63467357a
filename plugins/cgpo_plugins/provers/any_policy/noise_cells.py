"""Cutting a draw's interval into cells, each with its exact probability.

The probabilities are those given that the draw stays in its interval, as the mean's are.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Draw, Interval, Problem, enclose, inputs, readers, walk
from cgpo_plugins.provers.any_policy.method import Obstacle

#: The cells are placed by a table of the distribution function with so many points.
_TABLE = 2_048
#: A conditional mean is enclosed on so many small boxes in all, and for all steps on the more.
_BOXES, _BOXES_FOR_ALL_STEPS = 2**16, 2**19
#: Each draw of such a mean has an axis of an array.
_MOST_AXES = 16


def has_cells(draw: Draw) -> bool:
    """SciPy's rounding could put a real value with a probability of its own in the wrong cell."""
    law = draw.law
    return not (
        draw.kind is float and law.family.startswith("scipy.") and hasattr(law.scipy().dist, "pmf")
    )


@lru_cache(maxsize=256)
def edges_of(draw: Draw, count: int) -> Array:
    """The least value of each of about so many cells. They are narrow where the draw is likely.

    A cell's error grows with its width times its probability, so those products are made equal.
    """
    if draw.low == draw.high or count == 1:
        return np.array([draw.low])
    if draw.kind is not float and draw.high - draw.low < count:
        return np.arange(draw.low, draw.high + 1)
    points = np.linspace(draw.low, draw.high, _TABLE)
    weight = np.cumsum([0.0, *np.sqrt(np.maximum(np.diff(draw.law.below(points)), 0)) + 1e-12])
    edges = np.interp(np.arange(count) * weight[-1] / count, weight, points)
    return np.unique(edges if draw.kind is float else np.ceil(edges))


def cells_of(draw: Draw, edges: Array) -> tuple[Interval, Array]:
    """The cells that begin at sorted edges along the last axis, and their probabilities.

    The first edge must be the interval's low end. A cell between equal edges has no probability.
    """
    is_real = draw.kind is float
    top = np.nextafter(draw.high, math.inf) if is_real else draw.high + 1
    ends = np.concatenate([np.minimum(edges, top), np.full((*edges.shape[:-1], 1), top)], axis=-1)
    low = np.minimum(ends[..., :-1], draw.high)
    high = np.maximum(low, np.nextafter(ends[..., 1:], -math.inf) if is_real else ends[..., 1:] - 1)
    mass = np.maximum(np.diff(draw.law.below(ends)), 0.0)
    if draw.low == draw.high:
        mass = np.diff(ends)
    return (low, high), mass / mass.sum(axis=-1, keepdims=True)


class NoiseCells:
    """All combinations of the draws' cells, in a row."""

    def __init__(self, problem: Problem, counts: Mapping[Expr, int]) -> None:
        self._draws = [each for each in problem.draws if each.expr in counts]
        self._edges = [edges_of(each, counts[each.expr]) for each in self._draws]
        cells = [cells_of(*pair) for pair in zip(self._draws, self._edges, strict=True)]
        #: [combination, draw]: the cell that each has.
        self._places = np.array(list(itertools.product(*(range(len(x)) for x in self._edges))), int)
        self.chances = np.ones(len(self._places))
        for (_, chances), places in zip(cells, self._places.T, strict=True):
            self.chances *= chances[places]
        #: The draws that are not one value in each of their cells.
        self.blurred = {
            draw.expr
            for draw, ((low, high), _) in zip(self._draws, cells, strict=True)
            if (low < high).any()
        }

    def means(self, roots: Sequence[Expr], known: Mapping[Expr, Array]) -> list[Interval]:
        """[step, cell]: intervals that hold the roots' conditional means.

        They may read the draws, and values that are `known` for each step. A mean passes through
        what is affine in the draws, and through nothing else.
        """
        given = {node: (values[:, None],) * 2 for node, values in known.items()}
        for node in nonlinear_in_draws(roots):
            given[node] = self._mean(node, known)
        spans = enclose(walk(roots, given), given)
        return [spans[root] for root in roots]

    def _mean(self, node: Expr, known: Mapping[Expr, Array]) -> Interval:
        """By cutting each cell into small boxes, and adding up the enclosures over those."""
        read = set(inputs(node))
        axes = [axis for axis, draw in enumerate(self._draws) if draw.expr in read]
        if len(axes) > _MOST_AXES:
            raise Obstacle(f"a nonlinear term reads over {_MOST_AXES} draws")
        given = {x: (known[x].reshape(-1, *[1] * len(axes)),) * 2 for x in read if x in known}
        steps = max((len(known[x]) for x in given), default=1)
        most = min(_BOXES, _BOXES_FOR_ALL_STEPS / steps) ** (1 / len(axes))
        chances, firsts = np.ones(1), []
        for place, axis in enumerate(axes):
            draw, edges = self._draws[axis], self._edges[axis]
            fine = np.linspace(edges, [*edges[1:], draw.high + (draw.kind is not float)],
                               max(1, int(most / len(edges))), endpoint=False)  # fmt: skip
            fine = np.unique(fine if draw.kind is float else np.floor(fine))
            ends, mass = cells_of(draw, fine)
            shape = (-1, *[1] * (len(axes) - place - 1))
            given[draw.expr] = ends[0].reshape(shape), ends[1].reshape(shape)
            chances = chances[..., None] * (mass + 1e-300)  # so that no cell's mean is 0/0
            firsts.append(np.searchsorted(fine, edges))

        def by_cell(values: Array) -> Array:
            for place, first in enumerate(firsts, 1):
                values = np.add.reduceat(values, first, axis=place)
            return values

        low, high = (
            (by_cell(end * chances) / by_cell(chances))[:, *self._places[:, axes].T]
            for end in enclose(walk([node]), given)[node]
        )
        return low, high


def nonlinear_in_draws(roots: Sequence[Expr]) -> list[Expr]:
    """Draws, and other nodes that read draws, of which the roots are affine functions."""
    order, noisy = walk(roots), readers((x for x in inputs(*roots) if x.value[0] == "draw"), roots)
    found, reached = [], set(roots)
    for node in reversed(order):
        if node in reached and node in noisy:
            reads = [arg in noisy for arg in node.args]
            if (
                node.op in ("add", "sub", "neg")
                or (node.op == "mul" and not all(reads))
                or (node.op == "div" and not reads[1])
                or (node.op == "where" and not reads[0])
            ):
                reached.update(node.args)
            else:
                found.append(node)
    return found
