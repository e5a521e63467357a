"""Arrays in a model, against NumPy's own indexing and plain backward induction."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from cgpo_framework import Domain, InputError, certify, load_run, lookup, solve, verify
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.plugin import Simulator

CHANCES = np.array([[[1, 1, 2], [3, 0, 1], [2, 2, 0]], [[0, 1, 3], [1, 0, 3], [1, 1, 2]]]) / 4
REWARDS = np.array([[0.55, 0.75], [1, 0.8], [1.2, 1]])


def induction(chances, rewards, horizon, discount=1.0, actions=None):
    values = np.zeros(len(rewards))
    for _ in range(horizon):
        both = rewards + discount * (chances @ values).T
        values = both.max(axis=1) if actions is None else both[np.arange(len(both)), actions]
    return values


def by_lookup(horizon):
    d = Domain("by lookup", horizon=horizon)
    s, a = d.state("s", 0, kind=int), d.action("a", 0, 1, kind=int)
    d.next(s, d.noise("to", "categorical", probabilities=lookup(CHANCES, a, s)))
    d.reward(d.lookup(REWARDS, s, a))
    return d


@pytest.mark.parametrize(
    "make", [by_lookup, lambda steps: Domain.from_arrays(CHANCES, REWARDS, horizon=steps)]
)
def test_the_best_table_is_that_of_brute_force(make, tmp_path):
    tables = itertools.product((0, 1), repeat=3)
    best = max(induction(CHANCES, REWARDS, 50, actions=list(each))[0] for each in tables)
    result = solve(make(50), "a = ?a[s]", objective="mean", out=tmp_path / "run.json")
    assert (result.status, result.policy.rules) == ("optimal", ("a = [1, 0, 0][s]",))
    assert result.upper_bound == pytest.approx(-best)
    assert verify(load_run(tmp_path / "run.json")).verdict == "confirmed"


def test_sparse_rows_of_unequal_length_keep_their_chances():
    rng = np.random.default_rng(0)
    chances = rng.random((3, 40, 40)) * (rng.random((3, 40, 40)) < 0.08) + 0.1 * np.eye(40)
    chances /= chances.sum(axis=-1, keepdims=True)
    rewards = rng.normal(size=(40, 3))
    given = [sparse.csr_array(each) for each in chances]
    domain = Domain.from_arrays(given, rewards, horizon=12, discount=0.9, start=7)
    result = certify(domain, "a = s % 3", objective="mean")
    own = induction(chances, rewards, 12, 0.9, np.arange(40) % 3)
    assert result.upper_bound == pytest.approx(-own[7])
    assert result.any_policy_bound == pytest.approx(-induction(chances, rewards, 12, 0.9)[7])


def test_no_draw_reaches_a_state_of_probability_zero():
    problem = load_problem(Domain.from_arrays(CHANCES, REWARDS, horizon=1), {})
    for s, a, share in itertools.product(range(3), range(2), (0.0, 0.25, 0.5, 0.75, 1.0)):
        run = Simulator(problem).run(
            np.array([s]), np.array([[share]]), np.array([[a]]), None, True
        )
        assert CHANCES[a, s, int(run.states[1, 0])] > 0


def walker(steps):
    d = Domain("walker", horizon=steps)
    x, u = d.state("x", (0, 1), kind=int), d.action("u", 0, 1, kind=int)
    d.next(x, x + u)
    d.reward(lookup([[3, 1], [2, 5], [4, 7]], x, u) - 0.5 * u)
    return d


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_position_outside_the_array_is_a_violation_and_no_plan(method):
    inside = solve(walker(2), "C", method=method, solver="open")
    assert (inside.status, inside.policy.rules) == ("optimal", ("u = 1",))
    outside = certify(walker(3), "u = 1", method=method, solver="open")
    assert outside.status == "violation"
    assert "outside its array" in outside.violation_details


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: lookup([1, 2], x / 2), "whole number"),
        (lambda x: lookup([1, 2], x, x), "Give from 1 to 1"),
        (lambda x: lookup([[1, 2]], x, 2), "from 0 to 1"),
        (lambda x: lookup([[1, 2], [3]], x), "equal length"),
        (lambda x: lookup([1, np.nan], x), r"nan at \[1\]"),
        (lambda x: lookup([x, 1], x), "numbers only"),
        (lambda x: REWARDS[x], r"lookup\(array"),
        (lambda x: Domain.from_arrays(CHANCES.swapaxes(0, 1), REWARDS), "transpose"),
        (lambda x: Domain.from_arrays(CHANCES, REWARDS.T), r"R\[state, action\]"),
        (lambda x: Domain.from_arrays(CHANCES / 2, REWARDS), r"P\[0, 0\] adds up to 0.5"),
        (lambda x: Domain.from_arrays(CHANCES, REWARDS, start=3), "from 0 to 2"),
    ],
)
def test_bad_arrays_are_refused_with_the_cure(call, words):
    def model():
        return call(Domain("bad").state("x", 0, kind=int))

    with pytest.raises(InputError, match=words):
        load_problem(model, {})


def test_a_list_of_chances_is_not_taken_for_a_range_of_starts():
    with pytest.raises(InputError, match="cannot be a list of chances"):
        Domain.from_arrays(np.eye(2)[None], np.zeros((2, 1)), start=[0, 1])
