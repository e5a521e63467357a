"""The bound from the range of one step's reward, against simulation."""

import math

import numpy as np
import pytest

from cgpo_framework import Domain, Policy, clip, minimum, sin, where
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_plugins.provers.reachability.reward_range import worst_cost


def bound_and_run(reward, move=lambda x: x * x - x, horizon=20, ends=None, **options):
    domain = Domain("wild", horizon=horizon, **options)
    x, _ = domain.state("x", (2.5, 3)), domain.action("a", 0, 1)
    domain.next(x, move(x))
    domain.reward(reward(x))
    if ends is not None:
        domain.terminate_when(ends(x))
    policy = Policy(load_problem(domain, {}), ["a = 0"])
    run = policy.simulator.run(np.linspace(2.5, 3, 9)[:, None], np.zeros((horizon, 0)))
    return worst_cost(policy.problem, policy.simulator.step), run


def test_a_bounded_state_gives_each_steps_worst_cost():
    bound, run = bound_and_run(lambda x: -x, lambda x: clip(2 * x, 0, 4), 3, discount=0.5)
    assert (bound, -run.returns.min()) == (4 * 1.75, 3 + 2 + 1)


@pytest.mark.parametrize("reward", [lambda x: -minimum(abs(x), 5), sin], ids=["min", "sin"])
def test_a_bounded_function_of_a_state_that_turns_nan_gives_no_bound(reward):
    bound, run = bound_and_run(reward)
    assert run.faults.all()
    assert bound == math.inf


def test_a_test_that_holds_for_every_number_fails_on_nan():
    bound, run = bound_and_run(lambda x: where(abs(x) >= 0, 0, -1))
    assert 0 < -run.returns.min() <= bound == 20


def test_a_gain_counts_only_for_the_steps_that_are_sure():
    bound, run = bound_and_run(lambda x: 1, ends=lambda x: x > 4)
    assert -run.returns.min() <= bound == -1
