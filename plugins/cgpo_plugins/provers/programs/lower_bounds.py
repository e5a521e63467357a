"""Lower bounds on a class from programs over whole episodes."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework import SolverError
from cgpo_framework.plugin import Candidate, Finding, RestartedTask, Search, Task

#: The outer program holds an episode for each scenario. Past so many nodes it never closes a gap.
_MOST_NODES = 40_000
#: Its first try has so many scenarios, and each later one so many more.
_FIRST_SCENARIOS, _MORE_SCENARIOS = 6, 4
#: Its first try has so many branches, and each later one this multiple.
_FIRST_BRANCHES, _MORE_BRANCHES = 100, 4
#: The seconds to expect of a first try. Where other provers apply, they are often done by then.
_FIRST_SECONDS = 0.5
#: Measured seconds for each node, to build the program. That cannot be cut short.
_PER_NODE = 3e-4
#: The scenarios that bind are those of so many of the latest policies.
_POLICIES = 4


class BestPlan(RestartedTask):
    """Where there is only one scenario, no policy costs less than its best plan."""

    gives, is_per_policy = "lower bound", False

    def first_seconds(self) -> float | None:
        search = self.search
        applies = search.problem.has_one_scenario and not search.pool.needs_plans
        return _FIRST_SECONDS if applies else None

    def attempt(self, seconds: float) -> Iterator[Finding]:
        self.search.bound_by_plans(seconds)
        yield None


class OuterProgram(Task):
    """The paper's outer program on the scenarios that bind, which is still a lower bound."""

    gives, is_per_policy = "lower bound", False

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._tries = 0

    @property
    def _scenarios(self) -> int:
        return min(_FIRST_SCENARIOS + _MORE_SCENARIOS * self._tries, len(self.search.pool))

    def next_seconds(self) -> float | None:
        search = self.search
        # Under a statistic it can only find a legal policy, or show that there is none.
        if not search.has_class or (search.is_on_average and search.upper_bound < math.inf):
            return None
        nodes = self._scenarios * search.template.simulator.cost
        seconds = max(_FIRST_SECONDS * 2.0**self._tries, _PER_NODE * nodes)
        return seconds if nodes <= _MOST_NODES else None

    def run(self, seconds: float) -> Iterator[Finding]:
        search = self.search
        known = [search.chosen, *search.certificates[::-1][: _POLICIES - 1]]
        losses = np.array([search.pool.regrets(each.policy) for each in known])
        ranks = np.argsort(np.argsort(-losses, axis=1, kind="stable"), axis=1)
        binding = np.argsort(ranks.min(axis=0) + ranks[0], kind="stable")[: self._scenarios]
        branches, found = min(_FIRST_BRANCHES * _MORE_BRANCHES**self._tries, 2**30), None
        self._tries += 1
        with contextlib.suppress(SolverError):
            found = search.solve_outer(binding.tolist(), seconds, branches)
        if found is not None and search.regrets(found[None]).max() < search.target:
            yield Candidate(found, is_draft=True)
