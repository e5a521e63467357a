"""CMA-ES on a genome's numbers, in coordinates that are whitened at the states that it visits."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.optimisers.cma import Strategy
from cgpo_plugins.search.shapes.samples import Sample, Scored
from cgpo_plugins.search.shapes.sites import Site, Visits
from cgpo_plugins.search.shapes.space import Family
from cgpo_plugins.search.shapes.trees import (
    Genome,
    Node,
    Sum,
    all_numbers,
    evaluate_atom,
    with_numbers,
)

#: Added to the correlations of a sum's atoms, so that two which move together get no huge weights.
_RIDGE = 0.01
#: The candidates of a generation: at least so many, and so many more for each number.
_POPULATION, _PER_NUMBER = 8, 1
#: Measured seconds for a generation, beside its simulation.
_PER_GENERATION = 2.5e-4


def free_numbers(family: Family, site: Site) -> list[bool]:
    """For a sum's constant and each weight: whether it is written out, and so can be tuned."""
    tree = site.tree
    if site.use == "choice" or (site.use == "test" and not tree.terms):
        return [False] * (1 + len(tree.terms))
    has_constant = bool(tree.constant) or (not tree.terms and tree != family.idle)
    if site.use == "test" and len(tree.terms) == 1:
        has_constant = not (tree.node or family.is_switch(tree.terms[0][1]))
    return [has_constant, *(abs(weight) != 1 for weight, _ in tree.terms)]


def places(
    sample: Sample, genome: Genome, visits: Visits
) -> Iterator[tuple[Site, list[int], list[bool]]]:
    """Each site, where its constant and weights are among all numbers, and which are free."""
    count = 0

    def walk(tree: Sum, found: list[list[int]]) -> None:
        nonlocal count
        found.append(own := [count])
        count += 1
        for _, atom in tree.terms:
            for arg in atom.args if isinstance(atom, Node) else ():
                walk(arg, found)
            own.append(count)
            count += 1

    for index, head in enumerate(genome):
        family, found = sample.space.families[head.family], list[list[int]]()
        walk(head.tree, found)
        if head.tree != family.idle:
            for site, own in zip(visits.of(index)[0], found, strict=True):
                yield site, own, free_numbers(family, site)


def directions(sample: Sample, genome: Genome, visits: Visits) -> Array:
    """[direction, number]: each changes one sum by about its scale, independently of the others."""
    rows, count = [], len(all_numbers(genome))
    for site, own, is_free in places(sample, genome, visits):
        free = np.flatnonzero(is_free).tolist()
        if free:
            ones = np.ones(site.points.shape[1])
            atoms = np.array(
                [
                    evaluate_atom(site.tree.terms[i - 1][1], site.points) if i else ones
                    for i in free
                ],
                float,
            )
            sizes = np.sqrt(np.mean(atoms**2, axis=1))
            sizes = np.where(sizes > 0, sizes, 1.0)
            atoms /= sizes[:, None]
            lengths, axes = np.linalg.eigh(atoms @ atoms.T / len(ones))
            block = np.zeros((len(free), count))
            block[:, [own[i] for i in free]] = (axes / np.sqrt(np.abs(lengths) + _RIDGE)).T / sizes
            rows.append(site.scale * block)
    return np.vstack([*rows, np.zeros((0, count))])


def tuned(
    sample: Sample,
    genome: Genome,
    basis: Array,
    rng: np.random.Generator,
    step: float,
    generations: int,
    blocks: int,
    deadline: float = math.inf,
) -> Scored:
    """The best that a search finds. Each generation meets other `blocks` of the sample."""
    origin, found = all_numbers(genome), [genome]
    if len(basis):
        strategy = Strategy(len(basis), _POPULATION + _PER_NUMBER * len(basis), step)
        first, best = int(rng.integers(sample.blocks)), np.zeros(len(basis))
        for generation in range(generations):
            points = np.vstack([best, strategy.ask(rng)])
            scores = sample.vary(genome, origin + points @ basis, first + generation, blocks)
            strategy.tell(points[1:][np.argsort(scores[1:], kind="stable")])
            best = points[np.argmin(scores)]
            sample.machine.work += _PER_GENERATION
            if scores.min() == scores.max() or time.monotonic() > deadline:
                break
        ends = (with_numbers(genome, origin + each @ basis) for each in (best, strategy.mean))
        found += map(sample.space.normal, ends)
    return min(sample.score(found), key=lambda each: each.fitness)
