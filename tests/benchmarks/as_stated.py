"""Hidden states, sensors and requirements: the examples, and the repository's POMDPs.

python -m tests.benchmarks.as_stated [examples] [pomdps] [--jobs N] [--seed N] [--only NAME]
"""

from collections import Counter

from tests.benchmarks import in_gym, real
from tests.benchmarks.harness import each, header, judge, row
from tests.support.corpus import partly_observed
from tests.support.paths import EXAMPLES

MEAN, LIMIT = "--objective=mean", "--time-limit=20"
#: In pyRDDLGym, for each policy and each baseline.
EPISODES = 100


def _crash(result):
    return result.measures["no crash"]


#: A name, its words, a class, and the test of its target.
SOLVED = [
    (
        "fill rate",
        ["fill_rate.py"],
        "order = ?S - stock - order_1 - order_2",
        lambda r: str(r.policy).startswith("order = 20 ") and r.upper_bound is not None,
    ),
    (
        "walk",
        ["crashes.py", "walk"],
        "up = x <= ?k",
        lambda r: r.status == "optimal" and abs(_crash(r).value - 1.77053e-4) < 1e-9,
    ),
    ("drift", ["crashes.py", "drift"], "u = -?k*x", lambda r: _crash(r).met),
    ("unknown rate", ["unknown_rate.py"], "L", lambda r: 151 <= r.witnessed <= 158),
    ("unknown rate", ["unknown_rate.py"], None, lambda r: 151 <= r.witnessed <= 158),
    ("seen inflow", ["seen_inflow.py"], None, lambda r: r.distance_from_best < 0.02),
    ("three states", ["three_states.py"], "a = ?a[s]", lambda r: r.status == "optimal"),
]


def examples(given):
    def solved(case):
        (_, (file, *more), policy, _), seed = case
        words = [EXAMPLES / file, *more]
        return real.solve(words, policy, given.jobs, MEAN, LIMIT, f"--seed={seed}")

    header("Problem", "Seed", "Mean cost", "Any policy", "Measures", "Status", "s", "MB", "Rule")
    cases = [
        (x, seed)
        for x in SOLVED
        for seed in range(3)
        if any(part in x[0] for part in given.only or [""])
    ]
    for ((name, *_, is_met), seed), (run, result) in zip(
        cases, each(solved, cases, given.jobs), strict=True
    ):
        measures = ", ".join(f"{each.value:.6g}" for each in result.measures.values())
        figures = result.witnessed, result.any_policy_bound, measures, result.status
        row(
            name,
            seed,
            *figures,
            round(run.seconds, 1),
            round(run.megabytes),
            f"`{'; '.join(result.policy.rules)}`",
        )
        judge(name, is_met(result))


def pomdps(given):
    def solved(problem):
        return real.solve(problem, None, given.jobs, MEAN, LIMIT, f"--seed={given.seed}")

    header("Problem", "Return", "Doing nothing", "At random", "Beats both", "Status", "MB", "Rule")
    problems = [x for x in partly_observed() if any(part in x[0] for part in given.only or [""])]
    counts = Counter()
    for problem, (run, result) in zip(problems, each(solved, problems, given.jobs), strict=True):
        env = in_gym.environment(*problem)
        mean = in_gym.mean_return(env, result.policy, EPISODES)
        others = in_gym.baselines(env, EPISODES, True)
        beats = all(in_gym.beats(mean, other) for other in others)
        counts.update([result.status, *["beats both"] * beats])
        rule = " ".join(str(result.policy).split())
        row(problem[0], mean, *others, beats, result.status, round(run.megabytes), f"`{rule[:90]}`")
        if problem[0] == "SysAdmin_POMDP_ippc2011":
            judge("SysAdmin's return", result.returns.policy.mean >= 295)
    print(f"\n{dict(counts)}")
    judge("POMDPs", counts["beats both"] >= 12)


if __name__ == "__main__":
    real.main(__doc__, {"examples": examples, "pomdps": pomdps})
