"""The mean and the worst cost on real problems, as whole processes on open solvers.

python -m tests.benchmarks.objectives [means] [jaxplan] [finite] [corpus] [--jobs N] [--other PY]

`jaxplan` needs --other: the Python of an environment that has pyRDDLGym-jax and rddlrepository.
"""

import json
import statistics
import subprocess
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.benchmarks import in_gym, real
from tests.benchmarks.harness import cgpo, each, header, judge, row
from tests.support import textbook

#: Name, instance, class, and the least mean return that it is to reach, if there is one.
NAMED = [
    ("Reservoir_Continuous", "0", "S", None),
    ("Reservoir_ippc2023", "2", "S", -2_200),
    ("Reservoir_ippc2023", "5", "S", -180_000),
    ("HVAC", "0", "S", None),
    ("Navigation_Continuous", "0", "S", -78),
    ("PowerGen_Continuous", "0", "Q", 300),
    ("Wildfire_MDP_ippc2014", "1", "PWS1-C", -550),
    ("SysAdmin_MDP_ippc2011", "1", "PWS1-C", 330),
]
EPISODES, SECONDS, LEAST_BEATING = 200, 30, 60
MEAN = "--objective=mean"


def _run(name, instance, policy, jobs, seed):
    flags = MEAN, f"--seed={seed}", f"--time-limit={SECONDS}"
    run, result = real.solve((name, instance), policy, jobs, *flags)
    mean = in_gym.mean_return(in_gym.environment(name, instance), result.policy, EPISODES)
    used = sum(x != p.rest for x, p in zip(result.weights, result.template.parameters, strict=True))
    return run["status"], mean, used


def means(given):
    header("Problem", "Class", "Status", "Mean return, by seed", "Median", "±", "Numbers")
    with ProcessPoolExecutor(given.jobs) as pool:
        work = [pool.map(partial(_run, *case[:3], given.jobs), real.SEEDS) for case in NAMED]
        for (name, instance, policy, target), runs in zip(NAMED, work, strict=True):
            statuses, found, sizes = zip(*runs, strict=True)
            median = None if in_gym.ILLEGAL in found else statistics.median(found)
            judge(name, median is not None and (target is None or median >= target))
            by_seed = ", ".join(x if isinstance(x, str) else f"{x:.6g}" for x in found)
            status = ", ".join(sorted(set(statuses)))
            figures = by_seed, median, in_gym.margin(found), statistics.median(sizes)
            row(f"{name} {instance}", policy, status, *figures)


def jaxplan(given):
    def train(case):
        script = Path(__file__).with_name("jaxplan.py")
        command = [given.other, "-P", script, *case[:2], str(EPISODES), str(SECONDS)]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])

    if given.other:
        header("Problem", "Mean return", "Numbers", "Seconds", "Episodes that break a precondition")
        for case, found in zip(NAMED[:7], each(train, NAMED[:7], given.jobs), strict=True):
            seconds = round(found["seconds"])
            row(" ".join(case[:2]), found["mean"], found["numbers"], seconds, found["illegal"])


def finite(given):
    header("Problem", "Rule", "Status", "Upper", "Lower", "Known", "Seconds")
    lead = {"steps": 1000, "lead": 4, "penalty": 9}
    longest = "lost_sales", lead, "order = min(?S - stock - q1 - q2 - q3, ?r)", None, 6_912
    for model, settings, rule, _, known in (*textbook.MEANS, longest):
        flags = [f"--set={name}={value}" for name, value in settings.items()]
        run = cgpo("solve", textbook.__file__, model, f"--policy={rule}", MEAN, *flags, *_OPEN)
        judge(rule, run["status"] == "optimal" and abs(run["upper_bound"] / known - 1) <= 0.01)
        found = f"`{run['policy']['rules'][0]}`", run["status"], run["upper_bound"]
        row(model, *found, run["lower_bound"], known, round(run.seconds, 1))
    flags = f"--rule={textbook.LQR}", "--objective=worst", *_OPEN
    run = cgpo("certify", textbook.__file__, "integrator", *flags)
    judge("integrator", run["upper_bound"] <= 1.15 * 85.4)
    figures = run["status"], run["upper_bound"], None, run["witnessed"], round(run.seconds, 1)
    row("integrator, worst cost", f"`{textbook.LQR}`", *figures)


def corpus(given):
    real.corpus(given, (MEAN,), LEAST_BEATING, EPISODES)


_OPEN = "--solver=open", f"--time-limit={SECONDS}"

if __name__ == "__main__":
    real.main(__doc__, {"means": means, "jaxplan": jaxplan, "finite": finite, "corpus": corpus})
