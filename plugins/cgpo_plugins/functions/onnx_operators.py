"""ONNX's affine operators, on tensors that are constant or affine in a layer's inputs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from onnx import TensorProto, numpy_helper

from cgpo_framework import InputError
from cgpo_framework.plugin import Array

#: The numbers in one tensor's rows, 32 MB. A layer of 2,000 units fits.
_MOST_NUMBERS = 4_100_000


@attrs.frozen(eq=False)
class Affine:
    """`rows[0]` plus the sum of each input times its own row."""

    rows: Array
    #: The number of the layer whose inputs those are.
    stage: int

    @classmethod
    def identity(cls, shape: Sequence[int], stage: int) -> Affine:
        size = math.prod(shape)
        _check_room((size + 1) * size)
        return cls(np.eye(size + 1, size, -1).reshape(size + 1, *shape), stage)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.rows.shape[1:])


def _check_room(numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise InputError("A layer has more than about 2,000 units. Fit a smaller network.")


def _linear(function: Callable[[Array], Array], x: Any) -> Any:
    if not isinstance(x, Affine):
        return function(x)
    _check_room(len(x.rows) * np.size(function(x.rows[0])))
    return Affine(np.array([function(row) for row in x.rows]), x.stage)


def _aligned(x: Any, y: Any, axis: int | None) -> Any:
    """Up to opset 6, a second argument may name the axis at which it begins."""
    missing = 0 if axis is None else len(x.shape) - axis % len(x.shape) - len(y.shape)
    return _linear(lambda row: row.reshape(row.shape + (1,) * missing), y)


def _add(x: Any, y: Any, axis: int | None = None, **_: Any) -> Any:
    y = _aligned(x, y, axis)
    x, y = (x, y) if isinstance(x, Affine) else (y, x)
    if not isinstance(x, Affine):
        return np.add(x, y, dtype=float)
    zeros = np.zeros(np.broadcast_shapes(x.shape, y.shape))
    found = _linear(zeros.__add__, x)
    if isinstance(y, Affine):
        return Affine(found.rows + _linear(zeros.__add__, y).rows, x.stage)
    found.rows[0] += y
    return found


def _product(function: Callable[[Array, Array], Array], x: Any, y: Any) -> Any:
    if isinstance(x, Affine) and isinstance(y, Affine):
        raise InputError("It multiplies two values that both vary. Export plain dense layers.")
    if isinstance(y, Affine):
        return _linear(lambda row: function(np.asarray(x, float), row), y)
    constant = np.asarray(y, float)
    return _linear(lambda row: function(row, constant), x)


def _divide(x: Any, y: Any, axis: int | None = None, **_: Any) -> Any:
    if isinstance(y, Affine):
        raise InputError("It divides by a value that varies. Export plain dense layers.")
    return _product(np.divide, x, _aligned(x, y, axis))


def _flatten(x: Any, axis: int = 1) -> Any:
    return _linear(lambda row: row.reshape(math.prod(row.shape[:axis]), -1), x)


def _gemm(
    a: Any, b: Any, c: Any = None, alpha: float = 1.0, beta: float = 1.0, **flags: int
) -> Any:
    a, b = (
        _linear(np.transpose, x) if flags.get(flag) else x
        for x, flag in ((a if len(a.shape) == 2 else _flatten(a), "transA"), (b, "transB"))
    )
    found = _product(np.multiply, _product(np.matmul, a, b), alpha)
    return found if c is None else _add(found, _product(np.multiply, c, beta))


def _convolve(x: Any, kernel: Array, bias: Array = None, **given: Any) -> Any:
    count = kernel.ndim - 2
    pads = given.get("pads", [0] * 2 * count)
    strides, dilations = (given.get(key, [1] * count) for key in ("strides", "dilations"))
    if given.get("group", 1) != 1 or given.get("auto_pad", b"NOTSET").startswith(b"SAME"):
        raise InputError("Its Conv has groups or automatic padding. Export it with neither.")
    spans = [(size - 1) * gap for size, gap in zip(kernel.shape[2:], dilations, strict=True)]
    sizes = [x.shape[2 + i] + pads[i] + pads[count + i] for i in range(count)]
    _check_room(len(x.rows) * math.prod(sizes) * max(kernel.shape[:2]))
    rows, found = np.pad(x.rows, [(0, 0)] * 3 + [*zip(pads[:count], pads[count:], strict=True)]), 0
    for offset in itertools.product(*map(range, kernel.shape[2:])):
        starts = [at * gap for at, gap in zip(offset, dilations, strict=True)]
        ends = [max(a + size - span, 0) for a, size, span in zip(starts, sizes, spans, strict=True)]
        window = rows[(*[slice(None)] * 3, *map(slice, starts, ends, strides))]
        found += np.einsum("rnc...,mc->rnm...", window, kernel[(..., *offset)].astype(float))
    result = Affine(found, x.stage)
    return result if bias is None else _add(result, bias.reshape(-1, *[1] * count))


def _reshape(x: Any, shape: Array, **_: Any) -> Any:
    sizes = [x.shape[i] if size == 0 else int(size) for i, size in enumerate(shape)]
    return _linear(lambda row: row.reshape(sizes), x)


def _cast(x: Any, to: int, **_: Any) -> Any:
    if to not in (TensorProto.FLOAT, TensorProto.DOUBLE):
        raise InputError("Its Cast is not to a real number. Export it without that one.")
    return x


def _axes(given: Any, axes: Any) -> Any:
    return None if given is None and axes is None else tuple(axes if given is None else given)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": _add,
    "Sub": lambda x, y, **given: _add(x, _product(np.multiply, y, -1.0), **given),
    "Mul": lambda x, y, axis=None, **_: _product(np.multiply, x, _aligned(x, y, axis)),
    "Div": _divide,
    "MatMul": lambda x, y: _product(np.matmul, x, y),
    "Gemm": _gemm,
    "Conv": _convolve,
    "Flatten": _flatten,
    "Reshape": _reshape,
    "Squeeze": lambda x, at=None, axes=None: _linear(lambda r: np.squeeze(r, _axes(at, axes)), x),
    "Unsqueeze": lambda x, at=None, axes=None: _linear(
        lambda r: np.expand_dims(r, _axes(at, axes)), x
    ),
    "Transpose": lambda x, perm=None: _linear(lambda row: np.transpose(row, perm), x),
    "Identity": lambda x: x,
    "Cast": _cast,
    "Constant": lambda value: numpy_helper.to_array(value),
}
