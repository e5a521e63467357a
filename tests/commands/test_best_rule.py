"""What `solve` returns and prints: the best rule, as soon as it is known, on one screen."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from tests.cases.models import classic, rounded_level, tiny


def unprovable():
    """The invariant always holds, but only by an identity that no prover here can see."""
    domain = Domain("unprovable", horizon=40)
    x, u = domain.state("x", (0, 1)), domain.action("u", 0, 1)
    turn = domain.state("turn", 0.0)
    domain.next(x, domain.noise("w", "uniform", low=0, high=1))
    domain.next(turn, u * (cgpo.sin(50 * x) ** 2 + cgpo.cos(50 * x) ** 2))
    domain.invariant(turn <= 1.001, "no overshoot")
    domain.reward(u - x)
    return domain


pytestmark = pytest.mark.usefixtures("impatient")


@pytest.fixture
def without_solvers(monkeypatch):
    monkeypatch.setenv("CGPO_DISABLE_PLUGINS", "solvers,bounders")


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_a_clearly_better_rule_is_returned_without_a_proof(without_solvers, impatient, objective):
    result = cgpo.solve(unprovable, "C", objective=objective)
    assert (result.status, result.policy.rules) == ("uncertified", ("u = 1",))
    (proven,) = [each for each in result.alternatives if each.reason == "proven"]
    # Intervals put the two squares' sum at 2 or less, so backtracking proves half of the rule.
    rule, bound = {"worst": ("u = 0.5", 20), "mean": ("u = 0", 40)}[objective]
    assert proven.rules == (rule,)
    assert proven.upper_bound == pytest.approx(bound, rel=0.01)
    assert "attack" in result.seconds_by_task


@pytest.mark.parametrize("prefer", ["proven", "policy"])
def test_prefer_proven_returns_the_best_with_a_bound(without_solvers, impatient, prefer):
    result = cgpo.solve(unprovable, "C", objective="worst", prefer=prefer)
    assert (result.status, result.policy.rules) == ("bounded", ("u = 0.5",))
    assert [(x.reason, x.rules) for x in result.alternatives] == [("unproven", ("u = 1",))]
    assert not result.is_default


def test_within_the_gap_the_proven_rule_wins(without_solvers, impatient):
    domain = unprovable()
    domain.reward(-1e4)
    result = cgpo.solve(domain, "C", objective="worst")
    assert (result.upper_bound is not None, result.policy.rules) == (True, ("u = 0",))


def test_a_rule_that_cannot_violate_has_a_bound_at_once_where_costs_are_bounded():
    """The pole's speed overflows in interval arithmetic, and the reward does not read it."""
    result = cgpo.certify(
        classic.cart_pole, "right = 40*th + om > 0.5", objective="mean", stop=["iterations=1"]
    )
    assert result.status == "bounded"
    assert -200 <= result.upper_bound <= -1


def test_without_a_limit_a_run_ends_and_rounds_no_further_than_the_data_can_tell():
    result = cgpo.solve(rounded_level.rounded_level, "order = ?S - stock", objective="mean")
    assert (result.stop_reason, result.options.stop) == ("gap", ("settled",))
    assert result.weights[0] == pytest.approx(741.25, abs=5)


def test_a_limit_switches_settling_off_unless_it_is_asked_for():
    def stop(**options):
        return cgpo.solve("inventory", "C", horizon=2, **options).options.stop

    assert (stop(time_limit=60), stop(time_limit=60, stop="settled")) == ((), ("settled",))


def test_the_best_table_of_a_small_chain_is_found_and_proven():
    domain = tiny.three_states()
    result = cgpo.solve(domain, "a = ?a[s]", objective="mean", horizon=1000)
    chances, rewards = tiny.CHANCES[[1, 0, 0], range(3)], tiny.REWARDS[range(3), [1, 0, 0]]
    expected = sum(np.linalg.matrix_power(chances, t)[0] @ rewards for t in range(1000))
    assert (result.status, result.weights) == ("optimal", (1, 0, 0))
    assert result.upper_bound == pytest.approx(-expected)


MODEL = """
from cgpo_framework import Domain
domain = Domain("still", horizon=30)
x, u = domain.state("x", 0, kind=int), domain.action("u", 0, 1, kind=int)
domain.next(x, domain.noise("w", "bernoulli", p=1 / 3) * 1)
domain.reward(-u - x / 7)
"""


def test_the_answers_fit_on_one_screen_and_verbose_has_the_rest(command):
    (command.folder / "still.py").write_text(MODEL)
    words = "solve", "still.py", "--policy=C", "--objective=mean"
    lines = command(*words).stdout.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert "nothing better than the class's default" in lines[0]
    assert [line[:12].strip() for line in lines[1:3]] == ["The rule", "How good?"]
    assert "is 1.38095, computed exactly" in lines[2]  # 29/21 = 1.380952, to the nearest
    assert sum(line.strip()[:1].isdigit() for line in lines[7:]) == 8
    verbose = command(*words, "--verbose").stdout
    assert "Proof:" in verbose and "Where the time went:" in verbose
