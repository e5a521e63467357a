"""Estimates of a mean that rare events decide, against closed forms."""

import math

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, where
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.objectives import Scores, estimate_loss, load_objective, sample_costs


def insurance(loss, premium=5, horizon=1):
    domain = Domain("insurance", horizon=horizon)
    x, insure = domain.state("x", (0, 1)), domain.action("insure", kind=bool)
    domain.next(x, x)
    domain.reward(-where(insure, premium, loss(domain, x)))
    return domain


def uninsured(loss, horizon=1):
    problem = load_problem(insurance(loss, horizon=horizon), {"p": 0.999999})
    return cgpo.Policy(problem, ["insure = False"])


def fire(domain, x, p=2e-4):
    return 20 / p * domain.noise("fire", "bernoulli", p=p)


def normal(domain, x):
    return domain.noise("z", "normal", mean=0, variance=1)


def unlisted_fire(domain, x):
    return normal(domain, x) + 1e5 * domain.noise("fire", "bernoulli", p=2e-4 * (x + 0.5))


@pytest.mark.parametrize(
    ("loss", "horizon", "mean"),
    [
        (fire, 1, 20),
        (fire, 10, 200),
        (unlisted_fire, 1, 20),
        (lambda domain, x: 1e5 * (x < 2e-4), 1, 20),
        (lambda domain, x: cgpo.exp(2 * normal(domain, x)), 1, 0.9981 * math.exp(2)),
    ],
)
def test_even_a_small_samples_interval_holds_the_mean(loss, horizon, mean):
    policy, objective = uninsured(loss, horizon), load_objective("mean")
    found = [estimate_loss(sample_costs(policy, 1000, seed), objective) for seed in range(100)]
    low, high = np.array([each.confidence_interval for each in found]).T
    assert np.mean((low <= mean) & (mean <= high)) >= 0.93


@pytest.mark.parametrize("loss", [fire, unlisted_fire])
def test_a_rare_event_gets_enough_episodes(loss):
    found = Scores(load_objective("mean"), None, None, 1000, 0).estimate(uninsured(loss))
    low, high = found.confidence_interval
    assert 10 < low < 20 < high < 35
    assert not found.undrawn


def test_a_usual_cost_gets_no_more_episodes_and_hardly_a_wider_interval():
    found = Scores(load_objective("mean"), None, None, 1000, 0).estimate(uninsured(normal, 10))
    assert found.episodes == 1000
    assert np.ptp(found.confidence_interval) == pytest.approx(2 * 1.96 * 0.1, rel=0.08)


def test_an_outcome_that_was_never_drawn_is_named_and_allowed_for():
    domain = insurance(lambda domain, x: fire(domain, x, 1e-9))
    result = cgpo.certify(domain, "insure = False", objective="mean", p=1)
    assert (result.estimate.value, result.estimate.undrawn) == (0, ("fire",))
    assert result.estimate.confidence_interval[1] > 20
    assert sum("fire was never drawn" in note for note in result.notes) == 1


def test_the_mean_return_and_simulate_allow_for_it_too():
    result = cgpo.certify(insurance(fire), "insure = False", objective="worst")
    assert result.upper_bound == 0
    assert result.returns.policy.mean == pytest.approx(-20, abs=10)  # three standard errors
    found = cgpo.simulate(result, 100)
    assert (found.mean, found.undrawn) == (0, ("fire",))
    assert found.confidence_interval[0] < -20


@pytest.mark.parametrize(("premium", "rule"), [(5, "insure = True"), (60, "insure = False")])
def test_solve_insures_where_that_pays(premium, rule):
    domain = insurance(lambda domain, x: fire(domain, x, 5e-4), premium)
    result = cgpo.solve(domain, "C", objective="mean", stop=["iterations=2"])
    assert result.policy.rules == (rule,)
