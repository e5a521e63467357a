"""The few values that make any difference: of discrete variables, and of floor(uniform)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Draw, Variable, enclose, walk

_MOST_OPEN = 2_000
_SIGN = np.int64(-(2**63))


def outcomes(draw: Variable, roots: list[Expr], most: int) -> Array | None:
    """One base value per distinct effect on the roots, or None if there are over `most`."""
    if draw.kind is not float:
        return np.arange(draw.low, draw.high + 1) if draw.high - draw.low < most else None
    if (found := pieces(draw, functions_of(draw.expr, roots), most)) is None:
        return None
    widest: dict[bytes, tuple[float, float]] = {}
    for low, high, key in found:
        piece = high - low, (low + high) / 2
        widest[key] = max(widest.get(key, piece), piece)
    return np.sort([middle for _, middle in widest.values()])


def pieces(
    draw: Variable, outputs: list[Expr], most: int
) -> list[tuple[float, float, bytes]] | None:
    """Parts of a real draw's interval in order, each with the one value that the outputs have.

    The interval is split if need be down to single floats, so no sliver is missed.
    """
    order = walk(outputs)
    low, high = _ordinal(np.array([draw.low])), _ordinal(np.array([draw.high]))
    found: list[tuple[float, float, bytes]] = []
    while len(low):
        ends = _float(low), _float(high)
        spans = enclose(order, {draw.expr: ends})
        lows, highs = (
            np.array([np.broadcast_to(spans[node][side], low.shape) for node in outputs]) + 0.0
            for side in (0, 1)
        )
        settled = np.all(lows == highs, axis=0) | (low == high)
        for index in np.flatnonzero(settled):
            key = lows[..., index].tobytes() + highs[..., index].tobytes() if outputs else b""
            found.append((ends[0][index], ends[1][index], key))
        low, high = low[~settled], high[~settled]
        if len({key for _, _, key in found}) > most or len(low) > _MOST_OPEN:
            return None
        for _ in range(3):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            low, high = np.concatenate([low, middle + 1]), np.concatenate([middle, high])
            low, high = low[low <= high], high[low <= high]
    return sorted(found)


def functions_of(draw: Expr, roots: list[Expr]) -> list[Expr]:
    """The largest expressions that read this draw and nothing else."""
    own, mixed, outputs = {draw}, set(), {}
    for node in walk(roots):
        if (node.op == "var" and node is not draw) or any(arg in mixed for arg in node.args):
            mixed.add(node)
            outputs.update(dict.fromkeys(arg for arg in node.args if arg in own))
        elif any(arg in own for arg in node.args):
            own.add(node)
    return list({**outputs, **dict.fromkeys(root for root in roots if root in own)})


def _ordinal(numbers: Array) -> Array:
    """Number the floats in order, so that neighbours differ by one."""
    bits = numbers.astype(float).view(np.int64)
    return np.where(bits < 0, _SIGN - bits, bits)


def _float(ordinals: Array) -> Array:
    return np.where(ordinals < 0, _SIGN - ordinals, ordinals).view(float)


def all_values(variables: Sequence[Variable], most: int) -> Array | None:
    """Every way to set some variables, as rows; None if there are more than so many."""
    if any(each.kind is float and each.low != each.high for each in variables):
        return None
    if math.prod(each.high - each.low + 1 for each in variables) > most:
        return None
    axes = (each.low + np.arange(each.high - each.low + 1) for each in variables)
    return np.array(list(itertools.product(*axes)), dtype=float)


def start_chances(states: Sequence[Variable], starts: Array) -> Array:
    """The probability of each row of `all_values`, given that the start is one of these."""
    chances = np.ones(len(starts))
    for state, values in zip(states, starts.T, strict=True):
        if isinstance(state, Draw) and state.low < state.high:
            chances *= state.law.below(values + 1) - state.law.below(values)
    return chances / chances.sum()
