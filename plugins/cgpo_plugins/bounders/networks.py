"""Affine forms through a network, a layer at a time (Singh and others, 2018).

Each unit's activation lies in a band around a line. The band's width is a new symbol, which later
layers can cancel. Only at the output do those become plain error.
"""

from collections.abc import Sequence

import numpy as np

from cgpo_framework.plugin import ACTIVATIONS, Array, Network

#: Far more than the rounding of a band, as a share of its ends.
_ROUNDING = 1e-14


def through_network(
    network: Network, output: int, args: Sequence[tuple[Array, Array, Array]]
) -> tuple[Array, Array, Array]:
    """An output's centre, slopes and error, from those of the inputs. Slopes have symbols first."""
    count = max(len(x[1]) for x in args if np.ndim(x[1]))
    shapes = (shape for x in args for shape in (np.shape(x[0]), np.shape(x[1])[1:], np.shape(x[2])))
    shape = np.broadcast_shapes(*shapes)
    centre, errors = (np.stack([np.broadcast_to(x[i], shape) for x in args], -1) for i in (0, 2))
    slopes = np.stack([np.broadcast_to(x[1], (count, *shape)) for x in args], -1)
    centre, errors, slopes = (
        centre.reshape(-1, len(args)),
        errors.reshape(-1, len(args)),
        slopes.reshape(count, -1, len(args)),
    )
    for layer in network.layers:
        rounding = layer.rounding(np.abs(centre) + np.abs(slopes).sum(axis=0) + errors)
        # An error that is rounding alone is not worth a symbol.
        is_wide = (errors > 1e3 * _ROUNDING * (1 + np.abs(centre))).any(axis=0)
        fresh = errors.T[is_wide, :, None] * layer.weights[is_wide, None]
        moved = slopes.reshape(-1, len(layer.weights)) @ layer.weights
        slopes = np.concatenate([moved.reshape(len(slopes), len(centre), -1), fresh])
        centre = centre @ layer.weights + layer.biases
        errors = 2 * rounding + errors[:, ~is_wide] @ np.abs(layer.weights[~is_wide])
        if layer.activation != "identity":
            radius = np.abs(slopes).sum(axis=0) + errors
            gradient, low, high = _band(layer.activation, centre - radius, centre + radius)
            slack = _ROUNDING * (np.abs(centre) + radius + (layer.activation != "relu"))
            centre, slopes = gradient * centre + (low + high) / 2, gradient * slopes
            errors = gradient * errors + (high - low) / 2 + slack
    error = errors[:, output] + np.abs(slopes[count:, :, output]).sum(axis=0) * (1 + _ROUNDING)
    own = slopes[:count, :, output].reshape(count, *shape)
    return centre[:, output].reshape(shape), own, error.reshape(shape)


def _band(activation: str, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The chord's slope, and the least and the most that the activation is above that line."""
    function = ACTIVATIONS[activation]
    gradient = np.nan_to_num((function(high) - function(low)) / (high - low)).clip(0, 1)
    turn = 0.0  # where the activation has that slope, on either side of 0
    if activation != "relu":
        scale = 1 if activation == "tanh" else 2
        turn = scale * np.arctanh(np.sqrt(np.maximum(1 - scale**2 * gradient, 0)))
    points = np.array([low, high, np.clip(turn, low, high), np.clip(-turn, low, high)])
    above = function(points) - gradient * points
    return gradient, above.min(axis=0), above.max(axis=0)
