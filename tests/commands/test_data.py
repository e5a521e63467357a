"""Histories, replays, baselines and sweeps, against plain loops and closed forms."""

import csv
import json

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, maximum
from cgpo_framework.clock import Stop
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.commands.shared.shaping import Shaping
from cgpo_framework.engine.baseline import gain_on
from cgpo_framework.plugin import draw_episodes
from cgpo_framework.results.replay import replay
from cgpo_framework.results.wording import gain
from tests.support.paths import EXAMPLES

MEAN = {"objective": "mean", "solver": "open", "stop": "iterations=1"}
LEVELS, IN_USE = [46, 46, 51, 64, 87, 67, 38], "order = 75 - stock - order_1"
BEFORE, LATER = (pd.read_csv(EXAMPLES / f"{name}.csv") for name in ("sales", "sales-later"))


def by_hand(levels, demands):
    stock, coming, costs = 20, 20, []
    for day, demand in enumerate(demands):
        order = np.clip(levels[day % len(levels)] - stock - coming, 0, 150)
        stock, coming = stock + coming - demand, order
        costs.append(max(0.2 * stock, -2 * stock))
    return np.array(costs)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Its file must serve without the model's data."""
    out, rule = (
        tmp_path_factory.mktemp("data") / "run.json",
        f"order = {LEVELS}[phase] - stock - order_1",
    )
    cgpo.certify(EXAMPLES / "sales.py", rule, baseline=IN_USE, out=out, **MEAN)
    return out


def test_a_replay_is_a_plain_loops(run, command):
    done = command("simulate", run, "--data", EXAMPLES / "sales-later.csv", "--json")
    found, ours, theirs = (
        json.loads(done.stdout),
        *(by_hand(x, LATER.demand) for x in (LEVELS, [75])),
    )
    assert [found["mean"], found["baseline"]["mean"]] == pytest.approx([-ours.sum(), -2507.4])
    gains = (theirs - ours).reshape(13, 28).sum(axis=1) * 13
    assert found["baseline"]["gain"] == pytest.approx(gains.mean())
    interval = stats.t.interval(0.95, 12, gains.mean(), stats.sem(gains))
    assert found["baseline"]["confidence_interval"] == pytest.approx(interval)
    assert (found["rows"], found["rows_outside"], found["rows_in_sample"]) == (364, 0, 0)


def test_a_replay_says_what_flatters_it_and_what_it_leaves_out(run):
    demand = [*BEFORE.demand[364:], *LATER.demand, 5, 5]
    demand[-10] = 500
    found = cgpo.simulate(run, data={"Demand": demand})
    assert (found.episodes, found.rows_in_sample, found.rows_outside) == (2, 0.5, 1 / 728)
    for part in (
        "50 % of these rows are in the data",
        "1 of the 728 rows lie outside",
        "last 2 rows",
    ):
        assert part in " ".join(found.notes)
    short = cgpo.simulate(run, data=LATER[:20])
    assert short.mean == pytest.approx(-by_hand(LEVELS, LATER.demand[:20]).sum())
    assert short.confidence_interval is short.baseline.confidence_interval is None
    with pytest.raises(InputError, match=r"No column .* one of these: demand"):
        cgpo.simulate(run, data={"sold": [1, 2]})


def test_the_gain_is_paired_saved_verified_and_reported(run):
    result = cgpo.load_run(run)
    assert result.baseline.gain == pytest.approx(result.returns.policy.mean - result.baseline.mean)
    found = cgpo.simulate(result, 300, baseline=result.policy)
    assert (found.baseline.gain, found.baseline.confidence_interval) == (0, (0, 0))
    assert "made from" in found.notes[0]
    forged = attrs.evolve(result, baseline=attrs.evolve(result.baseline, gain=2000.0))
    checks = cgpo.verify(forged, solver="open", time_limit=20).checks
    assert [each.claim for each in checks if each.verdict != "confirmed"] == ["gain"]
    page = cgpo.report(result, data=LATER)
    parts = "Mean cost", "Gain over the", "Gain on recorded", "Distance from", "Usual episodes"
    places = [page.index(each) for each in (*parts, "but plausible", "The worst scenario found")]
    assert places == sorted(places)
    assert -result.worst_scenario.policy_return > result.upper_bound


def test_blocks_keep_their_rows_together_and_no_rule_sees_ahead():
    rows = {"a": np.arange(14.0), "b": 100 * np.arange(14.0)}
    d = Domain("blocks", horizon=7)
    a, b = d.history(rows, ["a", "b"], block=3)
    d.reward(a + b + d.delay(b, 1) * 0 - d.action("u", 0, 1))
    problem = load_problem(d, {})
    assert [each.name for each in problem.readable] == ["phase", "b_1"]
    assert "last 2 rows fill no block" in problem.notes[0]
    simulator = cgpo.Policy(problem, ["u = 0"]).simulator
    drawn = next(draw_episodes(simulator, np.random.default_rng(0), 4_000))
    seen = simulator.run(*drawn, record=True).rewards / 101
    assert (seen[:, :6].reshape(-1, 3) % 3 == [0, 1, 2]).all()
    assert (np.diff(seen[:, :6].reshape(-1, 3)) == 1).all()
    pairs = np.unique(seen[:, [0, 3]], axis=0, return_counts=True)[1]
    assert len(pairs) == 16
    assert stats.chisquare(pairs).pvalue > 0.01


def newsvendor(cost=3.0, steps=70, seen=False):
    d = Domain("newsvendor", horizon=steps)
    demand = d.noise("demand", "uniform", low=0, high=10, seen=seen)
    left = d.action("order", 0, 20) - demand
    d.reward(-maximum(left, -cost * left) * d.series("price", np.ones(steps)))
    return d


def test_intervals_hold_a_known_gain_19_times_in_20():
    """An order of q costs (q**2 + 3*(10 - q)**2)/20: 3.75 at 7.5, and 5 at 5."""
    policy, rng = (
        cgpo.Policy(load_problem(newsvendor, {}), ["order = 7.5"]),
        np.random.default_rng(0),
    )
    sampled = [gain_on(policy, ["order = 5"], seed, 200) for seed in range(100)]
    data = ({"demand": rng.uniform(0, 10, 70)} for _ in range(200))
    replayed = [replay(policy, ["order = 5"], each, 0).baseline for each in data]
    for found in (sampled, replayed):
        low, high = np.array([each.confidence_interval for each in found]).T
        assert 0.91 <= np.mean((low <= 87.5) & (high >= 87.5)) <= 0.995


def test_seen_draws_and_series_are_replaced():
    problem = load_problem(newsvendor(steps=3, seen=True), {"p": 1})
    data = {"demand": [4, 12, 1], "price": [1, 2, 1], "date": list("abc")}
    found = replay(cgpo.Policy(problem, ["order = demand + price"]), ["order = t"], data, 0)
    assert (found.mean, found.baseline.mean) == (-6, -(12 + 66 + 1))
    assert (found.rows_outside, len(found.notes)) == (1 / 3, 1)


def test_a_bad_baseline_is_refused_before_the_search():
    with pytest.raises(InputError, match=r"The baseline cannot be used.*Unknown state 'stok'"):
        cgpo.solve(EXAMPLES / "sales.py", baseline="order = stok")


def test_a_sweep_finds_the_critical_fractile_at_each_value(tmp_path):
    given = {"objective": "mean", "solver": "open", "settings": {"steps": 2}, "time_limit": 2}
    found = cgpo.compare(newsvendor, ["C"], vary="cost=1, 4", out=tmp_path, jobs=2, **given)
    orders = [row.result.policy({"price": 1})["order"] for row in found.classes]
    assert orders == pytest.approx([5, 8], abs=0.25)
    assert found.conclusion.endswith("at cost = 4.")
    rows = csv.DictReader((tmp_path / "comparison.csv").open())
    assert [row["cost"] for row in rows] == ["1.0", "4.0"]
    assert "newsvendor as cost varies" in cgpo.report(tmp_path)
    again = cgpo.compare(newsvendor, ["C"], vary={"cost": [4]}, out=tmp_path, **given)
    assert again.runs[0].seconds == found.runs[1].seconds  # it was reused
    for vary, message in (("cost", "one setting and its values"), ("costs=1", "Did you mean cost")):
        with pytest.raises(InputError, match=message):
            cgpo.compare(newsvendor, ["C"], vary=vary, **given)


def test_a_sweep_without_a_class_finds_shapes():
    given = {"objective": "mean", "solver": "open", "settings": {"steps": 2}, "time_limit": 3}
    (row,) = cgpo.compare(newsvendor, vary={"cost": [4]}, **given).runs
    assert (row.policy_class, row.value, bool(row.result.ladder)) == ("any shape", "4", True)
    assert row.witnessed == pytest.approx(8, rel=0.1)


def replayed(domain, rule, data, baseline=()):
    return replay(cgpo.Policy(load_problem(domain, {}), [rule]), baseline, data, 0)


def test_a_final_reward_and_a_chance_read_the_recorded_series():
    d = Domain("battery", horizon=4)
    price, charge, u = d.series("price", [1, 2, 3, 4]), d.state("charge", 0), d.action("u", 0, 1)
    d.next(charge, charge + u)
    d.reward(-price * u)
    d.final_reward(price * charge)
    d.invariant(price <= 150, "calm", probability=0.9)
    assert replayed(d, "u = 1", {"price": [100] * 4}).mean == 0
    assert replayed(d, "u = 1", {"price": [100, 200, 100, 100]}).measures["calm"].value == 1


def test_equal_columns_stay_apart_and_a_missing_one_is_warned_of():
    d = Domain("orders", horizon=2)
    ordered, got = d.history({"ordered": [3, 4], "got": [3, 4]}, ["ordered", "got"])
    d.reward(10 * got - ordered - d.action("u", 0, 1))
    assert replayed(d, "u = 0", {"ordered": [9, 9], "got": [7, 7]}).mean == 122
    assert "any link between them is lost" in replayed(d, "u = 0", {"got": [7, 7]}).notes[-1]


def test_a_gain_from_an_episode_that_breaks_off_is_flagged():
    d = Domain("tank", horizon=10)
    level, u = d.state("level", 3, low=0), d.action("u", 0, 1)
    d.next(level, level + u - d.noise("use", "uniform", low=0, high=2))
    d.reward(-1 - u)
    found = replayed(d, "u = 0", {"use": [1] * 10}, ["u = 1"])
    assert "in row 4 of the data. That ends its episode, so 6 rows" in found.notes[0]
    assert "policy breaks a constraint in 100 %" in gain(found.baseline)
    assert "(" not in gain(found.baseline)


@pytest.mark.parametrize("draw", [lambda x: x.poisson(20, 300), lambda x: x.normal(size=300)])
def test_a_samples_own_rows_are_recognised(draw):
    d, data = Domain("sampled", horizon=100), draw(np.random.default_rng(0))
    d.reward(d.noise("w", "sample", data=data[:200]) - d.action("u", 0, 1))
    shares = [replayed(d, "u = 0", {"w": x}).rows_in_sample for x in (data, data[200:])]
    assert shares == pytest.approx([2 / 3, 0], abs=0.02)


def test_each_episode_of_a_replay_starts_with_a_block():
    d = Domain("weeks", horizon=4)
    d.reward(-abs(d.history({"w": [0, 1, 2] * 3}, "w", block=3) - d.action("u", 0, 2)))
    found = replayed(d, "u = phase", {"w": [0, 1, 2] * 6})
    assert (found.mean, found.episodes, found.rows) == (0, 3, 12)


def test_a_search_over_shapes_that_has_to_stop_keeps_the_baseline(monkeypatch):
    def stop(*_):
        raise Stop("time_limit")

    monkeypatch.setattr(Shaping, "_improve", stop)
    result = cgpo.solve(newsvendor(), baseline="order = 5", objective="mean", solver="open")
    assert result.baseline.rules == ("order = 5",)
