"""The sums of a genome, with their values in the states that it visits, which scale the edits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import attrs
import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.shapes.samples import Sample
from cgpo_plugins.search.shapes.space import Family
from cgpo_plugins.search.shapes.trees import Genome, Node, Path, Sum, evaluate

#: The steps that are looked at, and the points that are kept for each head.
_TIMES, _POINTS = 24, 96
#: An action that hardly varies is changed by about this share of its range.
_OF_RANGE = 0.1
#: Values beyond this come from an episode that has diverged.
_HUGE = 1e30

#: What a sum's value is used as.
Use = Literal["value", "test", "factor", "choice"]


@attrs.frozen(eq=False, slots=False)
class Site:
    """A sum inside a head's tree."""

    path: Path
    tree: Sum
    use: Use
    #: [feature, point], at the points where it decides something.
    points: Array
    #: A large change to its value, if the sum around it says.
    given_scale: float

    @cached_property
    def values(self) -> Array:
        return evaluate(self.tree, self.points)

    @cached_property
    def scale(self) -> float:
        """A large change to its value."""
        own = math.sqrt(np.mean(self.values**2)) if self.use == "factor" else self.values.std()
        return self.given_scale or float(own) or 1.0


class Visits:
    """What one genome meets in a few episodes."""

    def __init__(self, sample: Sample, genome: Genome, rng: np.random.Generator) -> None:
        self._machine, self._genome, self._rng = sample.machine, genome, rng
        steps = sample.space.problem.horizon
        # Half are early steps, since a poor rule soon drifts to states that a good one never sees.
        times = np.append(
            rng.integers(steps, size=_TIMES // 2), steps ** rng.random(_TIMES // 2) - 1
        )
        times = np.arange(steps) if steps <= _TIMES else np.unique(np.append(times, 0).astype(int))
        found = sample.machine.trace(genome, sample.loaded, int(rng.integers(sample.blocks)), times)
        self._registers = (
            np.nan_to_num(found).clip(-_HUGE, _HUGE) if found.size else np.zeros((len(found), 1))
        )
        self._heads: dict[int, tuple[list[Site], Array]] = {}

    def of(self, index: int) -> tuple[list[Site], Array]:
        """A head's sites, each before those inside it; and each feature's deviation."""
        if index not in self._heads:
            head, rng = self._genome[index], self._rng
            family = self._machine.space.families[head.family]
            members = rng.choice(head.members, _POINTS)
            columns = rng.integers(self._registers.shape[1], size=_POINTS)
            points = self._registers[self._machine.registers[head.family][:, members], columns]
            use: Use = "test" if family.is_test else "choice" if family.is_choice else "value"
            scale = _scale(family, evaluate(head.tree, points)) if use == "value" else 0.0
            spreads = points.std(axis=1) * (np.ptp(points, axis=1) > 0)
            self._heads[index] = list(_sites(Site((), head.tree, use, points, scale))), spreads
        return self._heads[index]


def _scale(family: Family, values: Array) -> float:
    low, high = family.ends
    spread = float(values.clip(low, high).std())
    return (
        (spread or 1.0) if high - low == math.inf else max(spread, _OF_RANGE * (high - low)) or 1.0
    )


def _sites(site: Site) -> Iterator[Site]:
    yield site
    for term, (_, atom) in enumerate(site.tree.terms):
        for place, arg in enumerate(atom.args) if isinstance(atom, Node) else ():
            assert isinstance(atom, Node)
            use, scale, points = site.use, site.scale, site.points
            if atom.tests(place) or atom.op in ("product", "argmax"):
                use = "test" if atom.tests(place) else "factor" if atom.op == "product" else "value"
                scale = 0.0
            elif use != "choice":
                use = "value"
            if atom.op == "if" and place:
                taken = (evaluate(atom.args[0], points) > 0) == (place == 1)
                points = points[:, taken] if taken.any() else points
            yield from _sites(Site((*site.path, (term, place)), arg, use, points, scale))
