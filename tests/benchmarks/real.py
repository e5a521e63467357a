"""Problems at the size that users have, as whole processes on open solvers.

python -m tests.benchmarks.real [named] [corpus] [simulators] [versus] [--jobs 2] [--other PYTHON]

With --jobs N, N runs go at a time and share the cores. `versus` needs --other: the Python of an
environment that has another release installed.
"""

import argparse
import re
import statistics
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cgpo_framework as api
from cgpo_framework.engine.acceleration import usable_cores
from tests.benchmarks import in_gym, simulators
from tests.benchmarks.harness import cgpo, header, judge, missed, row
from tests.support import textbook
from tests.support.corpus import action_flags, fully_observed
from tests.support.paths import ROOT
from tests.support.reference import EXPERIMENTS

SEEDS = (0, 1, 2)
KEPT = ROOT / "build" / "runs"
#: Name, instance, and the least mean return that class S is to reach.
NAMED = [
    ("Reservoir_Continuous", "0", -1),
    ("Reservoir_ippc2023", "2", -10_000),
    ("Reservoir_ippc2023", "5", -700_000),
    ("Navigation_Continuous", "0", -90),
    ("HVAC", "0", -210_000),
]
NAMED_EPISODES, CORPUS_EPISODES = 50, 20
MOST_MEGABYTES, LEAST_BEATING = 2_000, 45


def solve(words, policy, jobs, *options):
    """The timed process, and the result in its run file, which stays in build/runs."""
    name = re.sub(r"\W+", "-", " ".join([*(Path(x).stem for x in words), policy or "", *options]))
    out, threads = KEPT / f"{name[:200]}.json", max(1, usable_cores() // jobs)
    KEPT.mkdir(parents=True, exist_ok=True)
    out.unlink(missing_ok=True)
    flags = [f"--policy={policy}"] * bool(policy)
    flags += "--solver=open", f"--threads={threads}", f"--out={out}"
    return cgpo("solve", *words, *flags, *options), api.load_run(out)


def _named_run(words, policy, flags, seed, jobs):
    run, result = solve(words, policy, jobs, f"--seed={seed}", "--time-limit=30", *flags)
    if words[0].endswith(".py"):
        found = api.simulate(result)
        mean = in_gym.Mean.of(found.mean, found.confidence_interval[1] - found.mean)
    else:
        mean = in_gym.mean_return(in_gym.environment(*words), result.policy, NAMED_EPISODES)
    return run, mean


def named(given):
    file = textbook.__file__
    cases = [(" ".join(each[:2]), each[:2], "S", (), each[2]) for each in NAMED]
    cases.append(("integrator", (file, "integrator"), "L", (), -1.1 * textbook.LQR_COST))
    for settings, rule, regret, best in textbook.LOST_SALES:
        flags = [f"--set={name}={value}" for name, value in settings.items()]
        cases.append(
            (f"lost sales, least regret {regret}", (file, "lost_sales"), rule, flags, best)
        )
    header(
        "Problem",
        "Class",
        "Status",
        "Upper",
        "Witness",
        "Lower",
        "Mean return, by seed",
        "±",
        "Seconds",
        "MB",
    )
    with ProcessPoolExecutor(given.jobs) as pool:
        work = [[pool.submit(_named_run, *c[1:4], s, given.jobs) for s in SEEDS] for c in cases]
        for (label, _, policy, _, target), futures in zip(cases, work, strict=True):
            runs, means = zip(*(future.result() for future in futures), strict=True)
            if isinstance(target, str):
                met = sum(run["policy"]["rules"] == [target] for run in runs) >= 2
            else:
                met = in_gym.ILLEGAL not in means and statistics.median(means) >= target
            bounds, memory = [run["upper_bound"] for run in runs], max(r.megabytes for r in runs)
            judge(label, met and None not in bounds and memory < MOST_MEGABYTES)
            row(
                label,
                policy if len(policy) < 3 else f"`{policy}`",
                ", ".join(sorted({run["status"] for run in runs})),
                None if None in bounds else statistics.median(bounds),
                statistics.median(run["witnessed_regret"] for run in runs),
                statistics.median(run["lower_bound"] for run in runs),
                ", ".join(each if isinstance(each, str) else f"{each:.6g}" for each in means),
                in_gym.margin(means),
                round(statistics.median(run.seconds for run in runs), 1),
                round(memory),
            )


def _corpus_run(name, instance, jobs, flags, episodes):
    run, result = solve(
        (name, instance), "PWS1-C", jobs, "--time-limit=20", *flags, *action_flags(name)
    )
    env, is_random = in_gym.environment(name, instance), bool(result.problem.draws)
    mean = in_gym.mean_return(env, result.policy, episodes if is_random else 1)
    return run, mean, *in_gym.baselines(env, episodes, is_random)


def corpus(given, flags=(), least=LEAST_BEATING, episodes=CORPUS_EPISODES):
    header(
        "Problem", "Status", "Upper", "Witness", "Policy", "Default", "Random", "Beats both", "MB"
    )
    problems = [x for x in fully_observed() if any(y in x[0] for y in given.only or [""])]
    counts, memory, longest = Counter(), 0, 0
    with ProcessPoolExecutor(given.jobs) as pool:
        futures = [
            pool.submit(_corpus_run, *problem, given.jobs, flags, episodes) for problem in problems
        ]
        for (name, _), future in zip(problems, futures, strict=True):
            run, mean, *others = future.result()
            wins = run["status"] != "violation" and all(in_gym.beats(mean, x) for x in others)
            counts.update([run["status"], *["beats both"] * wins])
            counts["beats both, of which one is illegal"] += wins and in_gym.ILLEGAL in others
            upper, witness = run["upper_bound"], run["witnessed"]
            is_near = not flags and upper is not None and upper <= 2 * witness + 1e-4
            counts["within twice the witness"] += is_near
            counts["beats both, but violates in some scenario"] += not wins and all(
                in_gym.beats(mean, x) for x in others
            )
            memory, longest = max(memory, run.megabytes), max(longest, run.seconds)
            figures = run["status"], upper, witness
            row(name, *figures, mean, *others, "yes" if wins else "no", round(run.megabytes))
    print(f"\n{dict(counts)}; at most {memory:.0f} MB and {longest:.1f} s")
    judge("corpus", counts["beats both"] >= least and memory < MOST_MEGABYTES)


def versus(given):
    """Seconds to `optimal`, in turns with another release."""
    if not given.other:
        return
    header("Problem", "Class", "Seconds", "The other's", "Times faster")
    large = [
        (("reservoir", "--set=reservoirs=10", "--horizon=20"), "S", 4),
        (("Reservoir_ippc2023", "1"), "S", 4),
    ]
    for words, policy, target in [*large, *(((d,), p, 1) for d, p, _ in EXPERIMENTS)]:
        flags = f"--policy={policy}", "--solver=open", "--time-limit=120"
        pairs = [
            [
                cgpo(
                    "solve",
                    *words,
                    *flags,
                    f"--seed={seed}",
                    python=each,
                    cwd=tempfile.gettempdir(),
                )
                for each in (sys.executable, given.other)
            ]
            for seed in SEEDS
        ]
        ours, theirs = (
            statistics.median(r.seconds for r in runs) for runs in zip(*pairs, strict=True)
        )
        optimal = all(run["status"] == "optimal" for run, _ in pairs)
        judge(f"{words[0]} {policy}", optimal and theirs >= target * ours)
        row(" ".join(words), policy, round(ours, 2), round(theirs, 2), round(theirs / ours, 2))


PARTS = {"named": named, "corpus": corpus, "simulators": simulators.main, "versus": versus}


def main(about, parts):
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--other", metavar="PYTHON")
    parser.add_argument("--seed", type=int, default=0, help="For the parts that have one seed.")
    parser.add_argument("--only", action="append", help="Only problems whose names contain this.")
    parser.add_argument("--verify", action="store_true", help="Check the bounds on every policy.")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(__doc__, PARTS)
