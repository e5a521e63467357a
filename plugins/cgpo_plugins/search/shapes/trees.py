"""A rule as a tree: a constant plus weighted atoms, each a feature or an operation on such sums.

Trees are plain tuples, since thousands are made and compared each second. Where a sum is a test,
it holds if its value is above 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cgpo_framework.plugin import Array


class Node(NamedTuple):
    """`op` is min, max, product, if or argmax; or on tests, and or or."""

    op: str
    args: tuple[Sum, ...]

    def tests(self, place: int) -> bool:
        """Whether an argument is a test."""
        return self.op in ("and", "or") or (self.op == "if" and place == 0)


#: A feature's position among those that the rule may read, or an operation.
Atom = int | Node
#: From the root: each term's position in its sum, and an argument's in that term.
Path = tuple[tuple[int, int], ...]


class Sum(NamedTuple):
    constant: float
    terms: tuple[tuple[float, Atom], ...] = ()

    @property
    def node(self) -> Node | None:
        """The operation that is all of it, if there is one."""
        if len(self.terms) != 1 or self.constant or self.terms[0][0] != 1:
            return None
        return atom if isinstance(atom := self.terms[0][1], Node) else None

    def times(self, factor: float) -> Sum:
        return Sum(self.constant * factor, tuple([(w * factor, x) for w, x in self.terms]))

    def plus(self, other: Sum) -> Sum:
        return Sum(self.constant + other.constant, self.terms + other.terms)

    def shifted(self, by: float) -> Sum:
        return Sum(self.constant + by, self.terms)

    def without(self, place: int) -> Sum:
        """The sum without one of its terms."""
        return Sum(self.constant, self.terms[:place] + self.terms[place + 1 :])


class Head(NamedTuple):
    """One rule, for some actions of one family."""

    family: int
    members: tuple[int, ...]
    tree: Sum


#: A whole policy: heads that cover each family, in the order of the families.
Genome = tuple[Head, ...]


def operation(op: str, *args: Sum) -> Sum:
    """The sum that is just this operation."""
    return Sum(0.0, ((1.0, Node(op, args)),))


def replaced(tree: Sum, path: Path, new: Sum) -> Sum:
    """The tree with another sum at the end of a path."""
    if not path:
        return new
    (term, place), terms = path[0], list(tree.terms)
    weight, node = terms[term]
    assert isinstance(node, Node)
    args = list(node.args)
    args[place] = replaced(args[place], path[1:], new)
    terms[term] = weight, Node(node.op, tuple(args))
    return Sum(tree.constant, tuple(terms))


def with_tree(genome: Genome, index: int, tree: Sum) -> Genome:
    """The genome with another tree in one head."""
    head = genome[index]
    return (*genome[:index], Head(head.family, head.members, tree), *genome[index + 1 :])


def numbers(tree: Sum) -> Iterator[float]:
    """Its constant; and then for each term, the numbers inside it and its weight."""
    yield tree.constant
    for weight, atom in tree.terms:
        for arg in atom.args if isinstance(atom, Node) else ():
            yield from numbers(arg)
        yield weight


def all_numbers(genome: Genome) -> Array:
    """Those of each head in turn."""
    return np.array([number for head in genome for number in numbers(head.tree)])


def with_numbers(genome: Genome, values: Array) -> Genome:
    """The inverse of `all_numbers`."""
    given = iter(values.tolist())

    def rebuilt(tree: Sum) -> Sum:
        constant, terms = next(given), []
        for _, atom in tree.terms:
            new = Node(atom.op, tuple(map(rebuilt, atom.args))) if isinstance(atom, Node) else atom
            terms.append((next(given), new))
        return Sum(constant, tuple(terms))

    return tuple(Head(each.family, each.members, rebuilt(each.tree)) for each in genome)


def skeleton(tree: Sum) -> object:
    """What two trees share if they differ in their numbers alone."""
    return frozenset(
        (atom.op, *map(skeleton, atom.args)) if isinstance(atom, Node) else atom
        for _, atom in tree.terms
    )


def evaluate(tree: Sum, features: Array) -> Array:
    """Its value at each point, from [feature, point] values."""
    found = np.full(features.shape[1], tree.constant)
    for weight, atom in tree.terms:
        found += weight * evaluate_atom(atom, features)
    return found


def evaluate_atom(atom: Atom, features: Array) -> Array:
    """The same for one atom."""
    if not isinstance(atom, Node):
        return features[atom]
    args = [evaluate(arg, features) for arg in atom.args]
    if atom.op == "if":
        return np.where(args[0] > 0, args[1], args[2])
    if atom.op == "argmax":
        return np.argmax(args, axis=0)
    if atom.op == "product":
        return args[0] * args[1]
    return (np.minimum if atom.op in ("min", "and") else np.maximum)(*args)
