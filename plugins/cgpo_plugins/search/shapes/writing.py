"""From trees to the rule language, in the form that a person would write."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from string import ascii_lowercase

from cgpo_framework import Expr, all_of, maximum, minimum, where
from cgpo_framework.plugin import Parameter, Variable, argmax, as_expr
from cgpo_plugins.search.shapes.features import Feature
from cgpo_plugins.search.shapes.space import Family, Space
from cgpo_plugins.search.shapes.trees import Atom, Genome, Node, Sum

#: No hole can start at a larger number.
_LARGEST = 1e12
#: Gives the expression for a number that is not negative, and that is told whether it is whole.
Number = Callable[[float, bool], Expr]
#: For each feature that has a name, the variable that stands for it in each action's rule.
Named = Mapping[Feature, Sequence[Variable]]
_FUNCTIONS: dict[str, Callable[..., Expr]] = {"min": minimum, "max": maximum, "argmax": argmax}


def rules_of(
    space: Space, genome: Genome, number: Number | None = None, named: Named | None = None
) -> tuple[list[Expr], dict[int, Expr]]:
    """What each action asks for, and the scores of those in quotas."""
    asked, scores = dict[int, Expr](), dict[int, Expr]()
    for head in genome:
        family, made = space.families[head.family], list[Expr]()
        for member in head.members:
            writer = _Writer(family, member, number or (lambda x, _: as_expr(x)), made, named or {})
            found = writer.test(head.tree) if family.is_test else writer.result(head.tree)
            (scores if family.is_score else asked)[family.places[member]] = found
    return [asked[index] for index in sorted(asked)], scores


def with_holes(space: Space, genome: Genome) -> str:
    """The class of a genome's shape. Each hole starts at the genome's number."""
    holes: list[Parameter] = []

    def hole(value: float, is_whole: bool) -> Expr:
        if value > _LARGEST:
            return as_expr(value)
        turn, place = divmod(len(holes), len(ascii_lowercase))
        start = str(int(value)) if is_whole and value % 1 == 0 else repr(float(value))
        name = f"{ascii_lowercase[place]}{turn + 1 if turn else ''}:{start}"
        holes.append(Parameter("parameter", name, float, -math.inf, math.inf))
        return holes[-1].expr

    named = _names(space, genome)
    values = {
        name: x for each, own in named.items() for name, x in zip(own, each.nodes, strict=True)
    }
    return space.request.text(*rules_of(space, genome, hole, named), values)


def _features(tree: Sum) -> Iterator[int]:
    for _, atom in tree.terms:
        yield from (
            (x for arg in atom.args for x in _features(arg)) if isinstance(atom, Node) else [atom]
        )


def _names(space: Space, genome: Genome) -> Named:
    """Features that would have one name are numbered."""
    problem, used = space.problem, dict[tuple[tuple[tuple[str, ...], int], ...], list[Feature]]()
    for head in genome:
        family = space.families[head.family]
        objects = [problem.actions[index].objects for index in family.places]
        for feature in (family.features[index] for index in _features(head.tree)):
            is_one = len(set(feature.nodes)) == 1
            if feature.name and any(feature.nodes[member].args for member in head.members):
                owners: list[tuple[str, ...]] = [()] if is_one else objects
                key = tuple(zip(owners, map(id, feature.nodes), strict=False))
                used.setdefault(key, []).append(feature)
    taken = {
        x.group or x.name for x in (*problem.named_states, *problem.actions, *problem.constants)
    }
    wanted, found = [alike[0].name for alike in used.values()], {}
    for key, alike in used.items():
        stem = re.sub(r"\W", "_", alike[0].name)
        numbered = (f"{stem}_{i}" if i else stem for i in count(wanted.count(alike[0].name) > 1))
        taken.add(name := next(each for each in numbered if each not in taken))
        pairs = zip(key, alike[0].nodes, strict=False)
        own = [
            Variable.declared_as("let", name, node.kind, objects) for (objects, _), node in pairs
        ]
        found.update({each: own * (len(each.nodes) // len(own)) for each in alike})
    return found


class _Writer:
    """One action's rule. Those of one head share the numbers that the first has `made`."""

    def __init__(
        self, family: Family, member: int, number: Number, made: list[Expr], named: Named
    ) -> None:
        self._family, self._member, self._make, self._made = family, member, number, made
        self._count, self._named = 0, named

    def _number(self, value: float, is_whole: bool) -> Expr:
        if self._count == len(self._made):
            self._made.append(self._make(abs(value), is_whole))
        self._count += 1
        found = self._made[self._count - 1]
        return -found if value < 0 else found

    def result(self, tree: Sum) -> Expr:
        """An action's value. Its default, its limits and an enum's values get no holes."""
        family, node = self._family, tree.node
        if node is not None and node.op == "if":
            return where(self.test(node.args[0]), *map(self.result, node.args[1:]))
        is_fixed = family.is_choice or tree == family.idle or tree.constant in family.ends
        return as_expr(tree.constant) if is_fixed and not tree.terms else self._value(tree)

    def test(self, tree: Sum) -> Expr:
        """A comparison with the features on the left, and the threshold on the right."""
        family, terms = self._family, tree.terms
        if not terms:
            return as_expr(tree.constant > 0)
        if (node := tree.node) is not None and node.op in ("and", "or"):
            a, b = map(self.test, node.args)
            return a & b if node.op == "and" else a | b
        if len(terms) == 1 and family.is_switch(terms[0][1]):
            switch = all_of([self._atom(terms[0][1])])  # an empty sum is 0, and so is false
            return switch if terms[0][0] > 0 else ~switch
        is_above = next(weight for weight, _ in terms if abs(weight) == 1) > 0
        tree = tree.times(1 if is_above else -1)
        right = Sum(0.0, tuple((-w, x) for w, x in tree.terms if w < 0 and not tree.constant))
        left = self._value(Sum(0.0, tuple(x for x in tree.terms if x[0] > 0 or not right.terms)))
        if right.terms:
            return left > self._value(right) if is_above else left < self._value(right)
        if family.is_whole(tree) and tree.constant % 1:
            limit = self._number(math.floor(-tree.constant), True)
            return left > limit if is_above else left <= limit
        limit = self._number(-tree.constant, False)
        return left > limit if is_above else left < limit

    def _value(self, tree: Sum) -> Expr:
        """What is added goes before what is taken away."""
        is_whole = self._family.is_whole(tree)
        parts: list[tuple[float, Atom | None]] = [*tree.terms]
        if tree.constant or not parts:
            is_first = tree.constant > 0 and all(weight < 0 for weight, _ in parts)
            parts.insert(0 if is_first else len(parts), (tree.constant, None))
        found = None
        for weight, atom in sorted(parts, key=lambda part: part[0] < 0):
            shown = weight if found is None else abs(weight)
            part = self._number(shown, is_whole) if atom is None else self._term(shown, atom)
            found = part if found is None else found - part if weight < 0 else found + part
        assert found is not None
        return found

    def _term(self, weight: float, atom: Atom) -> Expr:
        factor = as_expr(weight) if abs(weight) == 1 else self._number(weight, False)
        if isinstance(atom, Node) and atom.op == "product":
            return factor * self._value(atom.args[0]) * self._value(atom.args[1])
        return factor * self._atom(atom)

    def _atom(self, atom: Atom) -> Expr:
        if not isinstance(atom, Node):
            names = self._named.get(feature := self._family.features[atom])
            return feature.nodes[self._member] if names is None else names[self._member].expr
        if atom.op == "if":
            return where(self.test(atom.args[0]), *map(self._value, atom.args[1:]))
        return _FUNCTIONS[atom.op](*map(self._value, atom.args))
