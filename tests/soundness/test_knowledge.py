"""A slice of the campaign on what rules may know, and proof that its checks can fail."""

import attrs
import numpy as np
import pytest

from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.policy.policy import Policy
from cgpo_plugins.provers.finite.chains import transitions
from tests.soundness.knowledge import check_knowledge, generate, leaks


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 10, 21, 45])
def test_a_slice_of_the_campaign(seed):
    assert check_knowledge(seed)[1] == []


def test_a_prover_that_takes_starts_as_even_is_caught(monkeypatch):
    monkeypatch.setattr(transitions, "start_chances", lambda _, x: np.full(len(x), 1 / len(x)))
    assert any("the exact mean is" in each for each in check_knowledge(16)[1])


def test_a_rule_that_reads_a_hidden_state_is_caught():
    problem = load_problem(generate(2).domain(), {"p": 1})
    assert leaks(Policy(attrs.evolve(problem, hidden=()), ["a = x % 2"]), 0)
    assert not leaks(Policy(problem, ["a = reading % 2"]), 0)
