"""Making a rule read well: fewer parts and rounder numbers, as far as its cost allows."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array, allowed_gap
from cgpo_plugins.search.shapes.edits import unwrapped
from cgpo_plugins.search.shapes.samples import Sample, Scored
from cgpo_plugins.search.shapes.sites import Visits
from cgpo_plugins.search.shapes.trees import (
    Genome,
    Node,
    Sum,
    all_numbers,
    evaluate_atom,
    operation,
    replaced,
    with_numbers,
    with_tree,
)
from cgpo_plugins.search.shapes.tuning import directions, places, tuned

#: Fewer parts may cost this share of the allowed gap, and rounder numbers as much again.
_OF_GAP = 0.15
#: No number keeps more significant digits than this.
_MOST_DIGITS = 5
#: A rule that is behind the best may also lose this share of that distance.
_OF_DISTANCE = 0.01
#: A rule's numbers are tuned from this first step, for so many generations.
_STEP, _GENERATIONS = 0.05, 14
#: Each generation meets this share of the sample.
_SHARE = 0.25
#: Tuning is left out once this share of a rule's time has gone, since rounding matters more.
_FOR_TUNING = 0.4


class Cleaner:
    """Cleans the rules of one ladder, given the `best` of them."""

    def __init__(self, sample: Sample, rng: np.random.Generator, best: Genome) -> None:
        self._sample, self._space, self._rng = sample, sample.space, rng
        self._least, self._deadline = sample.score([best])[0].fitness, 0.0

    def cleaned(self, genome: Genome, seconds: float) -> Genome:
        """A smaller or rounder rule that is about as good. Out of time, it only cuts digits off."""
        sample, started = self._sample, time.monotonic()
        self._deadline = started + _FOR_TUNING * seconds
        best = self._pruned(sample.score([genome])[0])
        blocks = math.ceil(_SHARE * sample.blocks)
        basis = directions(sample, best.genome, self._visits(best.genome))
        best = tuned(
            sample, best.genome, basis, self._rng, _STEP, _GENERATIONS, blocks, self._deadline
        )
        self._deadline = started + seconds
        return self._space.normal(self._rounded(best))

    def _has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _visits(self, genome: Genome) -> Visits:
        return Visits(self._sample, genome, self._rng)

    def _bar(self, known: Scored) -> float:
        slack = _OF_GAP * allowed_gap(known.fitness, self._space.request.gap)
        return (
            known.fitness
            + max(slack, _OF_DISTANCE * (known.fitness - self._least)) * known.is_legal
        )

    def _within(self, trials: list[Genome], parent: Scored, bar: float) -> list[Scored]:
        return self._sample.race(trials, parent, np.full(len(trials), bar), wants_twins=True)[0]

    def _pruned(self, best: Scored) -> Scored:
        bar = self._bar(best)
        while self._has_time():
            trials = [*dict.fromkeys(map(self._space.normal, self._smaller(best.genome)))]
            trials = [each for each in trials if self._clutter(each) < self._clutter(best.genome)]
            found = self._within(trials, best, bar)
            if not found:
                break
            best = min(found, key=lambda each: (self._clutter(each.genome), each.fitness))
        return best

    def _clutter(self, genome: Genome) -> tuple[int, int]:
        """Its size; and among rules of one size, the digits of its numbers before the point."""
        return self._space.size(genome), int(
            np.log10(np.abs(all_numbers(genome)).clip(1)).astype(int).sum()
        )

    def _smaller(self, genome: Genome) -> Iterator[Genome]:
        visits = self._visits(genome)
        for index, head in enumerate(genome):
            family = self._space.families[head.family]
            others = (x.tree for x in genome if x.family == head.family)
            yield from (with_tree(genome, index, each) for each in (family.idle, *others))
            for site in visits.of(index)[0] if head.tree.terms else ():
                tree = site.tree
                options = [*unwrapped(tree), Sum(0.0, tree.terms), tree.times(0.1)]
                if (node := tree.node) is not None and node.op in ("min", "max"):
                    options += _as_cases(node, family.ends)
                for place, (weight, atom) in enumerate(tree.terms * (site.use != "choice")):
                    mean, rest = float(evaluate_atom(atom, site.points).mean()), tree.without(place)
                    unit = math.copysign(1, weight)
                    options += [rest, rest.shifted(weight * mean)]
                    options += [
                        rest.plus(Sum(x * mean, ((unit, atom),))) for x in (0, weight - unit)
                    ]
                yield from (
                    with_tree(genome, index, replaced(head.tree, site.path, x)) for x in options
                )

    def _rounded(self, best: Scored) -> Genome:
        """Weights go first, since the constant of their sum can make up for most of a change."""
        genome, bar = best.genome, self._bar(best)
        todo: list[tuple[bool, int, int | None, float]] = []
        for site, own, is_free in places(self._sample, genome, self._visits(genome)):
            # The normal form has put such a threshold between two whole numbers.
            is_set = site.use == "test" and site.tree.constant % 1 == 0.5
            todo += [(False, own[0], None, 0.0)] * (is_free[0] and not is_set)
            for place, (_, atom), free in zip(own[1:], site.tree.terms, is_free[1:], strict=True):
                mean = float(evaluate_atom(atom, site.points).mean())
                todo += [(True, place, own[0] if is_free[0] else None, mean)] * free
        for _, place, constant, mean in sorted(todo, key=lambda each: not each[0]):
            now = all_numbers(genome)
            for values in _rounder(float(now[place])) if self._has_time() else ():
                rows = now[None].repeat(len(values), 0)
                rows[:, place] = values
                if constant is not None:
                    made_up = rows.copy()
                    made_up[:, constant] -= (values - now[place]) * mean
                    rows = np.vstack([rows, made_up])
                trials = [with_numbers(genome, each) for each in rows]
                if found := self._within(trials, best, bar):
                    best = min(found, key=lambda each: each.fitness)
                    genome = best.genome
                    break
            else:
                now[place] = _to_digits(float(now[place]), _MOST_DIGITS - 1)
                genome = with_numbers(genome, now)
        return genome


def _as_cases(node: Node, ends: tuple[float, float]) -> Iterator[Sum]:
    """A steep line in a minimum or a maximum only switches between the other side and a limit."""
    sign, end = (1, ends[0]) if node.op == "min" else (-1, ends[1])
    for steep, other in (node.args, node.args[::-1]) if math.isfinite(end) else ():
        yield operation("if", steep.shifted(-end).times(sign), other, Sum(end))


def _to_digits(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _rounder(number: float) -> Iterator[Array]:
    """Numbers to try in its place, the roundest first. A huge gain may do with far less."""
    if not number:
        return
    power = math.floor(math.log10(abs(number)))
    for other in range(max(0, power - 6), power) if power >= 0 else [0]:
        yield np.array([math.copysign(10.0**other, number)])
    for digits in range(1, _MOST_DIGITS):
        unit = 10.0 ** (power + 1 - digits)
        ends = {math.floor(number / unit) * unit, math.ceil(number / unit) * unit}
        yield np.array([_to_digits(each, _MOST_DIGITS) for each in sorted(ends)])
