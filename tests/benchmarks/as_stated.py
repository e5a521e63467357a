"""Hidden states, sensors and requirements: the examples, and the repository's POMDPs.

python -m tests.benchmarks.as_stated [examples] [pomdps] [--jobs N] [--seed N] [--only NAME]
"""

from collections import Counter

from tests.benchmarks import in_gym, real
from tests.benchmarks.harness import each, header, judge, row
from tests.support.corpus import partly_observed

MEAN, LIMIT = "--objective=mean", "--time-limit=20"
#: In pyRDDLGym, for each policy and each baseline.
EPISODES = 100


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
    real.main(__doc__, {"pomdps": pomdps})
