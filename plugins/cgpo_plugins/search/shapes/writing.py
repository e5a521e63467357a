"""From trees to the rule language, in the form that a person would write."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from itertools import count
from string import ascii_lowercase

from cgpo_framework import Expr, all_of, maximum, minimum, where
from cgpo_framework.plugin import Parameter, argmax, as_expr
from cgpo_plugins.search.shapes.features import Feature
from cgpo_plugins.search.shapes.space import Family, Space
from cgpo_plugins.search.shapes.trees import Atom, Genome, Node, Sum

#: Gives the expression for a number that is not negative, and that is told whether it is whole.
Number = Callable[[float, bool], Expr]
#: A name, its objects and its value.
Name = tuple[str, tuple[str, ...], Expr]
_FUNCTIONS: dict[str, Callable[..., Expr]] = {"min": minimum, "max": maximum, "argmax": argmax}


def rules_of(
    space: Space, genome: Genome, number: Number | None = None
) -> tuple[list[Expr], dict[int, Expr], list[Name]]:
    """What each action asks for, the scores of those in quotas, and the names for sums."""
    asked, scores, used = dict[int, Expr](), dict[int, Expr](), dict[Feature, Family]()
    for head in genome:
        family, made = space.families[head.family], list[Expr]()
        for member in head.members:
            writer = _Writer(family, member, number or (lambda x, _: as_expr(x)), made)
            found = writer.test(head.tree) if family.is_test else writer.result(head.tree)
            (scores if family.is_score else asked)[family.places[member]] = found
            used.update(dict.fromkeys(writer.used, family))
    return [asked[index] for index in sorted(asked)], scores, list(_names(space, used))


def with_holes(space: Space, genome: Genome) -> str:
    """The class of a genome's shape. Each hole starts at the genome's number."""
    holes: list[Parameter] = []

    def hole(value: float, is_whole: bool) -> Expr:
        turn, place = divmod(len(holes), len(ascii_lowercase))
        start = str(int(value)) if is_whole and value % 1 == 0 else repr(float(value))
        name = f"{ascii_lowercase[place]}{turn + 1 if turn else ''}:{start}"
        holes.append(Parameter("parameter", name, float, -math.inf, math.inf))
        return holes[-1].expr

    return space.request.text(*rules_of(space, genome, hole))


def _names(space: Space, used: dict[Feature, Family]) -> Iterator[Name]:
    """Features that would have one name are numbered."""
    problem, distinct = space.problem, dict[tuple[int, ...], tuple[Feature, Family]]()
    for feature, family in used.items():
        if feature.name and any(node.args for node in feature.nodes):
            distinct.setdefault(tuple(dict.fromkeys(map(id, feature.nodes))), (feature, family))
    taken = {x.group or x.name for x in (*problem.states, *problem.actions, *problem.constants)}
    wanted = [each.name for each, _ in distinct.values()]
    for feature, family in distinct.values():
        stem = re.sub(r"\W", "_", feature.name)
        numbered = (f"{stem}_{i}" if i else stem for i in count(wanted.count(feature.name) > 1))
        taken.add(name := next(each for each in numbered if each not in taken))
        if len(set(feature.nodes)) == 1:
            yield name, (), feature.nodes[0]
        else:
            objects = [problem.actions[index].objects for index in family.places]
            if all(re.fullmatch(r"[\w-]+", each) for own in objects for each in own):
                yield from zip([name] * len(objects), objects, feature.nodes, strict=True)


class _Writer:
    """One action's rule. Those of one head share the numbers that the first has `made`."""

    def __init__(self, family: Family, member: int, number: Number, made: list[Expr]) -> None:
        self._family, self._member, self._make, self._made = family, member, number, made
        self._count = 0
        self.used: list[Feature] = []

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
            self.used.append(feature := self._family.features[atom])
            return feature.nodes[self._member]
        if atom.op == "if":
            return where(self.test(atom.args[0]), *map(self._value, atom.args[1:]))
        return _FUNCTIONS[atom.op](*map(self._value, atom.args))
