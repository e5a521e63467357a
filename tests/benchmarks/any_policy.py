"""The bound on every policy, as whole processes on one thread and open solvers.

python -m tests.benchmarks.any_policy [bounds] [trees] [horizons] [--jobs N] [--seed N]
    [--only NAME] [--verify]
"""

import time
import tracemalloc

import numpy as np

import cgpo_framework as api
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_plugins.provers.any_policy.cuts.model import Model
from cgpo_plugins.provers.any_policy.cuts.points import forward
from cgpo_plugins.provers.any_policy.cuts.sweep import Sweep
from tests.benchmarks import real
from tests.benchmarks.harness import each, header, judge, row
from tests.benchmarks.problem_set import CASES, Case
from tests.support.paths import MODELS

_NAMED = {case.name: case for case in CASES}
_STOCK, _TINY = MODELS / "continuous_stock.py", MODELS / "tiny.py"
_LONG_LEAD = "order = min(?S - stock - order_1 - order_2 - order_3, ?r)"


def _mean(name):
    return Case(name, _NAMED[name].words, _NAMED[name].policy, "mean")


#: A case, its seconds, and the least that its bound is to be.
BOUNDS = [
    (_mean("store"), 20, 1_325),
    (_NAMED["store"], 20, 3_380),
    (_mean("production"), 20, 34_570),
    (_NAMED["production"], 20, 44_260),
    (_NAMED["budget"], 20, 3_205),
    (_mean("battery"), 20, 4.52),
    (_NAMED["integrator"], 20, 14.9),
    (_NAMED["serial"], 20, 4_630),
    (Case("lost sales", (_STOCK, "lost_sales"), _NAMED["lost sales"].policy, "mean"), 20, 433),
    (
        Case(
            "lost sales, lead 4",
            (_STOCK, "lost_sales"),
            _LONG_LEAD,
            "mean",
            ("--set=lead=4", "--set=penalty=9"),
        ),
        20,
        660,
    ),
    (
        Case(
            "fixed cost", (_STOCK, "fixed_cost"), "order = ?S - stock if stock <= ?s else 0", "mean"
        ),
        20,
        3_500,
    ),
    (Case("HVAC 0", ("HVAC", "0"), "S", "mean"), 20, 207_100),
    (Case("Reservoir_ippc2023 2", ("Reservoir_ippc2023", "2"), "S", "mean"), 20, 2_130),
    (Case("Reservoir_ippc2023 5", ("Reservoir_ippc2023", "5"), "S", "mean"), 20, None),
    (
        Case("seats", (MODELS / "seats.py",), "price = ?a + ?b*seats + ?c*t", "mean"),
        5,
        -3_062.4 * 1.005,
    ),
    (
        Case("seen inflow", (MODELS / "seen_inflow.py",), "turbine = ?a[t]", "mean"),
        5,
        8_333.33 * 0.995,
    ),
    (_NAMED["three states"], 5, -9_756.63 * 1.005),
    (Case("one step", (_TINY, "one_step"), "C", "mean"), 5, 14 / 3 * 0.995),
    (Case("assets", (_TINY, "assets"), "L", "mean"), 5, 1.514 * 0.995),
]
#: The lake's size, the tree's depth, the seconds to prove it in, and its best return.
TREES = [(4, 2, 3, 0.365167), (4, 3, 3, 0.520125), (8, 2, 10, 0.3870)]


def _solve(case, seconds, *more):
    flags = f"--objective={case.objective}", f"--time-limit={seconds}", *case.flags, *more
    return real.solve(case.words, case.policy, 2**10, *flags)


def bounds(given):
    header(
        "Problem",
        "Objective",
        "The rule's loss",
        "Bound",
        "By",
        "Within, %",
        "Status",
        "Seconds",
        "MB",
        "verify, s",
    )
    wanted = [x for x in BOUNDS if not given.only or any(name in x[0].name for name in given.only)]

    def run(job):
        return _solve(*job[:2], f"--seed={given.seed}")

    for (case, _, least), (timed, result) in zip(
        wanted, list(each(run, wanted, given.jobs)), strict=True
    ):
        bound, distance, loss = result.any_policy_bound, result.distance_from_best, result.witnessed
        judge(case.name, least is None or (bound is not None and bound >= least))
        started = time.perf_counter()
        if given.verify:
            checks = api.verify(result, solver="open", time_limit=60).checks
            judge(
                f"verify {case.name}",
                all(x.verdict == "confirmed" for x in checks if "any" in x.claim),
            )
        checked = round(time.perf_counter() - started, 1) if given.verify else None
        if result.estimate is not None and not result.is_exact_mean:
            loss = f"{loss:.6g} ± {result.estimate.confidence_interval[1] - loss:.2g}"
        share = None if distance is None else float(f"{100 * distance / abs(bound + distance):.2g}")
        figures = share, result.status, round(timed.seconds, 1), round(timed.megabytes), checked
        row(case.name, case.objective, loss, bound, result.any_policy_bound_by, *figures)


def trees(given):
    header("Lake", "Depth", "Status", "Mean return", "Seconds")
    for size, depth, seconds, best in TREES:
        case = Case(
            "lake", (MODELS / "lake.py",), f"TREE{depth}-C", "mean", (f"--set=size={size}",)
        )
        timed, result = _solve(case, 2 * seconds, f"--seed={given.seed}")
        is_best = result.status == "optimal" and abs(result.witnessed + best) < 1e-3
        judge(f"lake {size} at depth {depth}", is_best and timed.seconds <= seconds)
        row(size, depth, result.status, -result.witnessed, round(timed.seconds, 1))


def horizons(given):
    """One forward and one backward pass of the cuts, with 32 points a step."""

    def sweep(model):
        last, visited = (
            Sweep(model, lambda seconds: None),
            np.full((1, model.problem.horizon, 3), 5.0),
        )
        list(last.run(list(forward(last, visited, 32, np.random.default_rng(0)))))

    header("Steps", "Seconds", "MB")
    found = []
    for steps in (100, 1_000):
        model = Model(load_problem((str(_STOCK), "lost_sales"), {"horizon": steps}), True)
        started = time.process_time()
        sweep(model)
        seconds = time.process_time() - started
        tracemalloc.start()
        sweep(model)
        found.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        row(steps, *(round(x, 2) for x in found[-1]))
    judge("ten times the horizon", all(np.divide(*found[::-1]) <= 12))


if __name__ == "__main__":
    real.main(__doc__, {"bounds": bounds, "trees": trees, "horizons": horizons})
