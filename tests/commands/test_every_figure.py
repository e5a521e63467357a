"""`verify` checks every number of a run file: each is changed in turn, under each objective."""

import copy
import json
from pathlib import Path

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.engine.objectives import Scores, load_objective
from cgpo_framework.engine.returns import Estimator, students_interval
from cgpo_framework.plugin import Objective
from cgpo_framework.results.consistency import checks_for
from cgpo_framework.results.record import Alternative
from cgpo_framework.results.runfile.document import decode
from tests.support.problems import drain

#: The numbers that are no claim. Any other, and so any new one, must be checked.
NO_CLAIM = {
    "format_version": "it says how to read the rest",
    "problem": "it defines what the claims are about",
    "policy.template": "it defines the class",
    "options": "they are what was asked for",
    "seconds": "it cannot be replayed",
    "seconds_by_task": "likewise",
    "iterations": "they are the run's history",
    "solvers": "they are the run's history",
    "proof.evidence": "edited evidence gives a true bound or none",
    "alternatives.proof.evidence": "likewise",
    "any_policy_proof.evidence": "likewise",
    "scenarios.start": "another scenario in range is as good",
    "scenarios.draws": "likewise",
}
#: Bounds stay true when they are moved this way, unless they are exact.
LOOSER = {"safe_through": -1, "upper_bound": 1, "alternatives.upper_bound": 1, "lower_bound": -1}
OPTIONS = {"solver": "open", "time_limit": 60}


class UpperHalf(Objective):
    noun = "mean cost of the worse half"

    def of(self, costs):
        return np.sort(costs, axis=-1)[..., costs.shape[-1] // 2 :].mean(axis=-1)


def shop(kind=int, start=(0, 1), demand=(0, 2)):
    domain = Domain("shop", horizon=2)
    stock, order = domain.state("stock", start, kind=kind), domain.action("order", -1, 3, kind=kind)
    if demand and kind is int:
        sold = domain.noise("demand", "categorical", probabilities=[0.3, 0.7], values=demand)
    else:
        sold = domain.noise("demand", "uniform", low=0, high=2) if demand else 1
    domain.reward(-abs(domain.next(stock, stock + order - sold)) - 0.25 * order)
    return domain


def with_alternative(result):
    """As a run keeps a policy that it has passed over."""
    weights = np.array([2.0])
    policy = result.template.policy(weights)
    other = cgpo.certify(from_run=attrs.evolve(result, policy=policy), **OPTIONS)
    witnessed = other.witnessed
    if other.estimate and not other.is_exact_mean and not result.problem.has_one_scenario:
        objective = load_objective(result.objective)
        scores = Scores(objective, result.template, lambda simulator: simulator, 0, 0)
        witnessed = float(objective.of(scores.sample(weights).costs))
    kept = Alternative(
        "less_loss", policy.rules, (2.0,), other.upper_bound, (), witnessed, other.proof
    )
    return attrs.evolve(result, alternatives=(kept,), scenarios=result.scenarios + other.scenarios)


def solved(domain, objective, *stop):
    return with_alternative(
        cgpo.solve(domain, "order = ?q", objective=objective, stop=stop, **OPTIONS)
    )


RUNS = {
    "regret": lambda: solved(shop(), "regret"),
    "regret, bounded apart": lambda: cgpo.certify(shop(float, 0, None), "order = 2", **OPTIONS),
    "worst": lambda: solved(shop(), "worst"),
    "exact mean": lambda: solved(shop(), "mean"),
    "estimated mean": lambda: solved(shop(float), "mean", "iterations=1"),
    "mean of one scenario": lambda: cgpo.certify(
        shop(float, 0, None), "order = 2", objective="mean", **OPTIONS
    ),
    "a third party's": lambda: solved(shop(), "half", "iterations=1"),
    "violation": lambda: cgpo.certify(drain(), "release = 3", **OPTIONS),
}


def numbers(value, path=()):
    """The path of each number in a document."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers(each, (*path, key))
    elif type(value) in (int, float):
        yield path


def changed(document, *paths, sign):
    document = copy.deepcopy(document)
    for *way, last in paths:
        holder = document
        for key in way:
            holder = holder[key]
        holder[last] += sign * (1 if type(holder[last]) is int else 0.25)
    return document


def verdict(document, seconds=60):
    """`verify` would go on proving after a cheap check had failed, which only takes time here."""
    try:
        result = decode(document, "the file", cgpo.Result)
    except cgpo.InputError:
        return "refused"
    found = {check(result)[0] for _, check in checks_for(result)} - {"confirmed"}
    return max(found) if found else cgpo.verify(result, solver="open", time_limit=seconds).verdict


@pytest.mark.parametrize("run", RUNS)
def test_no_changed_number_is_confirmed(register, run):
    register(objective={"half": UpperHalf})
    document = json.loads(json.dumps((result := RUNS[run]()).to_dict()))
    assert verdict(document) == "confirmed"
    # A run that stops early has a loose bound, and a lemma that is a little tighter is then true.
    tight = cgpo.certify(from_run=result, **OPTIONS).upper_bound
    is_loose = tight is not None and tight <= result.upper_bound - 0.25
    passed, tried = [], set()
    for path in numbers(document):
        name = ".".join(key for key in path if isinstance(key, str))
        place = name, path[-1]  # both ends of an interval, but only one step and one scenario
        if place in tried or any(f"{name}.".startswith(f"{each}.") for each in NO_CLAIM):
            continue
        tried.add(place)
        for sign in (1, -1):
            is_true = LOOSER.get(name) == sign and not (result.is_exact_mean and sign == 1)
            is_true |= name == "scenarios.plan" and sign == 1  # another plan may earn the same
            is_true |= name == "proof.bound" and sign == -1 and is_loose
            # A claim that can be neither proven nor refuted takes all the time that it gets.
            if not is_true and verdict(changed(document, path, sign=sign), 0.5) == "confirmed":
                passed.append((name, sign))
    assert len(tried) > 15
    assert not passed


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exact_mean_that_is_changed_throughout_is_refuted(sign):
    document = cgpo.certify(shop(), "order = 1", objective="mean").to_dict()
    paths = ["upper_bound"], ["witnessed"], ["proof", -1, "bound"]
    assert verdict(changed(document, *paths, sign=sign)) == "refuted"


def test_an_estimate_can_neither_be_dropped_nor_pass_for_exact():
    result = cgpo.certify(shop(float), "order = 1", objective="mean", **OPTIONS)
    document = result.to_dict()
    assert verdict({**document, "estimate": None, "witnessed": -50}) == "refuted"
    document["proof"][-1]["about"] = "mean"
    assert verdict({**document, "witnessed": result.upper_bound}) == "refuted"


def test_a_violations_size_is_checked():
    result = cgpo.certify(drain(), "release = 3")
    lie = attrs.evolve(result, violation_details=result.violation_details.replace("3", "4"))
    assert cgpo.verify(lie).verdict == "refuted"


def test_an_earlier_releases_interval_is_confirmed_with_a_word_of_warning():
    result = cgpo.certify(shop(), "order = 1")
    sample = Estimator(result.problem, 0).samples(result.policy, result.returns.episodes)[0]
    document = result.to_dict()
    document["returns"]["policy"]["confidence_interval"] = students_interval(-sample.costs)
    found = cgpo.verify(decode(document, "the file", cgpo.Result))
    assert found.verdict == "confirmed"
    assert any("omits rare events" in each.detail for each in found.checks)


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "fixtures").glob("*v2*")))
def test_a_released_files_figures_replay(path):
    result = cgpo.load_run(path)
    assert {check(result)[0] for _, check in checks_for(result)} == {"confirmed"}
