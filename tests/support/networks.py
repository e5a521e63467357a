"""Networks for tests and benchmarks: fitted to a rule, and saved as ONNX."""

import warnings

import numpy as np
from onnx import TensorProto, helper, numpy_helper

BALANCE_GAINS = np.array([0.91, 2.13, 30.59, 7.84])


def onnx_model(nodes, shape, weights, opset=13):
    """From (operator, inputs, attributes) in a chain, where "." is the last one's output."""
    made = [
        helper.make_node(op, [f"v{i}" if x == "." else x for x in given], [f"v{i + 1}"], **settings)
        for i, (op, given, settings) in enumerate(nodes)
    ]
    graph = helper.make_graph(
        made,
        "net",
        [helper.make_tensor_value_info("v0", TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info(f"v{len(nodes)}", TensorProto.FLOAT, None)],
        [
            numpy_helper.from_array(x.astype(np.float32) if x.dtype == float else x, name)
            for name, x in weights.items()
        ],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)


def fitted_to_balance(width, seed=0):
    """Two ReLU layers, on states of the size that the pole reaches."""
    from sklearn.neural_network import MLPRegressor

    states = np.random.default_rng(seed).uniform(-1, 1, (20_000, 4)) * [0.5, 0.5, 0.1, 0.5]
    model = MLPRegressor(hidden_layer_sizes=(width, width), max_iter=60, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(states, states @ BALANCE_GAINS)
