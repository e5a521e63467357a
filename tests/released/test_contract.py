"""What 977666c documented of `Search`, `Prover` and the rest, through public calls alone."""

import re
from functools import partial
from pathlib import Path

import pytest

import cgpo_framework as cgpo
from cgpo_framework.registry import DISABLE_VARIABLE, registry
from tests.released.plugins import contract
from tests.released.plugins.contract import STEPS
from tests.released.surface import DOCUMENTED

solve = partial(cgpo.solve, "walk", solver="open")
certify = partial(cgpo.certify, "walk", solver="open")


@pytest.fixture(autouse=True)
def calls():
    cgpo.register(contract, "contract")
    contract.CALLS.clear()
    yield contract.CALLS
    registry.cache_clear()


@pytest.fixture
def only(monkeypatch):
    """Put one prover in place of the bundled provers and bounders, which would get there first."""

    def install(prover):
        monkeypatch.setenv(DISABLE_VARIABLE, "provers,bounders")
        registry.cache_clear()
        cgpo.register(contract, "contract")
        cgpo.register(prover={"released": prover})

    return install


def test_the_plugins_use_each_documented_member():
    source = Path(contract.__file__).read_text()
    names = [name.split(".")[-1] for members in DOCUMENTED.values() for name in members]
    assert [name for name in names if not re.search(rf"\.{name}\b", source)] == []


@pytest.mark.parametrize(
    ("objective", "bound"), [("regret", 4), ("worst", 0), ("mean", None), ("midrange", None)]
)
def test_a_strategy_has_each_member_of_search(objective, bound):
    result = solve("C", method="tour", objective=objective, settings={"steps": 2})
    assert [each.step for each in result.iterations if each.step in ("first", "second")] == [
        "first",
        "second",
    ]
    assert "The tour is over." in result.notes
    assert any("tourist" in note and "lost" in note for note in result.notes)
    assert bound is None or result.upper_bound == pytest.approx(bound, abs=1e-3)


def test_a_strategy_is_asked_to_refute_a_given_policy(calls):
    certify("move = 1", method="tour", settings={"steps": 2})
    assert "refute" in calls


@pytest.mark.parametrize(("objective", "loss"), [("regret", 3), ("worst", 3), ("mean", -0.6)])
def test_an_exact_prover_settles_a_policy(only, calls, objective, loss):
    only(contract.Exact)
    result = certify("move = 1", objective=objective, settings={"kind": "whole"})
    assert result.upper_bound == pytest.approx(loss * STEPS)
    assert result.upper_bound_by == ("released",)
    assert {"policy_seconds", "bound_policy"} <= set(calls)


def test_a_prover_bounds_a_class(only):
    only(contract.Exact)
    result = solve("C", settings={"kind": "whole"})
    assert (result.status, result.lower_bound_by) == ("optimal", "released")
    assert result.lower_bound == pytest.approx(2 * STEPS)


def test_a_provers_evidence_is_saved(only, tmp_path):
    only(contract.Apart)
    result = certify("move = 3", objective="worst", out=tmp_path / "run.json")
    assert result.upper_bound == pytest.approx(STEPS, abs=1e-2)
    assert "released" in result.upper_bound_by
    assert "a released plugin" in [each.how for each in result.proof]
    assert {"steps": STEPS} in [
        each.evidence for each in cgpo.load_run(tmp_path / "run.json").proof
    ]
    assert cgpo.verify(tmp_path / "run.json").verdict == "confirmed"


def test_a_prover_is_asked_to_check_its_evidence(only, calls):
    only(contract.Apart)
    assert solve("C", method="tour").status == "optimal"
    assert "check" in calls


def test_a_prover_bounds_the_plans_and_the_regret(only, calls):
    only(contract.Together)
    result = certify("move = 1")
    assert result.upper_bound == pytest.approx(3 * STEPS, abs=1e-2)
    assert "released" in result.upper_bound_by and not result.notes
    assert {"bound_loss", "bound_plans", "bound_regret"} <= set(calls)


def test_a_prover_narrows_and_picks_the_programs(only, calls):
    only(contract.Guide)
    result = certify("move = 1", settings={"steps": 2})
    assert result.upper_bound == pytest.approx(6, abs=1e-3) and not result.notes
    assert {"enclose_states", "choose_programs", "solve_loss"} <= set(calls)


def test_a_family_of_classes_has_each_member_of_its_builder():
    result = solve("mixture2", settings={"steps": 1})
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-3))
