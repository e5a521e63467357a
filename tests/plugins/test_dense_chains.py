"""Exact evaluation of many policies at once, against the prover of finite chains."""

import numpy as np
import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_framework.plugin import spread
from cgpo_plugins.provers.finite.chains.dense import DenseChains
from tests.cases.models import lake
from tests.support import textbook


@pytest.mark.parametrize(
    ("domain", "policy", "error"),
    [(textbook.machine, "replace = wear >= ?k and wear <= ?m", 1e-6), (lake.lake, "TREE2-C", 1e-4)],
    ids=["short", "long"],
)
def test_it_gives_each_policys_mean(domain, policy, error):
    problem = load_problem(domain, {"objective": "mean"})
    template = load_template(
        problem, policy, {"box": {"k": (0, 5), "m": (5, 9)}} if "?" in policy else {}
    )
    search = Search(problem, template, Options(objective="mean"), Clock(600))
    search.inner.seed_pool(1)
    search.propose(template.defaults)
    search.certify(quick=True)
    shares = np.random.default_rng(1).random((12, len(template.parameters)))
    weights = spread(template.parameters, shares)
    run = DenseChains.of(search).run(*search.pool.arrays[:2], weights[:, None])
    exact = []
    for each in weights:
        search.propose(each)
        exact.append(-search.certify().upper_bound)
    assert len(set(exact)) > 2
    assert run.returns[:, 0] == pytest.approx(exact, abs=error)
