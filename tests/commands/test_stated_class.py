"""A lower bound speaks of the class as its user stated it, in new runs and in released files."""

import json
from pathlib import Path

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, total, where
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.commands.shared.restating import as_stated
from cgpo_framework.results.runfile.problems import class_fingerprint

#: Saved by the release 977666c, with these lower bounds. The least regret of each class is 0.
FALSE_CLAIMS = {"assignment": 72, "max-active": 12, "margin": 50}


def released(name):
    return Path(__file__).parents[1] / "fixtures" / f"false-v2-{name}.json"


def assignment():
    domain = Domain("assignment", horizon=3)
    domain.next(s := domain.state("s", 0, kind=int), s)
    names = [[f"w{i}", f"j{j}"] for i in range(3) for j in range(3)]
    x = np.array([domain.action("x", kind=bool, default=False, objects=each) for each in names])
    for line in (*x.reshape(3, 3), *x.reshape(3, 3).T):
        domain.precondition(total(line) == 1)
    domain.reward(total(x * np.array([9, 1, 1, 1, 1, 9, 1, 9, 1])))
    return domain


def three(max_active=None):
    domain = Domain("three", horizon=3, max_active=max_active)
    domain.next(s := domain.state("s", 0, kind=int), s)
    a, b, c = (domain.action(name, kind=bool, default=False) for name in "abc")
    domain.precondition(a + b == 1)
    if max_active is None:
        domain.precondition(b + c <= 1)
    domain.reward(5 * a + b + 4 * c)
    return domain


def tank():
    domain = Domain("tank", horizon=1)
    x, a, b = domain.state("x", (0, 7.3)), domain.action("a", 0, 10), domain.action("b", 0, 10)
    domain.precondition(a + b <= x)
    domain.reward(-b - where(domain.next(x, x - a - b) > 0, 50, 0))
    return domain


@pytest.mark.parametrize(("domain", "cost"), [(assignment(), -81), (three(), -27), (three(2), -27)])
def test_an_exactly_one_beside_another_quota_loses_no_policy(domain, cost):
    result = cgpo.solve(domain, "C", objective="worst", solver="open")
    assert result.status == "optimal"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([cost, cost], abs=1e-3)


def test_a_rule_may_meet_a_real_limit_exactly():
    result = cgpo.solve(tank, "a = ?k*x; b = 0", solver="open", time_limit=30)
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-6))
    assert result.template.policy([1]).rules == ("a = x", "b = 0")


@pytest.mark.parametrize("name", FALSE_CLAIMS)
def test_a_released_false_claim_opens_and_replays_but_is_refuted(name):
    saved, document = cgpo.load_run(released(name)), json.loads(released(name).read_text())
    assert list(saved.policy.rules) == document["policy"]["rules"]
    assert saved.lower_bound == pytest.approx(FALSE_CLAIMS[name], rel=1e-3)
    checks = cgpo.verify(saved, solver="open", time_limit=40).checks
    assert [each.claim for each in checks if each.verdict != "confirmed"] == ["lower bound"]
    assert {each.claim: each.verdict for each in checks}["lower bound"] == "refuted"


def test_saving_a_false_claim_again_does_not_hide_it(tmp_path):
    cgpo.load_run(released("max-active")).save(tmp_path / "run.json")
    assert cgpo.verify(tmp_path / "run.json", solver="open").verdict == "refuted"


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("name", FALSE_CLAIMS)
def test_resuming_drops_a_false_lower_bound(name, is_named):
    policy = cgpo.load_run(released(name)).policy_class if is_named else None
    result = cgpo.solve(None, policy, resume=released(name), solver="open", stop=["iterations=3"])
    assert result.lower_bound <= 1e-6
    assert all((each.lower_bound or 0) <= 1e-6 for each in result.iterations)
    assert any("earlier release" in note for note in result.notes)


def saved_with(policy, **given):
    """A result on two states, as if an earlier release had built its class."""
    domain = tank()
    domain.next(y := domain.state("y", (0, 1)), y)
    template = load_template(load_problem(domain, {}), policy, given)
    old = attrs.evolve(template, keeps_legal_actions=False)
    saved = cgpo.load_run(released("margin"))
    return attrs.evolve(saved, problem=old.problem, template=old, weights=tuple(old.defaults))


@pytest.mark.parametrize("policy", ["S", "L", "PWS1-C", "TREE1-S"])
@pytest.mark.parametrize(
    "given", [{}, {"features": {"a": ["y"], "b": ["y", "x"]}}, {"box": {"": (0, 1)}}]
)
def test_a_class_is_built_again_with_its_features_and_box(policy, given):
    saved = saved_with(policy, **given)
    stated = as_stated(saved).template
    assert stated.keeps_legal_actions
    assert class_fingerprint(stated) == class_fingerprint(saved.template)


def test_a_class_that_cannot_be_built_again_is_not_trusted():
    with pytest.raises(cgpo.InputError, match="--policy"):
        cgpo.solve(resume=saved_with("D", values={"": [0, 1]}))
