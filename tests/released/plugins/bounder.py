"""The bounder old-bounder: interval arithmetic on the two halves of one input's range."""

import numpy as np

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Bounder, enclose, inputs, walk


class Halving(Bounder):
    strength = 15

    def compile(self, roots):
        order = walk(roots)
        reals = [node for node in inputs(*roots) if node.kind is float]

        def bound(box):
            halves = [{}, {}]
            for node in reals[:1]:
                low, high = box[node]
                halves = [{node: (low, (low + high) / 2)}, {node: ((low + high) / 2, high)}]
            a, b = (enclose(order, {**box, **half}) for half in halves)
            return [(np.minimum(a[r][0], b[r][0]), np.maximum(a[r][1], b[r][1])) for r in roots]

        return bound


@hookimpl
def cgpo_bounders():
    return {"old-bounder": Halving()}
