import csv
import multiprocessing
import os
import socket
import subprocess
import sys
import time

import psutil
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared import executors
from cgpo_plugins.search import Auto

SMALL = {"horizon": 4, "solver": "open"}


def test_the_simplest_good_class_is_named_and_runs_are_reused(tmp_path):
    found = cgpo.compare("inventory", ["PWS1-S", "C", "S"], seeds=2, out=tmp_path, **SMALL)
    assert found.simplest == "S"
    assert [(row.policy_class, row.parameters) for row in found.classes] == [
        ("PWS1-S", 6),
        ("C", 1),
        ("S", 2),
    ]
    assert all(row.return_low < row.mean_return < row.return_high for row in found.classes)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*-seed*.json")}
    broken = sorted(written)[0]
    broken.write_text("{")
    cgpo.compare("inventory", ["PWS1-S", "C", "S"], seeds=2, out=tmp_path, **SMALL)
    assert [path for path, stamp in written.items() if path.stat().st_mtime_ns != stamp] == [broken]
    assert "PWS1-S" in cgpo.report(tmp_path)
    for change in ({"settings": {"order_cost": 2}}, {"gap": 0.01}, {"box": {"": (0, 2)}}):
        other = cgpo.compare("inventory", ["S"], out=tmp_path, **SMALL, **change)
        assert tmp_path / other.runs[0].file not in written


def test_a_crashed_run_is_a_row_and_the_others_finish(register):
    class Crashing(Auto):
        def iterations(self):
            if self.search.template.name == "S":
                os._exit(9)
            return super().iterations()

    register(search={"crashing": Crashing})
    found = cgpo.compare("inventory", ["S", "C", "D"], method="crashing", jobs=1, **SMALL)
    assert [(row.status, row.reason[:16]) for row in found.runs] == [
        ("failed", "its process died"),
        ("optimal", "gap"),
        ("failed", "Class D needs a "),
    ]


def test_no_cell_is_a_formula(tmp_path, register):
    register(policy={"@SUM(1)": lambda rule: rule.constant()})
    domain = cgpo.Domain("sheet", horizon=1)
    domain.reward(-domain.action("=cmd|' /C calc'!A0", 1, 2))
    cgpo.compare(domain, ["@SUM(1)"], out=tmp_path)
    (row,) = csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines())
    assert (row["policy_class"], float(row["mean_return"])) == ("'@SUM(1)", -1)
    assert row["rules"][0] not in "=+-@"


def test_on_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    commands = [
        ["scheduler", f"--port={port}"],
        *[["worker", address, "--nthreads=1", "--no-nanny"]] * 2,
    ]
    processes = [
        psutil.Popen(
            [sys.executable, "-m", "dask", *words, *local], cwd=tmp_path, stderr=subprocess.DEVNULL
        )
        for words in commands
    ]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            finished = []

            def kill_a_worker(row):
                finished.append(row)
                if len(finished) == 1:
                    assert all(client.processing().values()), "both workers should be busy"
                    processes[1].kill()

            found = cgpo.compare(
                "reservoir",
                ["S", "PWS1-C"],
                seeds=4,
                scheduler=address,
                observer=kill_a_worker,
                solver="open",
            )
            assert len(client.nthreads()) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [row.status for row in found.runs] == ["optimal"] * 8


def _statuses(_):
    return [row.status for row in cgpo.compare("inventory", ["C"], horizon=2, jobs=1).runs]


def test_inside_a_worker_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert set(pool.map(_statuses, [0])[0]) == {"optimal"}


def test_a_cluster_without_workers_is_named(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_WORKER_SECONDS", 0.5)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        pytest.raises(cgpo.InputError, match="dask worker"),
    ):
        cgpo.compare("inventory", ["C"], scheduler=cluster.scheduler_address)


def test_a_lost_scheduler_is_named_without_a_traceback(capfd):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        runs = executors.run_on_dask(cluster.scheduler_address, time.sleep, [0, 0.5, 0.5, 0.5])
        next(runs)
    errors = [str(future.exception()) for _, future in runs]
    assert any("scheduler" in text and "was lost" in text for text in errors)
    assert "Traceback" not in capfd.readouterr().err
