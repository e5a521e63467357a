"""The order in which pyRDDLGym adds and multiplies, which decides a result's last digit.

It hands each aggregation to NumPy as an array over all objects in scope. NumPy goes through that
in the order of memory, and adds a contiguous run pairwise. So the layout of each array is followed
here, on arrays of at most two entries a side.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cgpo_framework import Expr, total
from cgpo_framework.plugin import Array, as_expr
from cgpo_plugins.rddl.lifted import Lifted
from cgpo_plugins.rddl.source import bound_variables, children, factors

#: The ?variables in scope, outermost first, each with its number of objects.
Scope = tuple[tuple[str, int], ...]
#: NumPy keeps so many running sums, and halves a run that is longer than the block.
_LANES, _BLOCK = 8, 128
_LOGICAL = ("^", "&", "|", "=>", "<=>", "~", "if")


def pairwise(terms: Sequence[Expr]) -> Expr:
    """The sum of a contiguous run."""
    if len(terms) < _LANES:
        return total(terms)
    if len(terms) > _BLOCK:
        half = len(terms) // 2 // _LANES * _LANES
        return pairwise(terms[:half]) + pairwise(terms[half:])
    whole = len(terms) // _LANES * _LANES
    sums = [total(terms[lane:whole:_LANES]) for lane in range(_LANES)]
    while len(sums) > 1:
        sums = [a + b for a, b in zip(sums[::2], sums[1::2], strict=True)]
    return total([*sums, *terms[whole:]])


def _same_order(one: Array, other: Array) -> bool:
    steps = zip(one.shape, np.asarray(1 * one).strides, np.asarray(1 * other).strides, strict=True)
    return all(a == b for size, a, b in steps if size > 1)


class Summation:
    def __init__(self, lifted: Lifted) -> None:
        self.lifted = lifted
        self._layouts: dict[int, Array] = {}
        self._entered: set[int] = set()
        #: Whether some sum's layout changes with the state, so that no one order is right.
        self.order_varies = False

    def reduce(
        self,
        node: Any,
        name: str,
        outer: Scope,
        terms: Sequence[Expr],
        multiply: Callable[[Expr, Expr], Expr],
    ) -> Expr:
        """A sum, avg or prod of terms, which are listed with the last variable changing fastest."""
        inner = self._scope(bound_variables(node))
        order, run = list(terms), 1
        is_exact = all(term.kind is not float for term in terms)
        if not is_exact and (len(inner) > 1 or len(terms) >= _LANES):
            scope = (*outer, *inner)
            strides = (1 * self._layout(node._expr[1][-1], scope)).strides
            axes = sorted(range(len(scope)), key=lambda axis: -strides[axis])
            places = np.arange(len(terms)).reshape([size for _, size in inner])
            places = places.transpose([axis - len(outer) for axis in axes if axis >= len(outer)])
            order = [terms[place] for place in places.ravel().tolist()]
            for axis in reversed(axes):
                if axis < len(outer) and scope[axis][1] > 1:
                    break
                run *= scope[axis][1]
        if name == "prod":
            return functools.reduce(multiply, order)
        if run == 1:
            found = total(order)
        else:
            found = total(pairwise(order[at : at + run]) for at in range(0, len(order), run))
        return found / as_expr(len(terms)) if name == "avg" else found

    def _scope(self, variables: Sequence[tuple[str, str]]) -> Scope:
        objects = self.lifted.model.type_to_objects
        return tuple((variable, len(objects[kind])) for variable, kind in variables)

    def _layout(self, node: Any, scope: Scope) -> Array:
        if id(node) not in self._layouts:
            self._layouts[id(node)] = self._find_layout(node, scope)
        return self._layouts[id(node)]

    def _find_layout(self, node: Any, scope: Scope) -> Array:
        while not isinstance(node._expr, tuple):
            node = node._expr
        head, rest = node._expr
        plain = np.zeros([min(size, 2) for _, size in scope])
        if head == "pvar_expr":
            return self._reference(rest[0], rest[1] or (), scope, plain)
        if head in ("randomvar", "randomvector", "switch") or not (parts := list(children(node))):
            return plain
        if inner := self._scope(bound_variables(node)):
            body = 1 * self._layout(parts[-1], (*scope, *inner))
            return np.asarray(body.sum(axis=tuple(range(len(scope), body.ndim))))
        if head == "*":
            first, second = (self._layout(part, scope) for part in factors(*parts))
            return np.asarray(1 * first * second)
        arrays = [self._layout(part, scope) for part in parts]
        arrays = arrays if head in _LOGICAL else [1 * each for each in arrays]
        if head != "if":
            return np.asarray(np.add(arrays[0], arrays[-1]))
        mixed = np.where(*arrays)  # but if the test is the same for all objects, one branch is used
        self.order_varies |= not all(_same_order(mixed, each) for each in arrays[1:])
        return mixed

    def _reference(self, name: str, terms: Sequence[Any], scope: Scope, plain: Array) -> Array:
        declared = self.lifted.fluents.get(name.removesuffix("'"))
        if name.startswith("?"):
            stored, terms = np.zeros(2), [name]
        elif declared is None or not all(isinstance(term, str) for term in terms):
            return plain
        elif name in self.lifted.model.cpfs:
            parameters, body = self.lifted.model.cpfs[name]
            stored = self._layout(body, self._scope(parameters))
        else:
            stored = np.zeros([2] * len(terms))
            if len(terms) > 1 and f"{name}'" in self.lifted.model.cpfs:  # from the second step on
                parameters, body = self.lifted.model.cpfs[f"{name}'"]
                if id(body) not in self._entered:
                    self._entered.add(id(body))
                    later = self._layout(body, self._scope(parameters))
                    self.order_varies |= not _same_order(later, np.zeros(later.shape))
        steps = list(zip(terms, stored.strides, strict=True))
        strides = [sum(step for term, step in steps if term == variable) for variable, _ in scope]
        return np.lib.stride_tricks.as_strided(stored, plain.shape, strides, writeable=False)
