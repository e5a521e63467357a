"""The most that an expression is over a box, by bounding many parts of the box at once.

One state's step reads few inputs, however large the problem. A bounder's excess shrinks with the
box, so this often comes as close as a program does, in a tenth of the time and with no tolerance.
"""

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Bounder, Interval, inputs
from cgpo_plugins.provers.reachability.boxes import Box

#: With more inputs that vary, too few of them get split.
_MOST_INPUTS = 10
#: In each round, so many of the worst boxes are cut into so many pieces. Each input is tried.
_BATCH, _PIECES = 12, 4
#: It gives up after so many rounds, or after so many in a row that closed under a tenth of the gap.
_ROUNDS, _IDLE_ROUNDS, _PROGRESS = 12, 3, 0.1


class Subdivision:
    """Upper bounds on one expression."""

    def __init__(self, root: Expr, bounder: Bounder) -> None:
        self._inputs, self._enclose = inputs(root), bounder.compile([root])

    def maximum(self, box: Box, known: float, goal: float) -> float:
        """A bound that is at most the `known` one. The work stops once it is down to `goal`."""
        wide = [node for node in self._inputs if box[node][0] < box[node][1]]
        if not 0 < len(wide) <= _MOST_INPUTS or not np.isfinite([box[x] for x in wide]).all():
            return known
        whole = np.array([node.kind is not float for node in wide])
        low, high = np.array([box[node] for node in wide], dtype=float).T[:, None]
        bounds, idle = np.array([known]), 0
        for _ in range(_ROUNDS):
            order, before = np.argsort(-bounds, kind="stable"), bounds.max()
            count = min(_BATCH, int((bounds > goal).sum()))
            if not count or idle == _IDLE_ROUNDS:
                break
            taken, rest = order[:count], order[count:]
            pieces = _cut(low[taken], high[taken], whole)
            found = np.minimum(self._bounds(box, wide, *pieces), bounds[taken, None, None])
            best = np.arange(count), _best_cuts(found, goal, low[taken] < high[taken])
            low, high = (
                np.concatenate([old[rest], new[best].reshape(-1, len(wide))])
                for old, new in zip((low, high), pieces, strict=True)
            )
            bounds = np.concatenate([bounds[rest], found[best].ravel()])
            idle = 0 if bounds.max() - goal < (1 - _PROGRESS) * (before - goal) else idle + 1
        return float(bounds.max())

    def _bounds(self, box: Box, wide: list[Expr], low: Array, high: Array) -> Array:
        given: dict[Expr, Interval] = {node: box[node] for node in self._inputs}
        for place, node in enumerate(wide):
            given[node] = low[..., place].ravel(), high[..., place].ravel()
        most = np.fmin(self._enclose(given)[0][1], np.inf)
        return np.broadcast_to(most, low[..., 0].size).reshape(low.shape[:-1])


def _cut(low: Array, high: Array, whole: Array) -> tuple[Array, Array]:
    """[box, input that is cut, piece, input]: the low ends, and the high ends."""
    shares = np.linspace(0, 1, _PIECES + 1)[:, None]
    edges = np.minimum(low[:, None] + shares * (high - low)[:, None], high[:, None])
    edges[:, -1] = high
    edges = np.where(whole, np.floor(edges), edges)
    ends = edges[:, 1:]
    starts = np.minimum(edges[:, :-1] + whole * (shares[:-1] > 0), ends)
    along = np.eye(low.shape[1], dtype=bool)[:, None]
    return (
        np.where(along, starts[:, None], low[:, None, None]),
        np.where(along, ends[:, None], high[:, None, None]),
    )


def _best_cuts(bounds: Array, goal: float, divisible: Array) -> Array:
    """For each box, the input whose pieces have the least excess: at worst, and on average."""
    excess = np.clip(bounds - goal, 0, np.finfo(float).max / (2 * _PIECES))
    return np.argmin(np.where(divisible, excess.max(axis=2) + excess.mean(axis=2), np.inf), axis=1)
