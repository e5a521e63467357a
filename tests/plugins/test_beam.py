"""Witnesses whose plan is a long sequence of actions."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, all_of, where

CODE = [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8, 9, 7, 9, 3, 2, 3, 8, 4]


def lock(is_noisy):
    """A wrong key starts over. With noise, a key only turns on a draw of one in ten."""
    domain = Domain("lock", horizon=120)
    done, key = domain.state("done", (0, 0), kind=int), domain.action("key", 0, 9, kind=int)
    drift = domain.state("drift", 1.0)
    domain.next(drift, cgpo.cos(drift))  # so that it is no finite problem, and no linear one
    is_right = all_of((done != place) | (key == digit) for place, digit in enumerate(CODE))
    if is_noisy:
        is_right &= domain.noise("w", "uniform", low=0, high=1) < 0.1
    is_open = done == len(CODE)
    domain.next(done, where(is_open, done, where(is_right, done + 1, 0)))
    domain.reward(where(is_open, 1, 0) + 0 * drift)
    return domain


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_combination_lock_is_opened(is_noisy):
    """The best plan opens it in 20 steps. The run is cut off before any proof."""
    regrets = []

    def observer(iteration):
        regrets.append(iteration.regret)
        raise StopAsyncIteration

    with pytest.raises(StopAsyncIteration):
        cgpo.certify(lock(is_noisy), "key = 0", observer=observer, time_limit=600)
    assert regrets[0] >= 90
