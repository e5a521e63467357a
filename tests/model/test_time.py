"""The step, series, sums, delays, final rewards and tables, against sums done by hand."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from tests.support.exports import in_c, in_python
from tests.support.gym import make_env
from tests.support.paths import EXAMPLES

PRICES = [3.0, 1.5, 4.0, 1.0, 5.5]


def market(prices=PRICES, horizon=5):
    """The best action is the price, and a state keeps score."""
    domain = Domain("market", horizon=horizon)
    price, bid = domain.series("price", prices), domain.action("bid", 0, 9)
    spent = domain.state("spent", 0)
    domain.next(spent, spent + bid)
    domain.reward(-abs(bid - price))
    return domain


def path(domain, rule, **settings):
    result = cgpo.certify(domain, rule, objective="worst", **settings)
    return [step.reward for step in result.worst_scenario.steps if step.running]


@pytest.mark.parametrize(
    "given", [list, tuple, iter, np.array, lambda x: pd.Series(x, index=range(9, 4, -1))]
)
def test_a_series_is_read_in_the_order_of_its_values(given):
    assert path(market(given(PRICES)), "bid = 0") == [-each for each in PRICES]


def test_time_sums_and_delays():
    def rewards(build):
        domain = Domain("past", horizon=5)
        domain.reward(build(domain, domain.action("a", 0, 20)))
        return path(domain, "a = t + 1")

    assert rewards(lambda d, a: d.time + 0 * a) == [0, 1, 2, 3, 4]
    assert rewards(lambda d, a: d.so_far(a)) == [1, 3, 6, 10, 15]
    assert rewards(lambda d, a: d.so_far(d.so_far(a))) == [1, 4, 10, 20, 35]
    assert rewards(lambda d, a: d.delay(a, 0)) == [1, 2, 3, 4, 5]
    assert rewards(lambda d, a: d.delay(a, 2, initial=[7, 8])) == [7, 8, 1, 2, 3]
    assert rewards(lambda d, a: d.delay(a, 1) - d.delay(a, 3, initial=1)) == [-1, 0, 1, 2, 2]


@pytest.mark.parametrize(("stop", "earned"), [(9, [0, 0, 0.5**3 * 33]), (2, [0, 0.5**2 * 22])])
def test_a_final_reward_comes_once_after_the_last_step(stop, earned):
    domain = Domain("end", horizon=3, discount=0.5)
    x, a = domain.state("x", 0), domain.action("a", 0, 1)
    domain.next(x, x + a)
    domain.reward(0)
    domain.terminate_when(x >= stop)
    domain.final_reward(10 * x + domain.time)
    assert path(domain, "a = 1") == earned


def test_a_final_reward_moves_with_the_horizon():
    domain = Domain("end", horizon=3)
    x = domain.state("x", 0)
    domain.next(x, x + domain.action("a", 0, 1))
    domain.reward(0)
    domain.final_reward(x)
    assert path(domain, "a = 1", horizon=5) == [0, 0, 0, 0, 5]


def test_classes_read_a_series_only_when_told_to():
    assert "price" not in str(cgpo.solve(market(), "L", time_limit=20).policy)
    told = cgpo.solve(market(), "S", features={"bid": ["price"]})
    assert (str(told.policy), told.upper_bound) == ("bid = price", 0)


def test_a_table_is_found_printed_saved_and_exported(tmp_path):
    result = cgpo.solve(market(), "bid = ?b[t]", out=tmp_path / "run.json")
    assert str(result.policy) == "bid = [3, 1.5, 4, 1, 5.5][t]"
    assert cgpo.certify(market(), str(result.policy)).upper_bound == 0
    assert cgpo.verify(tmp_path / "run.json").verdict == "confirmed"
    again = cgpo.solve(resume=tmp_path / "run.json")
    for policy in (again.policy, in_python(result), in_c(result, tmp_path)):
        assert [policy({"t": t, "spent": 0})["bid"] for t in range(7)] == [*PRICES, 5.5, 5.5]


def test_exports_know_the_series_that_a_rule_reads(tmp_path):
    result = cgpo.certify(market(), "bid = price + 1")
    for policy in (result.policy, in_python(result), in_c(result, tmp_path)):
        assert policy({"t": 2, "spent": 0}) == {"bid": 5}
    assert in_python(result)({"price": 7}) == result.policy({"price": 7}) == {"bid": 8}


def test_a_table_may_repeat():
    result = cgpo.solve(market([2, 7] * 20, 40), "bid = ?b[t % 2]")
    assert (str(result.policy), result.status) == ("bid = [2, 7][t % 2]", "optimal")


def test_an_rddl_problem_has_the_step_and_its_agent_counts_it():
    file = EXAMPLES / "inventory.rddl"
    policy = cgpo.certify(file, "order = [1, 2, 3][t % 3]", horizon=4).policy
    env, seen = make_env([file]), []
    step = env.step
    env.step = lambda action: seen.append(action["order"]) or step(action)
    policy.evaluate(env, episodes=2)
    assert seen == [1 + t % 3 for t in range(env.horizon)] * 2


def test_a_state_named_t_keeps_its_name():
    domain = Domain("taken", horizon=3)
    t, a = domain.state("t", 7), domain.action("a", 0, 20)
    domain.next(t, t)
    domain.reward(a + 0 * domain.time)
    assert path(domain, "a = t + time") == [7, 8, 9]


def test_inspect_gives_a_varying_draws_true_range():
    domain = Domain("season", horizon=4)
    usual = domain.series("usual", [10, 30, 20, 10, 99])
    demand = domain.noise("demand", "uniform", low=0.9 * usual, high=1.1 * usual)
    domain.reward(-abs(domain.action("a", 0, 50) - demand))
    (noise,) = cgpo.inspect(domain, p=1)["noise"]
    assert (noise["value_low"], noise["value_high"]) == pytest.approx((9, 33))


def test_numpy_computes_with_expressions():
    domain = Domain("arrays", horizon=1)
    x = np.array([domain.state("x", 1), domain.state("y", -2)])
    a = domain.action("a", 0, 1)
    domain.next(x, np.array([[1, 2], [3, 4]]) @ x + np.array([1, 0]) * a)
    domain.reward(np.maximum(x[1], 0) + np.sin(x).sum() + cgpo.maximum(x, -x[::-1]).sum())
    scenario = cgpo.certify(domain, "a = 1").worst_scenario
    assert scenario.final_state == {"x": -2, "y": -5}
    assert scenario.policy_return == pytest.approx(math.sin(1) + math.sin(-2) + 1)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda d: PRICES[d.time], "domain.series"),
        (lambda d: dict(enumerate(PRICES))[d.time % 24], "domain.series"),
        (lambda d: dict(enumerate(PRICES)).get(d.time, 0), "domain.series"),
        (lambda d: pd.Series(PRICES, [4, 3, 1, 2, 0]).get(d.time, 0), "domain.series"),
        (lambda d: pd.Series(PRICES).get(d.time % 24, 0), "domain.series"),
        (lambda d: d.reward(np.array([1, 2]) * d.time), "as total() does"),
        (lambda d: d.terminate_when(np.array([1, 2]) * d.time), "as total() does"),
        (lambda d: d.invariant(d.so_far(d.action("b", 0, 1)) <= 1) or 0, "read states only"),
        (lambda d: d.noise("w", "uniform", low=0, high=PRICES), "use domain.series()"),
        (lambda d: d.noise("w", "bernoulli", p=2), "must be from 0 to 1"),
        (lambda d: d.series("a", PRICES), "Rename one"),
        (lambda d: math.sin(d.time), "those of cgpo_framework or of NumPy"),
        (lambda d: max(d.time, 0), "minimum() and maximum()"),
        (lambda d: d.series("p", [1, 2]), "has 2 values, and the horizon is 5 steps"),
        (lambda d: d.series("p", [1, math.nan]), "has NaN at position 1"),
        (lambda d: d.series("p", ["1,5"]), "has '1,5' at position 0"),
        (lambda d: d.series("p", pd.DataFrame({"a": PRICES})), "Give one column"),
        (lambda d: d.delay(d.time, 2, initial=[1]), "2 steps has 1 initial values"),
        (lambda d: d.reward(pd.Series(PRICES) * d.time), "as total() does"),
        (lambda d: d.action("b", 0, d.time), "add a precondition()"),
        (lambda d: d.delay(d.time, -1), "cannot be of -1 steps"),
        (lambda d: d.final_reward(d.action("b", 0, 1)), "and not the action 'b'"),
        (lambda d: d.noise("w", "normal", mean=0, variance=1), "no bounded support"),
    ],
)
def test_mistakes_name_the_line_and_the_cure(mistake, words):
    place = f"{__file__}, line {mistake.__code__.co_firstlineno}: "

    def build():
        domain = Domain("mistake", horizon=5)
        domain.reward(domain.action("a", 0, 1) + mistake(domain))
        return domain

    with pytest.raises(cgpo.CgpoError, match=f"{re.escape(place)}.*{re.escape(words)}"):
        cgpo.inspect(build(), p=1)


@pytest.mark.parametrize("kind", [np.array, pd.Series, lambda x: pd.Series(x).iloc])
def test_a_librarys_own_complaint_about_a_position_gets_the_cure(kind):
    def build():
        return kind(PRICES)[Domain("mistake", horizon=5).time]

    with pytest.raises(cgpo.CgpoError, match=r"test_time.py(:|, line )\d+: .*domain.series"):
        cgpo.inspect(build)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("bid = [1, 2][t]", "repeat them with [t % 2]"),
        ("bid = [1, spent][t % 2]", "holds only numbers"),
        ("bid = [1, 2][spent]", "whole"),
        ("bid = price[t + 1]", "a second series that is shifted"),
        ("bid = spent^2", "Write ** for a power"),
    ],
)
def test_bad_tables_are_refused(rule, words):
    with pytest.raises(cgpo.InputError, match=re.escape(words)):
        cgpo.certify(market(), rule)


def test_a_violation_says_when_by_how_much_and_with_what():
    domain = Domain("tank", horizon=6)
    level, fill = domain.state("level", 1, high=8), domain.action("fill", 0, 9)
    domain.next(level, level + fill)
    domain.reward(fill)
    assert cgpo.certify(domain, "fill = 2.5").guarantee.endswith(
        "at step 3. It misses level <= 8 by 0.5: 8.5 against 8. That step has level = 6, "
        "fill = 2.5. No episode breaks a constraint sooner (proven)."
    )


@pytest.mark.parametrize("policy", ["staff = ?k*calls", "S"])
def test_whole_data_gets_real_coefficients(policy):
    domain = Domain("staffing", horizon=4)
    calls = domain.series("calls", [40, 80, 20, 60])
    domain.reward(-abs(domain.action("staff", 0, 30, kind=int) - calls / 4))
    assert cgpo.solve(domain, policy, features={"staff": ["calls"]}).upper_bound == 0


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda d, rate: cgpo.sqrt(rate), "for sqrt of -2."),
        (lambda d, rate: 1 / (rate + 2), "for a quotient of 1 and 0."),
        (lambda d, rate: d.noise("n", "poisson", rate=rate), "for poisson quantile of"),
    ],
)
def test_an_undefined_value_is_named(value, words):
    domain = Domain("undefined", horizon=2)
    domain.reward(domain.action("a", 0, 1) + value(domain, domain.series("rate", [3, -2])))
    assert f"at step 2. There is no value {words}" in cgpo.certify(domain, "a = 0").guarantee


def products():
    domain = Domain("products", horizon=4)
    stock = np.array([domain.state("stock", 0, kind=int, objects=[key]) for key in "ab"])
    order = np.array([domain.action("order", 0, 9, kind=int, objects=[key]) for key in "ab"])
    domain.next(stock, stock + domain.delay(order, 1) - np.array([1, 2]))
    domain.final_reward(stock.sum())
    return domain


def test_a_group_has_a_group_of_memories_and_a_final_reward_is_enough():
    result = cgpo.certify(products, "order = 3 - stock - order_1", objective="worst")
    assert result.worst_scenario.final_state == {
        "stock___a": 1,
        "stock___b": -1,
        "order_1___a": 1,
        "order_1___b": 2,
        "t": 4,
    }


def test_data_that_a_distribution_would_refuse_gets_a_warning():
    domain = Domain("percent", horizon=3)
    fails = domain.noise("fails", "bernoulli", p=domain.series("risk", [0.1, 20, 0.3, -1]))
    domain.reward(fails * domain.action("a", 0, 1))
    (note,) = cgpo.inspect(domain)["notes"]
    assert "fails, at step 2" in note
    assert "from 0 to 1, not 20" in note


def test_a_table_is_not_read_from_its_end():
    with pytest.raises(cgpo.InputError, match="count from 0"):
        cgpo.certify(products, "order = [1, 2][-1]")


def test_inspect_doubts_an_empty_set():
    domain = Domain("empty", horizon=2)
    domain.assume(domain.noise("z", "uniform", low=0, high=1) >= 2, "far")
    domain.reward(domain.action("a", 0, 1))
    assert "breaks the assumption far" in cgpo.inspect(domain)["notes"][0]
