"""Uncertainty sets whose worst cases and probabilities have closed forms."""

import math
import re

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain


def pair(assumption, horizon=1):
    """The cost is the distance of the action from the sum of two draws."""
    domain = Domain("pair", horizon=horizon)
    u = domain.action("u", -3, 3)
    a, b = (domain.noise(name, "uniform", low=0, high=1) for name in "ab")
    assumption(domain, a, b, u)
    domain.reward(-abs(u - a - b))
    return domain


@pytest.mark.parametrize(
    ("assumption", "horizon", "worst", "share"),
    [
        (lambda d, a, b, u: d.assume(a + b <= 1), 1, 1, 1 / 2),
        (lambda d, a, b, u: d.assume(a**2 + b**2 <= 1), 2, 2 * math.sqrt(2), (math.pi / 4) ** 2),
        (lambda d, a, b, u: d.assume(d.so_far(a) <= 1), 3, 4, 1 / 6),
        (lambda d, a, b, u: d.assume(a + d.delay(a, 1) <= 1), 3, 5, 1 / 3),
        (lambda d, a, b, u: d.assume(a <= d.series("cap", [0.5, 0.25])), 2, 2.75, 1 / 8),
    ],
)
def test_the_bound_and_the_coverage_are_those_of_the_set(assumption, horizon, worst, share):
    result = cgpo.certify(pair(assumption, horizon), "u = 0", objective="worst", p=1, solver="open")
    assert result.witnessed - 1e-9 <= worst <= result.upper_bound + 1e-6
    assert result.upper_bound - result.witnessed < 2e-3
    assert share - 0.006 < result.coverage <= share + 0.002
    assert "lower confidence bound from sampling" in result.guarantee
    assert cgpo.verify(result).verdict == "confirmed"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_best_policy_guards_against_the_set_alone(method):
    domain = pair(lambda d, a, b, u: d.assume(a + b <= 1))
    result = cgpo.solve(domain, "C", solver="open", method=method)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(0.4975, abs=1e-3)


@pytest.mark.parametrize("horizon", [1, 8])
def test_the_mean_is_that_given_the_set(horizon):
    """The draws fill a simplex, of which a long horizon leaves too little to hit by chance."""
    domain = pair(lambda d, a, b, u: d.assume(d.so_far(a + b) <= 1), horizon)
    result = cgpo.certify(domain, "u = 0", objective="mean", p=1)
    assert result.estimate.value == pytest.approx(2 * horizon / (2 * horizon + 1), abs=0.025)


def test_a_set_that_only_a_solver_can_hit():
    def far_corner(domain, a, b, u):
        domain.assume((domain.time < 1) | (abs(a - domain.delay(a, 1) - 0.99) <= 0.001))

    result = cgpo.certify(pair(far_corner, 2), "u = 0", objective="worst", p=1, solver="open")
    assert result.upper_bound == pytest.approx(3.011, abs=1e-4)


def test_verify_refutes_a_scenario_outside_the_set_and_too_high_a_coverage():
    result = cgpo.certify(pair(lambda d, a, b, u: d.assume(a + b <= 1)), "u = 0")
    outside = attrs.evolve(result.scenarios[0], noise=np.full((1, 2), 0.9), plan=None)
    forged = attrs.evolve(result, scenarios=(*result.scenarios, outside))
    assert any("breaks an assumption" in each.detail for each in cgpo.verify(forged).checks)
    problem = attrs.evolve(result.problem, assumed_share=0.6)
    forged = attrs.evolve(
        result,
        problem=problem,
        policy=cgpo.Policy(problem, result.policy.rules),
        coverage=problem.coverage,
    )
    assert {x.claim: x.verdict for x in cgpo.verify(forged).checks}["coverage"] == "refuted"


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda d, a, b, u: d.assume(a <= u), "depends on the action u"),
        (lambda d, a, b, u: d.assume(a <= d.delay(u, 1)), "depends on the action u"),
        (lambda d, a, b, u: d.assume(a + b >= 3), "No noise inside its intervals"),
        (lambda d, a, b, u: d.assume(d.so_far(a + 1) <= 1.5), "No noise inside its intervals"),
        (lambda d, a, b, u: d.precondition(a + b <= 1), "use domain.assume()"),
    ],
)
def test_mistakes_name_the_line_and_the_cure(mistake, words):
    with pytest.raises(cgpo.InputError, match=re.escape(words)) as caught:
        cgpo.solve(pair(mistake, 2), "C")
    assert f"test_assumptions.py, line {mistake.__code__.co_firstlineno}" in str(caught.value)


def test_a_memory_without_a_value_is_outside_the_set_even_after_the_end():
    domain = Domain("ended", horizon=3)
    x, z = domain.state("x", 0), domain.noise("z", "uniform", low=-1, high=1)
    domain.next(x, x + 1)
    domain.terminate_when(x >= 1)
    root = domain.delay(cgpo.sqrt(cgpo.where(domain.time == 1, z, 1)), 1)
    domain.assume((domain.time < 2) | ~(root >= 0) | (domain.delay(z, 2) <= 0))
    domain.reward(-cgpo.where(z > 0.5, 100, 0) - domain.action("u", 0, 1))
    result = cgpo.certify(domain, "u = 0", objective="worst", p=1)
    assert (result.upper_bound, result.coverage) == (0, pytest.approx(0.25, abs=0.01))
