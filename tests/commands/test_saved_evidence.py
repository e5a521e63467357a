"""`verify` checks a proof's saved sets and potentials, and takes none of them on trust."""

import json
import math

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy, maximum, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.adapters import SavedEvidence
from cgpo_framework.engine.demands import Demands
from cgpo_framework.engine.records import Lemma
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_plugins.provers.reachability import potentials, reachable_sets
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets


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


def test_a_potential_is_checked_and_not_fitted_again(monkeypatch, without, tmp_path):
    without("split starts")
    monkeypatch.setattr("cgpo_framework.engine.episode_programs._MOST_NODES", 0)
    monkeypatch.setattr("cgpo_framework.engine.episode_programs.SMALL", 0)
    monkeypatch.setattr("cgpo_plugins.provers.reachability.cells._MOST_STATES", 0)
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
    assert (saved.status, {each.evidence for each in saved.proof}) == ("bounded", {None})


def needles(count, counting=False):
    """Acting pays 0.5 a step, but only from starts so few that no search finds one."""
    domain = Domain("needles", horizon=2_048)
    for number in range(count):
        x, a = domain.state(f"x{number}", (0, 1)), domain.action(f"a{number}", 0, 1)
        domain.next(x, x)
        domain.reward(maximum(where(abs(x - 0.31337) < 1e-5, 0.5 * a, 0) - 1, -1))
    if counting:
        domain.next(y := domain.state("y", 0.0), y + 3)
    return load_problem(domain, {})


def lemma(about, by, evidence):
    return {"about": about, "bound": 0.0, "by": [by], "how": "", "evidence": evidence}


def bound_from(problem, saved):
    """What a check makes of one lemma about doing nothing, with no other source of bounds."""
    demands = Demands(saved_proof=(Lemma(**saved),))
    search = Search(problem, None, Options(solver="open"), Clock(300), demands)
    search.inner.seed_pool(10)
    task = SavedEvidence(search, search.provers[saved["by"][0]])
    task.name, task.policy = saved["by"][0], Policy.idle(problem)
    with search.clock.within(4):
        bounds = [each.bound for each in task.attempt(4) if each.about == saved["about"]]
    search.solvers.close()
    return min(bounds, default=math.inf)


def test_a_parts_lemma_about_nothing_known_is_not_taken_for_a_loss():
    sets = {"sets": [{"steps": 9, "box": [[0, 1]], "most": None, "legal": True}], "legal": True}
    grid = {"region": sets, "box": [[0, 1]], "focus": None, "entries": 1}
    own = [lemma("plans", "reachable sets", sets), lemma("Regret", "cells", {"grids": [grid] * 2})]
    saved = lemma("regret", "independent parts", {"parts": [{"bound": 0.4, "proof": own}]})
    assert bound_from(needles(2), saved) >= 2 * 1_024


@pytest.mark.parametrize("knot", [1.5 * 2.0**64, 1.5 * 2.0**54, float("nan")])
def test_a_potential_cannot_hide_a_gain_in_its_rounding(knot):
    boxes = [[[0, 1], [3 * time] * 2] for time in range(2_048)]
    sets = [{"steps": 1, "box": box, "most": None, "legal": True} for box in boxes]
    terms = [
        {"direction": [0, slope], "knot": side * knot, "kinked": False, "weight": 0.25}
        for slope, side in ((1, 1), (0, -1))
    ]
    evidence = {"regions": [{"sets": sets, "legal": True}], "potential": terms}
    assert bound_from(needles(1, counting=True), lemma("plans", "potentials", evidence)) >= -1_024
