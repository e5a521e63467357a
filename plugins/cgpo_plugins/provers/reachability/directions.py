"""The directions of a template polyhedron. They are guesses, and no bound rests on their choice."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cgpo_framework import Expr, Policy
from cgpo_framework.plugin import Array, Search, Tape, exprs, walk

#: Slopes are taken at so many states of so many episodes, which have at most so many steps.
_POINTS, _EPISODES = 48, 16
#: The step of a difference, as a share of a state's size. A slope keeps so many digits.
_STEP, _DIGITS = 1e-5, 7
#: The closed loop's commonest modes that give eigenvectors, and the sides of a rotation's polygon.
_MODES, _SIDES = 2, (4, 32)
#: The directions beside the axes and the eigenvectors, each of which counts with both signs.
_MOST_FORMS = 16
#: Directions whose angle has a larger cosine count as one.
_PARALLEL = 1 - 1e-9


def directions_for(search: Search, policy: Policy, moving: Sequence[int]) -> Array:
    """[direction, state]: the axes and their opposites first. Others use `moving` states only."""
    problem, step = search.problem, policy.simulator.step
    roots = [*step.states, step.reward, step.ends, *(each.holds for each in step.checks)]
    kinks = [x for x in walk(roots) if x.op in ("min", "max", "abs", "lt", "le")]
    forms = [x.args[0] if x.op == "abs" else x.args[0] - x.args[1] for x in kinks]
    slopes, scales = _slopes(search, policy, [*(step.states[i] for i in moving), *forms], moving)
    jacobians, counts = np.unique(
        np.round(slopes[:, : len(moving)], 3), return_index=True, return_counts=True, axis=0
    )[1:]
    usual = slopes[jacobians[np.argsort(-counts, kind="stable")[:_MODES]]]
    linear = [row for each in usual for row in each[len(moving) :]]
    linear += [row @ usual[0, : len(moving)] for row in linear]  # the same, a step ahead
    found = _distinct(list(np.eye(len(moving))), linear, _MOST_FORMS, scales)
    found = _distinct(
        found, [x for each in usual for x in _eigenvectors(each[: len(moving)])], math.inf, scales
    )
    others = np.zeros((len(found) - len(moving), len(problem.states)))
    others[:, moving] = np.reshape(found[len(moving) :], (-1, len(moving)))
    axes = np.eye(len(problem.states))
    return np.vstack([axes, -axes, others, -others])


def _slopes(
    search: Search, policy: Policy, nodes: Sequence[Expr], moving: Sequence[int]
) -> tuple[Array, Array]:
    """[point, node, state] by central differences, where the policy goes; and the spreads."""
    problem, rng = search.problem, np.random.default_rng(0)
    start, noise = search.pool.sample(rng, _EPISODES)
    run = search.fast(policy.simulator).run(start, noise, record=True)
    visited = np.concatenate([run.states[:, :-1], noise], axis=-1)[run.alive]
    visited = np.vstack(
        [np.hstack([start, noise[:, 0]])[:1], visited[(np.abs(visited) < 1e12).all(axis=1)]]
    )
    points, scales = (
        visited[rng.integers(len(visited), size=_POINTS)],
        np.ptp(visited[:, moving], axis=0),
    )
    sizes = _STEP * (1e-3 + np.abs(visited[:, moving]).max(axis=0))
    shifts = np.zeros((len(moving), points.shape[1]))
    shifts[np.arange(len(moving)), moving] = sizes
    moved = points[:, None] + np.array([shifts, -shifts])[:, None]
    values = Tape(nodes, exprs([*problem.states, *problem.draws]))(list(np.moveaxis(moved, -1, 0)))
    above, below = np.array([np.broadcast_to(x * 1.0, moved.shape[:-1]) for x in values]).transpose(
        1, 2, 0, 3
    )
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num((above - below) / (2 * sizes), posinf=0, neginf=0)
    return np.round(slopes, _DIGITS + 2), np.where(scales > 0, scales, 1.0)


def _eigenvectors(jacobian: Array) -> Iterator[Array]:
    """The left ones. A rotation gets a regular polygon, with enough sides to shrink into itself."""
    values, vectors = np.linalg.eig(jacobian.T)
    for value, vector in zip(values, vectors.T, strict=True):
        if value.imag == 0:
            yield vector.real
        elif value.imag > 0 and abs(value) < 1:
            sides = int(np.clip(math.pi / math.acos(abs(value)), *_SIDES))
            yield from ((vector * np.exp(1j * math.pi * k / sides)).real for k in range(sides))


def _distinct(found: list[Array], more: Sequence[Array], most: float, scales: Array) -> list[Array]:
    """With up to so many of the others, each with 1 as its largest entry."""
    found, most = list(found), len(found) + most
    for row in (x for x in more if np.abs(x).max() > 0):
        row = np.round(row / np.abs(row).max(), _DIGITS)
        own, others = row * scales, np.array(found) * scales
        cosines = others @ own / np.linalg.norm(others, axis=1) / np.linalg.norm(own)
        found += [row] * bool(len(found) < most and np.abs(cosines).max() < _PARALLEL)
    return found
