"""Bounds at real horizons, as whole processes on open solvers.

python -m tests.benchmarks.proofs [rules] [long] [horizons] [chain]
"""

import math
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
    "Wildfire_MDP_ippc2014 1, in 2 s": (
        ("Wildfire_MDP_ippc2014", "1", "--time-limit=2"),
        "put-out = burning; cut-out = False; at most 1 of [put-out, cut-out], earliest first",
        math.inf,
    ),
}
RESERVOIRS = [
    (("Reservoir_Continuous", "0"), "release = rlevel - 50"),
    (("Reservoir_ippc2023", "1"), "release = rlevel - 100"),
]


def _by(run):
    return ", ".join(run["upper_bound_by"])


def rules():
    def certify(case):
        return cgpo("certify", "--solver=open", "--time-limit=30", *case[0], f"--rule={case[1]}")

    header("Problem", "Rule", "Upper", "Witness", "By")
    for (name, (_, rule, most)), run in zip(
        RULES.items(), each(certify, RULES.values(), 2), strict=True
    ):
        judge(name, run["upper_bound"] is not None and run["upper_bound"] <= most)
        row(name, f"`{rule}`", run["upper_bound"], run["witnessed_regret"], _by(run))


def long():
    header("Problem", "Rule", "Steps", "Upper", "Witness", "Seconds")
    for words, rule in RESERVOIRS:
        flags = f"--rule={rule}", "--solver=open", "--time-limit=30"
        runs = [cgpo("certify", *words, *flags, f"--horizon={steps}") for steps in (100, 5_000)]
        judge(f"{words[0]} at 5,000 steps", runs[1]["upper_bound"] == 0)
        judge(f"{words[0]}'s time at 5,000 steps", runs[1].seconds <= 5 * runs[0].seconds)
        for steps, run in zip((100, 5_000), runs, strict=True):
            figures = run["upper_bound"], run["witnessed_regret"], round(run.seconds, 1)
            row(" ".join(words), f"`{rule}`", steps, *figures)


def _alone(name, method, horizon):
    """Seconds, and the bound for each step and item."""
    items = 20 if name == "independent parts" else 1
    problem = load_problem(textbook.backlog(horizon, items), {})
    search = Search(problem, None, Options(solver="open", threads=1), Clock(600))
    search.inner.seed_pool(10)
    policy = Policy(problem, [f"order{item} = 5 - stock{item}" for item in range(items)])
    started = time.perf_counter()
    proof = getattr(search.provers[name], method)(policy, 100)
    seconds = time.perf_counter() - started
    search.solvers.close()
    return seconds, proof.upper_bound / horizon / items


def horizons():
    header("Prover", "Bounds", "A step, at 52", "At 520", "Seconds, at 52", "At 520")
    _alone("potentials", "bound_regret", 4)  # imports
    for name, method, what in (
        ("reachable sets", "bound_loss", "cost"),
        ("cells", "bound_loss", "cost"),
        ("potentials", "bound_regret", "regret"),
        ("independent parts", "bound_regret", "regret"),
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
    parts = {part.__name__: part for part in (rules, long, horizons, chain)}
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
