"""NumPy's functions mean for expressions what they mean for numbers, or are refused."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.graph.expr import variable
from cgpo_framework.plugin import Tape, defined

X, N = variable(("x",)), variable(("n",), int)
POINTS = np.array([-3, -0.5, 0, 0.5, 1, 9])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.fmax(np.log(x), 1),
        lambda x: np.fmin(2, 1 - np.sqrt(x) ** 2),
        lambda x: np.fmax(np.arcsin(x), np.sqrt(abs(x))),
        lambda x: np.fmin(x, -x),
        lambda x: np.add(x > 0, 2),
        lambda x: np.bitwise_or(x > 0, x < -1),
    ],
)
def test_a_function_of_an_expression_is_that_of_its_numbers(function):
    node = function(X)
    found, has_value = Tape([node, defined([node])], [X])([POINTS])
    with np.errstate(all="ignore"):
        assert found == pytest.approx(function(POINTS))
    assert np.all(has_value)


@pytest.mark.parametrize(
    "use",
    [
        lambda: np.add(X > 0, X > 1),
        lambda: np.add(np.array([True, False]), X > 1),
        lambda: np.bitwise_and(N, 1),
        lambda: np.invert(N),
    ],
)
def test_what_numpy_means_otherwise_is_refused(use):
    with pytest.raises(cgpo.InputError, match="with the operators"):
        use()


def test_the_cure_for_a_relu_layer_works():
    layer = np.array([X, -X])
    with pytest.raises(cgpo.InputError, match=r"np.maximum.*maximum\(\), which take arrays"):
        np.maximum(layer, 0)
    (found,) = Tape([cgpo.maximum(layer, 0).sum()], [X])([POINTS])
    assert np.array_equal(found, np.abs(POINTS))
