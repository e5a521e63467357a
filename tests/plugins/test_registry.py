"""A bad plugin harms only itself."""

import subprocess
import sys

import pytest

import cgpo_framework as cgpo

HOOK = "from cgpo_framework import hookimpl\n@hookimpl\ndef {}():\n    return {}\n"
BAD = {
    "crashes": ("raise RuntimeError('no luck')", "RuntimeError: no luck"),
    "exits": ("print('bye'); raise SystemExit(3)", "SystemExit"),
    "misspelt": (HOOK.format("cgpo_domain", "{}"), "Did you mean cgpo_domains"),
    "unmarked": ("def cgpo_domains(): return {}", "@hookimpl"),
    "listy": (HOOK.format("cgpo_domains", "[1]"), "returned list"),
    "silent": (HOOK.format("cgpo_domains", "None"), "returned NoneType"),
    "typed": (HOOK.format("cgpo_solvers", "{'x': 3}"), "SolverBackend"),
    "raising": (HOOK.format("cgpo_domains", "1 / 0"), "ZeroDivisionError"),
    "future": ("CGPO_API = 99", "needs plugin API 99"),
}


def test_bad_plugins_are_listed_with_reasons_and_the_rest_works(command):
    for name, (source, _) in BAD.items():
        command.install(name, source)
    listed = {each["name"]: each for each in command.json("plugins")["plugins"]}
    for name, (_, reason) in BAD.items():
        assert (listed[name]["status"], listed[name]["distribution"], listed[name]["version"]) == (
            "failed",
            f"cgpo-plugin-{name}",
            "1.2",
        )
        assert reason in listed[name]["reason"]
    assert "no luck" in command("plugins").stdout
    assert command.json("solve", "particle", "--policy", "L")["status"] == "optimal"


def test_two_plugins_with_one_name(command):
    command.install("mine", HOOK.format("cgpo_policy_classes", "{'C': lambda rule: 7}"))
    errors = command("solve", "particle", "--policy", "C", code=2).stderr
    assert "policies:C or mine:C" in errors
    assert command.json("solve", "particle", "--policy", "mine:C")["policy"]["rules"] == [
        "move = 7"
    ]
    assert command.json("solve", "particle", "--policy", "C", "--disable-plugin", "mine")["policy"][
        "rules"
    ] == ["move = 7.5"]
    command.environment["CGPO_DISABLE_PLUGINS"] = "cgpo-plugin-mine"
    assert command.json("plugins")["plugins"][-1]["status"] == "disabled"


def test_a_run_outlives_its_plugins(command):
    command.install(
        "gone",
        "from cgpo_framework.testing.base import step_to_target\n"
        + HOOK.format("cgpo_domains", "{'walk': lambda: step_to_target(int)}")
        + HOOK.format("cgpo_policy_classes", "{'fixed': lambda rule: rule.constant()}"),
    )
    run = command.json("solve", "walk", "--policy", "fixed", "--out", "run.json")
    assert {"name": "gone", "distribution": "cgpo-plugin-gone", "version": "1.2"} in run["plugins"]
    del command.environment["PYTHONPATH"]
    assert command.json("verify", "run.json")["verdict"] == "confirmed"
    assert "def policy" in command("export", "run.json").stdout
    assert "report.html" in command("report", "run.json").stdout


def test_registration_from_a_script(register):
    seen = []

    class Mine:
        @cgpo.hookimpl
        def cgpo_observers(self):
            return {"mine": seen.append, "broken": lambda iteration: 1 / 0}

    register(Mine)
    register(Mine)  # as when a notebook cell runs again
    result = cgpo.solve("particle", "L", solver="open")
    assert seen == list(result.iterations)
    assert result.status == "optimal"
    assert "observer broken failed" in result.notes[0]


@pytest.mark.parametrize(
    "kind",
    [
        "policy",
        "domain",
        "noise",
        "solver",
        "termination",
        "bounder",
        "prover",
        "search",
        "observer",
        "shapes",
        "format",
        "exporter",
        "reporter",
    ],
)
def test_a_new_plugin_passes_its_own_tests(tmp_path, kind):
    folder = cgpo.new_plugin("My-thing", kind, tmp_path)
    tests = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=folder, capture_output=True, text=True
    )
    assert tests.returncode == 0, tests.stdout
    with pytest.raises(cgpo.InputError, match="already exists"):
        cgpo.new_plugin("My-thing", kind, tmp_path)


@pytest.mark.parametrize("name", ["../up", "two words", "", "S", "9lives"])
def test_a_new_plugin_needs_a_usable_name(tmp_path, name):
    with pytest.raises(cgpo.InputError):
        cgpo.new_plugin(name, folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_damaged_packages_harm_only_themselves(command):
    for name in ("bare", "garbled", "unrelated"):
        command.install(name, HOOK.format("cgpo_termination_rules", "{}"))
    site = command.folder / "site"
    (site / "cgpo_plugin_bare-1.2.dist-info/METADATA").unlink()
    (site / "cgpo_plugin_garbled-1.2.dist-info/entry_points.txt").write_text("[cgpo]\nnonsense\n")
    (site / "cgpo_plugin_unrelated-1.2.dist-info/entry_points.txt").write_text(
        "[console_scripts]\ntool = not a : target !\nnonsense\n"
    )
    listed = {each["name"]: each for each in command.json("plugins")["plugins"]}
    assert "reinstall" in listed["cgpo-plugin-garbled"]["reason"]
    assert listed["bare"]["distribution"] is None
    assert command.json("solve", "particle", "--policy", "L")["status"] == "optimal"
