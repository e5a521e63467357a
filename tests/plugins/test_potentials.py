"""Potentials against closed forms."""

import pytest

from cgpo_framework import Domain, Policy
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from tests.support import textbook


@pytest.fixture
def prover_for():
    searches = []

    def make(domain):
        searches.append(Search(load_problem(domain, {}), None, Options(solver="open"), Clock(300)))
        return searches[-1].provers["potentials"]

    yield make
    for each in searches:
        each.solvers.close()


def seesaw(horizon, discount):
    """The state changes sides each step, so only every other step can cost."""
    domain = Domain("seesaw", horizon=horizon, discount=discount)
    x = domain.state("x", (-5, 5))
    domain.action("a", 0, 1)
    domain.next(x, -x)
    domain.reward(-(x + abs(x)) / 2)
    return domain


@pytest.mark.parametrize(("horizon", "discount"), [(20, 1), (2_000, 1), (200, 0.9)])
def test_a_cost_that_comes_every_other_step(prover_for, horizon, discount):
    prover = prover_for(seesaw(horizon, discount))
    worst = sum(5 * discount**time for time in range(0, horizon, 2))
    proof = prover.bound_loss(Policy(prover.search.problem, ["a = 0"]), 100)
    assert worst <= proof.upper_bound <= 1.01 * worst + 2.5  # half a cost is left over at the ends
    assert sum(run.purpose == "step program" for run in prover.search.solvers.log) <= 6


def test_the_pair_cancels_what_demand_costs_both(prover_for):
    """Each step costs the policy at most 3 * 0.99 or 2.99 more than a plan that ends it empty."""
    prover = prover_for(textbook.backlog(steps=52))
    proof = prover.bound_regret(Policy(prover.search.problem, ["order0 = 5 - stock0"]), 100)
    assert 52 * 2.99 <= proof.upper_bound <= 1.1 * 52 * 2.99  # the fit is to sampled states


def test_plans_cannot_have_their_orders_for_free(prover_for):
    """Meeting the least demand costs 2 * 2.01 a step. The start holds up to 2."""
    proof = prover_for(textbook.backlog(steps=52)).bound_plans(100)
    assert -4.02 * 52 + 4 <= proof.upper_bound <= -4.02 * 50


def test_an_episode_with_no_steps_gets_no_potential(prover_for):
    domain = seesaw(20, 1)
    domain.terminate_when(True)
    assert prover_for(domain).bound_plans(100) is None
