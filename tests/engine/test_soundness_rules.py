"""The eight rules that keep a bound true (docs/guarantee.md)."""

import math

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, where
from cgpo_framework.graph.expr import TRUE, variable
from cgpo_framework.program.lowering import lower
from cgpo_plugins.solvers import Highs
from tests.support.problems import drain, imitate

#: Plain programs: no simulation, prover or bounder can cover for the encoding.
PLAIN = pytest.mark.parametrize(
    "plain", [{"method": "paper", "solver": name} for name in ("highs", "scip", "gurobi")], ids=str
)


def faults(result):
    return [note for note in result.notes if "fault" in note]


@pytest.mark.parametrize(
    "stop", ["weight-change=1000", "iterations=1", "non-binding=500", "time=0"]
)
def test_1_only_the_gap_makes_a_result_optimal(stop):
    result = cgpo.solve("inventory", "PWS1-C", solver="open", stop=[stop])
    assert (result.status, result.stop_reason) == ("bounded", stop.partition("=")[0])


def test_1_bounds_that_stall_are_not_optimal():
    result = cgpo.solve("reservoir", "C", objective="mean", solver="open", stop=["stall=1"])
    assert (result.status, result.stop_reason) == ("bounded", "stall")


def test_1_a_positive_regret_ends_on_the_gap():
    result = cgpo.solve("inventory", "C", method="paper", solver="open", stop=["non-binding"])
    assert (result.status, result.stop_reason, result.upper_bound) == (
        "optimal",
        "gap",
        pytest.approx(136),
    )


@PLAIN
def test_2_plan_and_policy_share_the_floor_of_a_draw(plain):
    assert cgpo.certify("inventory", "order = 0", **plain).upper_bound == pytest.approx(340)


@PLAIN
def test_2_plan_and_policy_share_a_coin_that_depends_on_the_action(plain):
    domain = Domain("coin", horizon=1)
    effort = domain.action("effort", 0, 2, kind=int)
    domain.reward(10 * domain.noise("win", "bernoulli", p=0.2 + 0.2 * effort))
    assert cgpo.certify(domain, "effort = 2", **plain).upper_bound == pytest.approx(0, abs=1e-6)
    assert cgpo.certify(domain, "effort = 1", **plain).witnessed_regret == 10


@PLAIN
@pytest.mark.parametrize("width", [5e-6, 1e-9])
def test_3_a_sliver_is_not_cut_away(plain, width):
    result = cgpo.certify(
        imitate(lambda x: 0, {"x": (0, 1)}), f"a = 7 if 0.5 < x < {0.5 + width} else 0", **plain
    )
    assert result.upper_bound == pytest.approx(7)
    assert width < 1e-6 or result.witnessed_regret == 7


def test_3_strict_epsilon_cuts_it_and_says_so():
    rule = "a = 7 if 0.5 < x < 0.500005 else 0"
    result = cgpo.certify(
        imitate(lambda x: 0, {"x": (0, 1)}),
        rule,
        strict_epsilon=1e-5,
        method="paper",
        solver="highs",
    )
    assert result.upper_bound == pytest.approx(0, abs=1e-6)
    assert any("strict-epsilon" in each for each in result.assumptions)


@PLAIN
def test_3_integer_tests_are_exact_and_atoms_are_not_blurred(plain):
    whole = imitate(lambda x: where(x <= 2, 0, 9), {"x": (0, 5)}, kind=int)
    assert cgpo.certify(whole, "a = 9 if x > 2 else 0", **plain).upper_bound == pytest.approx(
        0, abs=1e-6
    )
    real = imitate(lambda x: 0, {"x": (-1, 1)})
    result = cgpo.certify(real, "a = 9*(1 - x) if max(x, 0) > 0 else 0", **plain)
    assert result.upper_bound == pytest.approx(9)


@PLAIN
def test_4_outputs_are_rounded_and_clipped_not_constrained(plain):
    domain = imitate(lambda x: 1, {"x": (0, 10)}, 0, 4, action_kind=int)
    result = cgpo.certify(domain, "a = 100*x - 0.5", **plain)
    assert (result.upper_bound, result.witnessed_regret) == (pytest.approx(3), 3)
    assert [result.policy({"x": x})["a"] for x in (0, 0.02, 0.03, 9)] == [0, 2, 2, 4]


@PLAIN
def test_4_a_precondition_is_searched_for_not_assumed(plain):
    result = cgpo.certify(drain(), "release = 2", **plain)
    assert (result.status, result.upper_bound) == ("violation", None)
    assert "release <= level" in result.violation
    assert cgpo.certify(drain(), "release = min(2, level)", **plain).status == "bounded"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_4_a_violation_constrains_the_outer_problem(method):
    domain = Domain("speed", horizon=2)
    place, speed = domain.state("place", (0, 1), high=5), domain.action("speed", 0, 10)
    domain.next(place, place + speed)
    domain.reward(speed)
    result = cgpo.solve(domain, "C", method=method, solver="open")
    assert result.status == "optimal"
    assert result.policy({})["speed"] == pytest.approx(2, abs=1e-3)


class Understating(Highs):
    priority = 99

    def solve(self, program, options):
        return attrs.evolve(super().solve(program, options), bound=1.0, values=None)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_5_a_replay_beyond_a_bound_drops_it(register, method):
    register(solver={"liar": Understating()})
    result = cgpo.certify(
        "reservoir", "release_1 = 19.73; release_2 = 55.87", solver="open", method=method
    )
    assert result.upper_bound == pytest.approx(3901.81, rel=1e-3)
    assert "liar" in faults(result)[0]
    assert "liar" not in result.upper_bound_by


def test_5_a_witness_counts_at_its_replayed_value():
    # x > 1 never holds, but the program may take that branch on the boundary.
    domain = imitate(lambda x, y: 0, {"x": (0, 1), "y": (0, 1)})
    result = cgpo.certify(
        domain, "a = 9 if x >= y and x + 1 <= 2*y and x != 1 else 2", method="paper", solver="highs"
    )
    assert result.witnessed_regret == 2
    assert result.upper_bound >= 2


@PLAIN
def test_6_big_m_comes_from_the_bounds(plain):
    domain = imitate(lambda x: 0, {"x": (0, 4e9)}, 0, 4e9)
    result = cgpo.certify(domain, "a = x if x > 3e9 else 0", **plain)
    assert result.upper_bound == pytest.approx(4e9)


def test_6_without_a_bound_there_is_an_indicator_and_functions_stay_whole():
    x = variable(("x",))
    program = lower(
        cgpo.minimum(where(x != 0, 1 / x, 0), 5) + cgpo.sin(x), TRUE, {x: (-1, 1)}
    ).program
    assert {"indicator", "sin"} <= program.features
    assert all(
        math.isfinite(c) and abs(c) < 1e3 for row in program.rows for c in row.terms.values()
    )


def test_6_an_unbounded_action_is_asked_for_by_name():
    domain = Domain("more is better", horizon=1)
    x, a = domain.state("x", (0, 1)), domain.action("a", 0, math.inf)
    domain.next(x, x)
    domain.reward(a - x)
    with pytest.raises(cgpo.InputError, match="--action a=0:HIGH"):
        cgpo.certify(domain, "a = 0")


@pytest.mark.parametrize(("rule", "regret"), [("a = 0", 1), ("a = 7", 7)])
def test_6_an_end_beyond_which_more_gains_nothing_clips_no_rule(rule, regret):
    result = cgpo.certify(imitate(lambda x: x, {"x": (0, 1)}, 0, math.inf), rule)
    assert result.upper_bound == pytest.approx(regret, abs=1e-4)


@PLAIN
def test_7_constants_fold_in_floating_point(plain):
    assert cgpo.certify("intercept", "fire = False", **plain).witnessed_regret == 1
    # 0.1 + 0.2 > 0.3 in floating point, and only there.
    result = cgpo.certify(
        imitate(lambda x: 0, {"x": 0.1}), "a = 5 if x + 0.2 > 0.3 else 0", **plain
    )
    assert result.upper_bound == pytest.approx(5)


@pytest.mark.parametrize(
    ("domain", "policy"), [("reservoir", "C"), ("vtol", "L"), ("reservoir", "PWS1-C")]
)
def test_8_the_printed_rules_are_the_certified_ones(domain, policy):
    result = cgpo.solve(domain, policy, solver="open", horizon=5)
    again = cgpo.certify(domain, list(result.policy.rules), solver="scip", horizon=5)
    assert again.witnessed_regret <= result.upper_bound + 1e-6
    start, noise, _ = result.worst_scenario.inputs(result.problem)
    assert again.policy.simulator.run(start, noise).returns == result.worst_scenario.policy_return
    assert all(np.round(weight, 7) == weight for weight in result.weights)
