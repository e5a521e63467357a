"""JaxPlan's neural policy, with the settings that it ships, scored as ours are.

In an environment that has pyRDDLGym-jax: python jaxplan.py NAME INSTANCE EPISODES SECONDS
It trains for the longer of its own time and SECONDS, unless its epochs end first.
"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pyRDDLGym
import pyRDDLGym_jax
from pyRDDLGym_jax.core.planner import JaxBackpropPlanner, JaxOfflineController, load_config


def main(name, instance, episodes, seconds):
    configs = Path(pyRDDLGym_jax.__path__[0], "examples", "configs")
    own = configs / f"{name}_drp.cfg"
    settings, _, training = load_config(str(own if own.exists() else configs / "default_drp.cfg"))
    training["train_seconds"] = max(training["train_seconds"], float(seconds))
    training.update(print_summary=False, print_progress=False)
    env, started = pyRDDLGym.make(name, instance, vectorized=True), time.time()
    agent = JaxOfflineController(JaxBackpropPlanner(rddl=env.model, **settings), **training)
    took, returns, broken = time.time() - started, [], 0
    for seed in range(int(episodes)):
        (state, _), total, is_legal = env.reset(seed=seed), 0.0, True
        agent.reset()
        for step in range(env.horizon):
            action = agent.sample_action(state)
            is_legal &= env.sampler.check_action_preconditions(
                env.sampler.prepare_actions_for_sim(action), silent=True
            )
            state, reward, ended, cut, _ = env.step(action)
            total += env.discount**step * reward
            if ended or cut:
                break
        returns.append(total)
        broken += not is_legal
    numbers = sum(np.size(each) for each in jax.tree_util.tree_leaves(agent.params))
    found = {"mean": np.mean(returns), "numbers": int(numbers), "seconds": took, "illegal": broken}
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
