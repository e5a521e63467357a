import json
import signal

import attrs
import pytest

import cgpo_framework as cgpo
from tests.support.faulty import wait_for
from tests.support.problems import drain


def edited(result, folder, change):
    document = json.loads(json.dumps(result.to_dict()))
    change(document)
    (folder / "run.json").write_text(json.dumps(document))
    return folder / "run.json"


def verdicts(found):
    return {check.claim: check.verdict for check in found.checks}


@pytest.mark.parametrize(
    ("domain", "policy"),
    [
        ("inventory", "PWS2-C"),
        ("reservoir", "C"),
        ("reservoir", "S"),
        ("vtol", "C"),
        ("intercept", "B"),
    ],
)
def test_true_results_are_confirmed(domain, policy):
    steps = 4 if (domain, policy) == ("reservoir", "C") else None  # its full proof is slow
    result = cgpo.solve(domain, policy, solver="open", horizon=steps)
    assert cgpo.verify(result).verdict == "confirmed"


def test_the_upper_bound_comes_from_another_solver():
    result = cgpo.certify("reservoir", "release_1 = 20; release_2 = 50", solver="highs", horizon=4)
    assert "scip" in cgpo.verify(result, solver="open").checks[-1].detail


def test_a_violation_is_confirmed_and_cannot_be_hidden(tmp_path):
    result = cgpo.certify(drain(), "release = 3")
    assert cgpo.verify(result).verdict == "confirmed"
    hidden = edited(
        result,
        tmp_path,
        lambda run: run.update(
            status="bounded", violation=None, upper_bound=99, witnessed_regret=0
        ),
    )
    assert verdicts(cgpo.verify(hidden))["upper bound"] == "refuted"


EDITS = {
    "upper bound": lambda run: run.update(upper_bound=5, lower_bound=5),
    "witness": lambda run: run.update(witnessed_regret=3),
    "status": lambda run: run.update(lower_bound=1),
    "coverage": lambda run: run.update(coverage=0.999),
    "scenarios": lambda run: run["scenarios"][0].update(plan_return=1000),
    "lower bound": lambda run: run.update(upper_bound=60, lower_bound=60),
}


@pytest.mark.parametrize("claim", EDITS)
def test_a_false_figure_is_refuted(inventory_run, tmp_path, claim):
    assert verdicts(cgpo.verify(edited(inventory_run, tmp_path, EDITS[claim])))[claim] == "refuted"


@pytest.mark.parametrize(
    "change",
    [
        lambda run: run["policy"].update(rules=["order = 0"]),
        lambda run: run["worst_scenario"]["start"].update(stock=40),
        lambda run: run["worst_scenario"]["steps"][1]["draws"].update(demand=7),
        lambda run: run["worst_scenario"]["steps"][1]["noise"].update(demand=7),
        lambda run: run["worst_scenario"]["steps"][0]["plan_action"].update(order=10),
        lambda run: run["problem"]["draws"][0].update(low=0.3),
    ],
)
def test_edited_rules_and_scenarios_are_refuted(inventory_run, tmp_path, change):
    assert cgpo.verify(edited(inventory_run, tmp_path, change)).verdict == "refuted"


def test_a_looser_upper_bound_is_still_true(inventory_run, tmp_path):
    assert (
        cgpo.verify(
            edited(
                inventory_run, tmp_path, lambda run: run.update(upper_bound=99, status="bounded")
            )
        ).verdict
        == "confirmed"
    )


def test_exit_codes(command, inventory_run):
    edited(inventory_run, command.folder, EDITS["witness"])
    assert "refuted" in command("verify", "run.json", code=1).stdout
    cgpo.solve("vtol", "C", out=command.folder / "vtol.json")
    assert command.json("verify", "vtol.json", "--solver", "highs", code=4)["verdict"] == "open"


def test_a_solver_proves_again_what_propagation_proved():
    result = cgpo.certify(drain(), "release = min(2, level)", solver="highs")
    result = attrs.evolve(result, upper_bound_by=("interval bounder",))
    assert "by highs," in cgpo.verify(result, solver="highs").checks[-1].detail


@pytest.mark.parametrize(
    ("claim", "change"),
    [
        ("status", lambda run: run.update(status="uncertified")),
        ("status", lambda run: run.update(stop_reason="no_legal_policy")),
        ("coverage", lambda run: run.update(coverage=-3)),
        ("class", lambda run: run["policy"]["weights"].__setitem__(0, 5000)),
        ("class", lambda run: run["policy"].update(weights=[0] * len(run["policy"]["weights"]))),
        ("witness", lambda run: run.update(worst_scenario=None, witnessed_regret=0.123)),
    ],
)
def test_a_file_at_odds_with_itself_is_refuted(inventory_run, tmp_path, claim, change):
    assert verdicts(cgpo.verify(edited(inventory_run, tmp_path, change)))[claim] == "refuted"


@pytest.mark.parametrize(
    "change", [{"violation": "precondition anything, at step 2"}, {"witnessed_regret": 12.0}]
)
def test_a_violation_must_be_the_one_that_happens(change):
    result = cgpo.certify(drain(), "release = 3")
    assert cgpo.verify(attrs.evolve(result, **change)).verdict == "refuted"


def test_rules_in_other_words_are_still_of_the_class(inventory_run, tmp_path):
    rule = inventory_run.policy.rules[0].replace("order = ", "order = stock - stock + (") + ")"
    other = edited(inventory_run, tmp_path, lambda run: run["policy"].update(rules=[f"{rule} + 0"]))
    assert cgpo.verify(other).verdict == "confirmed"


def test_a_witness_without_its_table_is_found_among_the_scenarios(inventory_run):
    for result in (inventory_run, cgpo.certify(drain(), "release = 3")):
        assert cgpo.verify(attrs.evolve(result, worst_scenario=None)).verdict == "confirmed"


def test_a_class_that_uses_none_of_its_parameters_is_no_crash(inventory_run, tmp_path):
    def first_node(run):
        template = run["policy"]["template"]
        template["rules"] = [len(template["nodes"])]
        template["nodes"].append(["const", 0])

    assert cgpo.verify(edited(inventory_run, tmp_path, first_node)).verdict == "refuted"


def test_an_interrupt_keeps_the_checks_so_far(faulty, inventory_run):
    inventory_run.save(faulty.folder / "run.json")
    faulty.environment["FAULT"] = "hang"
    process = faulty.start("verify", "run.json", "--json")
    wait_for(faulty.folder / "hanging")
    process.send_signal(signal.SIGINT)
    found = json.loads(process.communicate(timeout=20)[0])
    told = {each["claim"]: each["verdict"] for each in found["checks"]}
    assert (process.returncode, told["witness"], told["upper bound"]) == (130, "confirmed", "open")
