"""The ledger alone. In the problem here, the regret of `a = c` is max(c, 10 - c)."""

import math

import numpy as np
import pytest

from cgpo_framework import Policy
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.pool import Pool
from cgpo_framework.engine.records import Certificate
from cgpo_framework.engine.trust import Trust
from cgpo_framework.options import Options
from cgpo_framework.solvers.backends import Solvers
from tests.support.problems import imitate


class Books:
    def __init__(self, strict_epsilon=False):
        self.pool, self.notes = Pool(load_problem(imitate(lambda x: x, {"x": (0, 10)}), {})), []
        solvers = Solvers(Options(solver="open"), Clock(60), self.notes.append)
        self.ledger = Ledger(self.pool, Trust(solvers, self.notes.append, strict_epsilon), 1e-3)
        self.meet(5)

    def meet(self, x):
        self.pool.add(np.array([x], dtype=float), np.zeros((1, 0)), np.array([[x]], dtype=float))
        self.ledger.audit()

    def claim(self, action, bound, *by):
        policy = Policy(self.pool.problem, [f"a = {action}"])
        self.ledger.record(Certificate(policy, upper_bound=bound, proved_by=by))


def test_true_bounds_stand_and_close_the_gap():
    books = Books()
    books.claim(5, 5, "honest")
    books.ledger.raise_lower_bound(5, "honest")
    books.meet(0)
    assert (books.ledger.closed, books.ledger.best.witnessed_regret, books.notes) == (True, 5, [])


def test_a_replay_takes_down_all_that_a_source_has_claimed():
    books = Books()
    books.claim(2, 8, "honest")
    books.claim(4, 6, "liar")
    books.claim(5, 3, "liar")
    books.ledger.raise_lower_bound(2, "liar")
    assert (books.ledger.lower_bound, books.ledger.upper_bound) == (2, 3)
    books.meet(10)
    assert (books.ledger.lower_bound, books.ledger.upper_bound) == (0, 8)
    books.claim(5, 5, "liar")
    assert books.ledger.upper_bound == 8


def test_a_lower_bound_above_a_certified_policy_falls():
    books = Books()
    books.claim(5, 5, "honest")
    books.ledger.raise_lower_bound(4, "honest")
    books.ledger.raise_lower_bound(7, "liar")
    assert (books.ledger.lower_bound, books.ledger.lower_bound_by) == (4, "honest")


@pytest.mark.parametrize(("strict_epsilon", "trusted"), [(False, False), (True, True)])
def test_a_prover_is_blamed_before_the_solver_that_it_cites(strict_epsilon, trusted):
    books = Books(strict_epsilon)
    books.claim(5, 3, "prover", "highs")
    books.meet(0)
    assert books.ledger.upper_bound == math.inf
    assert books.ledger.trust.holds(["highs"])
    assert books.ledger.trust.holds(["prover"]) == trusted


def test_a_source_falls_with_the_second_claimant_that_cites_it():
    trust = Books().ledger.trust
    trust.blame(["one prover", "highs"], "a replay")
    assert trust.holds(["highs"])
    trust.blame(["another", "highs", "scip"], "a replay")
    assert (trust.holds(["highs"]), trust.holds(["scip"])) == (False, True)
