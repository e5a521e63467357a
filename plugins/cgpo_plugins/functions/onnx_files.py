"""A feed-forward network from ONNX. What lies between two activations becomes one dense layer."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import external_data_helper, helper, numpy_helper

from cgpo_framework import InputError
from cgpo_framework.plugin import Array, Layer, Network, check_size
from cgpo_plugins.functions.onnx_operators import OPERATORS, Affine

#: More than the largest function that is allowed takes, at 8 bytes a weight.
_MOST_BYTES = 20_000_000
_ACTIVATIONS = {"Relu": "relu", "Sigmoid": "sigmoid", "Tanh": "tanh"}


def read_onnx(source: Any) -> Network:
    is_loaded = isinstance(source, onnx.ModelProto)
    where = "The ONNX model" if is_loaded else str(source)
    try:
        return _network(source if is_loaded else _load(Path(source)))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {where}: {error.strerror}. Check the path.") from None
    except Exception as error:  # protobuf's and the checker's own, or a shape that does not fit
        reason = str(error).strip().partition("\n")[0][:200].rstrip(".")
        raise InputError(
            f"{where} is damaged, or is not ONNX: {reason}. Export it again."
        ) from None


def _load(path: Path) -> onnx.ModelProto:
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise InputError(
            f"It has {size:,} bytes, and the limit is {_MOST_BYTES:,}. Fit a smaller one."
        )
    model = onnx.load(path, format="protobuf", load_external_data=False)
    check_size(sum(math.prod(each.dims) for each in model.graph.initializer))
    external_data_helper.load_external_data_for_model(model, str(path.parent))
    return model


def _network(model: onnx.ModelProto) -> Network:
    graph, layers = model.graph, list[Layer]()
    values: dict[str, Any] = {x.name: numpy_helper.to_array(x) for x in graph.initializer}
    given = [each for each in graph.input if each.name not in values]
    if len(given) != 1 or len(graph.output) != 1:
        raise InputError(
            f"It has {len(given)} inputs and {len(graph.output)} outputs. Export a network with "
            "one tensor of each."
        )
    values[given[0].name] = Affine.identity(_shape(given[0]), stage=0)
    for node in graph.node:
        known = node.op_type in (*OPERATORS, *_ACTIVATIONS) and node.domain in ("", "ai.onnx")
        if not known:
            raise InputError(
                f"It has the operator {node.op_type}, and only these are read: "
                f"{', '.join(sorted([*OPERATORS, *_ACTIVATIONS]))}. Export it without that one. A "
                "clip or an argmax can be written in the rule."
            )
        args: list[Any] = [values[name] if name else None for name in node.input]
        if any(isinstance(x, Affine) and x.stage != len(layers) for x in args):
            raise InputError(f"Its {node.op_type} skips a layer. Export a plain chain of layers.")
        if node.op_type in _ACTIVATIONS:
            layers.append(_layer(args[0], _ACTIVATIONS[node.op_type]))
            check_size(sum(each.weights.size for each in layers))
            values[node.output[0]] = Affine.identity(args[0].shape, len(layers))
            continue
        settings = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        try:
            values[node.output[0]] = OPERATORS[node.op_type](*args, **settings)
        except (ValueError, TypeError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            shapes = " and ".join(str(x.shape) for x in args if x is not None)
            raise InputError(
                f"Its {node.op_type} {node.name!r} cannot take the shapes {shapes}, or its "
                "attributes. Export it again, with plain dense layers."
            ) from None
    last = values[graph.output[0].name]
    if not isinstance(last, Affine) or last.stage != len(layers):
        raise InputError(
            "Its output is not that of its last layer. Export a plain chain of layers."
        )
    final = _layer(last, "identity")
    is_idle = (
        layers
        and np.array_equal(final.weights, np.eye(len(final.weights)))
        and not final.biases.any()
    )
    return Network(layers if is_idle else [*layers, final])


def _shape(tensor: onnx.ValueInfoProto) -> tuple[int, ...]:
    """That of one point. Only the first axis may be open, as a batch's is."""
    sizes = [each.dim_value for each in tensor.type.tensor_type.shape.dim]
    if not sizes or min(sizes[1:], default=sizes[0]) <= 0:
        raise InputError("The shape of its input is not fixed. Export it with an example input.")
    return 1 if len(sizes) > 1 else sizes[0], *sizes[1:]


def _layer(value: Affine, activation: str) -> Layer:
    rows: Array = value.rows.reshape(len(value.rows), -1)
    return Layer(rows[1:], rows[0], activation)
