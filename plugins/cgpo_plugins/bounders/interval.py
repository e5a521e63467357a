"""Interval arithmetic: each operation's own rule, applied node by node."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Bounder, Interval, enclose_node, walk


def schedule(roots: Sequence[Expr]) -> list[tuple[Expr, list[Expr]]]:
    """Each operation in order, with the nodes that are needed no more after it."""
    order = walk(roots)
    last_use = {arg: node for node in order for arg in node.args}
    kept = set(roots)

    def spent(node: Expr) -> Iterator[Expr]:
        return (
            arg for arg in dict.fromkeys(node.args) if last_use[arg] is node and arg not in kept
        )

    return [(node, list(spent(node))) for node in order]


class IntervalBounder(Bounder):
    strength = 10

    def compile(self, roots: Sequence[Expr]) -> Callable[[Mapping[Expr, Interval]], list[Interval]]:
        steps = schedule(roots)

        def bound(box: Mapping[Expr, Interval]) -> list[Interval]:
            found: dict[Expr, Interval] = {}
            with np.errstate(all="ignore"):
                for node, spent in steps:
                    found[node] = (
                        box[node]
                        if node.op == "var"
                        else enclose_node(node, [found[arg] for arg in node.args])
                    )
                    for arg in spent:
                        del found[arg]
            return [found[root] for root in roots]

        return bound
