"""Runs that are stopped, starved or let down by a solver. The waits are generous."""

import contextlib
import json
import resource
import signal

import attrs
import psutil
import pytest

import cgpo_framework as cgpo
from cgpo_framework.results.keeper import Keeper
from tests.support.faulty import wait_for

RARE = """
from cgpo_framework import Domain

domain = Domain("rare", horizon=1)
x, a = domain.state("x", (0, 1)), domain.action("a", 0, 1)
domain.next(x, x)
domain.precondition(a <= 1e4 * abs(x - 0.3701))
domain.reward(a)
"""
JOB = ("solve", "reservoir", "--policy", "C", "--horizon", "5", "--solver", "open")


@pytest.mark.parametrize("fault", ["crash", "memory", "licence", "nonsense", "none", "nan"])
def test_a_failing_solver_is_replaced(faulty, fault):
    faulty.environment["FAULT"] = fault
    run = faulty.json(*JOB[:5], "2", *JOB[6:], "--method", "paper")  # it solves many programs
    assert run["status"] == "optimal"
    assert any("faulty was replaced" in note for note in run["notes"])
    assert "highs" in [each["name"] for each in run["solvers"]]


def test_a_solver_that_ignores_its_limit_cannot_hold_the_run(faulty):
    faulty.environment["FAULT"] = "hang"
    run = faulty.json(*JOB[:-1], "faulty", "--time-limit", "4")
    assert (run["status"], run["stop_reason"]) == ("bounded", "time_limit")


@pytest.mark.parametrize(("fault", "note"), [("hang", "overran"), ("silent", "not available")])
def test_a_solver_that_hangs_is_replaced(faulty, fault, note):
    faulty.environment["FAULT"] = fault
    job = "solve inventory --policy C --horizon 2 --method paper --solver open --time-limit 14"
    run = faulty.json(*job.split())
    assert run["status"] == "optimal"
    assert any("faulty" in each and note in each for each in run["notes"])


def test_a_false_infeasible_cannot_hide_a_violation(faulty):
    faulty.environment["FAULT"] = "infeasible"
    (faulty.folder / "rare.py").write_text(RARE)
    run = faulty.json("certify", "rare.py", "--rule", "a = 1", "--solver", "open", code=3)
    assert run["worst_scenario"]["start"]["x"] == pytest.approx(0.3701, abs=2e-4)


def test_an_interrupted_comparison_keeps_the_run_in_progress(faulty):
    faulty.environment["FAULT"] = "hang"
    process = faulty.start("compare", *JOB[1:], "--out", "runs", "--json")
    wait_for(faulty.folder / "hanging")
    process.send_signal(signal.SIGTERM)
    (row,) = json.loads(process.communicate(timeout=20)[0])["runs"]
    assert (process.returncode, row["status"], row["reason"]) == (143, "bounded", "interrupted")
    assert cgpo.load_run(faulty.folder / "runs" / row["file"]).upper_bound == row["upper_bound"]


def test_a_bug_is_not_taken_for_a_refutation(command):
    command.install("bug", "import cgpo_framework\ncgpo_framework.Verification.to_dict = None\n")
    cgpo.certify("intercept", "fire = False", out=command.folder / "run.json")
    assert "has a bug" in command("verify", "run.json", "--json", code=70).stderr


def test_with_no_time_for_replays_the_bound_still_comes_back(monkeypatch):
    monkeypatch.setattr(Keeper, "_seconds_for", lambda self, replays: 1e9)
    result = cgpo.solve("inventory", "S", solver="open")
    monkeypatch.undo()
    assert (result.upper_bound, result.witnessed_regret, result.worst_scenario) == (31, 31, None)
    assert cgpo.verify(result).verdict == "confirmed"
    assert "order" in cgpo.report(result)


def test_scenarios_past_the_size_limit_are_left_out_but_never_the_witness(monkeypatch, tmp_path):
    monkeypatch.setattr("cgpo_framework.limits.SAVED_NUMBERS", 20)
    cgpo.solve("inventory", "PWS1-C", horizon=4, solver="open", out=tmp_path / "run.json")
    result = cgpo.load_run(tmp_path / "run.json")
    assert len(result.scenarios) == 2
    assert "Only 2 of" in result.notes[-1]
    assert cgpo.verify(attrs.evolve(result, worst_scenario=None)).verdict == "confirmed"


def test_a_problem_that_never_loads_cannot_either(command):
    (command.folder / "slow.py").write_text("import time\ntime.sleep(600)\n")
    assert (
        command.json("solve", "slow.py", "--policy", "C", "--time-limit", "1", code=4)[
            "stop_reason"
        ]
        == "time_limit"
    )


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_inside_a_solver_leaves_a_result_and_no_process(faulty, number, code):
    faulty.environment.update(FAULT="hang", HELPER="yes" * (code > 0))
    process = faulty.start(*JOB, "--out", "run.json", "--json")
    wait_for(faulty.folder / "hanging")
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    out, errors = process.communicate(timeout=20)
    assert (process.returncode, "Traceback" in errors, bool(children)) == (code, False, True)
    for child in psutil.wait_procs(children, timeout=3)[1]:
        with contextlib.suppress(psutil.NoSuchProcess):
            assert child.status() == psutil.STATUS_ZOMBIE
    saved = cgpo.load_run(faulty.folder / "run.json")
    assert saved.upper_bound is not None
    assert saved.stop_reason == ("running" if code < 0 else json.loads(out)["stop_reason"])
    resumed = faulty.json(
        "solve", "--resume", "run.json", "--solver", "open", "--disable-plugin", "faulty"
    )
    assert resumed["status"] == "optimal"


def test_a_full_disk_leaves_the_last_good_file_and_still_prints(command):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9_000, 9_000))

    done = command(
        "solve",
        "inventory",
        "--policy",
        "PWS1-C",
        "--out",
        "run.json",
        "--json",
        preexec_fn=small_disk,
    )
    assert json.loads(done.stdout)["status"] == "optimal"
    assert "Cannot write run.json" in done.stderr
    assert cgpo.load_run(command.folder / "run.json").stop_reason == "running"
    assert [path.name for path in command.folder.iterdir()] == ["run.json"]


@pytest.mark.parametrize(
    "flags", ["--policy C --horizon 1000000000", "--policy PWS100000-C", "--policy P99"]
)
def test_huge_sizes_are_refused_under_a_memory_cap(command, flags):
    def small_memory():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    assert (
        "limit"
        in command("solve", "reservoir", *flags.split(), code=2, preexec_fn=small_memory).stderr
    )
