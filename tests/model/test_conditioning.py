"""The mean given assumptions that hardly any noise keeps, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, Policy, where
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.objectives import estimate_loss, load_objective, sample_costs


def bare(horizon):
    domain = Domain("thin", horizon=horizon)
    domain.action("u", 0, 1)
    return domain


def budget():
    """Each of 20 draws and the slack have the same share of the budget."""
    domain = bare(20)
    z = domain.noise("z", "uniform", low=0, high=1)
    domain.assume(domain.so_far(z) <= 1)
    domain.reward(-where(domain.time < 10, z, 0))
    return domain, 10 / 21


def outages():
    """The 466 ways to have at most two in 30 steps are equally likely."""
    domain = bare(30)
    z = domain.noise("z", "bernoulli", p=0.5)
    domain.assume(domain.so_far(z) <= 2)
    domain.reward(-z * domain.time)
    return domain, 14.5 * (30 + 2 * 435) / 466


def ramp():
    domain = bare(30)
    z = domain.noise("z", "uniform", low=-1, high=1)
    domain.assume((domain.time == 0) | (abs(z - domain.delay(z, 1)) <= 0.1))
    domain.reward(-z * z)
    grid = np.linspace(-1, 1, 391)
    near, paths = abs(grid[:, None] - grid) <= 0.1, [np.ones(len(grid))]
    for _ in range(29):
        paths.append(near @ paths[-1])
    pairs = zip(paths, paths[::-1], strict=True)
    return domain, sum(np.average(grid**2, weights=past * future) for past, future in pairs)


def ball():
    domain = bare(24)
    size = sum(domain.noise(f"z{i}", "uniform", low=-1, high=1) ** 2 for i in range(8))
    domain.assume(size <= 1)
    domain.reward(-size)
    return domain, 24 * 8 / 10


def either():
    """One of two draws keeps a budget. The other is then as good as free."""
    domain = bare(12)
    a, b = (domain.noise(name, "uniform", low=0, high=1) for name in "ab")
    domain.assume((domain.so_far(a) <= 1) | (domain.so_far(b) <= 1))
    domain.reward(-a)
    return domain, (12 / 13 + 6) / 2


def counts():
    """Given their sum, Poisson draws share it evenly."""
    domain = bare(12)
    z = domain.noise("z", "poisson", rate=2)
    domain.assume(domain.so_far(z) <= 5)
    domain.reward(-z * domain.time)
    chances = [24**total / math.factorial(total) for total in range(6)]
    return domain, 5.5 * np.average(range(6), weights=chances)


def skewed():
    """A sum of 10 exponential draws has a gamma law."""
    domain = bare(10)
    z = domain.noise("z", "gamma", shape=1, scale=1)
    domain.assume(domain.so_far(z) <= 1)
    domain.reward(-z)
    return domain, stats.gamma(10).expect(ub=1, conditional=True)


def estimate(domain, seed=0):
    policy = Policy(load_problem(domain, {"p": 1 - 1e-9}), ["u = 0"])
    return estimate_loss(sample_costs(policy, 1000, seed), load_objective("mean"))


@pytest.mark.parametrize("case", [budget, outages, ramp, ball, counts, skewed])
def test_the_interval_is_about_the_true_mean(case):
    domain, true = case()
    found = estimate(domain)
    low, high = found.confidence_interval
    assert abs(found.value - true) < 0.75 * (high - low) < 0.15 * true


@pytest.mark.parametrize("seed", range(2))
def test_no_piece_of_a_set_is_lost(seed):
    domain, true = either()
    found = estimate(domain, seed)
    assert abs(found.value - true) < 0.75 * np.ptp(found.confidence_interval)


def line():
    domain = bare(3)
    a, b = (domain.noise(name, "uniform", low=0, high=1) for name in "ab")
    domain.assume(a + b == 1)
    domain.reward(-a * a)
    return domain


def test_a_set_that_cannot_be_sampled_has_a_bound_and_no_estimate():
    with pytest.raises(InputError, match="could not be sampled"):
        estimate(line())
    seen = []
    result = cgpo.certify(line(), "u = 0", objective="mean", p=1, observer=seen.append)
    assert (result.status, result.estimate) == ("bounded", None)
    assert result.upper_bound == pytest.approx(3, abs=1e-3)
    assert all(each.witnessed is not None for each in seen)
