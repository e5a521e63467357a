"""The support function of many small polyhedra at once, by the dual simplex method.

Any multipliers that are not negative give a true bound, once their residual is charged against the
box (Neumaier and Shcherbina, 2004). So no tolerance enters, and none can add up over the steps.
"""

import numpy as np

from cgpo_framework.plugin import Array

#: A row counts as broken, and a pivot as usable, from this share of the row's size on.
_BROKEN, _PIVOT = 1e-11, 1e-9
#: Pivots for each variable. A program that needs more gets a looser bound.
_PIVOTS = 6
#: Where the rows contradict each other, the multipliers go so far along that direction.
_FAR = 1e7
#: Far more than the rounding of one product and its sum, as a share of the terms.
_ROUNDING = 1e-14


def support(directions: Array, rows: Array, limits: Array) -> Array:
    """Upper bounds on `directions[k] @ e`, where `rows[k] @ e <= limits[k]` and e is in [-1, 1].

    The bound for an empty polyhedron is far below any value that the box allows.
    """
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(_multipliers(directions, rows, limits), posinf=0).clip(min=0)
        residual = directions - np.einsum("kr,krn->kn", weights, rows)
        gross = np.einsum("kr,kr->k", weights, np.abs(limits) + np.abs(rows).sum(axis=2))
        by_box = np.abs(directions).sum(axis=1)
        found = np.einsum("kr,kr->k", weights, limits) + np.abs(residual).sum(axis=1)
        return np.fmin(found + _ROUNDING * (gross + by_box), by_box * (1 + _ROUNDING))


def _multipliers(directions: Array, rows: Array, limits: Array) -> Array:
    """Each program starts at its box's best corner, and takes in the row that is broken most."""
    count, width = directions.shape
    sizes = np.abs(rows).sum(axis=2) + 1e-300
    box = np.broadcast_to(np.vstack([np.eye(width), -np.eye(width)]), (count, 2 * width, width))
    matrix = np.concatenate([rows / sizes[..., None], box], axis=1)
    ends = np.concatenate([np.clip(limits / sizes, -2, 2), np.ones((count, 2 * width))], axis=1)
    basis = rows.shape[1] + np.arange(width) + width * (directions < 0)
    inverse = np.where(directions < 0, -1.0, 1.0)[:, None, :] * np.eye(width)
    duals, found, left = np.abs(directions), np.zeros(ends.shape), np.arange(count)
    for turn in range(_PIVOTS * width + 1):
        each = np.arange(len(left))
        corner = np.einsum("knb,kb->kn", inverse, np.take_along_axis(ends, basis, axis=1))
        excess = np.einsum("krn,kn->kr", matrix, corner) - ends
        entering = excess.argmax(axis=1)
        shares = np.einsum("kn,knb->kb", matrix[each, entering], inverse)
        ratios = np.where(shares > _PIVOT, duals / shares, np.inf)
        leaving = ratios.argmin(axis=1)
        is_done = ~(excess[each, entering] > _BROKEN) | (turn == _PIVOTS * width)
        is_empty = ~is_done & np.isinf(ratios[each, leaving])
        far = _FAR * (1 + duals.sum(axis=1))
        step = np.where(is_done, 0.0, np.where(is_empty, far, ratios[each, leaving]))
        duals = duals - step[:, None] * shares
        if (stops := is_done | is_empty).any():
            found[left[stops, None], basis[stops]] = duals[stops]
            found[left[stops], entering[stops]] += step[stops]
            kept = left, matrix, ends, basis, inverse, duals, entering, leaving, shares, step
            left, matrix, ends, basis, inverse, duals, entering, leaving, shares, step = (
                part[~stops] for part in kept
            )
            if not len(each := np.arange(len(left))):
                break
        column = inverse[each, :, leaving] / shares[each, leaving, None]
        inverse = inverse - column[:, :, None] * shares[:, None, :]
        inverse[each, :, leaving], duals[each, leaving], basis[each, leaving] = (
            column,
            step,
            entering,
        )
    return found[:, : rows.shape[1]] / sizes
