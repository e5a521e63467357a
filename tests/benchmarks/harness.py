"""Timing whole `cgpo` processes, and printing Markdown tables."""

import contextlib
import json
import os
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import psutil

missed = []
#: The command sets this itself, but too late for a module that imports NumPy first.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
_COMMAND = "-m", "cgpo_framework"


@attrs.frozen
class Timed:
    code: int
    seconds: float
    megabytes: float
    document: dict
    errors: str

    def __getitem__(self, key):
        return self.document.get(key)

    @property
    def crashed(self):
        return self.code not in (0, 2, 3, 4) or "Traceback" in self.errors


def cgpo(*arguments, program=_COMMAND, python=sys.executable, installed=None, **options):
    """Run a command with --json, from the folder where a commit is `installed`, if one is given.

    Memory is the peak sum over the process and its solvers.
    """
    env = _ENVIRONMENT | ({"PYTHONPATH": str(installed)} if installed else {})
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started, peak = time.perf_counter(), 0
        command = [python, *program, *map(str, arguments), "--json"]
        process = psutil.Popen(command, stdout=out, stderr=errors, env=env, **options)
        done = threading.Event()

        def sample():
            nonlocal peak
            while not done.wait(0.2):
                with contextlib.suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(each.memory_info().rss for each in family))

        threading.Thread(target=sample, daemon=True).start()
        code = process.wait()
        seconds = time.perf_counter() - started
        done.set()
        out.seek(0)
        errors.seek(0)
        return Timed(code, seconds, peak / 1e6, json.loads(out.read() or "{}"), errors.read())


def each(function, items, jobs):
    with ThreadPoolExecutor(jobs) as pool:
        yield from pool.map(function, items)


def judge(what, met):
    """Keep a miss for the exit status. The tables hold figures alone."""
    missed.extend([what] * (not met))


def cell(value):
    if value is None:
        return "none"
    return f"{round(value, 6) + 0:.6g}" if isinstance(value, float) else str(value)


def row(*cells):
    print(f"| {' | '.join(map(cell, cells))} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
