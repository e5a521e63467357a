"""Batch evaluation of a graph in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import walk

_TAKE_BOOLEANS = frozenset({"and", "or", "not", "where", "lt", "le", "eq"})
#: Enough to meet most corners of a box of six inputs.
_SAMPLES = 512
#: A fitted function takes as long as so many operations, and one more for so many weights.
_PER_FUNCTION, _WEIGHTS_PER_OPERATION = 30, 30


def _as_number(value: Array) -> Array:
    return value * 1.0


class Tape:
    """A graph flattened to a list of NumPy calls: `Tape(roots, inputs)(values)`.

    Values broadcast against each other. Undefined results are NaN or infinite.
    """

    def __init__(self, roots: Sequence[Expr], inputs: Sequence[Expr]) -> None:
        slot = {node: index for index, node in enumerate(inputs)}
        order = walk(roots, slot)
        last_use = {arg: node for node in order for arg in node.args}
        kept = {*roots, *inputs}
        self._count, self._more = len(inputs), 0
        self._blank: list[Any] = [None] * len(inputs)
        self._steps: list[tuple[Callable[..., Array], int, list[int]]] = []
        free: list[int] = []  # reusing slots keeps few arrays alive, and those in cache

        def fresh(value: Any = None) -> int:
            self._blank.append(value)
            return len(self._blank) - 1

        for node in order:
            if node.op == "var":
                raise KeyError(f"no input for {node.value}")
            if node.op == "const":
                slot[node] = fresh(node.value)
                continue
            args = [slot[arg] for arg in node.args]
            for place, arg in enumerate(node.args):
                if arg.kind is bool and node.op not in _TAKE_BOOLEANS:
                    args[place] = fresh()  # NumPy would add Booleans with `or`
                    self._steps.append((_as_number, args[place], [slot[arg]]))
            for arg in dict.fromkeys(node.args):
                if last_use[arg] is node and arg.args and arg not in kept:
                    free.append(slot[arg])
            slot[node] = free.pop() if free else fresh()
            function = OPERATIONS[node.op].evaluate
            if node.op == "add" and len(args) == 2:
                function = np.add
            self._steps.append((function, slot[node], args))
            if fitted := OPERATIONS[node.op].function:
                self._more += _PER_FUNCTION + fitted[0].size // _WEIGHTS_PER_OPERATION
        self._roots = [slot[root] for root in roots]

    def __len__(self) -> int:
        """Its work, in plain operations."""
        return len(self._steps) + self._more

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        slots = self._blank.copy()
        slots[: self._count] = values
        with np.errstate(all="ignore"):
            for function, out, args in self._steps:
                if len(args) == 2:
                    slots[out] = function(slots[args[0]], slots[args[1]])
                else:
                    slots[out] = function(*[slots[arg] for arg in args])
        return [slots[root] for root in self._roots]


def sampled_ranges(
    roots: Sequence[Expr], box: Mapping[Expr, tuple[float, float]], given: Expr = TRUE
) -> list[tuple[float, float]]:
    """The least and the most that each root is at some corners and inner points of a box.

    Only those where `given` holds count, if there are any.
    """
    shares = np.random.default_rng(0).uniform(-1, 2, (len(box), _SAMPLES)).clip(0, 1)
    points = []
    for (node, (low, high)), share in zip(box.items(), shares, strict=True):
        with np.errstate(invalid="ignore"):
            point = np.clip(low + (high - low) * share, low, high)
        points.append(point if node.kind is float else np.rint(point))
    if given is not TRUE and np.any(holds := Tape([given], list(box))(points)[0]):
        points = [each[np.broadcast_to(holds, _SAMPLES) != 0] for each in points]
    return [(float(np.min(each)), float(np.max(each))) for each in Tape(roots, list(box))(points)]
