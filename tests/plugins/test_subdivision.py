"""Subdivision against closed forms and against every point of an integer box."""

import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.graph.expr import variable
from cgpo_framework.plugin import Tape
from cgpo_plugins.bounders import AffineBounder, IntervalBounder
from cgpo_plugins.provers.reachability.subdivision import Subdivision
from tests.soundness.generator import generate
from tests.soundness.language import CGPO, evaluate

X, Y = variable(("x",)), variable(("y",))


@pytest.mark.parametrize(
    ("value", "most"),
    [(X * (1 - X) - Y, 0.25), (X + Y * (2 - X) / 4, 1.25), (X - cgpo.minimum(X, Y), 1)],
)
def test_it_closes_in_on_the_maximum(value, most):
    found = Subdivision(value, AffineBounder()).maximum({X: (0, 1), Y: (0, 1)}, 99, most + 1e-3)
    assert most <= found <= most + 1e-3


@pytest.mark.parametrize(
    "bounder", [AffineBounder(), IntervalBounder()], ids=["affine", "interval"]
)
@pytest.mark.parametrize("seed", range(25))
def test_no_integer_point_is_left_out(seed, bounder):
    case = generate(seed, discrete=True)
    names = {name: variable((name,), int) for name in (*case.starts, "a", "w")}
    value = evaluate(case.reward, names, CGPO)
    points = np.array(list(itertools.product(range(-2, 4), repeat=len(names))), dtype=float)
    values = Tape([value], list(names.values()))(list(points.T))[0]
    most = np.max(np.where(np.isfinite(values), values, -np.inf))
    box = dict.fromkeys(names.values(), (-2.0, 3.0))
    assert Subdivision(value, bounder).maximum(box, np.inf, most - 1) >= most
