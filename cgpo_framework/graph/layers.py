"""Enclosing one graph over many boxes in turn, a layer of like operations at a time.

A problem with many objects repeats each operation for all of them, and one call into NumPy
serves a whole layer as quickly as a single node.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import enclose, enclose_node, walk

#: A layer costs about as much as this many single nodes.
_NODES_PER_LAYER = 3

Ends = tuple[float, float]
#: Where there is no end to the steps, a box is followed for so many before its ends are given up.
_PATIENCE = 64


class Layers:
    """`Layers(roots)(box)` is each root's interval, as `enclose` gives it. NaN becomes infinite."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self._roots, self._order = roots, walk(roots)
        place = {node: index for index, node in enumerate(self._order)}
        depth: dict[Expr, int] = {}
        alike: dict[tuple[object, ...], list[Expr]] = {}
        for node in self._order:
            depth[node] = 1 + max((depth[arg] for arg in node.args), default=-1)
            if node.args:
                last = node.args[-1]  # the rules for powers and quotients look at it
                exponent = last.value if node.op == "pow" and last.op == "const" else None
                kind = node.op == "div" and last.kind is float
                alike.setdefault((depth[node], node.op, len(node.args), kind, exponent), []).append(
                    node
                )
        self._layers = [
            (
                nodes[0],
                np.array([place[node] for node in nodes]),
                np.array([[place[arg] for arg in node.args] for node in nodes]).T,
                key[-1],
            )
            for key, nodes in sorted(alike.items(), key=lambda item: depth[item[1][0]])
        ]
        self._inputs = {node: place[node] for node in self._order if node.op == "var"}
        self._blank = np.array([[n.value if n.op == "const" else 0.0 for n in self._order]] * 2)
        self._outputs = [place[root] for root in roots]

    def __call__(self, box: Mapping[Expr, Ends]) -> list[Ends]:
        if len(self._layers) * _NODES_PER_LAYER > len(self._order):
            spans = enclose(self._order, box)
            low, high = (
                np.array([spans[root] for root in self._roots], dtype=float).reshape(-1, 2).T
            )
        else:
            low, high = self._by_layers(box)[:, self._outputs]
        return list(
            zip(np.fmax(low, -np.inf).tolist(), np.fmin(high, np.inf).tolist(), strict=True)
        )

    def _by_layers(self, box: Mapping[Expr, Ends]) -> np.ndarray:
        low, high = ends = self._blank.copy()
        given = np.array([box[node] for node in self._inputs], dtype=float).reshape(-1, 2)
        ends[:, list(self._inputs.values())] = given.T
        with np.errstate(all="ignore"):
            for example, places, args, exponent in self._layers:
                spans = list(zip(low[args], high[args], strict=True))
                if exponent is not None:
                    spans[1] = exponent, exponent
                low[places], high[places] = enclose_node(example, spans)
        return ends


def grown(hull: Mapping[Expr, Ends], moved: Sequence[Ends], gives_up: bool) -> dict[Expr, Ends]:
    """A box that also holds where its states have moved. If it `gives_up`, moving ends go."""
    found = {}
    for (node, (low, high)), (least, most) in zip(hull.items(), moved, strict=True):
        if gives_up and node.kind is not bool:
            least, most = -np.inf if least < low else least, np.inf if most > high else most
        found[node] = min(low, least), max(high, most)
    return found


def lasting(
    start: Mapping[Expr, Ends], step: Callable[[dict[Expr, Ends]], Sequence[Ends]]
) -> dict[Expr, Ends]:
    """A box that holds the states after any number of steps.

    Ends that keep moving are given up. Each further step can then only find them again.
    """
    hull = dict(start)
    for turn in itertools.count():
        last, hull = hull, grown(hull, step(hull), gives_up=turn >= _PATIENCE)
        if list(hull.values()) == list(last.values()):
            break
    for _ in range(len(hull) + 1 if turn >= _PATIENCE else 0):
        last, hull = hull, grown(start, step(hull), gives_up=False)
        if list(hull.values()) == list(last.values()):
            break
    return hull
