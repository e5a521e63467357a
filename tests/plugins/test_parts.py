"""Independent parts, against closed forms."""

import itertools

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_plugins.provers.relaxations.splitting import parts_of, shape_of, terms_of
from tests.support import textbook


def gusts(sizes, horizon=40, link=None):
    """Each cart should stay at 0. A plan cancels the gust, and a rule is late by one step."""
    domain, costs, moves = Domain("gusts", horizon=horizon), [], []
    clock = domain.state("clock", 0.0)
    domain.next(clock, clock + 1)
    for number, size in enumerate(sizes):
        place, move = domain.state(f"x{number}", (-1, 1)), domain.action(f"a{number}", -9, 9)
        gust = domain.noise(f"w{number}", "uniform", low=-size, high=size)
        pushed = moves[0] / 2 if link == "state" and moves else 0
        costs.append(abs(domain.next(place, place + move + gust + pushed)))
        moves.append(move)
    if link == "constraint":
        domain.precondition(sum(moves) <= 17 + 0 * clock)
    domain.reward(clock**2 - 2 * sum(costs) - (abs(moves[0] - moves[1]) if link == "reward" else 0))
    return domain


def rules(count):
    return [f"a{number} = -x{number}" for number in range(count)]


def split(domain, lines):
    policy = Policy(load_problem(domain, {}), lines)
    return [policy.on_part(part) for part in parts_of(policy)]


def test_the_bounds_of_many_parts_add_up_to_the_witness():
    sizes = [1, 2, 1, 3] * 5
    result = cgpo.certify(gusts(sizes), rules(20), solver="open", time_limit=100)
    regret = 40 * 2 * 0.995 * sum(sizes)
    assert (result.upper_bound, result.witnessed_regret) == pytest.approx((regret, regret))


def test_a_long_chain_is_proven_and_verified_by_its_parts(without):
    without("potentials", "cells")
    lines = [f"order{i} = 5 - stock{i}" for i in range(12)]
    result = cgpo.certify(textbook.backlog(52, 12), lines, solver="open", time_limit=100)
    alone = cgpo.certify(textbook.backlog(52), lines[0], solver="open", method="paper")
    assert result.upper_bound == pytest.approx(12 * alone.upper_bound, rel=1e-3)
    assert "12 independent parts" in result.reasoning
    assert cgpo.verify(result, solver="open").verdict == "confirmed"


@pytest.mark.parametrize(
    ("link", "count"), [(None, 3), ("constraint", 3), ("reward", 2), ("state", 0)]
)
def test_what_joins_parts(link, count):
    assert len(split(gusts([1, 1, 1], link=link), rules(3))) == count


def test_a_rule_joins_the_parts_that_it_reads_but_for_what_no_action_moves():
    assert len(split(gusts([1, 1, 1]), ["a0 = -x1", *rules(3)[1:]])) == 2
    assert len(split(gusts([1, 1, 1]), [f"{each} + clock" for each in rules(3)])) == 3


def test_parts_are_alike_only_in_draws_and_rules_too():
    parts = split(gusts([1, 1, 2, 1]), [*rules(3), "a3 = -0.5*x3"])
    shapes = [shape_of(each) for each in parts]
    assert [shapes.index(each) for each in shapes] == [0, 0, 2, 3]


def test_a_reward_with_shared_sums_has_few_terms():
    domain = Domain("spring", horizon=2)
    place, speed = domain.state("x", (-1, 1)), domain.action("v", -1, 1)
    for _ in range(20):
        speed = speed - 0.02 * (place + speed)
        place = place + 0.02 * speed
    assert len(list(itertools.islice(terms_of(place), 100))) < 50
