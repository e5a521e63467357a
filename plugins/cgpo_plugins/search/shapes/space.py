"""The space of rules for one problem: its families of actions, and the normal form of a tree."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import attrs

from cgpo_framework.plugin import Parameter, ShapeRequest, Simulator, Variable, exprs
from cgpo_plugins.search.shapes.features import Feature, Features, Graph
from cgpo_plugins.search.shapes.trees import Atom, Genome, Head, Node, Sum, operation

#: Without --max-size, rules may have this size, and so much more for each family and each action.
_SIZE, _PER_FAMILY, _PER_ACTION, _MOST_SIZE = 10, 8, 2, 100
TRUE, FALSE = Sum(1.0), Sum(0.0)


@attrs.frozen(eq=False, slots=False)
class Family:
    """Actions that one rule can serve; or their scores in a quota."""

    #: Their positions among the problem's actions, and the first of them.
    places: tuple[int, ...]
    first: Variable
    features: tuple[Feature, ...]
    is_score: bool = False

    @cached_property
    def is_test(self) -> bool:
        return self.first.kind is bool and not self.is_score

    @cached_property
    def is_choice(self) -> bool:
        """Whether its values are an enum's, which have no order."""
        return bool(self.first.values) and not self.is_score

    @cached_property
    def ends(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.is_score else (self.first.low, self.first.high)

    @cached_property
    def idle(self) -> Sum:
        return Sum(0.0 if self.is_score else self.first.rest)

    @cached_property
    def kinds(self) -> list[type]:
        return [each.kind for each in self.features]

    def size(self, tree: Sum) -> int:
        """Its names, numbers and nonlinear operations. An action's default is free."""
        return 0 if tree == self.idle else self._size(tree, self.is_test)

    def _size(self, tree: Sum, is_test: bool) -> int:
        terms = tree.terms
        size = int(bool(tree.constant) or not terms)
        if is_test and len(terms) == 1:  # `x > 0` has a number, and `not switch` has none
            size = not (tree.node or self.is_switch(terms[0][1]))
        for weight, atom in terms:
            size += abs(weight) != 1
            if isinstance(atom, Node):
                size += 1 + sum([self._size(x, atom.tests(i)) for i, x in enumerate(atom.args)])
            else:
                size += self.features[atom].size
        return size

    def is_switch(self, atom: Atom) -> bool:
        """Whether it is a Boolean feature."""
        return not isinstance(atom, Node) and self.kinds[atom] is bool

    def is_whole(self, tree: Sum) -> bool:
        """Whether its terms add up to a whole number."""
        return all(
            not isinstance(atom, Node) and self.kinds[atom] is not float and weight % 1 == 0
            for weight, atom in tree.terms
        )

    def normal(self, tree: Sum) -> Sum:
        """The plainest tree that gives the same actions."""
        return self._test(tree) if self.is_test else self._result(self._value(tree))

    def _value(self, tree: Sum) -> Sum:
        constant, weights = tree.constant, dict[Atom, float]()
        for weight, atom in tree.terms:
            if isinstance(atom, Node):
                inner = self._node(atom, weight)
                constant += inner.constant
                for own, each in inner.terms:
                    weights[each] = weights.get(each, 0.0) + own
            else:
                weights[atom] = weights.get(atom, 0.0) + weight
        return Sum(constant, tuple([(w, atom) for atom, w in weights.items() if w]))

    def _node(self, node: Node, weight: float) -> Sum:
        """A weighted operation. Only a product keeps its weight, and takes its factors' too."""
        op = node.op
        if op == "if":
            test = self._test(node.args[0])
            yes, no = (self._value(arg.times(weight)) for arg in node.args[1:])
            if not test.terms or yes == no:
                return yes if test.constant > 0 else no
            return operation(op, test, yes, no)
        if op == "argmax":
            args = [self._value(arg) for arg in node.args]
            if not any(arg.terms for arg in args):
                return Sum(float(args.index(max(args))))
            return operation(op, *args)
        if op == "product":
            a, b = sorted(map(self._value, node.args), key=lambda each: not each.terms)
            if not b.terms:
                return self._value(a.times(weight * b.constant))
            (a, one), (b, two) = _as_factor(a), _as_factor(b)
            return operation(op, a, b).times(weight * one * two)
        op = op if weight > 0 else "max" if op == "min" else "min"
        a, b = sorted((self._value(x.times(weight)) for x in node.args), key=lambda x: not x.terms)
        if a.terms == b.terms:
            return min(a, b) if op == "min" else max(a, b)
        return operation(op, a, b)

    def _test(self, tree: Sum) -> Sum:
        if (node := tree.node) is not None and node.op in ("and", "or"):
            a, b = map(self._test, node.args)
            for one, other in ((a, b), (b, a)):
                if not one.terms:
                    return other if (one.constant > 0) == (node.op == "and") else one
            return a if a == b else operation(node.op, a, b)
        tree = self._value(tree)
        if not tree.terms:
            return TRUE if tree.constant > 0 else FALSE
        if len(tree.terms) == 1 and self.is_switch(atom := tree.terms[0][1]):
            when_on, when_off = tree.constant + tree.terms[0][0] > 0, tree.constant > 0
            if when_on == when_off:
                return TRUE if when_on else FALSE
            return Sum(-0.5, ((1.0, atom),)) if when_on else Sum(0.5, ((-1.0, atom),))
        tree = _with_unit(tree)[0]
        if self.is_whole(tree) and (tree.constant or len(tree.terms) == 1):  # no value is a tie
            return Sum(math.ceil(tree.constant) - 0.5, tree.terms)
        return tree

    def _result(self, tree: Sum) -> Sum:
        """Without what rounding and clipping the action would hide."""
        low, high = self.ends
        if (node := tree.node) is not None and node.op in ("if", "min", "max"):
            *test, a, b = node.args
            a, b = self._result(a), self._result(b)
            if a == b or (not test and b == Sum(high if node.op == "min" else low)):
                return a
            return operation(node.op, *test, a, b)
        constant = tree.constant if tree.terms else min(max(tree.constant, low), high)
        is_rounded = self.first.kind is int and not self.is_score and self.is_whole(tree)
        return Sum(float(round(constant)) if is_rounded else constant, tree.terms)


def _with_unit(tree: Sum) -> tuple[Sum, float]:
    """A positive multiple of a sum in which some weight is 1 or -1, and what it was divided by."""
    sizes = [abs(weight) for weight, _ in tree.terms]
    if 1 in sizes:
        return tree, 1.0
    unit = sizes[0]
    return Sum(tree.constant / unit, tuple([(w / unit, x) for w, x in tree.terms])), unit


def _as_factor(tree: Sum) -> tuple[Sum, float]:
    """The same, with the sign that leaves something to take away from."""
    tree, unit = _with_unit(tree)
    is_negative = tree.constant <= 0 and all(weight < 0 for weight, _ in tree.terms)
    return (tree.times(-1), -unit) if is_negative else (tree, unit)


class Space:
    """The families of a problem, and a simulator that takes what they ask for."""

    def __init__(self, request: ShapeRequest) -> None:
        self.problem = problem = request.problem
        self.request, self._graph = request, Graph(problem)
        #: A variable for the score of each action that has one.
        self.scores = {
            index: Parameter("parameter", f"score {index}", float, 0.0, 0.0).expr
            for index in request.scored
        }
        legal = request.legal(exprs(problem.actions), self.scores)
        self.simulator = Simulator(problem, legal, list(self.scores.values()))
        #: For each requirement, one whose return is the sum of its excess.
        self.excesses = [
            Simulator(problem.summing(each.excess), legal, list(self.scores.values()))
            for each in problem.requirements
        ]
        self.families = list(self._families())
        usual = _SIZE + _PER_FAMILY * len(self.families) + _PER_ACTION * len(problem.actions)
        self.max_size = request.max_size or min(usual, _MOST_SIZE)
        self.idle: Genome = tuple(
            Head(index, tuple(range(len(each.places))), each.idle)
            for index, each in enumerate(self.families)
        )

    def _families(self) -> Iterator[Family]:
        actions, groups = self.problem.actions, dict[object, list[int]]()
        for index, x in enumerate(actions):
            key = x.group or x.name, len(x.objects), x.kind, x.values, x.rest, index in self.scores
            groups.setdefault(key, []).append(index)
        scored, done = [], list[int]()
        for places in groups.values():
            own = [actions[index] for index in places]
            allowed = [self.request.readable[each.name] for each in own]
            earlier = [actions[i] for i in done if i < places[0] and not actions[i].values]
            features = tuple(Features(self._graph, own, allowed).all(earlier))
            widest = attrs.evolve(
                own[0], low=min(x.low for x in own), high=max(x.high for x in own)
            )
            yield Family(tuple(places), widest, features)
            done += places
            if places[0] in self.scores:
                scored.append(Family(tuple(places), widest, features, is_score=True))
        yield from scored

    def size(self, genome: Genome) -> int:
        """That of all its rules together."""
        return sum([self.families[each.family].size(each.tree) for each in genome])

    def normal(self, genome: Genome) -> Genome:
        """Each tree in its normal form, with one head for all the actions that have the same."""
        members: dict[tuple[int, Sum], tuple[int, ...]] = {}
        for family, own, tree in genome:
            key = family, self.families[family].normal(tree)
            members[key] = tuple(sorted(members[key] + own)) if key in members else own
        return tuple(Head(family, own, tree) for (family, tree), own in members.items())
