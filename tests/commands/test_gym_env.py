"""`gym_env`, against Gymnasium's own check and our simulator."""

import math

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cgpo_framework as cgpo
from cgpo_framework.engine.returns import ending_at_invariants
from cgpo_framework.plugin import Simulator, draw_episodes
from tests.support.paths import EXAMPLES, MODELS

PROBLEMS = [
    *("inventory", "intercept", "particle", "reservoir", "vtol"),
    *(each for each in sorted(EXAMPLES.glob("*.py")) if each.stem != "crashes"),
    *([EXAMPLES / "crashes.py", name] for name in ("walk", "drift")),
    [EXAMPLES / "reservoir.rddl", EXAMPLES / "two-tanks.rddl"],
    MODELS / "lake.py",
]


def some_policy(problem):
    """Its actions lie inside their ranges, and follow the first state."""
    state = problem.readable[0].label
    rules = [
        f"{x.label} = {(x.low + x.high) / 2} + {(x.high - x.low) / 3}*sin(`{state}`)"
        for x in problem.actions
    ]
    return cgpo.Policy(problem, rules)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda x: getattr(x, "stem", str(x)[-20:]))
def test_it_passes_the_check_and_repeats_the_simulators_episodes(problem):
    env = cgpo.gym_env(problem)
    env = cgpo.gym_env(problem, horizon=50) if env.problem.horizon > 400 else env
    check_env(env)
    policy = some_policy(env.problem)
    simulator = Simulator(ending_at_invariants(env.problem), policy.expressions)
    for seed in range(1, 3):
        (seen, _), total, time, is_over = env.reset(seed=seed), 0, 0, False
        while not is_over:
            seen, reward, ended, cut, _ = env.step(policy(seen))
            total, time, is_over = total + reward * env.discount**time, time + 1, ended or cut
            assert seen in env.observation_space
        drawn = next(draw_episodes(simulator, np.random.default_rng(seed), 1))
        assert total == pytest.approx(simulator.run(*drawn).returns[0])


def test_hidden_states_stay_hidden_and_a_violation_is_named():
    env = cgpo.gym_env(EXAMPLES / "pi_loop.py", horizon=math.inf)
    assert set(env.reset(seed=0)[0]) == {"reading", "integral"}
    while not (step := env.step({"u": 99}))[2]:
        assert -0.25 <= step[1] <= 0
    assert step[4] == {"violations": ["invariant overshoot"]}
    with pytest.raises(cgpo.InputError, match="Unknown action 'v'"):
        env.step({"v": 1})
