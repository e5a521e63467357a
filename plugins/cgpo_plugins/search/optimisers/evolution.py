"""Differential evolution (Storn and Price, 1997), for weights of every sort.

It also has moves that know the rules' structure. SciPy's version has no
such moves, and importing it takes longer than most whole searches.
"""

import math

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.search.fitness import Judge, Optimiser, is_progress
from cgpo_plugins.search.optimisers.moves import Moves

#: The first generation is so many times the size of the others.
_FIRST_DRAW = 6
#: The shares of trials that are drawn afresh, and that are a small step; the rest are differences.
_FAR, _NEAR = 0.3, 0.35
#: The share of trials in which all objects get the changed rule.
_SHARED = 0.3
#: The share of extra trials that vary the leader, and of differences that move all actions' rules.
_OF_LEADER, _ALL_RULES = 0.7, 0.3
#: Generations come in blocks of this size, which fills the simulator's lanes.
_BLOCK = 16
#: Up to so many free parameters: a smaller population does; digits are cheap; integers soon settle.
_VERY_FEW, _FEW, _FEW_WHOLE = 3, 6, 8
#: The gain that counts as progress: before the last blend, in it, and in it with few parameters.
_ROUGH, _FINE, _FINEST = 1e-2, 1e-3, 3e-5
#: Generations without progress to wait: so many, and two for each parameter up to so many.
_PATIENCE, _COUNTED = 8, 12
#: Even with steady progress, a blend ends after so many times that.
_LONGEST = 12


def first_generation(moves: Moves, seeds: Array, count: int) -> Array:
    """The seeds, changes to them, and policies drawn afresh, half of them alike for all objects."""
    base, owners = seeds[np.arange(count) % len(seeds)], moves.some_owners(count)
    masks = moves.masks(base, owners)
    masks[: count // 2] = moves.free
    people = moves.redraw(base, masks)
    if moves.has_kin:
        people[::2] = moves.share(people[::2], owners[::2])
    people[-len(seeds) :] = seeds
    return people


def evolve(judge: Judge, moves: Moves, seeds: Array, effort: float) -> Optimiser:
    """Search until there is no more progress."""
    rng, free = moves.rng, int(moves.roles.active(seeds[0])[moves.free].sum())
    size = _BLOCK * int(np.clip((2 + (free > _VERY_FEW)) * math.sqrt(effort), 2, 16))
    patience = int((_PATIENCE + 2 * min(free, _COUNTED)) * effort**0.25)
    if free <= _FEW_WHOLE and moves.roles.whole[moves.free].all():  # there are no digits to refine
        patience //= 2
    people = first_generation(moves, seeds, _FIRST_DRAW * size)
    marks = judge(people)
    keep = np.argsort(marks.sum(axis=1), kind="stable")[:size]
    people, marks = people[keep], marks[keep]
    for blend in judge.blends:
        record, idle, merged = math.inf, 0, people[:0]
        last = blend == judge.blends[-1]
        for _ in range(_LONGEST * patience):
            yield judge.best
            scores = marks @ (1, blend)
            ranking = np.argsort(scores, kind="stable")
            least, share = (
                scores[ranking[0]],
                _ROUGH if not last else _FINEST if free <= _FEW else _FINE,
            )
            record, idle = (least, 0) if is_progress(least, record, share) else (record, idle + 1)
            if judge.is_content or idle > patience:
                break
            lucky = rng.integers(size // 4, size=size - len(merged))
            elite = ranking[np.where(rng.random(len(lucky)) < _OF_LEADER, 0, lucky)]
            parents = np.concatenate([np.arange(size), elite])
            trials = np.concatenate([_vary(moves, people, parents, ranking), merged])
            parents = np.concatenate([parents, np.full(len(merged), ranking[0])])
            new = judge(trials)
            gains = scores[parents] - new @ (1, blend)
            helped = np.where(parents == ranking[0], gains, 0.0)
            merged = _merge(people[ranking[0]], trials, helped, min(len(moves.owners), size // 2))
            # Where a parent has several heirs, the best is written last.
            order = np.argsort(gains, kind="stable")
            order = order[gains[order] >= 0]
            people[parents[order]], marks[parents[order]] = trials[order], new[order]
        people[-1], marks[-1] = judge.best, judge.marks


def _vary(moves: Moves, people: Array, parents: Array, ranking: Array) -> Array:
    rng, count, size = moves.rng, len(parents), len(people)
    trials, owners = people[parents], moves.some_owners(count)
    masks, sort = moves.masks(trials, owners), rng.random(count)
    far, near = sort < _FAR, sort > 1 - _NEAR
    rest = np.flatnonzero(~far & ~near)
    base, leader = trials[rest], people[ranking[rng.integers(size // 5, size=len(rest))]]
    one, two = people[rng.integers(size, size=(2, len(rest)))]
    moved = base + rng.uniform(0.3, 1.0, size=(len(rest), 1)) * (leader - base + one - two)
    # A difference means nothing for a choice, so such a rule is taken over whole.
    unordered = ((base != one) & moves.roles.choice).any(axis=1, keepdims=True)
    whole_rules = (moves.roles.owner == owners[rest]) | (rng.random((len(rest), 1)) < _ALL_RULES)
    changed = np.where(whole_rules & moves.free, np.where(unordered, one, moved), base)
    trials[rest] = moves.roles.snap(changed)
    trials[near] = moves.nudge(trials[near], masks[near])
    trials[far] = moves.redraw(trials[far], masks[far])
    if moves.has_kin:
        shared = rng.random(count) < _SHARED
        trials[shared] = moves.share(trials[shared], owners[shared])
    return trials


def _merge(leader: Array, trials: Array, gains: Array, most: int) -> Array:
    """Changes to different parameters that each helped the leader, tried together."""
    merged, taken, current = [], np.zeros(len(leader), dtype=bool), leader
    for index in np.argsort(-gains, kind="stable")[: min(3 * most, int((gains > 0).sum()))]:
        changed = trials[index] != leader
        if not (changed & taken).any():
            current, taken = np.where(changed, trials[index], current), taken | changed
            merged.append(current)
    return np.array(merged[1:most]).reshape(-1, len(leader))
