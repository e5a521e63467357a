"""Backtracking from a leader without a proof."""

import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_plugins.search import backtracking
from tests.support.paths import EXAMPLES


def task_after(*gains):
    problem = load_problem(EXAMPLES / "pi_loop.py", {"objective": "worst", "p": 1})
    template = load_template(problem, "u = ?kp*(1 - reading) + ?ki*integral", {})
    options = Options(objective="worst", solver="open")
    search = Search(template.problem, template, options, Clock(100))
    search.inner.seed_pool(1)
    for each in gains:
        search.propose(each)
        search.attack(0.1)
        search.certify(quick=True)
    return search, backtracking.Backtracking(search)


def test_it_halves_the_gain_that_matters_least_and_that_policy_has_a_proof(monkeypatch):
    monkeypatch.setattr(backtracking, "_SECONDS", 0.1)
    search, task = task_after([0, 0], [4.8, 0.71])
    assert search.upper_bound == pytest.approx(15)  # 60 steps of 0.25 at an error of 1
    list(task.run(task.next_seconds()))
    assert search.candidate[1] == pytest.approx([2.4, 0.71])
    assert search.certify(loose=True).upper_bound < 15


@pytest.mark.parametrize("gains", [[0, 0], [4.8, 0.71]])
def test_it_needs_a_policy_with_a_proof_and_a_better_one_without(gains):
    assert task_after(gains)[1].next_seconds() is None
