"""Partial credit for goals that pay all or nothing, and the search that uses it."""

import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, all_of, any_of, where
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.plugin import Tape, exprs
from cgpo_plugins.search.optimisers.goals import find_goals, with_partial_credit


def lamps(reward, ends=None):
    domain = Domain("lamps", horizon=3)
    lit = [domain.state(f"lit{i}", False, kind=bool) for i in range(4)]
    for index, each in enumerate(lit):
        domain.next(each, domain.action(f"light{index}", kind=bool, default=False))
    domain.reward(reward(lit))
    if ends:
        domain.terminate_when(ends(lit))
    return load_problem(domain, {})


def any_dark(lit):
    return any_of([~each for each in lit])


@pytest.mark.parametrize(
    ("reward", "ends"),
    [
        (lambda lit: where(all_of(lit), 7, -1), None),
        (lambda lit: 8 * ((lit[0] & lit[1]) & ~(~lit[2] | ~lit[3])), None),
        (lambda lit: 3 - 8 * any_dark(lit), None),
        (lambda lit: where(any_dark(lit), 0, 16) / 2, None),
        (lambda lit: -8, all_of),
    ],
)
def test_each_unmet_part_costs_its_share_however_the_goal_is_written(reward, ends):
    problem = lamps(reward, ends)
    lenient = with_partial_credit(problem, list(find_goals(problem)))
    states = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    (cost,) = Tape([problem.reward - lenient.reward], exprs(problem.states))(list(states.T))
    assert cost == pytest.approx(2 * (4 - states.sum(axis=1)))


@pytest.mark.parametrize(
    ("reward", "ends"),
    [
        (lambda lit: -5 * all_of(lit), None),
        (lambda lit: 5 * any_of(lit), None),
        (sum, None),
        (lambda lit: 1, all_of),
    ],
)
def test_what_is_to_be_avoided_or_pays_by_parts_is_no_goal(reward, ends):
    assert list(find_goals(lamps(reward, ends))) == []


def test_a_lock_that_opens_for_one_setting_in_millions_is_opened_at_once():
    """One dial can be set in a step, so the lock is open for the last 12 of 20 at best."""
    domain, code = Domain("lock", horizon=20, max_active=1), [3, 7, 1, 8, 2, 9, 4, 6]
    dials = [domain.state(f"dial{i}", 0, kind=int) for i in range(8)]
    for index, dial in enumerate(dials):
        turn = domain.action(f"turn{index}", 0, 9, kind=int, default=0)
        domain.next(dial, cgpo.where(turn > 0, turn, dial))
    domain.reward(all_of([dial == digit for dial, digit in zip(dials, code, strict=True)]))
    result = cgpo.solve(domain, "PWS1-C", objective="mean", time_limit=120)
    assert result.upper_bound == -12
