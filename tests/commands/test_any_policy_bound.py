"""The bound on every policy, as a user meets it."""

import json

import attrs
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, sin
from cgpo_framework.results.answers import answers
from tests.support.paths import MODELS

MEAN = {"objective": "mean", "solver": "open", "p": 1}


def stock(steps=10):
    """Its least mean cost is 0.5 a step, and its least worst cost 1."""
    domain = Domain("stock", horizon=steps)
    x, a = domain.state("x", 0.0), domain.action("a", -4, 4)
    domain.reward(-abs(domain.next(x, x + a - domain.noise("w", "uniform", low=-1, high=1))))
    return domain


@pytest.fixture(scope="module")
def solved():
    return cgpo.solve(stock(), "a = ?s - x", gap=0.02, **MEAN)


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    """A bound that cannot be reached is then given up soon."""
    monkeypatch.setattr("cgpo_plugins.provers.any_policy.cuts.task._MOST_POINTS", 80)
    monkeypatch.setattr("cgpo_plugins.provers.any_policy.cells.task._MOST_ENTRIES", 50_000)


def verdict(result, claim="any-policy bound"):
    checks = cgpo.verify(result, solver="open").checks
    return next(each for each in checks if each.claim == claim)


def test_an_estimated_mean_stops_the_run_once_it_is_surely_within_the_gap(solved):
    assert (solved.status, solved.stop_reason) == ("bounded", "gap")
    assert 4.99 < solved.any_policy_bound == solved.lower_bound <= 5
    far_end = solved.estimate.confidence_interval[1]
    assert solved.distance_from_best == far_end - solved.any_policy_bound <= 0.02 * far_end
    assert "within an estimated" in dict(answers(solved))["How good?"]
    assert "No policy at all can go below 4.99" in solved.guarantee


def test_a_worst_cost_that_meets_the_bound_is_optimal():
    result = cgpo.solve(stock(), "a = ?s - x", **{**MEAN, "objective": "worst"})
    assert result.status == "optimal"
    assert result.any_policy_bound == pytest.approx(10, rel=1e-3)


def test_certify_gives_it_too_and_says_how_far_a_poor_rule_is():
    result = cgpo.certify(stock(2), "a = 0", **{**MEAN, "objective": "worst"})
    assert (result.stop_reason, result.lower_bound) == ("finished", None)
    assert (result.any_policy_bound, result.any_policy_bound_by) == (pytest.approx(2), "cuts")
    assert "within 34 % of the best" in result.guarantee
    assert verdict(result).verdict == "confirmed"


def test_a_class_that_is_solved_at_once_still_gets_it():
    result = cgpo.solve([str(MODELS / "lake.py")], "C", objective="mean", solver="open")
    assert result.status == "optimal"
    assert result.any_policy_bound == pytest.approx(-0.542026, abs=1e-6)
    assert result.lower_bound > result.any_policy_bound + 0.1


def test_a_regret_is_bounded_for_every_policy_of_a_finite_problem(inventory_run):
    assert 0 < inventory_run.any_policy_bound <= inventory_run.lower_bound
    assert verdict(inventory_run).verdict == "confirmed"


def test_verify_goes_through_the_saved_cuts(solved, tmp_path):
    solved.save(tmp_path / "run.json")
    checks = {each.claim: each for each in cgpo.verify(tmp_path / "run.json").checks}
    assert {each.verdict for each in checks.values()} == {"confirmed"}
    assert "cuts, checking the saved evidence" in checks["any-policy bound"].detail


def test_verify_confirms_no_bound_that_is_too_high(solved):
    proof = attrs.evolve(solved.any_policy_proof, bound=5.01)
    lie = attrs.evolve(solved, any_policy_bound=5.01, any_policy_proof=proof, lower_bound=None)
    assert verdict(lie).verdict == "open"
    assert verdict(attrs.evolve(solved, any_policy_bound=4.0), "status").verdict == "refuted"


@pytest.mark.parametrize("damage", [{"points": "AAAA"}, {"low": [1e9, 0], "high": [1e300, 9]}])
def test_damaged_evidence_proves_nothing_false(solved, damage):
    evidence = {"parts": [solved.any_policy_proof.evidence["parts"][0] | damage]}
    proof = attrs.evolve(solved.any_policy_proof, bound=5.01, evidence=evidence)
    lie = attrs.evolve(solved, any_policy_bound=5.01, any_policy_proof=proof, lower_bound=None)
    assert verdict(lie).verdict == "open"


def test_a_run_of_another_class_takes_it_over(solved):
    again = cgpo.solve(None, "C", resume=solved, stop=["iterations=1"])
    assert again.any_policy_bound == solved.any_policy_bound
    assert again.any_policy_bound_by == "cuts (resumed)"


def test_where_no_method_applies_it_is_null_and_the_obstacles_are_named():
    domain = Domain("waves", horizon=2)
    a = domain.action("a", 0, 1)
    states = [domain.state(f"x{i}", (0, 1)) for i in range(65)]
    for x in states:
        domain.next(x, sin(x) + a)
    domain.reward(-sum(states))
    result = cgpo.certify(domain, "a = 0", **MEAN)
    assert (result.any_policy_bound, result.distance_from_best) == (None, None)
    assert result.any_policy_obstacles["optimistic cells"] == "over 64 states vary"
    assert result.any_policy_obstacles["Riccati"] == "sin(x0) is neither convex nor concave"
    assert json.dumps(result.to_dict()["any_policy_bound"]) == "null"


def test_verbose_shows_the_bound_and_the_obstacles(command):
    model = MODELS / "tiny.py", "one_step"
    shown = command("certify", *model, "--rule=u = -3", "--objective=mean", "--verbose").stdout
    assert "Any-policy bound" in shown
    assert "Riccati: " in shown
