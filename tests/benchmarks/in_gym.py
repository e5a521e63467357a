"""Mean returns in pyRDDLGym's own simulator, with preconditions enforced."""

import itertools
import statistics

import numpy as np
from pyRDDLGym.core.policy import NoOpAgent, RandomAgent

from cgpo_plugins.rddl import repository
from tests.support.gym import make_env

ILLEGAL = "illegal"


class Mean(float):
    """A sample's mean, with half the width of its 95 % interval as `margin`."""

    @classmethod
    def of(cls, value, margin):
        mean = cls(value)
        mean.margin = margin
        return mean


def margin(means):
    """The median sampling error of those that are legal, to two digits."""
    margins = [each.margin for each in means if each != ILLEGAL]
    return float(f"{statistics.median(margins):.2g}") if margins else None


def environment(name, instance):
    return make_env(repository.files([name, str(instance)]), enforce_action_constraints=True)


def mean_return(env, agent, episodes):
    """The mean over seeded episodes, or ILLEGAL if the agent breaks a precondition in one."""
    returns = []
    for seed in range(episodes):
        state, _ = env.reset(seed=seed)
        total = 0.0
        agent.reset()
        for time in itertools.count():
            try:
                state, reward, ended, cut, _ = env.step(agent.sample_action(state))
            except ValueError:
                return ILLEGAL
            total += env.discount**time * reward
            if ended or cut:
                break
        returns.append(float(total))
    error = float(np.std(returns)) / max(episodes - 1, 1) ** 0.5
    return Mean.of(statistics.fmean(returns), 1.96 * error)


def baselines(env, episodes, is_random):
    """What doing nothing earns, and what acting at random does."""
    random = RandomAgent(env.action_space, env.max_allowed_actions, seed=0)
    idle = mean_return(env, NoOpAgent(env.action_space), episodes if is_random else 1)
    return idle, mean_return(env, random, episodes)


def beats(mean, other):
    """By more than rounding. Any legal agent beats an illegal one."""
    return mean != ILLEGAL and (other == ILLEGAL or mean > other + 1e-6 * (1 + abs(other)))
