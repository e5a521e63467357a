"""Search to find, solve to prove. The steps are numbered as in docs/architecture.md."""

import itertools
from collections.abc import Iterator

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Search, SearchStrategy
from cgpo_plugins.search.adversaries.refutation import Refuter, Subject
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.certifying import Certifier
from cgpo_plugins.search.conclusion import conclude
from cgpo_plugins.search.improvement import MOST_EFFORT, Improver
from cgpo_plugins.search.rounds import Rounds
from cgpo_plugins.search.sampling import Sampling

#: `certify` builds plans only once, with this effort.
_CERTIFY_EFFORT = 2


class Auto(SearchStrategy):
    objectives = ("regret", "worst", "mean", "statistic")

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.arena = Arena(search)
        self.refuter = Refuter(self.arena, search.rng)

    def iterations(self) -> Iterator[str]:
        assert self.search.candidate is not None
        self.arena.publish()
        self.search.certify(quick=True)  # something to return, whatever happens next
        has_no_adversary = self.search.problem.has_one_scenario and not self.search.pool.needs_plans
        if self.search.is_on_average or has_no_adversary:
            yield from Sampling(self.arena, self.refuter, self.search.candidate[1]).iterations()
        else:
            yield from self._against_worst_cases(self.search.candidate[1])

    def _against_worst_cases(self, weights: Array) -> Iterator[str]:
        certifier = Certifier(Improver(self.arena, self.refuter, weights))
        rounds = Rounds(certifier)
        efforts = (min(2**number, MOST_EFFORT) for number in itertools.count())

        yield from rounds.first_bound()
        yield from rounds.first_policy()  # 1
        yield from rounds.converge()  # 2 and 3: propose and refute
        while True:
            if rounds.is_late():
                yield from conclude(certifier)  # 7
            elif certifier.is_promising():
                yield from certifier.certify()  # 4 and 5: tidy it, and give it any bound
                yield from rounds.converge()
            elif not rounds.has_broken_ties():
                rounds.break_ties()
            else:
                yield from certifier.prove_leader()  # 5, to a tight bound
                if certifier.is_settled():
                    return
                effort = next(efforts)
                if not (yield from rounds.raise_lower_bound(effort)):  # 6
                    yield from rounds.explore(effort)

    def refute(self, policy: Policy) -> None:
        self.arena.publish()
        subject = Subject(self.search.fast(policy.simulator))
        self.refuter.attack(subject, whole=True)
        self.refuter.climb_afresh(subject)
        self.refuter.build_plans(subject, _CERTIFY_EFFORT)
        self.arena.solve_plans([int(np.argmax(self.refuter.regrets(subject)))])
