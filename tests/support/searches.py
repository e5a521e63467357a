"""A run that a test drives by hand."""

import cgpo_framework as cgpo
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options


def search_for(problem, rules, **given):
    policy = cgpo.Policy(load_problem(problem, {"objective": "worst", **given}), [rules])
    search = Search(policy.problem, None, Options(objective="worst", solver="open"), Clock(100))
    search.inner.seed_pool(1)
    return search, policy
