"""Safety for ever, networks, and the way from data to a decision.

python -m tests.benchmarks.decisions [safety] [data] [sweep] [--seed N] [--only NAME]
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.baseline import gain_on
from cgpo_framework.results.replay import replay
from tests.benchmarks import real
from tests.benchmarks.harness import header, judge, row
from tests.commands.test_data import IN_USE, newsvendor
from tests.plugins.test_polyhedra import CRUISE, SERIAL
from tests.support.networks import fitted_to_balance
from tests.support.paths import EXAMPLES, MODELS

WORST, MEAN = {"objective": "worst", "p": 1}, {"objective": "mean"}
EVER, BALANCE = {"horizon": math.inf}, [MODELS / "classic.py", "balance"]
PI, GAINS = EXAMPLES / "pi_loop.py", "u = {}*(1 - reading) + {}*integral"
NET = "f = net(x, v, th, om)"

#: A name, the problem, a rule or a class, the options, the seconds, and the most for the loss.
SAFETY = [
    ("cruise, 100 steps", MODELS / "cruise.py", CRUISE, WORST, 10, math.inf),
    ("cruise, for ever", MODELS / "cruise.py", CRUISE, WORST | EVER, 30, math.inf),
    ("serial, 100 steps", MODELS / "serial.py", SERIAL, {"objective": "worst"}, 2, math.inf),
    ("serial, for ever", MODELS / "serial.py", SERIAL, {"objective": "worst"} | EVER, 2, math.inf),
    ("serial, class L", MODELS / "serial.py", "L", MEAN, 20, 4_850),
    ("PI loop, given", PI, GAINS.format(2, 0.6), WORST, 30, 2.5),
    ("PI loop, solved", PI, GAINS.format("?kp", "?ki"), WORST, 30, 2.3),
    ("PI loop, proven", PI, GAINS.format("?kp", "?ki"), WORST | {"prefer": "proven"}, 30, 2.3),
    ("balance, 2 x 16", BALANCE, NET, WORST | {"width": 16}, 5, 5),
    ("balance, 2 x 64", BALANCE, NET, WORST | {"width": 64}, 30, 5),
    (
        "lost sales",
        EXAMPLES / "lost_sales.py",
        "order = ?S - stock - order_1",
        MEAN | EVER,
        3,
        4.639,
    ),
    (
        "fixed cost",
        EXAMPLES / "fixed_cost.py",
        "order = ?S - stock if stock <= ?s else 0",
        MEAN | EVER,
        3,
        35.025,
    ),
    ("lake", MODELS / "lake.py", "TREE3-C", MEAN | EVER, 20, -0.5201),
]


def safety(given):
    header("Work", "Limit", "Status", "Upper bound", "Witness or estimate", "Reached after", "By")
    for name, problem, rule, options, seconds, most in SAFETY:
        if not any(part in name for part in given.only or [""]):
            continue
        options = {**options, "time_limit": seconds, "seed": given.seed, "solver": "open"}
        if width := options.pop("width", None):
            options["functions"] = {"net": fitted_to_balance(width, given.seed)}
        is_class = "?" in rule or "=" not in rule
        result = (cgpo.solve if is_class else cgpo.certify)(problem, rule, **options)
        is_estimated = result.loss.is_statistic and not result.is_exact_mean
        steps = (x for x in result.iterations if x.upper_bound is not None)
        met = [x.seconds for x in steps if (x.witnessed if is_estimated else x.upper_bound) <= most]
        first = round(met[0], 1) if met else None
        by = ", ".join(result.upper_bound_by[:1])
        row(name, seconds, result.status, result.upper_bound, result.witnessed, first, by)
        loss = result.witnessed if is_estimated else result.upper_bound
        judge(name, result.upper_bound is not None and loss <= most)


def _timed(*words):
    started = time.monotonic()
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True)
    return time.monotonic() - started, done.stdout


def data(given):
    folder, command = Path(tempfile.mkdtemp()), (sys.executable, "-m", "cgpo_framework")
    header("Seed", "Size", "Cost in the model", "Third year", "The baseline's", "Replay, s")
    for seed in range(given.seed, given.seed + 3):
        options = {"seed": seed, "time_limit": 20, "solver": "open", "out": folder / "run.json"}
        result = cgpo.solve(EXAMPLES / "sales.py", baseline=IN_USE, **MEAN, **options)
        later = "--data", EXAMPLES / "sales-later.csv"
        seconds, text = _timed(*command, "simulate", folder / "run.json", *later, "--json")
        size = next(x.size for x in result.ladder if x.rules == result.policy.rules)
        found = json.loads(text)
        row(seed, size, result.witnessed, -found["mean"], -found["baseline"]["mean"], seconds)
        judge("the third year", -found["mean"] <= 1_350 and seconds <= 2)
    header("Rows", "s", "MB")
    script = (
        "import sys, cgpo_framework as c; c.read_table(sys.argv[1])['demand']; "
        "status = open('/proc/self/status').read(); "  # getrusage would count the parent's peak
        "print(int(status.split('VmHWM:')[1].split()[0]) // 1024, end='')"
    )
    for count in (100_000, 1_000_000):
        lines = (f"01.01.2024;North;{i % 97},5;{i % 13}\n" for i in range(count))
        (folder / "rows.csv").write_text("date;store;demand;price\n" + "".join(lines))
        row(count, *_timed(sys.executable, "-c", script, folder / "rows.csv"))
    _coverage()


def _coverage():
    """An order of 7.5 gains 1.25 a step over one of 5."""
    policy = cgpo.Policy(load_problem(newsvendor(steps=140), {}), ["order = 7.5"])
    rng, other = np.random.default_rng(0), ["order = 5"]
    ways = {
        "1,000 episodes": lambda seed: gain_on(policy, other, seed, 1_000),
        "a replay of one": lambda _: (
            replay(policy, other, {"demand": rng.uniform(0, 10, 140)}, 0).baseline
        ),
    }
    header("From", "Intervals of 1,000 that hold the gain")
    for name, way in ways.items():
        low, high = np.array([way(seed).confidence_interval for seed in range(1_000)]).T
        row(name, held := int(np.sum((low <= 175) & (high >= 175))))
        judge(name, held >= 935)


def sweep(given):
    words = [sys.executable, "-m", "cgpo_framework", "compare", EXAMPLES / "lost_sales.py"]
    words += ["--objective=mean", "--solver=open", "--policy=order = ?S - stock - order_1"]
    words += ["--vary=penalty=1,2,3,4,6,9,14,19", "--time-limit=4"]
    cores = sorted(os.sched_getaffinity(0))
    one, two = (_timed("taskset", "-c", ",".join(map(str, cores[:n])), *words)[0] for n in (1, 2))
    header("One core, s", "Two cores, s", "Ratio")
    row(one, two, one / two)
    judge("the sweep", one / two >= 1.7)


if __name__ == "__main__":
    real.main(__doc__, {"safety": safety, "data": data, "sweep": sweep})
