"""A table of holes has an entry for each position that can be reached."""

import itertools

import pytest

from cgpo_framework import Domain, maximum, minimum, where
from cgpo_framework.commands.shared.loading import load_problem, load_template


def seats(floor_by, horizon=200):
    domain = Domain("seats", horizon=horizon)
    left, sell = domain.state("seats", 20, kind=int), domain.action("sell", 0, 2, kind=int)
    buys = domain.noise("buys", "bernoulli", p=0.5)
    sold = where(buys & (left > 0), 1, 0) if floor_by == "test" else sell
    domain.next(left, left - sold)
    if floor_by == "precondition":
        domain.precondition(sell <= left)
    elif floor_by == "invariant":
        domain.invariant(left >= 0)
    elif floor_by == "end":
        domain.terminate_when(left <= 0)
    domain.reward(sold * sell)
    return domain


def positions(domain, rule):
    parameters = load_template(load_problem(domain, {}), rule, {}).parameters
    return [int(each.name[2:-1]) for each in parameters]


@pytest.mark.parametrize(
    ("floor_by", "horizon", "least"),
    [
        ("test", 200, 0),
        ("test", 2000, 0),
        ("test", 5, 16),
        ("precondition", 200, 0),
        ("invariant", 200, 0),
        ("end", 200, 1),
        ("nothing", 30, -38),
    ],
)
def test_seats_that_cannot_be_left_get_no_entry(floor_by, horizon, least):
    assert positions(seats(floor_by, horizon), "sell = ?p[seats]") == list(range(least, 21))


MOVES = [
    lambda x, y, a: where(x > 0, x - a, x + 3),
    lambda x, y, a: where(x % 2 == 0, x // 2, 3 * x + a),
    lambda x, y, a: x - minimum(a, maximum(x, 0)) + y,
    lambda x, y, a: where(x < y, x + 2 * a, y - x),
]


@pytest.mark.parametrize("move", MOVES)
def test_every_position_that_brute_force_reaches_has_an_entry(move):
    domain = Domain("walk", horizon=5)
    x, y = domain.state("x", (2, 3), kind=int), domain.state("y", (0, 1), kind=int)
    a = domain.action("a", 0, 2, kind=int)
    domain.reward(domain.next(x, move(x, y, a)))
    domain.next(y, 1 - y)
    now = seen = set(itertools.product((2, 3), (0, 1)))
    for _ in range(4):
        now = {(int(move(x, y, a)), 1 - y) for x, y in now for a in range(3)}
        seen = seen | now
    assert {x + y for x, y in seen} <= set(positions(domain, "a = ?p[x + y]"))
