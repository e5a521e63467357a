"""`cgpo solve` without a class, as whole processes on open solvers.

python -m tests.benchmarks.shapes [known] [worst] [corpus] [speed] [--jobs N] [--only NAME]
"""

import math
import statistics
import time
from collections import Counter
from functools import partial

import numpy as np

import cgpo_framework as api
from cgpo_framework.commands.shared.executors import Crew
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.objectives import load_objective
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.plugin import ShapeRequest, Simulator, draw_episodes, mean_and_margin
from cgpo_plugins.search.shapes.finder import LocalEdits
from tests.benchmarks import real
from tests.benchmarks.harness import each, header, judge, row
from tests.support.corpus import action_flags, fully_observed
from tests.support.paths import EXAMPLES, MODELS

SEEDS, MEAN, LIMIT = range(5), "--objective=mean", "--time-limit=20"
#: The fresh episodes that rules are scored on, as far as they fit into so many operations.
EPISODES, OPERATIONS = 20_000, 4e8
_LONG, _PIPELINE = "--horizon=1000", "stock - order_1 - order_2"
_LOST_SALES = (EXAMPLES / "lost_sales.py",), (_LONG, "--set=lead=4", "--set=penalty=9")
#: A name, its words and flags, the experts' rule, and a cost to reach if not that rule's.
KNOWN = [
    ("lost sales", *_LOST_SALES, f"order = min(29 - {_PIPELINE} - order_3, 5)", 6_860),
    (
        "fixed cost",
        (EXAMPLES / "fixed_cost.py",),
        (_LONG,),
        "order = 40 - stock if stock <= 6 else 0",
        None,
    ),
    ("store", (EXAMPLES / "store.py",), (), f"order = 1.117*coming - {_PIPELINE}", None),
    (
        "serial chain",
        (MODELS / "serial.py",),
        (),
        "q1 = min(6.49 - x1, x2); q2 = min(12.02 - x1 - x2, x3); q3 = 22.71 - x1 - x2 - x3 - q3_1",
        None,
    ),
    (
        "dual sourcing",
        (MODELS / "dual_sourcing.py",),
        (),
        "fast = 4 - stock - slow_4; slow = min(13 - stock - slow_1 - slow_2 - slow_3 - slow_4, 2)",
        None,
    ),
    (
        "queues",
        (MODELS / "queues.py",),
        (),
        "serve = waiting > 0; at most 1 of [serve(a), serve(b), serve(c), serve(d)], "
        "highest [0.9, 0.6, 2.1, 1.25] first",
        None,
    ),
    ("pendulum", (MODELS / "classic.py", "pendulum"), (), None, 154),
    (
        "mountain car",
        (MODELS / "classic.py", "mountain_car"),
        (),
        "u = -0.06 if vel < 0 else 5*vel",
        -99.1,
    ),
    (
        "sales",
        (MODELS / "sales.py",),
        (),
        "order = coming*(1.23 + 0.7*level) - stock - order_1",
        990,
    ),
    ("seats", (MODELS / "seats.py",), (), None, -3_045),
]
#: A rule may cost this share more than the experts', and have this size for each action.
SHARE, SIZE = 0.002, 8


def costs(problem, policies):
    """[policy, episode], on the same fresh episodes. A violation's cost is infinite."""
    problem = with_clock(problem)
    count = (
        1
        if problem.has_one_scenario
        else int(np.clip(OPERATIONS / problem.size / problem.horizon, 500, EPISODES))
    )
    simulators = [api.Policy(problem, rules).simulator for rules in policies]
    drawn = draw_episodes(Simulator(problem), np.random.default_rng(2024), count, True)
    runs = [[simulator.run(*lot) for simulator in simulators] for lot in drawn]
    return np.hstack([[np.where(x.faults > 0, np.inf, -x.returns) for x in lot] for lot in runs])


def size_of(result):
    return next(rung.size for rung in result.ladder if rung.rules == result.policy.rules)


def on_each_seed(given, words, *flags):
    return list(
        each(
            lambda seed: real.solve(words, None, given.jobs, f"--seed={seed}", LIMIT, *flags),
            SEEDS,
            given.jobs,
        )
    )


def known(given):
    header(
        "Problem",
        "Mean cost, by seed",
        "±",
        "The experts'",
        "Sizes",
        "Statuses",
        "MB",
        "The median's rule",
    )
    for name, words, flags, expert, target in KNOWN:
        if given.only and not any(part in name for part in given.only):
            continue
        runs, results = zip(*on_each_seed(given, words, MEAN, *flags), strict=True)
        small = [
            next((x.rules for x in r.ladder if x.size == 3), r.ladder[0].rules) for r in results
        ]
        rules = [
            *(r.policy.rules for r in results),
            *small * (name == "lost sales"),
            *[[expert]] * bool(expert),
        ]
        found = costs(results[0].problem, rules)
        means, sizes = found.mean(axis=1), [size_of(each) for each in results]
        middle = int(np.argsort(means[: len(SEEDS)])[len(SEEDS) // 2])
        is_small = statistics.median(sizes) <= SIZE * len(results[0].problem.actions)
        judge(
            name,
            means[middle] <= target
            if target
            else means[middle] <= (1 + SHARE) * means[-1] and is_small,
        )
        row(
            name,
            ", ".join(f"{mean:.5g}" for mean in means[: len(SEEDS)]),
            float(f"{mean_and_margin(found[middle])[1]:.2g}"),
            float(f"{means[-1]:.5g}") if expert else None,
            ", ".join(map(str, sizes)),
            ", ".join(f"{n} {status}" for status, n in Counter(r.status for r in results).items()),
            round(max(run.megabytes for run in runs)),
            f"`{' '.join(str(results[middle].policy).replace(chr(10), '; ').split())}`",
        )
        if name == "lost sales":
            judge(
                "its rung of size 3", (median := statistics.median(means[len(SEEDS) : -1])) <= 6_880
            )
            row("its rung of size 3", f"{median:.5g}", *[""] * 6)


def worst(given):
    header("Seed", "Witness", "Bound", "Size", "Rule")
    runs = on_each_seed(given, (EXAMPLES / "store.py",), "--objective=worst", "--p=1")
    for seed, (_, result) in enumerate(runs):
        row(
            seed,
            result.witnessed,
            result.upper_bound,
            size_of(result),
            f"`{result.policy.rules[-1]}`",
        )
    judge(
        "the store's bound", statistics.median(r.upper_bound or math.inf for _, r in runs) < 4_044
    )


def compared(shaped, plain):
    """Whether the first is better or worse beyond the sampling error, with both mean costs."""
    ours, theirs = costs(shaped.problem, [shaped.policy.rules, plain.policy.rules])
    broken = [
        r.status == "violation" or np.isinf(x).any() for r, x in ((shaped, ours), (plain, theirs))
    ]
    gain, margin = (
        (int(broken[1]) - int(broken[0]), 0.0) if any(broken) else mean_and_margin(theirs - ours)
    )
    is_level = abs(gain) <= (margin if len(ours) > 1 else 0) + 1e-9 * (1 + abs(gain))
    return "level" if is_level else "better" if gain > 0 else "worse", ours.mean(), theirs.mean()


def corpus(given):
    def both(problem):
        solve = partial(real.solve, problem)
        return [
            solve(policy, given.jobs, MEAN, LIMIT, *action_flags(problem[0]))
            for policy in (None, "PWS1-C")
        ]

    header("Problem", "Verdict", "Mean cost", "With PWS1-C", "Size", "Status", "MB")
    problems = [x for x in fully_observed() if any(part in x[0] for part in given.only or [""])]
    counts = Counter()
    for (name, _), ((run, shaped), (_, plain)) in zip(
        problems, each(both, problems, given.jobs), strict=True
    ):
        verdict, *means = compared(shaped, plain)
        counts.update([verdict, shaped.status])
        row(name, verdict, *map(float, means), size_of(shaped), shaped.status, round(run.megabytes))
    print(f"\n{dict(counts)}")
    judge("corpus", counts["better"] >= 25 and counts["worse"] <= 5)


def speed(given):
    """The rounds alone, with their merging. A rule counts once, however far it races."""
    header("Cores", "Edited rules a second", "Those that tuning tries")
    settings = {"settings": {"lead": 4, "penalty": 9}, "horizon": 1_000, "objective": "mean"}
    problem, rates = with_clock(load_problem(_LOST_SALES[0], settings)), []
    for cores in (1, 2)[: usable_cores()]:
        request = ShapeRequest(problem, load_objective("mean"), 0, 1e-3, None, False, {})
        finder, started = LocalEdits(request, Crew(cores, cores, None)), time.perf_counter()
        for _ in range(8):
            finder.improve(1.4, math.inf, [])
        rates.append(finder.tried / (time.perf_counter() - started))
        row(cores, *map(round, rates[-1]))
    judge("speed", rates[0].sum() >= 2_000 and rates[-1].sum() >= 1.7 * rates[0].sum())


if __name__ == "__main__":
    real.main(__doc__, {"known": known, "worst": worst, "corpus": corpus, "speed": speed})
