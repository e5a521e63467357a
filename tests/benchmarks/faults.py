"""What the guards cost, and how promptly a run stops.

python -m tests.benchmarks.faults [guards] [limits] [signals] [refusals]
"""

import resource
import signal
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from cgpo_framework import load_run
from tests.benchmarks.harness import cgpo, header, judge, missed, row
from tests.support.reference import EXPERIMENTS

REPEATS = 3
#: Too large to finish, so that a stop finds them loading, searching, building or solving.
LARGE = [
    "reservoir --policy=S --set=reservoirs=50",
    "reservoir --policy=PWS2-C --method=paper",
    "reservoir --policy=PWS3-L --set=reservoirs=30",
    "reservoir --policy=S --set=reservoirs=200 --horizon=300",
    "inventory --policy=PWS1-S --horizon=10000",
    "vtol --policy=Q --horizon=2000",
]


def guards(out):
    header("Problem", "Class", "Without", "With", "Cost")
    for domain, policy, _ in EXPERIMENTS:
        pairs = []
        for seed in range(3):
            job = "solve", domain, f"--policy={policy}", "--solver=open", f"--seed={seed}"
            times = [
                (
                    cgpo(*job, program=("-m", "tests.benchmarks.unguarded")).seconds,
                    cgpo(*job, f"--out={out}").seconds,
                )
                for _ in range(REPEATS)
            ]
            pairs.append([min(each) for each in zip(*times, strict=True)])
        met = all(full - bare <= max(0.3, 0.1 * bare) for bare, full in pairs)
        row(
            domain,
            policy,
            *(round(statistics.mean(each), 2) for each in zip(*pairs, strict=True)),
            round(max(full - bare for bare, full in pairs), 2),
        )
        judge(f"guards {domain} {policy}", met)


def limits(out):
    seconds = 1, 5, 20
    header("Problem", *(f"Past {limit} s" for limit in seconds))
    for job in LARGE:
        runs = [
            cgpo("solve", *job.split(), f"--time-limit={limit}", f"--out={out}")
            for limit in seconds
        ]
        late = [run.seconds - limit for run, limit in zip(runs, seconds, strict=True)]
        met = max(late) <= 2 and all(run.code in (0, 3, 4) for run in runs)
        row(f"`{job}`", *(round(each, 1) for each in late))
        judge(f"limit {job}", met)


def _stopped(job, out, after, number):
    """Seconds from a signal to the exit, and whether the run left only what it should."""
    out.unlink(missing_ok=True)
    with tempfile.TemporaryFile() as output:
        command = [sys.executable, "-m", "cgpo_framework", "solve", *job.split(), f"--out={out}"]
        process = psutil.Popen([*command, "--json"], stdout=output, stderr=output)
        time.sleep(after)
        children, started = process.children(recursive=True), time.perf_counter()
        process.send_signal(number)
        code = process.wait()
        seconds = time.perf_counter() - started
    saved = not out.exists() or load_run(out).stop_reason in ("interrupted", "terminated")
    return seconds, saved and code == 128 + number and not any(c.is_running() for c in children)


def signals(out):
    moments = (2, signal.SIGINT), (7, signal.SIGTERM), (20, signal.SIGINT)
    header("Problem", *(f"{each.name} at {after} s" for after, each in moments))
    for job in LARGE:
        stops = [_stopped(job, out, *moment) for moment in moments]
        met = all(seconds <= 2 and clean for seconds, clean in stops)
        row(f"`{job}`", *(round(seconds, 1) for seconds, _ in stops))
        judge(f"signal {job}", met)


def refusals(out):
    def small_memory():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    header("Options", "Seconds")
    for flags in ("--policy=C --horizon=1000000000", "--policy=PWS100000-C", "--policy=P99"):
        run = cgpo("solve", "reservoir", *flags.split(), preexec_fn=small_memory)
        row(f"`{flags}`", round(run.seconds, 1))
        judge(flags, run.code == 2 and run.seconds <= 2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (guards, limits, signals, refusals)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder) / "run.json")
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
