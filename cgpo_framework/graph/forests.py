"""The mean of some decision trees. A single tree is a forest of one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr, as_expr
from cgpo_framework.graph.fitted import FittedFunction
from cgpo_framework.graph.functions import total, where
from cgpo_framework.graph.intervals import Array, Interval


def _whole(values: Any) -> Array:
    return np.array(values, int)


def _real(values: Any) -> Array:
    return np.array(values, float)


@attrs.frozen(eq=False)
class Tree:
    """By node, from the root. A node's children come after it, and a leaf has -1 for them."""

    #: [node, 2]: where the feature is at most the threshold, and where it is not.
    children: Array = attrs.field(converter=_whole)
    features: Array = attrs.field(converter=_whole)
    thresholds: Array = attrs.field(converter=_real)
    #: [node, output]. Only the leaves' count.
    outputs: Array = attrs.field(converter=_real)

    def is_valid(self, inputs: int, outputs: int) -> bool:
        """Whether it is such a tree."""
        count, parts = len(self.features), attrs.astuple(self, recurse=False)
        shapes = [(count, 2), (count,), (count,), (count, outputs)]
        if not count or [each.shape for each in parts] != shapes:
            return False
        inner = np.flatnonzero(self.children[:, 0] >= 0)
        return bool(
            np.array_equal(np.sort(self.children[inner], axis=None), np.arange(1, count))
            and (self.children[inner] > inner[:, None]).all()
            and np.isin(self.features[inner], np.arange(inputs)).all()
            and all(np.isfinite(each).all() for each in parts)
        )


@attrs.frozen(eq=False, slots=False)
class Forest(FittedFunction):
    """Its trees' outputs are added up in their order, and divided by their number."""

    inputs: int
    trees: Sequence[Tree]

    def __attrs_post_init__(self) -> None:
        if not self.trees or not all(each.is_valid(*self.shape) for each in self.trees):
            raise InputError("A tree's nodes do not fit together, or a number is not finite.")
        super().__attrs_post_init__()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inputs, self.trees[0].outputs.shape[-1]

    @property
    def size(self) -> int:
        return sum(len(each.features) for each in self.trees)

    @cached_property
    def _joined(self) -> tuple[Tree, Array]:
        """All the nodes in one table, and the roots' places in it."""
        roots = np.cumsum([0, *(len(each.features) for each in self.trees[:-1])])
        parts = [
            (np.where(x.children < 0, -1, x.children + root), x.features, x.thresholds, x.outputs)
            for x, root in zip(self.trees, roots, strict=True)
        ]
        return Tree(*map(np.concatenate, zip(*parts, strict=True))), roots

    def values(self, points: Array) -> Array:
        table, roots = self._joined
        nodes = np.repeat(roots, len(points))
        going = np.flatnonzero(table.children[nodes, 0] >= 0)
        while len(going):
            at = nodes[going]
            is_less = points[going % len(points), table.features[at]] <= table.thresholds[at]
            nodes[going] = table.children[at, 1 - is_less]
            going = going[table.children[nodes[going], 0] >= 0]
        return self._mean(table.outputs[nodes].reshape(len(roots), len(points), self.shape[1]))

    def _mean(self, outputs: Array) -> Array:
        return np.cumsum(outputs, axis=0)[-1] / len(outputs)

    def ends(self, low: Array, high: Array) -> Interval:
        """Each box goes down every branch that it meets."""
        found = np.full((2, len(self.trees), len(low), self.shape[1]), np.inf)
        for number, tree in enumerate(self.trees):
            boxes, nodes = np.arange(len(low)), np.zeros(len(low), int)
            while len(boxes):
                is_leaf = tree.children[nodes, 0] < 0
                for side, sign in enumerate((1, -1)):
                    np.minimum.at(
                        found[side, number], boxes[is_leaf], sign * tree.outputs[nodes[is_leaf]]
                    )
                boxes, nodes = boxes[~is_leaf], nodes[~is_leaf]
                read, limit = (boxes, tree.features[nodes]), tree.thresholds[nodes]
                rows, sides = np.nonzero(
                    np.stack([~(low[read] > limit), ~(high[read] <= limit)], axis=1)
                )
                boxes, nodes = boxes[rows], tree.children[nodes[rows], sides]
        return self._mean(found[0]), self._mean(-found[1])

    def written_out(self, args: Sequence[Expr]) -> list[Expr]:
        def one(tree: Tree, output: int) -> Expr:
            found: dict[int, Expr] = {}
            for node, (yes, no) in reversed(list(enumerate(tree.children.tolist()))):
                if yes < 0:
                    found[node] = as_expr(tree.outputs[node, output])
                else:
                    test = args[tree.features[node]] <= tree.thresholds[node]
                    found[node] = where(test, found[yes], found[no])
            return found[0]

        outputs = range(self.shape[1])
        return [total(one(x, output) for x in self.trees) / len(self.trees) for output in outputs]

    def numbers(self) -> dict[str, Any]:
        trees = [[x.tolist() for x in attrs.astuple(each, recurse=False)] for each in self.trees]
        return {"inputs": self.inputs, "trees": trees}
