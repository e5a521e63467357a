"""Functions that were fitted elsewhere, such as networks. Each output is one node of a graph."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from cgpo_framework import limits
from cgpo_framework.errors import InputError, users_line
from cgpo_framework.graph.expr import Expr, Value, apply, as_expr
from cgpo_framework.graph.functions import argmax
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.operations import OPERATIONS, Operation, OwnOperation
from cgpo_framework.graph.tables import look_up
from cgpo_framework.graph.traversal import rebuild, walk


@attrs.frozen(eq=False, slots=False, kw_only=True)
class FittedFunction(ABC):
    """Call it on expressions, as in `net(x, v)`. With several outputs, it gives an array."""

    name: str = "function"
    #: A classifier's classes. Its outputs are their scores, and a call gives the best one's class.
    labels: tuple[float | str, ...] = ()

    def __attrs_post_init__(self) -> None:
        check_size(self.size)
        if len(self.labels) not in (0, self.shape[1]):
            raise InputError("A classifier needs one output for each of its classes.")

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of its inputs and of its outputs."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many weights or nodes it has."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """[point, output], from [point, input]."""

    @abstractmethod
    def ends(self, low: Array, high: Array) -> Interval:
        """The same for boxes."""

    @abstractmethod
    def written_out(self, args: Sequence[Expr]) -> list[Expr]:
        """Its outputs in the plain operations, for solvers and exports."""

    @abstractmethod
    def numbers(self) -> dict[str, Any]:
        """What defines it, as JSON data."""

    @cached_property
    def digest(self) -> str:
        """It differs if any of its numbers does."""
        return hashlib.sha256(json.dumps([self.numbers(), self.labels]).encode()).hexdigest()

    def outputs(self, *args: Value) -> list[Expr]:
        """One node for each."""
        if len(args) != self.shape[0]:
            raise InputError(
                f"{users_line()}{self.name}() takes {self.shape[0]} inputs, and {len(args)} were "
                "given. Give them one by one, in the order that it was fitted with."
            )
        return [apply(op, *args) for op in self._operations]

    def __call__(self, *args: Value) -> Any:
        if len(args) == 1 and isinstance(args[0], list | tuple | np.ndarray):
            args = tuple(np.ravel(np.array(args[0], dtype=object)))
        found = self.outputs(*args)
        if self.labels:
            codes = [i if isinstance(x, str) else x for i, x in enumerate(self.labels)]
            return class_of(found, codes)
        return found[0] if len(found) == 1 else np.array(found, dtype=object)

    @cached_property
    def _operations(self) -> list[OwnOperation]:
        return [
            OwnOperation.of(
                f"{self.name} {self.digest} {output}",
                Operation(
                    self.shape[0],
                    partial(self._evaluate, output),
                    partial(self._enclose, output),
                    function=(self, output),
                ),
            )
            for output in range(self.shape[1])
        ]

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def _evaluate(self, output: int, *args: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*args), axis=-1).astype(float)
        found = self.values(points.reshape(-1, len(args)))[:, output]
        return found.reshape(points.shape[:-1])[()]

    def _enclose(self, output: int, *args: Interval) -> Interval:
        ends = np.stack(np.broadcast_arrays(*(x for each in args for x in each)), axis=-1)
        rows = ends.reshape(-1, len(args), 2).astype(float)
        low, high = (
            x[:, output].reshape(ends.shape[:-1]) for x in self.ends(rows[..., 0], rows[..., 1])
        )
        return np.fmax(low, -np.inf)[()], np.fmin(high, np.inf)[()]


def check_size(size: float) -> None:
    """Refuse a function that is too large. A reader should ask before it does any work."""
    cure = "Fit a smaller one to it."
    limits.at_most("The number of a function's weights or nodes", size, limits.WEIGHTS, cure)


def class_of(scores: Sequence[Expr], codes: Sequence[float]) -> Expr:
    """The code of the class with the best score."""
    best = argmax(*scores)
    return best if list(codes) == list(range(len(codes))) else look_up(codes, best)


def function_of(node: Expr) -> tuple[FittedFunction, int] | None:
    """The function that a node is an output of, if it is; and which output."""
    return OPERATIONS[node.op].function if isinstance(node.op, OwnOperation) else None


def without_functions(roots: Sequence[Expr], most: float = np.inf) -> list[Expr]:
    """The roots with each function written out, if it has at `most` that size."""
    done: dict[Expr, Expr] = {}
    written: dict[tuple[object, ...], list[Expr]] = {}
    for node in walk(roots):
        if (called := function_of(node)) is not None and called[0].size <= most:
            key = called[0].digest, *map(id, node.args)
            if key not in written:
                written[key] = called[0].written_out([done[each] for each in node.args])
            done[node] = as_expr(written[key][called[1]])
        rebuild([node], done)
    return [done[root] for root in roots]
