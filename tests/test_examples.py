"""Each example against its known answer. The benchmarks time the searches that find them."""

import pytest

import cgpo_framework as cgpo
from tests.support import textbook
from tests.support.paths import EXAMPLES

ROBUST = {"objective": "worst", "p": 1, "solver": "open"}
#: Order-up-to levels for the production plan.
LEVELS = (
    "[3000, 2800, 3000, 3080, 3140, 3100, 2480, 2299, 3000, 2124.3, 2000, 1855.4, 1700, 1545, "
    "1400.2, 1276, 1181, 1603, 2115, 2413, 2453, 2340, 2131, 1544.72][t]"
)


def test_production():
    rules = [
        f"p{k + 1} = min({LEVELS} - {567 * k} - stock, 13600 - p{k + 1}_so_far)" for k in range(3)
    ]
    result = cgpo.certify(EXAMPLES / "production.py", rules, **ROBUST)
    assert result.coverage == 1
    assert [result.witnessed, result.upper_bound] == pytest.approx([44_272.83] * 2, rel=5e-4)


def test_budget():
    result = cgpo.certify(EXAMPLES / "budget.py", "order = 100 - stock", **ROBUST)
    assert [result.witnessed, result.upper_bound] == pytest.approx([3_247.7] * 2, abs=0.5)


def test_battery():
    result = cgpo.solve(EXAMPLES / "battery.py", "charge = ?c[t]", **ROBUST)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(6.297, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "rule", "best", "cost"),
    [
        ("lost_sales", "order = ?S - stock - order_1", "order = 16 - stock - order_1", 4.64),
        (
            "fixed_cost",
            "order = ?S - stock if stock <= ?s else 0",
            "order = 40 - stock if stock <= 6 else 0",
            35.02,
        ),
    ],
)
def test_inventories(name, rule, best, cost):
    result = cgpo.solve(EXAMPLES / f"{name}.py", rule, objective="mean", horizon=1000)
    assert (str(result.policy), result.status) == (best, "optimal")
    assert result.upper_bound == pytest.approx(1000 * cost, rel=2e-3)


def test_integrator():
    result = cgpo.certify(EXAMPLES / "integrator.py", textbook.LQR, time_limit=3)
    mean = cgpo.simulate(result, episodes=20_000).mean
    assert mean == pytest.approx(-textbook.LQR_COST, rel=0.03)


def test_a_newsvendor_who_knows_only_the_range_of_demand():
    result = cgpo.solve(textbook.newsvendor(), "C", p=1, solver="open")
    assert (str(result.policy), result.status, result.coverage) == ("q = 110", "optimal", 1)
    assert result.upper_bound == pytest.approx(240)


def test_fill_rate():
    rule = "order = {} - stock - order_1 - order_2"
    enough, short = (
        cgpo.certify(
            EXAMPLES / "fill_rate.py", rule.format(x), objective="mean", stop="iterations=1"
        )
        for x in (20, 19)
    )
    assert (enough.measures["fill"].met, short.measures["fill"].met) == (True, False)
    assert enough.measures["fill"].value == pytest.approx(0.9581, abs=0.002)


def test_unknown_rate():
    rule = "order = 1.6 + 1.12*average"
    result = cgpo.certify(EXAMPLES / "unknown_rate.py", rule, objective="mean", stop="iterations=1")
    assert cgpo.simulate(result).mean == pytest.approx(-155, abs=2.5)


def test_three_states():
    rule = "a = [1, 0, 0][s]"
    result = cgpo.certify(EXAMPLES / "three_states.py", rule, objective="mean", stop="iterations=1")
    assert -result.witnessed == pytest.approx(9_756.637, rel=1e-4)
