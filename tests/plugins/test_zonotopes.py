"""Zonotopes against the exact worst cases of linear systems, and against simulation."""

import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_plugins.provers.reachability import zonotope_steps, zonotopes
from tests.support.paths import EXAMPLES


def proof_of(problem, rule):
    search = Search(problem, None, Options(objective="worst"), Clock(600))
    return zonotopes.Zonotopes(search).bound_loss(Policy(problem, [rule]), 600)


def system(seed, horizon, is_linear):
    """Three coupled states. Returns the problem and its matrix."""
    rng, domain = np.random.default_rng(seed), Domain("system", horizon=horizon, discount=0.97)
    matrix = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0]
    x = np.array([domain.state(name, (-1, 1)) for name in "xyz"])
    u, w = domain.action("u", -0.5, 0.5), domain.noise("w", "uniform", low=-1, high=1)
    after = domain.next(x, matrix @ x + np.array([w, u, 0]))
    domain.reward(after[2] if is_linear else -abs(after[2]) - cgpo.sin(after[0] * u))
    return load_problem(domain, {"p": 1}), matrix


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_system_is_bounded_exactly(seed):
    problem, matrix = system(seed, 20, is_linear=True)
    slopes, worst = np.zeros(3), 0.0
    for time in reversed(range(20)):
        slopes = slopes + 0.97**time * np.array([0, 0, 1])
        worst, slopes = worst + abs(slopes[0]), slopes @ matrix
    worst += np.abs(slopes).sum()
    assert worst <= proof_of(problem, "u = 0").upper_bound <= worst * (1 + 1e-6)


@pytest.mark.parametrize("symbols", [24, -14])
@pytest.mark.parametrize("seed", range(6))
def test_no_corner_of_a_saturating_system_exceeds_the_bound(seed, symbols, monkeypatch):
    monkeypatch.setattr(zonotope_steps, "_SYMBOLS", symbols)
    problem, rule = system(seed, 9, is_linear=False)[0], "u = -0.4*y if x > 0 else 0.3*z"
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=12)))
    run = Policy(problem, [rule]).simulator.run(2 * corners[:, :3] - 1, corners[:, 3:, None])
    assert -run.returns.min() <= proof_of(problem, rule).upper_bound


def test_a_lead_time_over_a_year():
    """Stock ends between 0.205 + 0.25 and 0.205 - 0.25 times three days' forecast."""
    problem = load_problem(EXAMPLES / "store.py", {"p": 1})
    rule = "order = 1.205*coming - stock - order_1 - order_2"
    ample = Policy(problem, [rule]).simulator.run(
        np.array([each.low for each in problem.states]), np.zeros((365, 1))
    )
    assert -ample.returns <= proof_of(problem, rule).upper_bound <= -1.01 * ample.returns


def test_an_invariant_is_proven_or_left_open():
    def store(floor):
        domain = Domain("store", horizon=60)
        stock, order = domain.state("stock", 4, low=floor), domain.action("order", 0, 20)
        demand = domain.noise("demand", "uniform", low=2, high=4)
        domain.reward(-domain.next(stock, stock + domain.delay(order, 1, initial=4) - demand))
        return load_problem(domain, {"p": 1})

    rule = "order = 10 - stock - order_1"
    assert proof_of(store(1.9), rule).upper_bound == pytest.approx(6 * 60)
    assert proof_of(store(2.1), rule) is None
