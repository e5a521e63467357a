"""What is sampled from a box lies inside what is propagated through it."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.graph.expr import variable
from cgpo_framework.graph.layers import Layers
from cgpo_framework.graph.tape import sampled_ranges
from cgpo_framework.graph.traversal import enclose, walk
from tests.soundness.generator import generate
from tests.soundness.language import CGPO, evaluate

X, N = variable(("x",)), variable(("n",), int)


def test_samples_reach_the_corners_and_keep_to_integers():
    roots = [X * N, abs(N - 0.5), cgpo.sin(X)]
    product, distance, sine = sampled_ranges(roots, {X: (-2.0, 3.0), N: (-1.0, 4.0)})
    assert (product, distance) == ((-8, 12), (0.5, 3.5))
    assert sine == pytest.approx((-1, 1), abs=0.01)


@pytest.mark.parametrize("seed", range(40))
def test_both_propagations_hold_the_samples(seed):
    case = generate(seed, discrete=False)
    names = {name: variable((name,)) for name in (*case.starts, "a", "w")}
    box = dict.fromkeys(names.values(), (-case.scale, 2 * case.scale))
    roots = [evaluate(text, names, CGPO) for text in (case.reward, *case.transitions.values())]
    one_by_one = enclose(walk(roots), box)
    for root, sampled, layered in zip(
        roots, sampled_ranges(roots, box), Layers(roots)(box), strict=True
    ):
        for low, high in (one_by_one[root], layered):
            assert np.isnan(sampled).any() or low <= sampled[0] <= sampled[1] <= high
