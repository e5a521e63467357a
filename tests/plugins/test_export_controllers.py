"""A whole controller, fed its readings alone, repeats the simulator's actions."""

import math
import subprocess

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, maximum, where
from cgpo_framework.plugin import draw_episodes
from tests.support.exports import controller_in_c, controller_in_python
from tests.support.paths import EXAMPLES


def shop():
    """Sums, delays, a series, a seen draw, an enum and a memory that learns after the step."""
    d = Domain("shop", horizon=12)
    stock, order = d.state("stock", (2, 6), kind=int), d.action("order", 0, 9, kind=int)
    rate = d.noise("rate", "uniform", low=1, high=4, once=True)
    price = d.noise("price", "categorical", probabilities=[0.5, 0.5], values=[1, 3], seen=True)
    demand = d.noise("demand", "poisson", rate=rate)
    d.next(stock, maximum(stock + d.delay(order, 2, initial=[1, 2]) - demand, 0))
    d.delay(demand, 2)
    d.so_far(price * order, "spent")
    average, mood = d.memory("average", 2.5), d.memory("mood", "calm", kind=["calm", "keen"])
    d.next(average, average + (demand - average) / (d.time + 1))
    d.next(mood, where((order > 3) & (d.series("season", np.arange(12) % 3) > 0), 1, 0))
    d.reward(-price * order - abs(stock - demand))
    return d


CASES = {
    "pi_loop": (EXAMPLES / "pi_loop.py", "u = 2*(1 - reading) + 0.6*integral", ["reading"]),
    "shop": (
        shop,
        "order = 4*average + demand_2 - stock - order_1 - order_2 - price - spent/20 + season "
        "+ (mood == 'keen') + t % 2",
        ["stock", "demand_1", "price"],
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    problem, rule, readings = CASES[request.param]
    return cgpo.certify(problem, rule, objective="worst", stop="iterations=1"), readings


@pytest.mark.parametrize("way", ["python", "c", "agent"])
def test_it_repeats_the_simulators_actions(case, way, tmp_path):
    result, wanted = case
    problem, policy = result.problem, result.policy
    assert [each.name for each in policy.controller.readings] == wanted
    reset, step = policy.reset, policy.sample_action
    if way != "agent":
        reset, step = (
            controller_in_c(result, tmp_path) if way == "c" else controller_in_python(result)
        )
    start, noise = next(draw_episodes(policy.simulator, np.random.default_rng(0), 5))
    run = policy.simulator.run(start, noise, record=True)
    names = [each.name for each in problem.named_states]
    for states, actions in zip(problem.with_observations(run.states), run.actions, strict=True):
        reset()
        given = ({name: row[names.index(name)] for name in wanted} for row in states[:-1])
        assert [list(step(each).values()) for each in given] == actions.tolist()


def test_a_failed_sensor_gives_no_decision_and_leaves_the_memory(tmp_path):
    result = cgpo.certify(*CASES["pi_loop"][:2], objective="worst", stop="iterations=1")
    for reset, step in controller_in_c(result, tmp_path), controller_in_python(result):
        reset()
        assert step({"reading": 0.5}) == {"u": 1.0}
        try:
            assert math.isnan(step({"reading": math.nan})["u"])
        except ValueError as error:
            assert "reading needs a finite number" in str(error)
        assert step({"reading": 0.5}) == {"u": 1.0 + 0.6 * 0.125}


def test_no_export_names_a_hidden_value(case, tmp_path):
    result, _ = case
    for name in ("python", "c", "rddl", "latex", "dot"):
        text = cgpo.export(result, name)
        code = text.rpartition("tolerance")[2]
        assert not [word for word in ("base", "gain", "valve", "rate") if word in code]
    (tmp_path / "policy.c").write_text(cgpo.export(result, "c"))
    strict = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-c", "policy.c"]
    subprocess.run(strict, cwd=tmp_path, check=True)
