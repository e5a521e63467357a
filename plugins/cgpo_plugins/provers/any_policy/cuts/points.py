"""Where to cut: the forward pass, and the form in which a run file keeps its points."""

import base64
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cgpo_framework.plugin import Array
from cgpo_plugins.provers.any_policy.cuts.model import NEXT, Model
from cgpo_plugins.provers.any_policy.cuts.sweep import Sweep

#: Once there are cuts to act on, this share of the paths still keeps near the leader.
_NEAR_LEADER = 0.6
#: At each step, such a path goes back to one of the leader's states with this chance.
_RETURN = 0.3
#: Actions are shaken by sizes in these powers of ten of their spread. Without the large shakes,
#: the cuts leave gaps for the minimisers to fall into; without the small ones, they are blunt.
_SHAKES = -1.5, 0.3
#: An action's spread counts as at least this share of its range.
_LEAST_SPREAD = 0.02
#: A saved point has this many levels on each axis.
_LEVELS = 2**16 - 1


def forward(last: Sweep, visited: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Step by step, so many points for each node.

    `visited` is the leader's [episode, step, state or action].
    Paths take the leader's actions, or those that the `last` sweep finds best, and are shaken.
    """
    model, width = last.model, len(last.model.states)
    spread = np.maximum(
        visited[..., width:].std(axis=(0, 1)), _LEAST_SPREAD * (model.high - model.low)
    )
    episodes, nodes = np.arange(count) % len(visited), np.arange(model.nodes(0))
    states = model.starts[_pick(model.start_nodes, len(nodes), count, model.start_chances, rng)]
    is_near = np.arange(count) < (_NEAR_LEADER if last.cuts else 1) * count
    for time in range(model.problem.horizon):
        points = np.tile(visited[episodes, time], (len(states), 1, 1))
        is_free = ~(is_near & (rng.random(count) < _RETURN * bool(time)))
        points[:, is_free, :width] = states[:, is_free]
        if last.cuts:
            with np.errstate(all="ignore"):
                best = last.solve(last.program(time, points, last.cuts[time]))[0]
            points[:, is_free, width:] = np.nan_to_num(best[:, is_free])
        sizes = spread * 10 ** rng.uniform(*_SHAKES, (*points.shape[:2], 1))
        shaken = points[..., width:] + sizes * rng.normal(size=sizes.shape)
        points[..., width:] = np.clip(shaken, model.low, model.high)
        yield points
        if time + 1 < model.problem.horizon:
            stage = model.stage(time)
            with np.errstate(all="ignore"):
                after = (stage.forms[:, :, NEXT : NEXT + width] @ last.values(stage, points)[0]).mT
            ways = _pick(stage.successors.ravel(), model.nodes(time + 1), count, model.chances, rng)
            states = after.reshape(stage.successors.size, count, width)[ways, np.arange(count)]
            states = np.clip(np.nan_to_num(states), -1e100, 1e100)


def _pick(
    leads_to: Array, nodes: int, count: int, chances: Array, rng: np.random.Generator
) -> Array:
    """[node, path]: one of the ways that lead to each node, by their chances if they have any."""
    order = np.argsort(leads_to, kind="stable")
    totals = np.cumsum([0.0, *(np.ones(len(order)) if chances is None else chances[order])])
    ends = totals[np.searchsorted(leads_to[order], np.arange(nodes + 1))]
    shares = ends[:-1, None] + np.diff(ends)[:, None] * rng.random((nodes, count))
    return order[np.minimum(np.searchsorted(totals, shares, side="right") - 1, len(order) - 1)]


def packed(points: list[Array]) -> dict[str, Any]:
    """As JSON data, in two bytes for each number."""
    table = np.concatenate(points)
    low, high = table.min(axis=(0, 1)), table.max(axis=(0, 1))
    levels = np.rint((table - low) / np.where(high > low, high - low, 1) * _LEVELS).astype("<u2")
    text = base64.b64encode(zlib.compress(levels.tobytes(), 1)).decode()
    return {"low": low.tolist(), "high": high.tolist(), "points": text}


def unpacked(model: Model, saved: Mapping[str, Any], most: int) -> list[Array]:
    """The inverse, for up to so many points. Raises `ValueError` if they do not fit the model."""
    nodes = np.cumsum([model.nodes(time) for time in range(model.problem.horizon)])
    width = model.width - 1
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(saved["points"]), 2 * width * most)
    except zlib.error as error:
        raise ValueError(error) from None
    shares = np.frombuffer(data, "<u2").reshape(nodes[-1], -1, width) / _LEVELS
    low, high = np.array([saved["low"], saved["high"]], dtype=float)
    return np.split(low + (high - low) * shares, nodes[:-1])
