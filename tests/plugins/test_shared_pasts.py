"""The lower bound for every class, against closed forms."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from tests.support import textbook


def guessing(horizon, is_seen=False):
    """Each step costs the distance of a guess from a draw: this step's, or else the last one's."""
    domain = Domain("guessing", horizon=horizon)
    last, guess = domain.state("last", 0.0), domain.action("guess", -2, 2)
    drawn = domain.noise("w", "uniform", low=-1, high=1)
    domain.next(last, drawn)
    domain.reward(-abs(guess - (last if is_seen else drawn)))
    return domain


def proven(domain, depth):
    search = Search(load_problem(domain, {}), None, Options(solver="open"), Clock(300))
    search.inner.seed_pool(10)
    place = search.pool.add(search.pool[0].start, search.pool[0].noise * 0 + 1)
    search.provers["shared pasts"].prove(search.pool[place], depth, 100, 200)
    search.solvers.close()
    return search


@pytest.mark.parametrize(("horizon", "depth"), [(1, 1), (4, 4), (12, 3)])
def test_each_parting_costs_half_the_distance_between_its_sides(horizon, depth):
    assert proven(guessing(horizon), depth).lower_bound == pytest.approx(0.995 * depth, abs=1e-4)


def test_what_a_policy_has_seen_costs_nothing():
    assert proven(guessing(4, is_seen=True), 4).lower_bound == 0


def test_the_bound_falls_with_its_solver():
    search = proven(guessing(2), 2)
    name, solver = search.ledger.lower_bound_by.split(", ")[:2]
    search.ledger.disprove([solver], "a test says so")
    assert (name, search.lower_bound) == ("shared pasts", 0)


def test_a_class_of_many_parameters_gets_a_bound_that_verifies():
    def stop(iteration):
        if iteration.step == "shared pasts":
            raise MemoryError  # which ends a run with what it has

    result = cgpo.solve(textbook.backlog(4, 2), "L", solver="open", observer=stop, time_limit=100)
    assert result.lower_bound_by.startswith("shared pasts")
    assert cgpo.verify(result, solver="open").verdict == "confirmed"
