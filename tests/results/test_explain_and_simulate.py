import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.results.wording import rounded, scenario_table


def test_the_table_adds_up_and_follows_the_dynamics():
    result = cgpo.certify("inventory", "order = 8 if -13 <= stock <= -2 else 2")
    steps = result.worst_scenario.steps
    assert sum(step.reward_lost for step in steps) == result.witnessed_regret == 62
    for step, following in itertools.pairwise(steps):
        assert (
            following.state["stock"]
            == step.state["stock"] + step.action["order"] - step.noise["demand"]
        )
        assert step.case["order"] == (
            "-13 <= stock <= -2" if step.action["order"] == 8 else "otherwise"
        )


def test_the_costliest_decision_is_the_cause_not_the_symptom():
    summary = cgpo.certify("intercept", "fire = False").worst_scenario.summary
    assert "step 7, where the policy chose fire = false and the plan chose fire = true" in summary


def test_a_large_problem_shows_what_matters():
    rules = [f"release_{r} = {'0' if r == 6 else f'level_{r} - {30 * r}'}" for r in range(1, 7)]
    header, _, left_out = scenario_table(
        cgpo.certify("reservoir", rules, settings={"reservoirs": 6}, horizon=3), most=3
    )
    assert {"level_6", "release_6"} <= set(header)
    assert "3 of 6 states" in left_out


def test_bounds_are_rounded_outward():
    assert (rounded(1.2345611, True), rounded(1.2345699, False), rounded(31.0, True)) == (
        "1.23457",
        "1.23456",
        "31",
    )


def test_simulate_matches_a_closed_form():
    # Stock after ordering is 3, so each step leaves 1, 0, -1 or -2: a cost of 2 on average.
    found = cgpo.simulate(cgpo.certify("inventory", "order = 3 - stock"), 40_000)
    expected = -8 * 2 - 0.5 * (2 + 7 * 3.5)
    assert found.confidence_interval[0] - 0.03 < expected < found.confidence_interval[1] + 0.03
    assert found.inside_intervals == pytest.approx(0.995**8, abs=0.004)
    assert np.all(np.diff(list(found.quantiles.values())) >= 0)


def test_a_saved_policy_on_a_changed_problem(inventory_run):
    changed = cgpo.certify("inventory", from_run=inventory_run, settings={"shortage_cost": 4})
    direct = cgpo.certify(
        "inventory", list(inventory_run.policy.rules), settings={"shortage_cost": 4}
    )
    assert changed.upper_bound == direct.upper_bound > inventory_run.upper_bound
    assert cgpo.certify(from_run=inventory_run, horizon=2).upper_bound < inventory_run.upper_bound
