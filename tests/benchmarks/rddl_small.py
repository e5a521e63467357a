"""Twelve small RDDL problems with a state-dependent class, each at its longest horizon.

python -m tests.benchmarks.rddl_small [--search] [--jobs 2] [NAME ...]

A horizon is allowed if a run of 120 s certifies a policy there. By default each problem runs
at the horizon listed here. --search starts from the instance's own and halves it until one is.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np

import cgpo_framework as cgpo_api
from cgpo_plugins.rddl import repository
from tests.benchmarks.harness import cgpo, each, header, row
from tests.support.corpus import action_flags
from tests.support.gym import make_env

#: Name, instance, class, and the horizon if it is below the instance's.
PROBLEMS = [
    ("Reservoir_ippc2023", "1", "S", None),
    ("Reservoir_Continuous", "0", "S", None),
    ("SysAdmin_MDP_ippc2011", "1", "PWS1-C", None),
    ("TSP_or", "0", "PWS1-C", None),
    ("Knapsack_or", "0", "PWS1-C", None),
    ("SupplyChain_or", "0", "S", None),
    ("HVAC", "0", "S", None),
    ("PowerGen_Continuous", "0", "S", None),
    ("MountainCar_Continuous_gym", "0", "PWS1-C", None),
    ("Pendulum_gym", "0", "L", None),
    ("CartPole_Continuous_gym", "0", "L", None),
    ("Navigation_Continuous", "0", "S", None),
]
EPISODES = 30


def mean_return(env, act):
    """The mean over seeded episodes with constraints enforced, or why an episode failed."""
    returns = []
    for seed in range(EPISODES):
        state, _ = env.reset(seed=seed)
        total = 0.0
        for time in itertools.count():
            try:
                state, reward, ended, cut, _ = env.step(act(state))
            except ValueError:
                return "illegal"
            total += env.discount**time * reward
            if ended or cut:
                break
        returns.append(total)
    return float(f"{np.mean(returns):.4g}")


def agents(name, instance, result):
    from pyRDDLGym.core.policy import NoOpAgent, RandomAgent

    env = make_env(repository.files([name, instance]), enforce_action_constraints=True)
    env.horizon = result.problem.horizon
    random = RandomAgent(env.action_space, env.max_allowed_actions, seed=0)
    return [
        mean_return(env, agent.sample_action)
        for agent in (result.policy, NoOpAgent(env.action_space), random)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--horizon", type=int)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    problems = [problem for problem in PROBLEMS if problem[0] in given.names or not given.names]

    def run(problem):
        name, instance, policy, listed = problem
        own = cgpo_api.inspect([name, instance])["horizon"]
        horizon = given.horizon or (own if given.search else listed or own)
        while True:
            options = [
                f"--policy={policy}",
                f"--horizon={horizon}",
                f"--time-limit={given.time_limit}",
            ]
            found = cgpo(
                "solve",
                name,
                instance,
                *options,
                "--solver=open",
                f"--out={folder}/{name}.json",
                *action_flags(name),
            )
            if found["upper_bound"] is not None or horizon == 1 or not given.search:
                return found, f"{horizon} of {own}"
            horizon //= 2

    cgpo_api.inspect(problems[0][:2])  # builds the parser before the threads start
    header(
        "Problem",
        "Class",
        "Horizon",
        "Status",
        "Upper",
        "Witness",
        "Lower",
        "Coverage",
        "Seconds",
        "Policy",
        "No-op",
        "Random",
    )
    with tempfile.TemporaryDirectory() as folder:
        for (name, instance, policy, _), (found, horizon) in zip(
            problems, each(run, problems, given.jobs), strict=True
        ):
            figures = [
                found[key] for key in ("status", "upper_bound", "witnessed_regret", "lower_bound")
            ]
            returns = agents(name, instance, cgpo_api.load_run(Path(folder, f"{name}.json")))
            row(
                f"{name} {instance}",
                policy,
                horizon,
                *figures,
                f"{found['coverage']:.3g}",
                round(found.seconds),
                *returns,
            )


if __name__ == "__main__":
    main()
