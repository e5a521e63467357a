"""Corners where a bound could silently be about something other than the user's problem."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, exp, where
from tests.support.problems import imitate


def one_step(start, **action):
    domain = Domain("edge", horizon=1)
    x, a = domain.state("x", start), domain.action("a", **action)
    domain.next(x, x)
    return domain, x, a


@pytest.mark.parametrize("kind", [float, int])
def test_a_range_that_a_precondition_implies_follows_the_problem_and_clips_no_policy(kind):
    domain = Domain("implied", horizon=1)
    x, a = domain.state("x", (0, 5), kind=kind), domain.action("a", 0, kind=kind)
    domain.next(x, x)
    domain.precondition(a <= x)
    domain.reward(a)
    first = cgpo.certify(domain, "a = min(x, 5)")
    assert cgpo.certify(from_run=first, init={"x": (0, 50)}).upper_bound == pytest.approx(45)
    assert cgpo.certify(domain, "a = 100", init={"x": 5}).status == "violation"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_zero_coefficient_excuses_an_undefined_term(method):
    domain = imitate(lambda x: 4, {"x": (0, 3)}, 0, 10, kind=int)
    holes = "a = 0 if ?k <= 0 else 4 + ?w*log(x)"
    result = cgpo.solve(domain, holes, box={"k": (0, 1), "w": (0, 5)}, method=method, solver="open")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-6))


def test_an_overflow_that_can_become_nan_gets_no_bound_and_a_harmless_one_does():
    domain, x, a = one_step((0, 1000), low=0, high=1)
    domain.reward(a)
    huge = "exp(800 - 1e5*abs(x - 371.3))"
    assert cgpo.certify(domain, f"a = {huge}/(1 + {huge})").upper_bound is None
    assert cgpo.certify(domain, f"a = 1/(1 + {huge})", time_limit=5).upper_bound == pytest.approx(1)
    domain.reward(where(exp(x) - exp(x) <= 1, 0, a))
    assert cgpo.certify(domain, "a = 0").upper_bound is None


@pytest.mark.parametrize("rule", ["a = (x - 371.3)**2 < 1e-7", "a = 371.3 < x < 371.3000001"])
def test_a_boolean_precondition_has_no_tolerance(rule):
    domain = Domain("switch", horizon=1)
    x, a = domain.state("x", (0, 1000)), domain.action("a", kind=bool)
    domain.next(x, x)
    domain.precondition(~a)
    domain.reward(a)
    assert cgpo.certify(domain, rule, solver="open").status in ("violation", "uncertified")


def test_rounding_error_that_decides_a_test_is_covered():
    domain, x, a = one_step((0, 1000), low=0, high=1)
    domain.reward(where(((x + 1e12) - 1e12 > x + 3e-5) & (abs(x - 371.3) < 1e-3), 100 * a, 0))
    assert cgpo.certify(domain, "a = 0", solver="open").upper_bound == pytest.approx(100)


def test_the_guarantee_says_when_coefficients_are_whole():
    result = cgpo.solve(imitate(lambda x: round(x / 2), {"x": (0, 20)}, 0, 10, kind=int), "L")
    assert "whole-number coefficients" in result.guarantee


def test_a_discount_that_overflows_is_refused():
    domain = Domain("growth", horizon=400, discount=10)
    domain.reward(domain.action("a", 0, 1))
    with pytest.raises(cgpo.InputError, match="discount"):
        cgpo.solve(domain, "C")


def test_a_class_with_no_legal_policy_says_so_and_verifies():
    domain = Domain("track", horizon=1)
    x, a = domain.state("x", (0, 1), kind=int), domain.action("a", 0, 5, kind=int)
    domain.next(x, x)
    domain.precondition((a - 3 * x) ** 2 <= 1)
    domain.reward(a)
    result = cgpo.solve(domain, "C", solver="open")
    assert (result.status, result.stop_reason) == ("violation", "no_legal_policy")
    assert cgpo.verify(result).verdict == "confirmed"


@pytest.mark.parametrize("cost", [1e20, 1e300, 1e308])
def test_numbers_near_overflow_give_no_crash_and_no_false_bound(cost):
    settings = {"shortage_cost": cost}
    result = cgpo.certify("inventory", "order = 0", horizon=2, settings=settings, solver="highs")
    assert result.upper_bound is None or result.upper_bound >= cost


def test_without_fork_threads_stand_in(command):
    command.install("nofork", "import os\ndel os.fork\n")
    job = "solve reservoir --policy C --horizon 3 --method paper --solver open"
    assert command.json(*job.split())["status"] == "optimal"


@pytest.mark.parametrize(
    ("weight", "rule", "noted"), [(1, "a = x", False), (1e7, "a = x", True), (1e7, "a = 0", False)]
)
def test_rewards_that_dwarf_the_regret_are_pointed_out(weight, rule, noted):
    domain = cgpo.Domain("copy", horizon=1)
    x, a = domain.state("x", (0, 1)), domain.action("a", 0, 1)
    domain.next(x, x)
    domain.reward(-weight * abs(a - x))
    notes = cgpo.certify(domain, rule, solver="highs", method="paper").notes
    assert any("may overlook" in note for note in notes) == noted
