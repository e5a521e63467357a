"""The speed targets, as whole processes on open solvers.

python -m tests.benchmarks [experiments] [baseline] [large] [inventory] [scaling] [open]
"""

import argparse
import gc
import math
import statistics
import sys
import time
import tracemalloc

from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.model.simulator import Step
from cgpo_framework.policy.policy import Policy
from cgpo_framework.program.lowering import lower
from tests.benchmarks.harness import cgpo, each, header, judge, missed, row
from tests.support.reference import EXPERIMENTS, best_inventory_regret, near

SEEDS = (0, 1, 2)
CAP = 30
INVENTORIES = [
    (6, {"shortage_cost": 5, "holding_cost": 1}),
    (8, {"demand_low": 0, "demand_high": 4, "order_cost": 1}),
    (5, {"demand_low": 1, "demand_high": 8, "holding_cost": 0.5, "shortage_cost": 3}),
    (10, {"demand_low": 3, "demand_high": 6, "max_order": 7, "order_cost": 0.1}),
]


def solve(domain, policy, *options):
    return cgpo("solve", domain, f"--policy={policy}", "--solver=open", *options)


def on_every_seed(label, domain, policy, value, limit, *options):
    runs = [
        solve(domain, policy, f"--seed={seed}", f"--time-limit={2 * limit}", *options)
        for seed in SEEDS
    ]
    met = all(
        r["status"] == "optimal"
        and near(r["upper_bound"], value)
        and r.seconds <= limit
        and r.megabytes < 1000
        for r in runs
    )
    seconds = ", ".join(f"{run.seconds:.1f}" for run in runs)
    judge(f"{label} {policy}", met)
    row(label, policy, value, seconds, round(max(run.megabytes for run in runs)))
    return statistics.geometric_mean(run.seconds for run in runs)


def columns():
    header("Problem", "Class", "Regret", "Seconds, by seed", "MB")


def experiments(given):
    columns()
    slow = {("inventory", "PWS2-C"), ("inventory", "PWS1-S")}
    given.times = [
        on_every_seed(domain, domain, policy, value, 60 if (domain, policy) in slow else 10)
        for domain, policy, value in EXPERIMENTS
    ]


def baseline(given):
    if not given.times:
        experiments(given)
    header("Problem", "Class", "Seed", "Status", "Upper", "Lower", "Seconds", "Times slower")
    work = [
        (*case[:2], seed, ours)
        for case, ours in zip(EXPERIMENTS, given.times, strict=True)
        for seed in SEEDS[: given.baseline_seeds]
    ]
    runs = each(
        lambda w: solve(w[0], w[1], f"--seed={w[2]}", "--method=paper", f"--time-limit={CAP}"),
        work,
        given.jobs,
    )
    ratios, capped = [], 0
    for (domain, policy, seed, ours), run in zip(work, runs, strict=True):
        ratios.append(min(run.seconds, CAP) / ours)
        capped += run["status"] != "optimal"
        row(
            domain,
            policy,
            seed,
            run["status"],
            run["upper_bound"],
            run["lower_bound"],
            round(run.seconds, 1),
            round(ratios[-1], 1),
        )
    mean = statistics.geometric_mean(ratios)
    judge("baseline", mean >= 10)
    print(f"\nGeometric mean {mean:.1f}; {capped} of {len(work)} ended unproven.")


def large(given):
    columns()
    on_every_seed(
        "10 reservoirs, 20 steps", "reservoir", "S", 0, 60, "--set=reservoirs=10", "--horizon=20"
    )


def inventory(given):
    columns()
    for horizon, settings in INVENTORIES:
        flags = [
            f"--horizon={horizon}",
            *(f"--set={name}={value}" for name, value in settings.items()),
        ]
        label = ", ".join(
            [f"{horizon} steps", *(f"{name} {value}" for name, value in settings.items())]
        )
        for policy in ("C", "S", "PWS1-C"):
            on_every_seed(
                label,
                "inventory",
                policy,
                best_inventory_regret(policy, horizon, **settings),
                10,
                *flags,
            )


def _build(reservoirs, horizon):
    problem = load_problem(
        "reservoir", {"settings": {"reservoirs": reservoirs}, "horizon": horizon}
    )
    policy = Policy(
        problem, [f"release_{r} = 0.9*level_{r} - {20 * r}" for r in range(1, reservoirs + 1)]
    )
    unknowns = Unknowns.of(problem)
    plan, own = (
        unroll(problem, step, unknowns) for step in (Step.under(problem), policy.simulator.step)
    )
    return lower(plan.value - own.value, plan.legal, unknowns.box)


def _seconds(size):
    """Each timing covers the same amount of work, so that the machine's noise hits all alike."""
    gc.collect()
    repeats, started = 800 // math.prod(size), time.process_time()
    for _ in range(repeats):
        _build(*size)
    return (time.process_time() - started) / repeats


def _megabytes(size):
    gc.collect()
    tracemalloc.start()
    _build(*size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling(given):
    header("Reservoirs", "Steps", "Seconds", "MB", "Time ratio", "Memory ratio")
    sizes = (4, 20), (4, 200), (40, 20)
    rounds = [[_seconds(size) for size in sizes] for _ in range(9)]  # in turns, as speed drifts
    costs = list(zip(map(min, *rounds), map(_megabytes, sizes), strict=True))
    for size, cost in zip(sizes, costs, strict=True):
        ratios = [round(a / b, 1) for a, b in zip(cost, costs[0], strict=True)]
        judge(f"scaling {size}", max(ratios) <= 12)
        row(*size, round(cost[0], 2), round(cost[1], 1), *ratios)


def open_problems(given):
    header("Problem", "Status", "Upper", "Witness", "Lower", "Seconds", "MB")
    work = [
        ("reservoir", "S", "--set=reservoirs=20"),
        ("reservoir", "S", "--set=reservoirs=50"),
        ("inventory", "S", "--horizon=40"),
        ("vtol", "L", "--init=theta=-0.2:0.2"),
    ]
    for words, run in zip(
        work, each(lambda w: solve(*w, f"--time-limit={2 * CAP}"), work, given.jobs), strict=True
    ):
        figures = [run[key] for key in ("status", "upper_bound", "witnessed_regret", "lower_bound")]
        row(" ".join(words), *figures, round(run.seconds, 1), round(run.megabytes))


PARTS = {
    "experiments": experiments,
    "baseline": baseline,
    "large": large,
    "inventory": inventory,
    "scaling": scaling,
    "open": open_problems,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--jobs", type=int, default=2, help="for the runs that last until a cap")
    parser.add_argument("--baseline-seeds", type=int, default=3)
    arguments = parser.parse_args()
    arguments.times = []
    for part in arguments.parts:
        PARTS[part](arguments)
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
