"""Claims that are easy to get wrong: of a class's members, of whole numbers, and of coverage."""

import itertools
import json
import random
import warnings

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.model.noise import Law
from cgpo_framework.plugin import facts
from cgpo_framework.results.consistency import checks_for


def one_step(highest_state, highest_action, reward):
    domain = cgpo.Domain("d", horizon=1)
    x = domain.state("x", (0, highest_state), kind=int)
    a = domain.action("a", 0, highest_action, kind=int)
    domain.next(x, x)
    domain.reward(reward(x, a))
    return domain


def test_a_member_that_folds_away_an_undefined_part_counts_for_the_lower_bound():
    rule, box = "a = ?v if sign(log(x)) <= ?h else 0", {"h": (-1, 2), "v": (0, 5)}
    result = cgpo.solve(one_step(3, 5, lambda x, a: a), rule, box=box, solver="open", time_limit=20)
    assert (result.status, result.lower_bound) == ("optimal", 0)
    assert result.upper_bound == pytest.approx(0, abs=1e-5)


def test_a_member_prints_as_its_rule_was_written():
    rule = "a = ?p*x if log(x) < 1 else 2 + sqrt(x)*(log(x) > ?q)"
    template = load_template(load_problem(one_step(3, 5, lambda x, a: a), {}), rule, {})
    assert template.policy([3, 2]).rules == (
        "a = 3*x if log(x) < 1 else 2 + (sqrt(x) if log(x) > 2 else 0)",
    )


def _part(rng, depth):
    if depth == 0:
        return rng.choice(("?p", "?q", "x", "log(x)", "(x > 1)", "(log(x) > 0)", "sign(1/(x - 1))"))
    forms = ("({} + {})", "({} - {})", "({} * {})", "({} <= {})", "({} == {})", "min({}, {})")
    form = rng.choice((*forms, "({} * {})", "({} if log(x) < 1 else {})", "({} > 0 or {} > 0)"))
    return form.format(*rng.sample([_part(rng, depth - 1), _part(rng, rng.randrange(depth))], 2))


@pytest.mark.parametrize("seed", range(8))
def test_a_class_is_defined_wherever_a_member_is(seed):
    rng, problem = random.Random(seed), load_problem(one_step(3, 5, lambda x, a: a), {})
    starts, noise = np.arange(4.0)[:, None], np.zeros((1, 0))
    for _ in range(60):
        rule = f"a = ?p + {_part(rng, 3)}"
        template = load_template(problem, rule, {"box": {"": (-1, 1)}})
        for weights in itertools.product((-1.0, 0.0, 1.0), repeat=len(template.parameters)):
            member = template.policy(weights).simulator.run(starts, noise)
            whole = template.simulator.run(starts, noise, None, np.array(weights))
            legal = member.faults == 0
            assert (whole.faults[legal] == 0).all(), (rule, weights)
            assert (whole.returns[legal] == member.returns[legal]).all(), (rule, weights)


@pytest.mark.parametrize(
    ("policy", "says"), [("S", True), ("a = ?w*x", True), ("C", False), ("PWS1-C", False)]
)
def test_the_guarantee_speaks_of_whole_coefficients_in_any_box(policy, says):
    domain = one_step(10, 10, lambda x, a: -abs(2 * a - x))
    result = cgpo.solve(domain, policy, box={"": (0, 1)}, solver="open")
    assert result.lower_bound > 0
    assert ("whole-number coefficients" in result.guarantee) == says


def certified_with(provider, **parameters):
    domain = cgpo.Domain("d", horizon=3)
    x, a = domain.state("x", 0), domain.action("a", 0, 1)
    domain.reward(-abs(a - domain.next(x, domain.noise("w", provider, **parameters))))
    return cgpo.certify(domain, "a = 0.5", solver="open")


def coverage_verdict(document, folder):
    (folder / "run.json").write_text(json.dumps(document))
    result = cgpo.load_run(folder / "run.json")
    return dict(checks_for(result))["coverage"](result)[0]


@pytest.mark.parametrize(("count", "confidence"), [(10, 0.95), (10, 0.5), (3000, 0.99)])
def test_verify_holds_a_coverage_to_what_the_observations_support(tmp_path, count, confidence):
    data = np.random.default_rng(0).random(count).round(3)
    document = certified_with("sample", data=data, confidence=confidence).to_dict()
    assert coverage_verdict(document, tmp_path) == "confirmed"
    document["coverage"] = 1.0
    document["problem"]["draws"][0].update(coverage=1.0, caveat="")
    assert coverage_verdict(document, tmp_path) == "refuted"


def test_verify_refutes_the_coverage_of_a_wrapped_law(tmp_path, monkeypatch):
    from scipy import stats

    with monkeypatch.context() as patch:
        patch.setattr(Law, "draws_differ", lambda _: False)
        document = certified_with("scipy", distribution=stats.vonmises(4, loc=3)).to_dict()
    assert coverage_verdict(document, tmp_path) == "refuted"


def test_a_discount_above_one_raises_no_warning():
    domain = cgpo.Domain("d", horizon=2, discount=1.25)
    x, a = domain.state("x", (0, 1), kind=int), domain.action("a", 0, 1, kind=int)
    domain.next(x, x)
    domain.reward(a)
    domain.precondition(a <= x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = cgpo.certify(domain, "a = 0")
    assert (result.upper_bound, result.upper_bound_by) == (2.25, ("dynamic programming",))


def test_a_tiny_coverage_is_not_called_zero():
    domain = cgpo.Domain("long", horizon=50)
    domain.reward(domain.action("a", 0, 1) + domain.noise("w", "normal", mean=0, variance=1))
    assert "(probability 8.88178e-16)" in cgpo.certify(domain, "a = 1", p=0.5).guarantee


@pytest.mark.parametrize(("count", "can_help"), [(100, False), (2000, True)])
def test_wider_intervals_are_advised_only_where_they_can_help(count, can_help):
    domain = cgpo.Domain("observed", horizon=30)
    data = np.random.default_rng(0).normal(size=count)
    domain.reward(domain.noise("z", "sample", data=data) - domain.action("a", 0, 1))
    result = cgpo.certify(domain, "a = 0", objective="worst", p=0.9)
    for text in (" ".join(result.notes), dict(facts(result))["Coverage"]):
        assert ("--confidence" in text, "observations" in text) == (can_help, not can_help)
    wide = cgpo.certify(domain, "a = 0", objective="worst", confidence=0.9)
    assert (wide.coverage > 0.5) == can_help
