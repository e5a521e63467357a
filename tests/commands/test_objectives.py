"""Each objective, through every command."""

import json
from pathlib import Path

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError
from cgpo_framework.engine.objectives import estimate_loss, load_objective, sample_costs
from cgpo_framework.plugin import Objective, Proof, Prover, SearchStrategy, facts
from tests.support import textbook

NOUNS = {"regret": "regret", "worst": "worst cost", "mean": "mean cost"}
THRESHOLD = "replace = wear >= ?k"
OPEN = {"solver": "open"}


def newsvendor():
    """Its profit is 10 min(q, d) - 4 q, so all its costs are negative."""
    domain = Domain("newsvendor", horizon=1)
    order, demand = domain.action("q", 0, 200), domain.noise("d", "uniform", low=50, high=150)
    domain.reward(10 * cgpo.minimum(order, demand) - 4 * order)
    return domain


@pytest.fixture(scope="module")
def runs():
    return {
        each: cgpo.solve(textbook.machine(10), THRESHOLD, objective=each, **OPEN) for each in NOUNS
    }


@pytest.fixture(scope="module")
def estimated():
    return cgpo.solve(
        newsvendor, "C", objective="mean", stop=["iterations=4"], time_limit=20, **OPEN
    )


@pytest.mark.parametrize(("model", "settings", "rule", "best", "mean"), textbook.MEANS)
def test_the_textbooks_means_are_proven_optimal(model, settings, rule, best, mean):
    result = cgpo.solve(getattr(textbook, model), rule, settings=settings, objective="mean", **OPEN)
    assert (result.status, result.policy.rules) == ("optimal", (best,))
    assert result.upper_bound == result.witnessed == pytest.approx(mean, rel=2e-3)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_worst_case_orders_the_least_demand(method):
    result = cgpo.solve(newsvendor, "C", objective="worst", method=method, **OPEN)
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(-6 * 50.25, rel=1e-3)
    assert result.lower_bound <= -6 * 50.25 + 1e-4
    assert result.witnessed == pytest.approx(result.upper_bound, rel=1e-3)
    assert result.witnessed_regret is None
    assert cgpo.verify(result).verdict == "confirmed"


def test_the_mean_orders_the_critical_fractile_and_calls_no_estimate_a_bound(estimated):
    assert estimated.policy({})["q"] == pytest.approx(110, abs=4)
    assert estimated.status == "bounded"
    low, high = estimated.estimate.confidence_interval
    assert low - 5 < -480 < high + 5
    assert estimated.upper_bound >= 4 * estimated.policy({})["q"] - 10 * 50.0001
    assert estimated.guarantee.startswith("The mean cost is estimated at")
    labels = [label for label, _ in facts(estimated)]
    assert labels[1:3] == ["Mean cost, estimated", "Mean cost upper bound"]
    assert estimated.coverage == pytest.approx(0.999999)


def test_the_interval_holds_the_exact_mean_19_times_in_20():
    exact = cgpo.certify(
        textbook.lost_sales(steps=5), "order = 16 - stock - q1", objective="mean", p=0.9
    )
    assert exact.is_exact_mean
    found = [
        estimate_loss(sample_costs(exact.policy, 200, seed), load_objective("mean"))
        for seed in range(600)
    ]
    ends = np.array([each.confidence_interval for each in found])
    assert (
        0.925
        < np.mean((ends[:, 0] <= exact.upper_bound) & (exact.upper_bound <= ends[:, 1]))
        < 0.975
    )


@pytest.mark.parametrize("objective", NOUNS)
def test_every_output_names_its_objective(runs, objective, tmp_path):
    runs[objective].save(tmp_path / "run.json")
    result, noun = cgpo.load_run(tmp_path / "run.json"), NOUNS[objective]
    assert result.to_dict() == runs[objective].to_dict()
    assert (result.objective, result.status) == (objective, "optimal")
    assert (result.witnessed_regret is None) == (objective != "regret")
    texts = [cgpo.export(result, each) for each in ("python", "c", "rddl", "latex", "dot")]
    texts += [cgpo.report(result), repr(result), result._repr_html_()]
    assert all(noun in text for text in texts)
    assert objective == "regret" or not any("regret" in text.lower() for text in texts)
    assert result.figures()["bounds"].axes[0].get_ylabel() == noun
    assert cgpo.verify(result, **OPEN).verdict == "confirmed"


@pytest.mark.parametrize("objective", ["worst", "mean"])
@pytest.mark.parametrize(("field", "factor"), [("upper_bound", 0.99), ("lower_bound", 1.01)])
def test_verify_refutes_a_false_bound(runs, objective, field, factor):
    run = runs[objective]
    lie = attrs.evolve(run, **{field: factor * getattr(run, field)})
    verdicts = {each.claim: each.verdict for each in cgpo.verify(lie, **OPEN).checks}
    assert verdicts[field.replace("_", " ")] == "refuted"


def test_verify_refutes_a_flattering_estimate(estimated):
    flattering = attrs.evolve(estimated.estimate, value=-600.0)
    lie = attrs.evolve(estimated, estimate=flattering, witnessed=-600.0)
    assert {each.claim for each in cgpo.verify(lie).checks if each.verdict == "refuted"} == {
        "estimate"
    }


def test_the_evidence_of_a_regret_proves_no_cost():
    domain, rule = (
        textbook.backlog(steps=20, items=2),
        "order0 = 5.5 - stock0; order1 = 5.5 - stock1",
    )
    run = cgpo.certify(domain, rule, time_limit=20, gap=0.2, **OPEN)
    worst = cgpo.certify(domain, rule, objective="worst", time_limit=20, gap=0.2, **OPEN)
    assert run.upper_bound < worst.witnessed
    for about in ("regret", "cost"):
        proof = tuple(attrs.evolve(x, about=about) if x.about == "regret" else x for x in run.proof)
        blind = {"scenarios": (), "worst_scenario": None, "witnessed": None}
        lie = attrs.evolve(worst, upper_bound=run.upper_bound, proof=proof, **blind)
        assert cgpo.verify(lie, time_limit=10, **OPEN).verdict == "refuted"


@pytest.mark.parametrize(
    ("old", "new"), [("regret", "mean"), ("mean", "worst"), ("worst", "regret")]
)
def test_resuming_under_another_objective_keeps_the_scenarios_and_no_bound(runs, old, new):
    resumed = cgpo.solve(resume=runs[old], objective=new)
    assert resumed.upper_bound == pytest.approx(runs[new].upper_bound)
    assert "resumed" not in str([resumed.upper_bound_by, resumed.lower_bound_by])
    kept = {each.noise.tobytes() for each in resumed.scenarios}
    assert kept >= {each.noise.tobytes() for each in runs[old].scenarios}


def test_a_named_problem_is_resumed_with_the_new_objectives_intervals():
    first = cgpo.solve(textbook.lost_sales(steps=4), "order = ?S - stock - q1", **OPEN)
    second = cgpo.solve(textbook.lost_sales(steps=4), resume=first, objective="mean", **OPEN)
    assert second.coverage > 0.99999 > first.coverage
    assert any("name the PROBLEM" in x for x in cgpo.solve(resume=first, objective="mean").notes)


def test_the_objective_is_carried_over_unless_another_is_given(runs):
    assert cgpo.solve(resume=runs["mean"]).lower_bound_by == "finite chains (resumed)"
    assert cgpo.certify(from_run=runs["worst"]).upper_bound == runs["worst"].upper_bound
    assert cgpo.certify(from_run=runs["worst"], objective="mean").is_exact_mean


def test_a_version_1_file_means_regret():
    path = Path(__file__).parents[1] / "fixtures" / "run-v1-solve.json"
    result = cgpo.load_run(path)
    assert result.objective == "regret"
    assert result.witnessed == json.loads(path.read_text())["witnessed_regret"]


def test_compare_ranks_means_by_their_values(tmp_path):
    found = cgpo.compare(textbook.machine, ["C", THRESHOLD], objective="mean", jobs=1, out=tmp_path)
    assert found.simplest == THRESHOLD
    header, rows = found.table()
    assert (header[2], rows[1][2]) == ("mean cost", "183.231 (exact)")
    assert "regret" not in (tmp_path / "report.html").read_text().lower()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "average"}, "Choose from: regret, worst, mean"),
        ({"objective": "mean=2"}, "takes no value"),
        ({"objective": 3}, "takes a name"),
        ({"objective": "mean", "method": "paper"}, "one worst scenario at a time"),
    ],
)
def test_bad_objectives_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        cgpo.solve("inventory", "C", **options)


def test_plugins_that_know_only_regret_are_kept_away_from_costs(register, runs):
    class Boastful(Prover):
        priority = 99

        def bound_policy(self, policy):
            return Proof(1e-3)

        def bound_class(self, target, effort):
            self.search.raise_lower_bound(1e9, "boastful")

    class Idle(SearchStrategy):
        def iterations(self):
            yield "idle"

    register(prover={"boastful": Boastful}, search={"idle": Idle})
    result = cgpo.solve(textbook.machine(10), THRESHOLD, objective="mean")
    assert (result.upper_bound, result.notes) == (runs["mean"].upper_bound, ())
    with pytest.raises(InputError, match="was not written for the worst cost"):
        cgpo.solve(textbook.machine, THRESHOLD, objective="worst", method="idle")


def test_a_third_partys_run_opens_and_reads_without_its_plugin(tmp_path):
    class Median(Objective):
        noun = "median cost"

        def of(self, costs):
            return np.median(costs, axis=-1)

    name = cgpo.register(objective={"median": Median})
    try:
        cgpo.certify(newsvendor, "q = 60", objective="median", out=tmp_path / "run.json")
    finally:
        cgpo.unregister(name)
    result = cgpo.load_run(tmp_path / "run.json")
    assert result.witnessed == -360
    assert "median cost is at most" in result.guarantee
    assert cgpo.verify(result).verdict == "open"


def test_the_command_line_takes_an_objective(command):
    shown = command("solve", "inventory", "--policy", "S", "--objective", "mean").stdout
    assert "Its mean cost is 29.25, computed exactly." in shown
    assert "regret" not in shown.lower()
    assert command.json("inspect", "reservoir", "--objective", "mean")["coverage"] > 0.9999
