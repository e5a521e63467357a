"""Cutting a state's or an action's range into cells that do not overlap."""

import math

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Variable
from cgpo_plugins.provers.reachability.grid import Axis

#: A state has so many coarse cells where the leader goes, and so many beyond on each side.
_NEAR, _FAR = 160, 48
#: The near ones reach past the leader's values by this share of their spread.
_MARGIN = 0.2
#: The far ones grow evenly in their logarithm up to this multiple of the spread. One more is left.
_REACH = 1e4
#: This share of the fine cells is spread over all coarse ones alike, since the leader may be poor.
_EVERYWHERE = 0.3


def axis_from(node: Expr, edges: Array, high: float) -> Axis:
    """The cells that begin at these values."""
    low = np.unique(edges if node.kind is float else np.ceil(edges))
    low = low[low <= high]
    ends = np.nextafter(low[1:], -math.inf) if node.kind is float else low[1:] - 1
    return Axis(low, np.append(ends, high))


def action_axis(action: Variable, count: int) -> Axis:
    """Its ends and its rest are cells of their own, since a cost often jumps there."""
    if count == 1 or not math.isfinite(action.high - action.low):
        return Axis(np.array([action.low]), np.array([action.high]))
    points = np.array([action.low, action.rest, action.high])
    edges = np.linspace(action.low, action.high, min(count, 2**20), endpoint=False)
    edges = np.concatenate([edges, points, np.nextafter(points, math.inf)])
    return axis_from(action.expr, edges, action.high)


class Ruler:
    """A state's cells: coarse ones, each cut evenly into as many as it has been found to need."""

    def __init__(self, node: Expr, ends: tuple[float, float], visits: Array) -> None:
        """`visits` are the leader's values, by [episode, step]."""
        self.node, (self._low, self._high), self.visits = node, ends, visits
        first, last = np.clip([visits.min(), visits.max()], *ends)
        if first == last and math.isfinite(self._high - self._low):  # the leader shows no scale
            first, last = ends
        spread = last - first or min(self._high - self._low, 1 + abs(first))
        near = np.linspace(first - _MARGIN * spread, last + _MARGIN * spread, _NEAR + 1)
        below, above = (
            np.geomspace(spread / _NEAR, np.clip(room, spread / _NEAR, _REACH * spread), _FAR)
            if spread
            else near[:0]
            for room in (near[0] - self._low, self._high - near[-1])
        )
        self.coarse = np.concatenate([near[0] - below[::-1], near, near[-1] + above])
        #: What each coarse cell's width is estimated to cost the bound.
        self.errors = np.zeros(len(self.coarse))

    def pieces(self, count: int) -> Array:
        """How to cut each coarse cell, for about so many in all and the least sum of errors."""
        need = np.sqrt(np.convolve(self.errors, np.ones(5), "same"))
        inside = (self.coarse >= self._low) & (self.coarse < self._high)
        shares = _EVERYWHERE * inside / max(inside.sum(), 1) + (1 - _EVERYWHERE) * need / (
            need.sum() or 1
        )
        return np.maximum(np.rint(count * shares / (shares.sum() or 1)), 1).astype(int)[:-1]

    def axis(self, pieces: Array) -> Axis:
        """Whatever the coarse cells are, these cover the whole range."""
        marks = np.concatenate([[0], np.cumsum(pieces)])
        edges = np.interp(np.arange(marks[-1] + 1), marks, self.coarse)
        return axis_from(self.node, np.append(edges[edges > self._low], self._low), self._high)

    def learn(self, axis: Axis, values: Array, time: int) -> None:
        """Add how steep the values of these cells are where the leader is at one step."""
        at = self.visits[:, time]
        coarse = np.clip(np.searchsorted(self.coarse, at, side="right"), 1, len(self.coarse) - 1)
        left, right = (values[axis.place(self.coarse[coarse - x])] for x in (1, 0))
        with np.errstate(invalid="ignore"):
            rises = np.nan_to_num(np.abs(right - left), posinf=0.0)
        self.errors += np.bincount(coarse - 1, rises, len(self.errors))
