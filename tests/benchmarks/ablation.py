"""Switch each task and heuristic off in turn, and look for a yardstick problem that gets worse.

python -m tests.benchmarks.ablation [NAME ...] [--seeds N] [--jobs N] [--cache FOLDER]

A technique earns its place if one problem is worse without it on most seeds. The problems on which
it is likeliest to matter go first, and its trial ends at the first that shows harm.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from cgpo_framework.engine.acceleration import usable_cores
from tests.benchmarks import yardstick
from tests.benchmarks.harness import each, header, row
from tests.benchmarks.problem_set import CASES
from tests.benchmarks.switches import HEURISTICS
from tests.support.paths import ROOT

#: Without these, no run returns a policy.
NEEDED = {"simplification", "random scenarios"}
#: A task that had fewer seconds in a run, and proved nothing, did not change it.
LEAST_SECONDS = 0.05


def use_of(name, case, runs):
    """How much some runs rest on a technique: its seconds, and far more if a bound cites it."""
    if name in HEURISTICS:
        return float(case.objective in HEURISTICS[name][0])
    results = [run.result for run in runs]
    cited = sum(name in f"{x.upper_bound_by} {x.lower_bound_by}" for x in results)
    return 100 * cited + np.mean([x.seconds_by_task.get(name, 0.0) for x in results])


def harm(case, without, usual):
    """What is worse on most seeds without the technique."""
    yardstick.score([*without, *usual], case.objective)
    pairs = zip(without, usual, strict=True)
    found = Counter(flag for pair in pairs for flag in yardstick.regressions(*pair))
    return [flag for flag, count in found.items() if 2 * count > len(usual)]


def medians(runs):
    figures = [
        (x.loss, x.result.lower_bound, x.result.upper_bound, x.seconds_to_answer) for x in runs
    ]
    return " / ".join(f"{x:.5g}" for x in np.median(np.array(figures, dtype=float), axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="Only these tasks or heuristics.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2, help="Runs at a time, sharing the cores.")
    parser.add_argument("--cache", type=Path, default=ROOT / "build" / "yardstick")
    given = parser.parse_args()
    installed = yardstick.install_commit("HEAD", given.cache)
    flags = [f"--threads={max(1, usable_cores() // given.jobs)}"]

    def runs_of(case, without=None, seeds=given.seeds):
        return [yardstick.solve(installed, case, x, flags, without) for x in range(seeds)]

    usual = dict(zip(CASES, each(runs_of, CASES, given.jobs), strict=True))
    tasks = {x for runs in usual.values() for run in runs for x in run.result.seconds_by_task}

    def trial(name):
        uses = {case: use_of(name, case, runs) for case, runs in usual.items()}
        cases = sorted((x for x in CASES if uses[x] >= LEAST_SECONDS), key=lambda x: -uses[x])
        for seeds in range(
            1, (given.seeds + 1) // 2 + 1
        ):  # a case that is worse mostly shows it soon
            for case in cases:
                if harm(case, runs_of(case, name, seeds)[-1:], runs_of(case, None, seeds)[-1:]):
                    without, own = runs_of(case, name), runs_of(case)
                    if worse := harm(case, without, own):
                        return name, case.name, ", ".join(worse), medians(own), medians(without)
        return name, f"none of {len(cases)}", "", "", ""

    figures = "loss / lower / upper / seconds"
    header("Without", "Harm on", "Worse", f"With it: {figures}", f"Without it: {figures}")
    idle = []
    for found in each(trial, given.names or [*HEURISTICS, *sorted(tasks - NEEDED)], given.jobs):
        row(*found)
        idle += [found[0]] * (not found[2])
    sys.exit(f"No harm without: {', '.join(idle)}" if idle else 0)


if __name__ == "__main__":
    main()
