"""Measures, requirements and chance invariants, against closed forms and plain recursions."""

import json

import numpy as np
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, maximum, minimum
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.measures import sampled_measures
from tests.support.paths import EXAMPLES

WALK, DRIFT = ([EXAMPLES / "crashes.py", name] for name in ("walk", "drift"))
MEAN = {"objective": "mean", "solver": "open"}


def crash_chance(threshold):
    now = np.eye(11)[5]
    for _ in range(50):
        then, now = now, np.eye(11)[0] * now[0]
        for x in range(1, 11):
            lift = 0.9 * (x <= threshold)
            for move, p in enumerate(np.convolve([0.3, 0.4, 0.3], [1 - lift, lift]), -1):
                now[min(x + move, 10)] += p * then[x]
    return now[0]


@pytest.fixture(scope="module")
def walk():
    return cgpo.solve(WALK, "up = x <= ?k", **MEAN)


def test_the_cheapest_threshold_that_is_safe_enough_is_proven_optimal(walk):
    found = walk.measures["no crash"]
    assert (walk.status, str(walk.policy)) == ("optimal", "up = x <= 3")
    assert (found.is_exact, found.met) == (True, True)
    assert found.value == pytest.approx(crash_chance(3), rel=1e-7)
    assert crash_chance(2) > 1e-3
    assert "computed exactly" in walk.guarantee
    assert cgpo.verify(walk, solver="open").verdict == "confirmed"
    assert "no crash" in cgpo.report(walk)
    assert "no crash" in cgpo.export(walk, "c")


def test_a_limit_just_above_a_rules_chance_admits_it_and_one_just_below_does_not():
    for factor, rule in ((1.0001, "up = x <= 2"), (0.9999, "up = x <= 3")):
        require = f"no crash <= {factor * crash_chance(2)}"
        result = cgpo.solve(WALK, "up = x <= ?k", require=require, **MEAN)
        assert (result.status, str(result.policy)) == ("optimal", rule)


def test_where_no_rule_is_safe_enough_the_nearest_is_returned():
    result = cgpo.solve(WALK, "up = x <= ?k", box={"k": (0, 2)}, time_limit=2, **MEAN)
    assert (result.status, str(result.policy)) == ("violation", "up = x <= 2")
    assert f"{crash_chance(2):.6g}" in result.guarantee
    assert "came nearest" in result.guarantee
    assert cgpo.verify(result, solver="open").verdict == "confirmed"


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("measures", "no crash"), {"value": 1e-5, "confidence_interval": [1e-5, 1e-5]}),
        (("measures", "no crash"), {"met": None}),
        (("problem", "measures", 0), {"at_most": 1e-5}),
    ],
)
def test_verify_refutes_an_edited_measure(walk, path, value, tmp_path):
    place = document = walk.to_dict()
    for key in path:
        place = place[key]
    place.update(value)
    (tmp_path / "run.json").write_text(json.dumps(document))
    assert cgpo.verify(tmp_path / "run.json", solver="open", time_limit=5).verdict == "refuted"


def test_a_sampled_chance_has_a_narrow_interval_that_holds_the_truth():
    edges = np.linspace(-1, 1, 801)
    kernel = np.diff(stats.norm.cdf(edges, (edges[1:, None] + edges[:-1, None]) / 4, 0.22))
    alive = np.diff(stats.norm.cdf(edges, 0, 0.22)) @ np.linalg.matrix_power(kernel, 29)
    result = cgpo.certify(DRIFT, "u = -0.5*x", require="no crash <= 0.1%", **MEAN)
    low, high = result.measures["no crash"].confidence_interval
    assert (result.status, result.upper_bound) == ("violation", None)
    assert low < 1 - alive.sum() < high < low + 2.31e-4


def seller(target=0.95, steps=5):
    d = Domain("seller", horizon=steps)
    order, demand = d.action("order", 0, 40), d.noise("demand", "exponential", scale=5)
    d.reward(-maximum(order - demand, 0))
    d.measure("fill", minimum(order, demand), per=demand)
    d.require("fill", at_least=target)
    return d


@pytest.mark.parametrize(
    ("policy", "objective"), [("C", "mean"), ("C", "worst"), ("C", "regret"), (None, "mean")]
)
def test_the_order_that_just_fills_the_target_is_found_without_a_penalty(policy, objective):
    """An order of q fills 1 - exp(-q/5) of an exponential demand."""
    size = {} if policy else {"max_size": 1}
    result = cgpo.solve(seller, policy, objective=objective, solver="open", time_limit=3, **size)
    fill, found = 1 - np.exp(-result.policy({"t": 0})["order"] / 5), result.measures["fill"]
    assert (result.status, found.met, found.is_exact) == ("bounded", True, False)
    assert 0.95 <= fill < 0.958
    assert found.value == pytest.approx(fill, abs=0.005)


def test_a_rule_on_the_very_limit_is_uncertified():
    result = cgpo.certify(seller, f"order = {5 * np.log(20)}", time_limit=1, **MEAN)
    assert (result.status, result.measures["fill"].met) == ("uncertified", None)
    assert "cannot be told" in result.guarantee


def test_intervals_of_a_ratio_and_of_a_rare_event_hold_the_truth():
    d = seller(steps=2)
    d.measure("rare", d.noise("z", "normal") > 3.5)
    policy = cgpo.Policy(load_problem(d, {}), ["order = 10"])
    truths = {"fill": 1 - np.exp(-2), "rare": stats.norm.sf(3.5)}
    found = [sampled_measures(policy, [seed], 400) for seed in range(200)]
    for name, truth in truths.items():
        low, high = np.array([each[name].confidence_interval for each in found]).T
        assert np.mean((low <= truth) & (truth <= high)) >= 0.98


def test_a_start_that_breaks_a_chance_invariant_counts():
    d = Domain("starts", horizon=2)
    x, a = d.state("x", (0, 3), kind=int), d.action("a", 0, 1, kind=int)
    d.next(x, x - a)
    d.reward(a)
    d.invariant(x >= 1, "alive", probability=0.4)
    assert cgpo.certify(d, "a = 0", **MEAN).measures["alive"].value == pytest.approx(0.25)
    assert cgpo.certify(d, "a = 1", **MEAN).measures["alive"].value == pytest.approx(0.75)


def test_simulate_and_inspect_show_the_measures(walk):
    low, high = cgpo.simulate(walk, 50_000).measures["no crash"].confidence_interval
    assert low < crash_chance(3) < high
    assert cgpo.inspect(seller, require=["fill <= 0.99"])["requirements"] == [
        "fill is at least 0.95",
        "fill is at most 0.99",
    ]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cgpo.inspect(seller, require="fil >= 0.9"), "fill"),
        (lambda: cgpo.inspect(seller, require="fill = 0.9"), "NAME >= NUMBER"),
        (lambda: cgpo.inspect(seller, require="fill >= most"), "NAME >= NUMBER"),
        (lambda: cgpo.inspect(seller, require="fill >= nan"), "finite"),
        (lambda: cgpo.inspect(seller, require="fill <= 0.9"), "Change one limit"),
        (lambda: cgpo.inspect(WALK, require="no crash <= 5"), "from 0 to 1"),
        (lambda: cgpo.inspect(WALK, settings={"probability": 99.9}), "at most 1"),
        (lambda: cgpo.solve(seller, "C", method="paper"), "--method auto"),
        (lambda: seller().require("fill"), "at_least= or at_most="),
        (lambda: seller().require("cost", at_most=1), r"with measure\(\)"),
        (lambda: seller().measure("fill", 1), "Two measures"),
    ],
)
def test_bad_requirements_are_refused_with_the_cure(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_an_unseen_event_that_lasts_widens_the_interval_by_all_its_steps():
    d, chance = Domain("down", horizon=200), 1.2e-4
    down = d.state("down", False, kind=bool)
    d.next(down, down | (d.noise("f", "bernoulli", p=chance) & d.noise("g", "bernoulli", p=chance)))
    d.reward(-d.action("a", 0, 1))
    d.measure("downtime", down)
    policy = cgpo.Policy(load_problem(d, MEAN), ["a = 0"])
    found = sampled_measures(policy, [0], 2_000)["downtime"]
    # With no event in 2,000 episodes, one in 400 may still be down from its first step on.
    assert found.value == 0
    assert found.confidence_interval[1] > 1 / 400


def test_the_parameters_of_a_draw_in_a_measure_are_checked():
    d = Domain("chance", horizon=3)
    x = d.state("x", 0, kind=int)
    d.next(x, x + d.action("a", 0, 2, kind=int))
    d.reward(-x)
    d.measure("m", d.noise("z", "bernoulli", p=0.8 * x))
    assert cgpo.certify(d, "a = 1", **MEAN).status == "violation"


def test_other_requirements_are_refused_in_words():
    with pytest.raises(InputError, match=r"limit it from above, as in 'no crash <= 0.1'"):
        cgpo.inspect(WALK, require="no crash >= 0.9")
    result = cgpo.solve(WALK, "up = x <= ?level", time_limit=2, **MEAN)
    with pytest.raises(InputError, match="has other requirements"):
        cgpo.solve(resume=result, require="no crash <= 0.00001")
