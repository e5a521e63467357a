"""Infinity, NaN and the order of a sum mean what they mean in pyRDDLGym."""

import math
from pathlib import Path

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.model.simulator import Simulator
from cgpo_plugins.rddl import infinities, summation
from tests.soundness.rddl_text import Text

CASES = Path(__file__).parents[2] / "cases"


def variant(folder, name, *changes):
    text = (CASES / name).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("reward", "best", "regret_of_one"),
    [
        ("-10 * a - a * ln[a]", 0, 10),
        ("min[6 / a, 20]", 0, 14),
        ("-exp[-1 / (2 - a)]", 2, np.exp(-1)),
        ("if (sqrt[a - 1] >= 0) then 0 else 5", 0, 5),
        ("-div[4, a]", 0, 4),
    ],
)
def test_a_value_may_pass_through_infinity(tmp_path, reward, best, regret_of_one):
    path = variant(tmp_path, "zero-times-undefined.rddl", ("-10 * a - a * ln[a]", reward))
    result = cgpo.solve(path, "C", solver="open")
    assert (result.status, result.policy.rules) == ("optimal", (f"a = {best}",))
    other = cgpo.certify(path, "a = 1", solver="open")
    assert other.upper_bound == pytest.approx(regret_of_one, abs=1e-4)


def test_a_zero_that_is_evaluated_second_does_not_hide_infinity(tmp_path):
    path = variant(tmp_path, "zero-times-undefined.rddl", ("a * ln[a]", "ln[a] * (a > 0)"))
    assert cgpo.certify(path, "a = 0", solver="open").status == "violation"


def test_a_divisor_that_may_be_minus_zero_is_noted(tmp_path):
    path = variant(tmp_path, "zero-times-undefined.rddl", ("a * ln[a]", "tanh[1 / (-1.0 * a)]"))
    assert any("-0" in note for note in load_problem(path, {}).notes)


def test_ten_items_fit_as_they_do_in_pyrddlgym():
    path = CASES / "order-of-a-sum.rddl"
    assert cgpo.certify(path, "take = true", solver="open").upper_bound == pytest.approx(0)
    nine = cgpo.certify(path, "take(i0) = false; other take = true", solver="open")
    assert nine.upper_bound == pytest.approx(100, abs=1e-3)


def test_twelve_items_do_not_fit_as_they_do_not_in_pyrddlgym(tmp_path):
    changes = ("0.7", "0.1"), ("7.0", "1.2"), ("i9}", "i9, i10, i11}")
    path = variant(tmp_path, "order-of-a-sum.rddl", *changes)
    assert cgpo.certify(path, "take = true", solver="open").status == "violation"


@pytest.mark.parametrize("count", [7, 8, 15, 16, 128, 129, 300])
def test_a_run_is_added_as_numpy_adds_it(count):
    for terms in np.random.default_rng(count).normal(size=(20, count)):
        assert summation.pairwise(list(map(cgpo.plugin.as_expr, terms))).value == terms.sum()


def agrees(seed, folder):
    """Whether every step of a generated problem is the same here as in pyRDDLGym."""
    case = Text(seed, folder)
    problem = load_problem(case.path, {"horizon": 1, "init": {"s": (0, 3)}})
    plan = np.array(case.actions, float)
    noise = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])  # each coin's likelier side is 0
    ours = Simulator(problem).run(
        np.arange(4.0)[:, None, None, None], noise[:, None], plan[:, None, None], None, True
    )
    in_range = (problem.actions[2].low <= plan[:, 2]) & (plan[:, 2] <= problem.actions[2].high)
    legal = case.legal > 0
    return any("do not cover" in note for note in problem.notes) or (
        (((ours.faults == 0) & in_range[:, None]) == legal).all()
        and np.allclose(ours.returns[legal], case.reward[legal])
        and (ours.states[..., 1, 0][legal] == case.after[legal]).all()
    )


@pytest.mark.parametrize("seed", range(60))
def test_generated_steps_agree_with_pyrddlgym(seed, tmp_path):
    assert agrees(seed, tmp_path)


@pytest.mark.parametrize(
    ("owner", "name", "plain"),
    [(infinities.Infinities, "follow", lambda _, x: x), (summation, "pairwise", cgpo.total)],
)
def test_generated_steps_notice_plain_arithmetic(monkeypatch, tmp_path, owner, name, plain):
    monkeypatch.setattr(owner, name, plain)
    assert not all(agrees(seed, tmp_path) for seed in range(60))


def test_simulate_ends_an_episode_at_a_broken_invariant():
    stays = math.erf(2.81 / math.sqrt(2))
    result = cgpo.certify(CASES / "simulate-past-an-invariant.rddl", "a = False", solver="open")
    assert cgpo.simulate(result).mean == pytest.approx((1 - stays**200) / (1 - stays), rel=0.02)
