import json
import subprocess
import sys
from pathlib import Path

import pytest

import cgpo_framework as cgpo


def test_the_main_job(command):
    done = command("solve", "reservoir", "--policy", "S")
    for words in (
        "release_1 = ",
        "optimal",
        "its regret is at most 0",
        "0.90461",
        "Worst scenario",
        "plan release_1",
    ):
        assert words in done.stdout
    assert done.stderr.split()[:6] == ["iteration", "lower", "bound", "upper", "bound", "candidate"]
    assert done.stderr.count("restricted licence") <= 1


def test_json_is_the_run_file(command):
    printed = command.json(
        "certify", "inventory", "--rule", "order = 4 - stock", "--out", "run.json"
    )
    assert printed == json.loads((command.folder / "run.json").read_text())
    assert list(printed)[:14] == [
        "format_version",
        "status",
        "stop_reason",
        "objective",
        "loss",
        "upper_bound",
        "witnessed_regret",
        "witnessed",
        "estimate",
        "lower_bound",
        "any_policy_bound",
        "any_policy_bound_by",
        "coverage",
        "policy",
    ]
    assert (printed["status"], printed["upper_bound"], printed["policy"]["rules"]) == (
        "bounded",
        33,
        ["order = 4 - stock"],
    )


def test_a_violation_exits_with_3(command):
    (command.folder / "model.py").write_text(
        "from tests.support.problems import drain\nprint('noise')\ndomain = drain()\n"
    )
    command.environment["PYTHONPATH"] = "."
    (command.folder / "tests").symlink_to(Path(__file__).parents[1])
    assert (
        command.json("certify", "model.py", "--rule", "release = 9", code=3)["status"]
        == "violation"
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve inventroy --policy S", "Did you mean inventory"),
        ("solve inventory --policy PWS1C", "Did you mean PWS1-C"),
        ("solve inventory --policy PWS1-X", "Unknown policy class 'X'"),
        ("solve inventory --method paper", "--policy"),
        ("solve inventory --policy S --set max_ordr=3", "Did you mean max_order"),
        ("solve inventory --policy S --set max_order=lots", "needs a finite number"),
        ("solve inventory --policy S --set demand_low=9", "empty"),
        ("solve inventory --policy S --init stok=0:1", "Did you mean stock"),
        ("solve inventory --policy S --init stock=3:1", "empty"),
        ("solve inventory --policy S --init stock=0.2:0.8", "empty"),
        ("solve inventory --policy S --init stock=0:inf", "finite"),
        ("solve inventory --policy S --init stock", "NAME=LO:HI"),
        ("solve inventory --policy S --action order=0:inf", "--action order=0:HIGH"),
        ("solve inventory --policy S --features order=stick", "Did you mean stock"),
        ("solve inventory --policy S --p 1.5", "--p must be"),
        ("solve reservoir --policy S --p 1", "rain_1 has no bounded support"),
        ("solve inventory --policy S --p 0.9 --confidence 0.9", "not both"),
        ("solve inventory --policy S --horizon 1000000000", "limit is 10,000"),
        ("solve inventory --policy S --time-limit nan", "--time-limit"),
        ("solve inventory --policy S --solver higs", "Did you mean highs"),
        ("solve inventory --policy S --stop stal=3", "Did you mean stall"),
        ("solve inventory --policy S --out missing/run.json", "Cannot write missing/run.json"),
        ("solve inventory --policy S --out .", "folder"),
        ("certify inventory --rule order=stok", "Did you mean stock"),
        ("certify inventory --rule ordr=1", "Did you mean order"),
        ("certify reservoir --rule release_1=1", "no rule for release_2"),
        ("export missing.json", "Cannot read missing.json"),
    ],
)
def test_bad_input_gets_one_message_before_any_solving(command, arguments, words):
    done = command(*arguments.split(), code=2)
    assert words in done.stderr
    assert (done.stdout, len(done.stderr.splitlines())) == ("", 1)


def test_an_input_is_never_overwritten(command, inventory_run):
    inventory_run.save(command.folder / "run.json")
    assert "destroy" in command("export", "run.json", "--out", "run.json", code=2).stderr
    assert cgpo.load_run(command.folder / "run.json").status == "optimal"


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from cgpo_framework.cli import app; print({'numpy', 'scipy', "
        "'cgpo_plugins'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        == "set()\n"
    )


def test_gurobi_without_a_licence(command):
    (command.folder / "gurobi.lic").write_text(
        "TYPE=NODE\nVERSION=1\nEXPIRATION=2001-01-01\nKEY=NONE\n"
    )
    command.environment["GRB_LICENSE_FILE"] = str(command.folder / "gurobi.lic")
    run = command.json("solve", "vtol", "--policy", "L")
    assert (run["status"], [each["name"] for each in run["solvers"]]) == ("optimal", ["scip"])
    assert (
        "--solver open"
        in command("solve", "vtol", "--policy", "L", "--solver", "gurobi", code=2).stderr
    )


def test_a_model_too_large_for_the_licence_goes_elsewhere():
    if not cgpo.inspect("vtol", "C", horizon=90)["inner"]["refusals"].get("gurobi"):
        pytest.skip("this Gurobi licence has no size limit")
    arguments = {"horizon": 90, "method": "paper", "time_limit": 4}
    assert "gurobi" not in [
        each.name for each in cgpo.certify("vtol", "force = 0.6", **arguments).solvers
    ]
    with pytest.raises(
        cgpo.SolverError, match=r"restricted licence takes 200 variables.*--solver open"
    ):
        cgpo.certify("vtol", "force = 0.6", solver="gurobi", **arguments)


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        ("gurobi", "SolutionLimit"),
        ("highs", "mip_max_improving_sols"),
        ("scip", "limits/solutions"),
    ],
)
def test_parameters_reach_the_solver(solver, name):
    rule = "order = 6 if -10 <= stock <= -1 else 1 if stock == 2 else 3"
    result = cgpo.certify(
        "inventory", rule, solver=solver, method="paper", solver_parameters={name: 1}
    )
    assert result.iterations[-1].programs[0].status == "limit"
    with pytest.raises(cgpo.InputError, match="no parameter 'nonsense'"):
        cgpo.certify("inventory", rule, solver=solver, solver_parameters={"nonsense": 1})
