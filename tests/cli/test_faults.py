"""Runs that are stopped, starved or let down by a solver. The waits are generous."""

import contextlib
import json
import resource
import signal
import time

import psutil
import pytest

import cgpo_framework as cgpo

FAULTY = """
import ctypes, os, signal, time
from cgpo_framework import SolverError, hookimpl
from cgpo_plugins.solvers import Highs

class Faulty(Highs):
    priority = 99

    def solve(self, program, options):
        fault = os.environ["FAULT"]
        if fault != "hang" and not os.path.exists("first"):
            open("first", "w").close()
            return super().solve(program, options)
        if fault == "crash":
            os.kill(os.getpid(), signal.SIGSEGV)
        if fault == "hang":
            open("hanging", "w").close()
            ctypes.PyDLL(None).sleep(600)  # holds the interpreter, and ignores Ctrl-C
        if fault == "nonsense":
            return 42
        raise MemoryError() if fault == "memory" else SolverError("the licence was lost")

@hookimpl
def cgpo_solvers():
    return {"faulty": Faulty()}
"""
JOB = ("solve", "reservoir", "--policy", "C", "--horizon", "5", "--solver", "open")


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def faulty(command):
    command.install("faulty", FAULTY)
    return command


@pytest.mark.parametrize("fault", ["crash", "memory", "licence", "nonsense"])
def test_a_failing_solver_is_replaced(faulty, fault):
    faulty.environment["FAULT"] = fault
    run = faulty.json(*JOB)
    assert run["status"] == "optimal"
    assert any("faulty was replaced" in note for note in run["notes"])
    assert "highs" in [each["name"] for each in run["solvers"]]


def test_a_solver_that_ignores_its_limit_cannot_hold_the_run(faulty):
    faulty.environment["FAULT"] = "hang"
    run = faulty.json(*JOB[:-1], "faulty", "--time-limit", "4")
    assert (run["status"], run["stop_reason"]) == ("bounded", "time_limit")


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
    faulty.environment["FAULT"] = "hang"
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


def test_resuming_keeps_scenarios_and_bounds(tmp_path):
    first = cgpo.solve(
        "inventory", "PWS1-C", solver="open", stop=["iterations=5"], out=tmp_path / "run.json"
    )
    second = cgpo.solve(
        "inventory",
        "PWS1-C",
        solver="open",
        resume=tmp_path / "run.json",
        out=tmp_path / "run.json",
    )
    assert second.iterations[5].upper_bound <= first.upper_bound
    assert {each.noise.tobytes() for each in first.scenarios} <= {
        each.noise.tobytes() for each in second.scenarios
    }
    assert (second.status, second.upper_bound) == ("optimal", 41)
    assert (
        cgpo.solve("inventory", "S", solver="open", resume=second).upper_bound == 31
    )  # not the other class's 41


@pytest.mark.parametrize(
    "change",
    [{"horizon": 5}, {"horizon": 4, "p": 0.9}, {"horizon": 4, "settings": {"order_cost": 1}}],
    ids=str,
)
def test_resuming_on_another_problem_is_refused(inventory_run, change):
    with pytest.raises(cgpo.InputError, match="different problem"):
        cgpo.solve("inventory", "PWS1-C", resume=inventory_run, **change)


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
