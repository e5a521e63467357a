"""A slice of the campaign on problems without end, and proof that its checks can fail."""

import numpy as np
import pytest

from cgpo_plugins.provers.finite.chains.endless import Process
from cgpo_plugins.provers.reachability.templates import Template
from tests.soundness.endless import check_chain, check_loop, generate_chain, mean_cost


@pytest.mark.parametrize("seed", [0, 1, 3, 7, 12, 14, 27, 34])
def test_chains_are_solved_exactly(seed):
    assert check_chain(seed) == (["optimal", "tight"], [])


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 23])
def test_loops_near_their_limits_are_decided(seed):
    words, wrong = check_loop(seed, time_limit=20)
    assert (wrong, words[0] in ("bounded where safe", "violation where unsafe")) == ([], True)


def test_a_creep_below_all_tolerances_is_not_overlooked(monkeypatch):
    seed = 32  # it creeps by 1e-13 a step
    assert check_loop(seed, time_limit=2) == (["uncertified where unsafe"], [])
    monkeypatch.setattr(Template, "is_exactly_invariant", lambda *_: True)
    assert check_loop(seed)[1] == ["an unsafe loop is called safe"]


def test_every_small_chain_meets_its_limit_matrix():
    for seed in range(150):
        (chances, _), costs, discount = generate_chain(seed)
        states = np.arange(len(costs))
        process = Process.of(
            states, costs[:, 0], states + 0 * states[:, None], chances, lambda: None
        )
        (low, *_), (high, *_) = process.least(discount)
        true = mean_cost(chances, costs[:, 0], discount)
        assert low - 1e-9 * abs(true) <= true + 1e-12 <= high + 1e-9 * (1 + abs(true))
        assert high - low <= 5e-7 * (1 + abs(true))
