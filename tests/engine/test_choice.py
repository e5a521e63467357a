"""Which policy a run returns, and what it says of its mean return."""

import json
import math

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.engine.returns import mean_and_margin
from cgpo_framework.plugin import Certificate, SearchStrategy, facts
from tests.support.problems import imitate


def scripted(bounds):
    """A method that records the given bound for each constant action, and nothing else."""

    class Scripted(SearchStrategy):
        def iterations(self):
            search = self.search
            for x in (0.0, 10.0):
                search.pool.add(np.array([x]), np.zeros((1, 0)), np.array([[x]]))
            for action, bound in bounds.items():
                policy = search.propose([action])
                index, regret = search.pool.worst(policy)
                by = ("script",) * (bound < math.inf)
                found = policy, np.array([action]), bound, by, search.pool[index], regret
                search.ledger.record(Certificate(*found))
            yield "script"

    return Scripted


@pytest.fixture
def solve_with(register):
    """The regret of `a = c` is max(c, 10 - c)."""

    def solve(bounds, domain=None, **options):
        register(search={"scripted": scripted(bounds)})
        domain = domain or imitate(lambda x: x, {"x": (0, 10)})
        return cgpo.solve(domain, "C", method="scripted", **options)

    return solve


def test_the_least_witnessed_regret_wins_over_the_smallest_bound(solve_with, tmp_path):
    solve_with({0.0: 10, 4.0: 500, 3.0: 20}, out=tmp_path / "run.json")
    result = cgpo.load_run(tmp_path / "run.json")
    assert (result.policy.rules, result.upper_bound, result.witnessed_regret) == (
        ("a = 4",),
        500,
        6,
    )
    (other,) = result.alternatives
    assert (other.reason, other.rules, other.upper_bound) == ("smaller_bound", ("a = 0",), 10)
    assert any("--prefer bound" in note for note in result.notes)
    assert "--prefer bound" in cgpo.report(result)
    assert cgpo.verify(result).verdict == "confirmed"


def test_a_far_tighter_bound_wins_where_the_policies_are_within_the_gap(solve_with):
    assert solve_with({4.001: 500, 4.0: 6.5}).policy.rules == ("a = 4",)
    assert solve_with({4.1: 500, 4.0: 6.5}).policy.rules == ("a = 4.1",)


def test_prefer_bound_returns_the_smallest_and_keeps_the_other(solve_with):
    result = solve_with({0.0: 10, 4.0: 500}, prefer="bound")
    assert (result.policy.rules, result.upper_bound) == (("a = 0",), 10)
    assert [(each.reason, each.rules) for each in result.alternatives] == [
        ("less_loss", ("a = 4",))
    ]


def test_resuming_can_switch_to_the_policy_that_was_kept(solve_with, register):
    saved = solve_with({0.0: 10, 4.0: 500})
    register(search={"scripted": scripted({})})
    assert cgpo.solve(resume=saved, prefer="bound").policy.rules == ("a = 0",)
    assert cgpo.solve(resume=saved).policy.rules == ("a = 4",)


def test_a_better_policy_without_a_proof_is_kept_but_not_returned(solve_with):
    result = solve_with({0.0: 10, 5.0: math.inf})
    assert result.policy.rules == ("a = 0",)
    (other,) = result.alternatives
    assert (other.reason, other.rules, other.upper_bound) == ("unproven", ("a = 5",), None)


def test_verify_refutes_a_false_bound_of_an_alternative(solve_with, tmp_path):
    text = json.dumps(solve_with({0.0: 10, 4.0: 500}).to_dict())
    kept, _, alternatives = text.partition('"alternatives"')
    forged = alternatives.replace('"upper_bound": 10', '"upper_bound": 9', 1)
    (tmp_path / "run.json").write_text(f'{kept}"alternatives"{forged}')
    checks = cgpo.verify(tmp_path / "run.json").checks
    assert [each.claim for each in checks if each.verdict == "refuted"] == ["alternative's bound"]


@pytest.mark.parametrize("order", [1, -1])
def test_the_mean_return_breaks_a_tie(solve_with, order):
    domain = imitate(lambda x: x**2 / 10, {"x": (0, 10)})  # mostly small
    result = solve_with(dict([(3.0, 50), (7.0, 8)][::order]), domain)
    assert result.policy.rules == ("a = 3",)


def test_an_unknown_preference_lists_the_known_ones():
    with pytest.raises(cgpo.InputError, match="best, proven, bound"):
        cgpo.solve("inventory", "C", prefer="mean")


def noisy(horizon=4):
    domain = Domain("noisy", horizon=horizon)
    a = domain.action("a", -5, 5, default=0)
    domain.reward(-((a - domain.noise("w", "normal", mean=2, variance=9)) ** 2))
    return domain


def test_the_returns_are_those_of_the_whole_law():
    """E(a - w)**2 is 9 + (a - 2)**2. Inside the intervals of --p 0.5 it would be far less."""
    runs = [cgpo.certify(noisy, "a = 2", p=0.5, seed=seed, time_limit=20) for seed in range(5)]
    for part, mean in (("policy", -36), ("default", -52)):
        intervals = [getattr(run.returns, part).confidence_interval for run in runs]
        assert sum(low <= mean <= high for low, high in intervals) >= 4
        assert all(high - low < 6 for low, high in intervals)
    assert "estimated" in dict(facts(runs[0]))["Mean return"]
    assert runs[0].to_dict()["returns"]["policy"]["mean"] == runs[0].returns.policy.mean


def test_an_episode_ends_where_it_breaks_an_invariant():
    domain = Domain("walk", horizon=200)
    x = domain.state("x", 0, low=-2.81, high=2.81)
    domain.action("a", kind=bool)
    domain.next(x, domain.noise("w", "normal", mean=0, variance=1))
    domain.reward(1)
    result, stays = cgpo.certify(domain, "a = False"), math.erf(2.81 / math.sqrt(2))
    expected = (1 - stays**200) / (1 - stays)
    assert result.returns.policy.mean == pytest.approx(expected, rel=0.06)
    assert result.returns.policy.violations == pytest.approx(1 - stays**200, abs=0.05)
    assert cgpo.simulate(result).mean == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("count", [2, 30, 51, 1000])
def test_the_interval_is_students(count):
    from scipy import stats

    values = np.random.default_rng(0).normal(size=count)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_and_margin(values) == pytest.approx(((low + high) / 2, (high - low) / 2), rel=1e-4)


def test_a_low_coverage_is_a_warning_that_names_the_cure(command):
    done = command(
        "certify",
        "reservoir",
        "--rule=release_1 = 9; release_2 = 9",
        "--p=0.9",
        "--out=r.json",
        "--time-limit=5",
    )
    assert "Warning: " in done.stderr and "--confidence" in done.stderr
    assert "--confidence" in done.stdout
    assert "--confidence" in cgpo.report(command.folder / "r.json")
    assert not any("Warning" in note for note in cgpo.solve("inventory", "C").notes)
