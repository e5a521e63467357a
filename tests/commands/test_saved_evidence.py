"""`verify` checks a proof's saved sets and potentials, and takes none of them on trust."""

import json

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_plugins.provers import potentials, reachable_sets
from cgpo_plugins.provers.reachable_sets import ReachableSets


def swing():
    """The state changes sides each step, so only every other step can cost."""
    domain = Domain("swing", horizon=2_000)
    x, a = domain.state("x", (-5, 5)), domain.action("a", 0, 1)
    domain.next(x, -x)
    domain.reward(-a * (x + abs(x)) / 2)
    return domain


def upper(run):
    checks = cgpo.verify(run, solver="open", time_limit=20).checks
    return next(check for check in checks if check.claim == "upper bound")


@pytest.fixture(scope="module")
def reservoirs():
    problem = ["Reservoir_ippc2023", "1"]
    return cgpo.certify(problem, "release = rlevel - 80", solver="open", time_limit=100)


def test_sets_are_checked_and_not_found_again(reservoirs, monkeypatch, tmp_path):
    reservoirs.save(tmp_path / "run.json")
    monkeypatch.setattr(ReachableSets, "bound_loss", lambda *_: None)
    found = upper(tmp_path / "run.json")
    assert (reservoirs.upper_bound, found.verdict) == (0, "confirmed")
    assert "checking the saved evidence" in found.detail


def test_a_potential_is_checked_and_not_fitted_again(monkeypatch, tmp_path):
    monkeypatch.setattr("cgpo_framework.engine.certification._MOST_NODES", 0)
    monkeypatch.setattr("cgpo_plugins.provers.cells._MOST_STATES", 0)
    result = cgpo.certify(swing(), "a = 1", solver="open", out=tmp_path / "run.json")
    assert ("a potential" in result.reasoning, result.upper_bound <= 5_060) == (True, True)
    monkeypatch.setattr(potentials, "fit", None)
    assert upper(tmp_path / "run.json").verdict == "confirmed"


def test_the_evidence_of_another_policy_confirms_nothing(reservoirs, tmp_path):
    document = reservoirs.to_dict()
    document["policy"]["rules"] = ["release = rlevel - 30"]
    (tmp_path / "run.json").write_text(json.dumps(document))
    assert upper(tmp_path / "run.json").verdict == "refuted"


@pytest.mark.parametrize("junk", [{"sets": 3}, {"sets": [{"box": [["a", 1]]}]}, {"other": None}])
def test_evidence_that_makes_no_sense_is_passed_over(reservoirs, tmp_path, junk):
    document = reservoirs.to_dict()
    for lemma in document["proof"]:
        lemma["evidence"] = junk
    (tmp_path / "run.json").write_text(json.dumps(document))
    found = upper(tmp_path / "run.json")
    assert (found.verdict, "saved evidence" in found.detail) == ("confirmed", False)


def test_evidence_that_is_not_json_costs_no_run_file(monkeypatch, tmp_path):
    monkeypatch.setattr(reachable_sets, "saved_sets", lambda _: [float("nan"), object()])
    cgpo.certify(swing(), "a = 0", solver="open", out=tmp_path / "run.json")
    saved = cgpo.load_run(tmp_path / "run.json")
    assert (saved.upper_bound, {each.evidence for each in saved.proof}) == (0, {None})
