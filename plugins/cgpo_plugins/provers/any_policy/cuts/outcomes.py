"""The noise that an adversary may pick at each step, as a graph whose nodes remember the past.

A node holds the states that no action moves and that must be followed exactly: the step, series,
and the memories of the assumptions. So a budget has a node for each level of it, and without
assumptions there is one node for each step. Any choice of legal noise gives a true bound.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Problem, Tape, exprs, snap
from cgpo_plugins.provers.any_policy.method import Obstacle
from cgpo_plugins.provers.any_policy.starts import extremes

#: The most outcomes of one step.
_MOST_OUTCOMES = 32
#: Noise that breaks an assumption is pulled towards the middle, in so many steps. With a power of
#: two, sums of such noise are exact and their nodes merge. Coarser steps make fewer nodes.
_PULLS = 256, 32, 4, 1
#: The most nodes of one step, and those of all steps beyond one each.
_MOST_NODES, _MOST_IN_ALL = 128, 4_000


@attrs.frozen(eq=False)
class Layer:
    """The nodes of one step."""

    #: [node, state], and [node, outcome, draw].
    memories: Array
    noise: Array
    #: [node, outcome]: the node of the next step.
    successors: Array


def layers_of(
    problem: Problem, followed: Sequence[Expr], starts: Array
) -> tuple[list[Layer], Array]:
    """For rows of the `followed` states' starts: the layers, and each row's node, or -1."""
    first, nodes = _distinct(starts)
    for pulls in _PULLS if problem.assumptions else _PULLS[-1:]:
        if (grown := _grown(problem, followed, first, pulls)) is not None:
            layers, places = _without_dead_ends(grown)
            if (places[nodes] < 0).all():
                raise Obstacle("no extreme noise was found that keeps the assumptions")
            return layers, places[nodes]
    raise Obstacle("the assumptions remember too many different pasts")


def _grown(
    problem: Problem, followed: Sequence[Expr], memories: Array, pulls: int
) -> list[Layer] | None:
    """An outcome that breaks an assumption has the successor -1. None if there are too many."""
    draws, moves = problem.draws, dict(zip(exprs(problem.states), problem.transitions, strict=True))
    corners = extremes(draws, _MOST_OUTCOMES, bool(problem.assumptions))
    rays = corners[:, None]  # [outcome, pull, draw], from the outside in
    if problem.assumptions:
        read, middle = problem.behind([problem.assumed]), [(x.low + x.high) / 2 for x in draws]
        shares = np.linspace(0, 1, pulls + 1)[:, None] * [each.expr in read for each in draws]
        rays = snap(draws, rays + shares * (middle - rays))
    names = [*followed, *exprs(draws)]
    allows, moved = Tape([problem.assumed], names), Tape([moves[x] for x in followed], names)
    layers, extra = [], 0
    for _ in range(problem.horizon):
        extra += len(memories) - 1
        if len(memories) > _MOST_NODES or extra > _MOST_IN_ALL:
            return None
        (fits,) = allows([*memories.T[..., None, None], *np.moveaxis(rays, -1, 0)])
        fits = np.broadcast_to(fits, (len(memories), *rays.shape[:2])) != 0
        noise, is_allowed = rays[np.arange(len(rays)), fits.argmax(axis=-1)], fits.any(axis=-1)
        after = np.empty((*is_allowed.shape, len(followed)))
        for place, values in enumerate(moved([*memories.T[..., None], *np.moveaxis(noise, -1, 0)])):
            after[..., place] = values
        layers.append(Layer(memories, noise, np.full(is_allowed.shape, -1)))
        memories, layers[-1].successors[is_allowed] = _distinct(after[is_allowed])
    return layers


def _distinct(rows: Array) -> tuple[Array, Array]:
    if (rows == rows[:1]).all():  # as without assumptions, where this saves most of the time
        return rows[:1], np.zeros(len(rows), int)
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    return distinct, places.ravel()


def _without_dead_ends(layers: list[Layer]) -> tuple[list[Layer], Array]:
    """Noise counts only if it can go on to the horizon. Also, the first nodes' new places."""
    kept, places = [], np.zeros(layers[-1].successors.max(initial=0) + 1, int)
    for layer in reversed(layers):
        successors = np.append(places, -1)[layer.successors]
        is_open = successors >= 0
        alive = np.flatnonzero(is_open.any(axis=1))
        # An outcome that is left out is replaced by another one.
        chosen = np.where(is_open, np.arange(is_open.shape[1]), is_open.argmax(axis=1)[:, None])
        picked = alive[:, None], chosen[alive]
        kept.append(Layer(layer.memories[alive], layer.noise[picked], successors[picked]))
        places = np.full(len(is_open), -1)
        places[alive] = np.arange(len(alive))
    return kept[::-1], places
