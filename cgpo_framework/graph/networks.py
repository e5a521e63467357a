"""A network of dense layers, in double precision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.fitted import FittedFunction
from cgpo_framework.graph.functions import total
from cgpo_framework.graph.intervals import Array, Interval

#: None of them ever falls. They take arrays of numbers and of expressions alike.
ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda x: x,
    "relu": lambda x: np.maximum(x, 0.0),
    "tanh": np.tanh,
    "sigmoid": lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),
}
#: More than the rounding of one term of a sum, in whatever order it is added up.
_ROUNDING = 4.5e-16


def _array(values: Any) -> Array:
    return np.array(values, dtype=float) + 0.0


@attrs.frozen(eq=False)
class Layer:
    """`activation(inputs @ weights + biases)`."""

    weights: Array = attrs.field(converter=_array)
    biases: Array = attrs.field(converter=_array)
    activation: str = "identity"

    def rounding(self, sizes: Array) -> Array:
        """How far rounding can move its sums, where its inputs have at most these sizes."""
        gross = sizes @ np.abs(self.weights) + np.abs(self.biases)
        return _ROUNDING * (len(self.weights) + 8) * gross


@attrs.frozen(eq=False, slots=False)
class Network(FittedFunction):
    """Each layer reads all of the one before."""

    layers: Sequence[Layer]

    def __attrs_post_init__(self) -> None:
        width = None
        for number, layer in enumerate(self.layers, 1):
            shape = layer.weights.shape
            fits = len(shape) == 2 and all(shape) and layer.biases.shape == shape[1:]
            if not fits or width not in (None, shape[0]):
                raise InputError(f"The weights of layer {number} have the wrong shape, {shape}.")
            if not (np.isfinite(layer.weights).all() and np.isfinite(layer.biases).all()):
                raise InputError(f"Layer {number} has a weight that is not finite. Fit it again.")
            if layer.activation not in ACTIVATIONS:
                raise InputError(
                    f"Layer {number} has the activation {layer.activation!r}. Use one of "
                    f"{', '.join(ACTIVATIONS)}."
                )
            width = shape[1]
        if width is None:
            raise InputError("A network needs at least one layer.")
        super().__attrs_post_init__()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.layers[0].weights), len(self.layers[-1].biases)

    @property
    def size(self) -> int:
        return sum(each.weights.size + each.biases.size for each in self.layers)

    def values(self, points: Array) -> Array:
        for layer in self.layers:
            points = ACTIVATIONS[layer.activation](points @ layer.weights + layer.biases)
        return points

    def ends(self, low: Array, high: Array) -> Interval:
        for layer in self.layers:
            centre = (low + high) / 2 @ layer.weights + layer.biases
            radius = (high - low) / 2 @ np.abs(layer.weights)
            radius += layer.rounding(np.maximum(np.abs(low), np.abs(high)))
            ends = np.fmax(centre - radius, -np.inf), np.fmin(centre + radius, np.inf)
            low, high = map(ACTIVATIONS[layer.activation], ends)
            if layer.activation in ("tanh", "sigmoid"):  # whose last digits may not be monotone
                low, high = low - 4 * _ROUNDING, high + 4 * _ROUNDING
        return low, high

    def written_out(self, args: Sequence[Expr]) -> list[Expr]:
        for layer in self.layers:
            sums = (
                total([*(w * x for w, x in zip(column, args, strict=True)), bias])
                for column, bias in zip(
                    layer.weights.T.tolist(), layer.biases.tolist(), strict=True
                )
            )
            args = [ACTIVATIONS[layer.activation](each) for each in sums]
        return list(args)

    def numbers(self) -> dict[str, Any]:
        return {
            "layers": [[x.weights.tolist(), x.biases.tolist(), x.activation] for x in self.layers]
        }
