"""Random local edits to a genome. Most keep the rule's value at some state that it visits."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.shapes.features import SHARES
from cgpo_plugins.search.shapes.sites import Site, Visits
from cgpo_plugins.search.shapes.space import Family, Space
from cgpo_plugins.search.shapes.trees import (
    Genome,
    Head,
    Node,
    Sum,
    evaluate,
    operation,
    replaced,
    with_tree,
)

#: A change is between these multiples of a site's scale, evenly in its logarithm.
_SMALLEST, _LARGEST = 0.03, 2.0
#: The chance that a child has one more edit, in another head; and that it has one in every head.
_ONE_MORE, _EVERYWHERE = 0.2, 0.05
#: The chances that one object gets a rule of its own, and that it takes that of other objects.
_SPLIT, _JOIN = 0.15, 0.1
#: The chance that a family's rules are taken from another genome.
_CROSS = 0.05
#: An enum with more values than this gets no argmax.
_MOST_CHOICES = 12


class Editor:
    """Makes the children of one genome."""

    def __init__(self, space: Space, genome: Genome, visits: Visits, rng: random.Random) -> None:
        self._space, self._genome, self._visits, self._rng = space, genome, visits, rng
        self._heads: dict[int, _HeadEditor] = {}

    def _head(self, index: int) -> _HeadEditor:
        if index not in self._heads:
            family = self._space.families[self._genome[index].family]
            self._heads[index] = _HeadEditor(family, *self._visits.of(index), self._rng)
        return self._heads[index]

    def child(self, mates: Sequence[Genome]) -> Genome:
        """One child, in normal form. It may take a family's rules from one of the `mates`."""
        genome, rng, space, count = self._genome, self._rng, self._space, len(self._genome)
        if len(space.families) > 1 and rng.random() < _CROSS:
            family, mate = rng.randrange(len(space.families)), rng.choice(mates)
            heads = [x for x in genome if x.family != family] + [
                x for x in mate if x.family == family
            ]
            return tuple(sorted(heads, key=lambda each: each.family))
        chosen = [rng.randrange(count)]
        while len(chosen) < count and rng.random() < _ONE_MORE:
            chosen.append(rng.randrange(count))
        chosen = list(range(count)) if rng.random() < _EVERYWHERE else chosen
        for index in sorted(set(chosen), reverse=True):
            family, members, old = genome[index]
            kin = [each.tree for each in genome if each.family == family and each.tree != old]
            is_joining = bool(kin) and rng.random() < _JOIN
            tree = rng.choice(kin) if is_joining else self._head(index).edited()
            if len(members) > 1 and not space.request.share and rng.random() < _SPLIT:
                one = rng.choice(members)
                parts = (
                    Head(family, tuple(x for x in members if x != one), old),
                    Head(family, (one,), tree),
                )
                genome = (*genome[:index], *parts, *genome[index + 1 :])
            else:
                genome = with_tree(genome, index, tree)
        return space.normal(genome)


class _HeadEditor:
    def __init__(
        self, family: Family, sites: list[Site], spreads: Array, rng: random.Random
    ) -> None:
        self.family, self.sites, self.spreads, self.rng = family, sites, spreads.tolist(), rng
        #: The features that vary, each sort with its share however many it has.
        self._varying = np.flatnonzero(spreads).tolist()
        sorts = [family.features[index].sort for index in self._varying]
        counts = Counter(sorts)
        self._chances = list(accumulate(SHARES[sort] / counts[sort] for sort in sorts))

    def edited(self) -> Sum:
        """The head's tree, with one edit at one site."""
        site = self.rng.choice(self.sites)
        if not self._varying:
            return self._constant(self.sites[0])
        edits = _ON_VALUES if site.use in ("value", "factor") else _ON_CHOICES
        if site.use == "test":
            node = site.tree.node
            edits = _ON_LOGIC if not site.tree.terms or (node and node.tests(1)) else _ON_TESTS
        (edit,) = self.rng.choices(list(edits), list(edits.values()))
        return replaced(self.sites[0].tree, site.path, edit(self, site))

    # What edits are made of

    def _feature(self) -> int:
        return self.rng.choices(self._varying, cum_weights=self._chances)[0]

    def _point(self, site: Site) -> int:
        return self.rng.randrange(site.points.shape[1])

    def _change(self, site: Site) -> float:
        size: float = _SMALLEST * (_LARGEST / _SMALLEST) ** self.rng.random()
        return self.rng.choice((-1, 1)) * size * site.scale

    def _slope(self, site: Site, point: int, is_large: bool = False) -> Sum:
        """A weighted feature, mostly less its value at a point. Often the weight is 1 or -1."""
        feature, rng = self._feature(), self.rng
        change = (
            rng.choice((-1, 1)) * site.scale * 4 ** rng.uniform(-1, 1.5)
            if is_large
            else self._change(site)
        )
        weight = math.copysign(1, change) if rng.random() < 0.3 else change / self.spreads[feature]
        offset = -weight * float(site.points[feature, point]) * (rng.random() < 0.7)
        return Sum(offset, ((weight, feature),))

    def _constant(self, site: Site) -> Sum:
        family, rng = self.family, self.rng
        low, high = family.ends
        if site.use in ("test", "choice"):
            return Sum(
                float(rng.randint(*((0, 1) if site.use == "test" else (int(low), int(high)))))
            )
        if high - low < math.inf and site.given_scale and rng.random() < 0.6:
            return Sum(rng.choice((low, high, family.idle.constant, rng.uniform(low, high))))
        return Sum(float(site.values[self._point(site)]) + self._change(site))

    def _line(self, site: Site) -> Sum:
        """A new constant plus a weighted feature."""
        slope = self._slope(site, point := self._point(site), is_large=True)
        if not slope.constant:
            return slope
        is_near = (
            self.rng.random() < 0.5
            and self.family.ends[0] < site.values[point] < self.family.ends[1]
        )
        return slope.shifted(
            float(site.values[point]) if is_near else self._constant(site).constant
        )

    def _test(self, site: Site) -> Sum:
        """A comparison that holds at some of the points."""
        feature, rng = self._feature(), self.rng
        terms: tuple[tuple[float, int], ...] = ((1.0, feature),)
        if not self.family.is_switch(feature) and rng.random() < 0.2:
            other = self._feature()
            weight = rng.choice((-1, 1)) * self.spreads[feature] / self.spreads[other]
            terms += ((-1.0 if rng.random() < 0.5 else weight * 3 ** rng.uniform(-1, 1), other),)
        point = self._point(site)
        level = sum(weight * float(site.points[x, point]) for weight, x in terms)
        level = (
            0.5
            if self.family.is_switch(feature)
            else level + 0.05 * self.spreads[feature] * rng.gauss()
        )
        return Sum(-level * (len(terms) == 1 or rng.random() < 0.5), terms).times(
            rng.choice((-1, 1))
        )

    def _kept(self, site: Site, new: Sum) -> Sum:
        """Mostly, a changed sum is shifted to have the old one's value at some point."""
        if not site.tree.constant and self.rng.random() < 0.5:
            return new
        point = site.points[:, (place := self._point(site)), None]
        return new.shifted(float(site.values[place] - evaluate(new, point)[0]))

    # Edits

    def shift(self, site: Site) -> Sum:
        return site.tree.shifted(self._change(site))

    def add(self, site: Site) -> Sum:
        return site.tree.plus(self._slope(site, self._point(site)))

    def rescale(self, site: Site) -> Sum:
        if not site.tree.terms:
            return self._constant(site)
        place = self.rng.randrange(len(site.tree.terms))
        weight, atom = site.tree.terms[place]
        factor = (
            1 / abs(weight)
            if self.rng.random() < 0.25
            else math.exp(self._change(site) / site.scale)
        )
        new = 1.0 * math.copysign(1, weight) if factor == 1 / abs(weight) else weight * factor
        terms = (*site.tree.terms[:place], (new, atom), *site.tree.terms[place + 1 :])
        return self._kept(site, Sum(site.tree.constant, terms))

    def drop(self, site: Site) -> Sum:
        place = self.rng.randrange(-1, len(site.tree.terms))
        return (
            Sum(0.0, site.tree.terms) if place < 0 else self._kept(site, site.tree.without(place))
        )

    def swap(self, site: Site) -> Sum:
        if not site.tree.terms:
            return self._line(site)
        place, feature = self.rng.randrange(len(site.tree.terms)), self._feature()
        weight, atom = site.tree.terms[place]
        if abs(weight) != 1 and not isinstance(atom, Node) and self.spreads[atom]:
            weight *= self.spreads[atom] / self.spreads[feature]
        return self._kept(site, site.tree.without(place).plus(Sum(0.0, ((weight, feature),))))

    def limit(self, site: Site) -> Sum:
        point = self._point(site)
        other = Sum(float(site.values[point]))
        if self.rng.random() < 0.4 or not site.tree.terms:
            slope = self._slope(site, point, is_large=True)
            other = slope.plus(other) if slope.constant else slope
        return operation(self.rng.choice(("min", "max")), site.tree, other)

    def branch(self, site: Site) -> Sum:
        ways: list[Callable[[Site], Sum]] = [self._constant]
        ways += [self._line, self.shift, lambda _: site.tree.times(-1)] * (site.use != "choice")
        test, kept = (
            self._test(site),
            site.tree if self.rng.random() < 0.9 else self._constant(site),
        )
        return operation("if", test, self.rng.choice(ways)(site), kept)

    def multiply(self, site: Site) -> Sum:
        """All of it, or one term, times a feature that is 1 at some point; or a new product."""
        feature, rng, tree = self._feature(), self.rng, site.tree
        value = float(site.points[feature, self._point(site)])
        weight = self._change(site) / site.scale / self.spreads[feature]
        factor = Sum(1 - weight * value, ((weight, feature),))
        if value and rng.random() < 0.4:
            factor = Sum(0.0, ((1.0 if rng.random() < 0.3 else 1 / value, feature),))
        if tree.terms and rng.random() < 0.4:
            return operation("product", tree, factor)
        if tree.terms and rng.random() < 0.5:
            place = rng.randrange(len(tree.terms))
            return tree.without(place).plus(
                operation("product", Sum(0.0, tree.terms[place : place + 1]), factor)
            )
        other = Sum(-value * (rng.random() < 0.5), ((1.0, feature),)).times(
            1 / self.spreads[feature]
        )
        return tree.plus(operation("product", self._slope(site, self._point(site)), other))

    def unwrap(self, site: Site) -> Sum:
        """An operation gives way to one of its arguments."""
        options = list(unwrapped(site.tree))
        return self.rng.choice(options) if options else self.renew(site)

    def renew(self, site: Site) -> Sum:
        if site.use == "test":
            return self._test(site) if self.rng.random() < 0.9 else self._constant(site)
        return (
            self._line(site)
            if site.use != "choice" and self.rng.random() < 0.7
            else self._constant(site)
        )

    def join(self, site: Site) -> Sum:
        op = (
            self.rng.choice(("and", "or"))
            if site.tree.terms
            else "and"
            if site.tree.constant > 0
            else "or"
        )
        return operation(op, site.tree, self._test(site))

    def rank(self, site: Site) -> Sum:
        """An argmax, in which a few of the values have a line as their score."""
        count, scored = len(self.family.first.values), Site((), Sum(0.0), "value", site.points, 1.0)
        if count > _MOST_CHOICES:
            return self.branch(site)
        lines = self.rng.sample(range(count), self.rng.randint(1, min(count, 3)))
        return operation(
            "argmax",
            *(
                self._slope(scored, self._point(site), True) if i in lines else Sum(0.0)
                for i in range(count)
            ),
        )


def unwrapped(tree: Sum) -> Iterator[Sum]:
    """The sums in which one operation has given way to one of its arguments."""
    for place, (weight, atom) in enumerate(tree.terms):
        if isinstance(atom, Node) and atom.op != "argmax":
            for arg in atom.args[atom.op == "if" :]:
                yield tree.without(place).plus(arg.times(weight))


_E = _HeadEditor
#: How often each edit is made: on a number, a comparison, other tests, and an enum's value.
_ON_VALUES = {
    _E.shift: 1.5,
    _E.add: 3,
    _E.rescale: 1.5,
    _E.drop: 1.5,
    _E.swap: 1.5,
    _E.limit: 1.5,
    _E.branch: 2,
    _E.multiply: 1.5,
    _E.unwrap: 1,
    _E.renew: 1.5,
}
_ON_TESTS = {
    _E.shift: 2,
    _E.add: 2,
    _E.rescale: 1,
    _E.drop: 1,
    _E.swap: 1,
    _E.multiply: 0.5,
    _E.join: 2.5,
    _E.renew: 2,
}
_ON_LOGIC = {_E.join: 2, _E.unwrap: 1, _E.renew: 1}
_ON_CHOICES = {_E.branch: 5, _E.unwrap: 1, _E.renew: 1, _E.rank: 1}
