"""Timing whole `cgpo` processes, and printing Markdown tables."""

import contextlib
import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import psutil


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


def cgpo(*arguments):
    """Run a command with --json. Memory is the peak sum over the process and its solvers."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "cgpo_framework", *map(str, arguments), "--json"]
        process = psutil.Popen(command, stdout=out, stderr=errors)
        while True:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            with contextlib.suppress(psutil.TimeoutExpired):
                code = process.wait(0.2)
                break
        seconds = time.perf_counter() - started
        out.seek(0)
        errors.seek(0)
        return Timed(code, seconds, peak / 1e6, json.loads(out.read() or "{}"), errors.read())


def each(function, items, jobs):
    with ThreadPoolExecutor(jobs) as pool:
        yield from pool.map(function, items)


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
