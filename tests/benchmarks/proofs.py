"""Bounds at real horizons, as whole processes on open solvers.

python -m tests.benchmarks.proofs [rules] [horizons] [chain]
"""

import sys
import time

from cgpo_framework import Policy
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from tests.benchmarks.harness import cgpo, each, header, judge, missed, row
from tests.support import textbook

#: The problem's words, its rules, and the largest bound that will do.
RULES = {
    "HVAC 0": (("HVAC", "0"), "air = 85.5 - 3.92*temp", 200),
    "MountainCar_Continuous_gym 0": (
        ("MountainCar_Continuous_gym", "0"),
        "action = 21*vel - 0.4*pos - 0.301",
        4,
    ),
    "integrator": ((textbook.__file__, "integrator"), textbook.LQR, 100),
    "Reservoir_ippc2023 1": (("Reservoir_ippc2023", "1"), "release = rlevel - 80", 0),
}


def _by(run):
    return ", ".join(run["upper_bound_by"])


def rules():
    def certify(case):
        return cgpo("certify", *case[0], f"--rule={case[1]}", "--solver=open", "--time-limit=30")

    header("Problem", "Rule", "Upper", "Witness", "By")
    for (name, (_, rule, most)), run in zip(
        RULES.items(), each(certify, RULES.values(), 2), strict=True
    ):
        judge(name, run["upper_bound"] is not None and run["upper_bound"] <= most)
        row(name, f"`{rule}`", run["upper_bound"], run["witnessed_regret"], _by(run))


def _alone(name, method, horizon):
    """Seconds, and the bound for each step."""
    problem = load_problem(textbook.backlog(steps=horizon), {})
    search = Search(problem, None, Options(solver="open", threads=1), Clock(600))
    policy, started = Policy(problem, ["order0 = 5 - stock0"]), time.perf_counter()
    proof = getattr(search.provers[name], method)(policy, 100)
    seconds = time.perf_counter() - started
    search.solvers.close()
    return seconds, proof.upper_bound / horizon


def horizons():
    header("Prover", "Bounds", "A step, at 52", "At 520", "Seconds, at 52", "At 520")
    _alone("potentials", "bound_regret", 4)  # imports
    for name, method, what in (
        ("reachable sets", "bound_loss", "cost"),
        ("cells", "bound_loss", "cost"),
        ("potentials", "bound_regret", "regret"),
    ):
        seconds, bounds = zip(*(_alone(name, method, steps) for steps in (52, 520)), strict=True)
        judge(f"{name} at ten times the horizon", seconds[1] <= 12 * seconds[0])
        row(name, what, *(round(x, 2) for x in (*bounds, *seconds)))


def chain():
    header("Problem", "Class", "Upper", "Witness", "By")
    flags = "--set=reservoirs=20", "--horizon=20", "--solver=open", "--time-limit=60"
    run = cgpo("solve", "reservoir", "--policy=S", *flags)
    judge("20 reservoirs", run["upper_bound"] <= 2 * run["witnessed_regret"])
    row("20 reservoirs, 20 steps", "S", run["upper_bound"], run["witnessed_regret"], _by(run))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rules, horizons, chain)}
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
