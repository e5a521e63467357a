"""Run these with the package installed."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import testing


class TestOrderUpTo(testing.PolicyClassSuite):
    name = "sS"
    unsupported = ("boolean", "enum")


class TestBattery(testing.DomainSuite):
    name = "battery"


class TestTriangular(testing.NoiseSuite):
    name = "triangular"
    parameters = {"low": 1, "mode": 2, "high": 6}
    reference = staticmethod(lambda rng, count: rng.triangular(1, 2, 6, count))


class TestCvar(testing.ObjectiveSuite):
    name = "cvar"
    value = 0.2


class TestGoodEnough(testing.TerminationSuite):
    name = "good-enough"
    value = 5


class TestWholeCosts(testing.TaskSuite):
    name = "whole costs"


class TestMilp(testing.SolverSuite):
    name = "milp"
    unsupported = ("indicator", "mul", "pow", "exp", "log", "sin", "cos")


def test_the_parts_together_agree_with_dynamic_programming():
    result = cgpo.solve("battery", "sS", solver="milp")
    assert result.status == "optimal"
    assert [solver.name for solver in result.solvers] == ["milp"]
    exact = cgpo.certify(from_run=result, solver="open")
    assert exact.upper_bound_by == ("dynamic programming",)
    assert result.upper_bound == pytest.approx(exact.upper_bound, abs=1e-5)


def test_order_up_to_is_as_good_as_any_table_on_inventory():
    result = cgpo.solve("inventory", "sS", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", 31)


def test_a_cautious_newsvendor_orders_as_the_closed_form_says():
    """With a share s, the order is the (s * margin / price) quantile of demand: 50 + 100 * 0.12."""
    domain = cgpo.Domain("newsvendor", horizon=1)
    order, demand = domain.action("order", 0, 200), domain.noise("d", "uniform", low=50, high=150)
    domain.reward(10 * cgpo.minimum(order, demand) - 4 * order)
    result = cgpo.solve(
        domain, "C", objective="cvar=0.2", solver="open", stop=["iterations=6"], time_limit=10
    )
    assert result.policy({})["order"] == pytest.approx(62, abs=3)


def test_the_task_gets_time_and_builds_on_a_bundled_claim():
    """Zonotopes relax the rounding, so their bound on a whole cost has a fraction to spare."""
    domain = cgpo.Domain("crates", horizon=20)
    stock, order = domain.state("stock", (0, 1)), domain.action("order", -50, 50)
    demand = domain.noise("demand", "uniform", low=0, high=2.3)
    left = domain.next(stock, stock + domain.delay(order, 1) - demand)
    domain.reward(-cgpo.floor(stock - left + 0.5))
    asked = {"rules": "order = 1 - 0.4*stock", "objective": "worst", "solver": "open"}
    early = cgpo.certify(domain, **asked, stop=["good-enough=20"])
    assert early.seconds_by_task["whole costs"] > 0
    assert early.upper_bound_by[:2] == ("whole costs", "zonotopes")
    assert cgpo.certify(domain, **asked).witnessed <= early.upper_bound == 15
