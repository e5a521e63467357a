"""What each parameter does, read off the rules, so that moves can respect it.

A parameter sits in a *site*: a sum that is an action's value, or the two sides of a test. It is
a slope if it multiplies something there, and else a level: an intercept or a threshold. A level's
*anchor* is the value at which its site is zero. When a slope changes, moving the levels with
their anchors keeps the rule the same at one state.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from operator import or_

import attrs
import numpy as np

from cgpo_framework import Expr, where
from cgpo_framework.plugin import Array, Tape, Template, as_expr, exprs, inputs, substitute, walk
from cgpo_plugins.search.fitness import HUGE

#: An integer with a range up to this has too few values for small steps to mean anything.
_COARSE = 8


@attrs.frozen(eq=False)
class _Place:
    """A node of a rule, and how its site depends on it."""

    node: Expr
    site: Expr
    factor: Expr
    in_test: bool = False
    #: It counts only while this choice parameter is between these values.
    gate: tuple[int, float, float] = (0, -math.inf, math.inf)

    def inner(self, node: Expr, factor: Expr | float = 1) -> _Place:
        return attrs.evolve(self, node=node, factor=self.factor * factor)

    def fresh(self, node: Expr) -> _Place:
        return attrs.evolve(self, node=node, site=node, factor=as_expr(1))


class Roles:
    """Arrays with one entry for each parameter."""

    def __init__(self, template: Template) -> None:
        self.template, parameters = template, template.parameters
        self._index = {each.expr: index for index, each in enumerate(parameters)}
        count = len(parameters)
        self.low, self.high = (
            np.array([getattr(p, k) for p in parameters]) for k in ("low", "high")
        )
        self.whole = np.array([each.kind is not float for each in parameters], dtype=bool)
        self.in_table = np.array([each.name.endswith("]") for each in parameters], dtype=bool)
        self.stage = np.array([each.stage for each in parameters], dtype=int)
        self.threshold, self.offset, self.slope, self.choice, self.in_test = np.zeros(
            (5, count), bool
        )
        #: The action that it first serves, or -1; and its site's number.
        self.owner, self.site = np.full((2, count), -1)
        self._gates = np.tile([0, -math.inf, math.inf], (count, 1))
        sites: dict[Expr, int] = {}
        self._factors, anchors = [as_expr(0)] * count, {}
        for action, index, place in self._places():
            self.owner[index], self.site[index] = action, sites.setdefault(place.site, len(sites))
            self._gates[index], self._factors[index] = place.gate, place.factor
            self.in_test[index] = place.in_test
            if place.factor.op != "const":
                self.slope[index] = True
            elif not self.choice[index] and parameters[index].kind is not bool:
                (rest,) = substitute([place.site], {place.node: 0})
                anchors[index] = -rest / place.factor
                (self.threshold if place.in_test else self.offset)[index] = True
        #: Whether a search has anything to gain by changing it.
        self.free = (self.high > self.low) & (self.owner >= 0)
        actions = [template.problem.actions[owner] for owner in self.owner]
        self.action_low = np.array([each.low for each in actions])
        self.action_width = np.array([each.high - each.low for each in actions])
        self._names, self._anchored = exprs([*template.problem.states, *parameters]), anchors
        #: Parameters that play the same part for different objects have the same number.
        self.kin = np.unique([self._part(index) for index in range(count)], return_inverse=True)[1]

    @cached_property
    def tested(self) -> Array:
        """For each threshold, the position of the one state that it is compared with; else -1."""
        places = {each.expr: index for index, each in enumerate(self.template.problem.states)}
        found = np.full(len(self.low), -1)
        for index, anchor in self._anchored.items():
            read = [places[node] for node in inputs(anchor) if node in places]
            found[index] = read[0] if self.threshold[index] and len(read) == 1 else -1
        return found

    def choosing(self, weights: Array, wanted: Array) -> Array:
        """Rows of weights, each changed to choose the options that some parameters belong to."""
        rows, indices = np.nonzero(wanted & np.isfinite(self._gates[:, 1:]).any(axis=1))
        (choice, low, high), found = self._gates[indices].T, weights.copy()
        found[rows, choice.astype(int)] = np.where(np.isfinite(high), high, low + 1)
        return found

    def snap(self, weights: Array) -> Array:
        """Weights moved into the box and onto integers."""
        return np.clip(np.where(self.whole, np.rint(weights), weights), self.low, self.high) + 0.0

    def active(self, weights: Array) -> Array:
        """Which parameters belong to the options that these weights choose."""
        if not self.choice.any():
            return np.broadcast_to(self.owner >= 0, weights.shape)
        chosen = weights[..., self._gates[:, 0].astype(int)]
        return (chosen > self._gates[:, 1]) & (chosen <= self._gates[:, 2]) & (self.owner >= 0)

    def numeric(self, weights: Array, free: Array) -> Array:
        """The positions of the free parameters whose values have an order, and more than a few."""
        fine = ~self.whole | (self.high - self.low > _COARSE)
        return np.flatnonzero(free & self.active(weights) & fine & ~self.choice)

    @cached_property
    def inner_stage(self) -> float:
        """The last stage of the next simpler class, such as L in PWS1-L; infinite if only C is."""
        stages = np.unique(self.stage)
        return (
            float(stages[:-1][::-1][np.diff(stages)[::-1].argmax()])
            if len(stages) > 2
            else math.inf
        )

    def within_own_class(self, weights: Array) -> Array:
        """The free parameters; only the simpler class's, if these weights use no others."""
        is_inner = self.stage <= self.inner_stage
        return self.free & (is_inner | (weights != self.template.defaults)[~is_inner].any())

    def anchors(self, states: Array, weights: Array) -> Array:
        """[policy, parameter]: the anchors' values, with one state for each policy."""
        tape, read, places = self._distinct_anchors
        width = states.shape[1]
        columns = tape([states[:, i] if i < width else weights[:, i - width] for i in read])
        values = np.zeros((len(weights), len(columns) + 1))
        for index, column in enumerate(columns):
            values[:, index] = column
        return np.where(np.isfinite(values), values, 0.0)[:, places]

    @cached_property
    def _distinct_anchors(self) -> tuple[Tape, list[int], Array]:
        """Their tape, the inputs that it reads, and each parameter's anchor among them, or -1.

        Thousands of thresholds can share a few dozen.
        """
        distinct = {node: i for i, node in enumerate(dict.fromkeys(self._anchored.values()))}
        places = np.full(len(self.low), -1)
        places[list(self._anchored)] = [distinct[node] for node in self._anchored.values()]
        used = set(walk(list(distinct)))
        read = [index for index, node in enumerate(self._names) if node in used]
        return Tape(list(distinct), [self._names[index] for index in read]), read, places

    def factors(self, states: Array, weights: Array) -> Array:
        """[state, parameter]: how fast each parameter moves its site, for one policy."""
        values = np.zeros((len(weights), len(states)))
        for index, column in enumerate(Tape(self._factors, self._names)([*states.T, *weights])):
            values[index] = column
        return np.where(np.abs(values) < HUGE, values, 0.0).T

    def _places(self) -> Iterator[tuple[int, int, _Place]]:
        """Each parameter's first place, with its action's position and its own.

        To keep a precondition, a rule can read what later actions ask for. Parameters that are
        named after those are left to their own rules, unless they are found nowhere else.
        """
        named, placed = self._named_after(), set[Expr]()
        scored = (i for quota in self.template.quotas if quota.scores for i in quota.actions)
        owners = [*range(len(self.template.asked)), *scored]
        for is_strict in (True, False):
            seen: set[Expr] = set()
            for action, rule in zip(owners, self.template.wishes, strict=True):
                stack = [_Place(rule, rule, as_expr(1))] * (len(placed) < len(self._index))
                while stack:
                    node = (place := stack.pop()).node
                    if node not in seen and (
                        named[node] >> action & 1 if is_strict else named[node]
                    ):
                        seen.add(node)
                        if node in self._index and node not in placed:
                            placed.add(node)
                            yield action, self._index[node], place
                        stack += reversed(self._below(place))

    def _named_after(self) -> dict[Expr, int]:
        """For each node, a bit for each action that a parameter in it may belong to."""
        bits = {each.name: 1 << i for i, each in enumerate(self.template.problem.actions)}
        found = {p.expr: bits.get(p.name.partition(".")[0], -1) for p in self.template.parameters}
        for node in walk(self.template.wishes):
            found.setdefault(node, reduce(or_, (found[arg] for arg in node.args), 0))
        return found

    def _below(self, place: _Place) -> list[_Place]:
        op, args = place.node.op, place.node.args
        if op in ("add", "sub", "neg"):
            signs = {"add": [1] * len(args), "sub": [1, -1], "neg": [-1]}[op]
            return [place.inner(arg, sign) for arg, sign in zip(args, signs, strict=True)]
        if op == "mul":
            return [place.inner(args[0], args[1]), place.inner(args[1], args[0])]
        if op == "div":
            return [place.inner(args[0], 1 / args[1]), place.fresh(args[1])]
        if op in ("le", "lt", "eq"):
            test = attrs.evolve(place.fresh(args[0] - args[1]), in_test=True)
            read = [self._index.get(node, -1) for node in inputs(place.node)]
            if -1 not in read:  # a test of parameters alone, where they do nothing else
                self.choice[[index for index in read if self.owner[index] < 0]] = True
            return [test.inner(args[0]), test.inner(args[1], -1)]
        if op == "where" and place.site is not place.node and args[2] is as_expr(0):
            return [place.fresh(args[0]), place.inner(args[1], where(args[0], 1, 0))]
        found = [place.fresh(arg) for arg in args]
        sides = args[0].args if op == "where" and args[0].op == "le" else ()
        if sides and sides[0] in self._index and sides[1].op == "const":
            choice, cut = self._index[sides[0]], sides[1].value
            _, low, high = place.gate if place.gate[0] == choice else (0, -math.inf, math.inf)
            found[1] = attrs.evolve(found[1], gate=(choice, low, min(high, cut)))
            found[2] = attrs.evolve(found[2], gate=(choice, max(low, cut), high))
        return found

    def _part(self, index: int) -> str:
        """A parameter's name, without the objects that its action is about."""
        name, problem = self.template.parameters[index].name, self.template.problem
        action = problem.actions[int(self.owner[index])]
        if not name.startswith(f"{action.name}."):
            return name.partition("[")[0]  # a table's holes start alike
        if not action.objects:  # as with tank_1 and tank_2: the same place in rules of one shape
            own = np.flatnonzero(self.owner == self.owner[index])
            return f"{action.kind.__name__} {np.searchsorted(own, index)} of {len(own)}"
        pieces = name.removeprefix(action.name).split(".")
        for place, piece in enumerate(pieces):
            group, _, objects = piece.partition("___")
            if objects and set(objects.split("__")) <= set(action.objects):
                pieces[place] = group
        return action.group + ".".join(pieces)
