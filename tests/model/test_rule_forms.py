"""`argmax`, `let`, constants, quotas by a score and holes with a start, against plain Python."""

import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template


def chooser():
    domain = cgpo.Domain("chooser", horizon=1)
    for name in "xy":
        domain.next(state := domain.state(name, (-2, 2), kind=int), state)
    domain.reward(domain.action("mode", kind=["low", "mid", "high", "off"]))
    return load_problem(domain, {})


def test_argmax_picks_the_first_of_the_largest_and_is_printed_as_written():
    text = "mode = argmax(x, 1, x + y, -y)"
    policy = load_template(chooser(), text, {}).policy([])
    assert policy.rules == (text,)
    for x, y in itertools.product(range(-2, 3), repeat=2):
        expected = ["low", "mid", "high", "off"][np.argmax([x, 1, x + y, -y])]
        assert policy({"x": x, "y": y}) == {"mode": expected}
