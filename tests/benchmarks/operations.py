"""The examples with time, data and uncertainty sets, as whole processes on open solvers.

python -m tests.benchmarks.operations [classes] [rsome] [rules] [--jobs N] [--other PY]

`rsome` needs --other: the Python of an environment that has it.
"""

import json
import subprocess
import time
from pathlib import Path

from tests.benchmarks import real
from tests.benchmarks.harness import cgpo, each, header, judge, row
from tests.support.paths import EXAMPLES

_PLAN = "p1 = ?S[t] - stock; p2 = ?S[t] - 567 - stock; p3 = ?S[t] - 1134 - stock"
#: An example, a class, its seconds, a known cost, and the share by which it may be above that.
CLASSES = [
    ("production", _PLAN, 60, 44_272.83, 0.005),
    ("production", _PLAN, 8, 44_272.83, None),
    ("budget", "order = ?S[t] - stock", 60, 3_232.1, 0.01),
    ("battery", "charge = ?c[t]", 30, 6.297, 0.02),
    ("store", "order = ?k*coming - stock - order_1 - order_2", 20, None, None),
]
_THRESHOLD = "charge = min(3, 10 - stored) if price <= 0.15 else -min(forecast, stored)"
_ROBUST = "--objective=worst", "--p=1", "--solver=open"


def classes(given):
    def run(case):
        flags = (
            f"--policy={case[1]}",
            f"--time-limit={case[2]}",
            f"--threads={2 // given.jobs or 1}",
        )
        return cgpo("solve", EXAMPLES / f"{case[0]}.py", *flags, *_ROBUST)

    header("Example", "Numbers", "Status", "Upper", "Lower", "Known", "Seconds", "MB")
    for case, found in zip(CLASSES, each(run, CLASSES, given.jobs), strict=True):
        name, _, _, known, share = case
        upper = found["upper_bound"]
        judge(name, upper is not None and (share is None or upper <= known * (1 + share)))
        figures = (
            upper,
            found["lower_bound"],
            known,
            round(found.seconds, 1),
            round(found.megabytes),
        )
        row(name, len(found["policy"]["weights"]), found["status"], *figures)


def rsome(given):
    if given.other:
        header("Example", "Numbers", "Worst cost", "Seconds")
        for name in ("production", "budget"):
            command = given.other, "-P", Path(__file__).with_name("affine_rules.py"), name
            started = time.perf_counter()
            found = json.loads(subprocess.check_output(command, text=True).splitlines()[-1])
            row(name, found["numbers"], found["cost"], round(time.perf_counter() - started, 1))


def rules(given):
    header("Example", "Steps", "Upper", "Witness", "Seconds", "MB")
    flags = "--set=days=365", f"--rule={_THRESHOLD}", "--time-limit=60", *_ROBUST
    run = cgpo("certify", EXAMPLES / "battery.py", *flags)
    judge("a year", run["upper_bound"] is not None and run.megabytes < 2_000)
    figures = run["upper_bound"], run["witnessed"], round(run.seconds, 1), round(run.megabytes)
    row("battery", run["problem"]["horizon"], *figures)


if __name__ == "__main__":
    real.main(__doc__, {"classes": classes, "rsome": rsome, "rules": rules})
