"""`--horizon inf`, and what a result says where it has no bound."""

import json
import math

import attrs
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, clip, where
from cgpo_framework.plugin import Proof, Prover
from cgpo_plugins.report.safety import safety_figures
from tests.support.paths import EXAMPLES, MODELS
from tests.support.searches import search_for

WORST = {"objective": "worst", "solver": "open", "p": 1}
MEAN = {"objective": "mean", "solver": "open", "horizon": math.inf}


@pytest.mark.parametrize(
    ("name", "rule", "known"),
    [
        ("lost_sales", "order = 16 - stock - order_1", 4.639),
        ("fixed_cost", "order = 40 - stock if stock <= 6 else 0", 35.022),
    ],
)
def test_the_textbooks_long_run_costs(name, rule, known, tmp_path):
    out = tmp_path / "run.json"
    result = cgpo.certify(EXAMPLES / f"{name}.py", rule, out=out, stop="iterations=1", **MEAN)
    assert result.is_exact_mean
    assert result.upper_bound == pytest.approx(known, abs=6e-4)
    assert "long-run mean cost of a step" in result.guarantee
    assert "at each step" in result.guarantee
    assert cgpo.verify(out, solver="open").verdict == "confirmed"


def test_cruise_control_is_safe_for_ever(tmp_path):
    out, rule = tmp_path / "run.json", "a = (vl - v + 0.2*(gap - 5 - 1.5*v)) / 1.5"
    result = cgpo.certify(MODELS / "cruise.py", rule, horizon=math.inf, out=out, **WORST)
    assert 0.5 <= result.upper_bound < 0.55  # the gap settles at 5 + 1.5*30
    (check,) = (x for x in cgpo.verify(out, solver="open").checks if x.claim == "upper bound")
    assert (check.verdict, "saved evidence" in check.detail) == ("confirmed", True)


def leak(rate=0.002, discount=1.0, kind=float):
    d = Domain("leak", horizon=50, discount=discount)
    x, u = d.state("x", 0, kind=kind), d.action("u", 0, 1, kind=kind)
    d.next(x, x + rate * d.noise("w", "bernoulli", p=0.5) - u * x)
    d.invariant(x <= 999.5 * rate, "not full")
    d.reward(-x - 1)
    return d


@pytest.mark.parametrize("model", [leak(), leak(1, kind=int)], ids=["real", "whole"])
def test_a_violation_after_the_simulated_steps_is_found(model, tmp_path):
    result = cgpo.certify(model, "u = 0", horizon=math.inf, out=tmp_path / "run.json", **WORST)
    assert result.violation == "invariant not full, at step 1000"
    assert (result.safe_through, "No episode breaks a constraint sooner" in result.guarantee) == (
        999,
        True,
    )
    assert cgpo.verify(tmp_path / "run.json", solver="open").verdict == "confirmed"


def test_a_search_goes_on_after_a_late_violation():
    model = leak(1, kind=int)
    model.reward(-5000 * next(x for x in model._variables if x.value[1] == "u"))
    result = cgpo.solve(model, "u = ?on", time_limit=20, horizon=math.inf, **WORST)
    assert (result.policy({"x": 0}), result.status) == ({"u": 1}, "optimal")


def test_a_discounted_sum_has_its_tail():
    result = cgpo.certify(leak(0.5, 0.9999), "u = 1", horizon=math.inf, **WORST)
    assert result.upper_bound == pytest.approx(1 + 1.5 * 0.9999 / 0.0001)


def test_a_prover_that_knows_only_finite_horizons_proves_only_the_first_steps(register):
    class Finite(Prover):
        def bound_loss(self, policy, seconds):
            return Proof(3.0)

    register(prover={"finite": Finite})
    d = Domain("slow", horizon=5)
    x = d.state("x", 0)
    d.next(x, x + 1e-9 * d.action("u", 1, 2))
    d.invariant(x <= 1, "low")
    d.reward(-x)
    result = cgpo.certify(d, "u = 1", horizon=math.inf, time_limit=1, **WORST)
    assert (result.status, result.safe_through) == ("uncertified", 200)
    assert result.open_constraints == ("invariant low",)


def test_a_rule_is_not_simplified_on_the_strength_of_the_first_steps():
    d = Domain("count", horizon=5)
    x, u = d.state("x", 0, kind=int), d.action("u", 0, 1, kind=int)
    d.next(x, clip(x + 1, 0, 300))
    d.reward(-where(x >= 300, 5 - 4 * u, 9 * u))
    result = cgpo.solve(d, "u = x >= ?k", box={"k": (250, 250)}, **MEAN)
    assert result.upper_bound == pytest.approx(1)


def test_the_search_over_shapes_reads_no_clock():
    result = cgpo.solve(EXAMPLES / "lost_sales.py", max_size=3, time_limit=4, **MEAN)
    assert result.problem.clock is None
    assert 4.39 < result.witnessed < 8


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("lost_sales", {"objective": "regret"}, "Add --objective worst or"),
        ("lost_sales", {"confidence": 0.9}, "Give --p"),
        ("lost_sales", {"method": "paper", "objective": "worst"}, "Use --method auto"),
        ("lost_sales", {"policy": "order = ?a + t"}, "cannot read the step t"),
        ("battery", {}, "Give a finite --horizon"),
        ("fill_rate", {}, "measures or chance invariants"),
    ],
)
def test_what_needs_an_end_is_refused_with_the_cure(name, given, message):
    with pytest.raises(InputError, match=message):
        cgpo.solve(EXAMPLES / f"{name}.py", **{"policy": "C", **MEAN, **given})


def test_the_shortest_violation_is_shown_and_its_safe_steps_are_verified(tmp_path):
    d = Domain("walk", horizon=40)
    x = d.state("x", (0, 1))
    d.next(x, -0.99 * x + d.noise("w", "uniform", low=-1, high=1) + d.action("u", -1, 1))
    d.invariant(x <= 7.5, "low")
    d.reward(-x)
    result = cgpo.certify(d, "u = 0", **WORST)
    assert (result.violation, result.safe_through) == ("invariant low, at step 8", 7)
    assert cgpo.verify(result, solver="open").verdict == "confirmed"
    for forged in ({"safe_through": 9}, {"proven_ranges": (((0.0, 0.1),),) * 3}):
        assert cgpo.verify(attrs.evolve(result, **forged), solver="open").verdict == "refuted"
    result.save(tmp_path / "run.json")
    assert json.loads((tmp_path / "run.json").read_text())["safe_through"] == 7
    lines = safety_figures(result)["safety-1"].axes[0].lines
    assert (lines[0].get_ydata()[0], len(lines[1].get_ydata())) == (7.5, 9)
    assert lines[1].get_ydata()[-1] > 7.5


def test_a_precondition_is_not_taken_for_granted_in_its_own_proof():
    d = Domain("needle", horizon=10)
    x, stock, left = d.state("x", 0), d.state("stock", (1, 2)), d.state("left", 0)
    u = d.action("u", 0, 10)
    d.precondition(u <= stock, "in stock")
    d.next(x, d.noise("w", "uniform", low=0, high=1))
    d.next(stock, stock)
    d.next(left, stock - u)
    d.invariant(left >= 0)
    d.reward(-u)
    rule = "u = 5 if 0.61234 <= x <= 0.61235 else 0.5"
    search, policy = search_for(d, rule, p=1, horizon=math.inf)
    prover = search.provers["template polyhedra"]
    assert prover.bound_loss(policy, 20) is None
    assert prover.safe_steps(policy).count == 1


def test_a_table_has_a_hole_for_each_value_of_a_long_period():
    d = Domain("period", horizon=5, discount=0.9)
    k, u = d.state("k", 0, kind=int), d.action("u", 0, 1, kind=int)
    d.next(k, (k + 1) % 135)
    d.reward(-u)
    found = cgpo.inspect(d, policy="u = ?on[k // 45]", horizon=math.inf, objective="mean")
    assert len(found["policy"]["parameters"]) == 3


@pytest.mark.parametrize(
    "event",
    [
        lambda d: d.noise("z", "binomial", trials=60, p=0.5) >= 60,
        lambda d: d.noise("z", "bernoulli", p=1e-250) & d.noise("y", "bernoulli", p=1e-250),
    ],
)
def test_in_the_long_run_the_rarest_breakdown_comes(event):
    d = Domain("machine", horizon=5)
    broken = d.state("broken", False, kind=bool)
    d.next(broken, broken | event(d))
    d.reward(-1 - 100 * broken - d.action("u", 0, 1, kind=int))
    assert cgpo.certify(d, "u = 0", p=1, **MEAN).upper_bound == pytest.approx(101)
