"""The steps of the default method, from its first bound until it concludes."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from cgpo_plugins.search.certifying import Certifier
from cgpo_plugins.search.lower_bounds import attempts

#: The share of the time that is kept for the end.
_RESERVE = 0.3
#: One round of proposing and refuting gives way to a certification after this share of the time.
_ROUND = 0.2
#: An iteration costs replays, so it is reported only after so many seconds of those per round.
_REPLAY_PER_ROUND = 0.02
#: A simpler class only gives a start, so it gets no more than so many rounds.
_ROUNDS_PER_STAGE = 3
#: The outer program takes the scenarios that bind for the current policy and so many leaders.
_LEADERS = 3
#: Better plans seldom change which policy is best, so before the end they wait for this effort.
_BEAM_DUE = 8


class Rounds:
    """Each step yields the names of its iterations."""

    def __init__(self, certifier: Certifier) -> None:
        self.certifier, self.improver = certifier, certifier.improver
        self.search, self.arena = certifier.search, certifier.arena
        self._untied: set[bytes] = set()

    def first_bound(self) -> Iterator[str]:
        """Refute the first policy, and set the moment to conclude."""
        search, clock = self.search, self.search.clock
        if not search.has_exact_prover:
            self.improver.survives()
        self.arena.publish()
        yield "first bound"
        self.improver.deadline = clock.limit - min(_RESERVE * clock.limit, clock.remaining / 2)

    def first_policy(self) -> Iterator[str]:
        """Start from the mean return, or where regrets are cheap, from a simpler class."""
        improver = self.improver
        if self.search.has_exact_prover:
            for stage in improver.proposer.stages[:-1]:
                for _ in itertools.islice(improver.converge(math.inf, stage), _ROUNDS_PER_STAGE):
                    yield "simulation"
        else:
            improver.raise_mean(1, afresh=False)
            improver.weights = improver.best_on_average
            improver.assume_plateau()
            if not improver.is_assuming and not self.arena.is_small:
                # It is hard to beat, and may be the one to return.
                yield from self.certifier.certify()

    def explore(self, effort: int) -> Iterator[str]:
        """Look elsewhere for a better policy, and then harder near the current one."""
        improver, search = self.improver, self.search
        improver.drop_assumption()
        improver.take(self.certifier.waiting or improver.restart(effort))
        self.certifier.waiting = None
        if search.has_exact_prover or self.certifier.is_promising():
            yield from self.converge()
            return
        improver.raise_mean(effort, afresh=False)
        if effort >= _BEAM_DUE:
            improver.build_plans(effort)
        if not search.problem.has_one_scenario:
            improver.survives(effort, whole=True)
            yield from self.converge(effort)
            improver.break_ties(effort)
        yield self.certifier.report()

    def converge(self, effort: int = 1) -> Iterator[str]:
        """Propose and refute, until a policy survives."""
        clock, improver = self.search.clock, self.improver
        deadline = min(clock.elapsed + _ROUND * clock.limit, improver.deadline)
        every = math.ceil(self.search.template.simulator.seconds(1) / _REPLAY_PER_ROUND)
        for number, _ in enumerate(improver.converge(self.certifier.target(), effort=effort), 1):
            if number % every == 0:
                yield self.certifier.report()
            if clock.is_past(deadline):
                return

    def has_broken_ties(self) -> bool:
        """Whether a better mean at the current policy's regret has been looked for."""
        return self.improver.weights.tobytes() in self._untied

    def break_ties(self) -> None:
        """This comes before the proofs: where all have the same worst case, any is optimal."""
        self.improver.break_ties(1)
        self._untied.add(self.improver.weights.tobytes())

    def is_late(self) -> bool:
        """Whether it is time to conclude."""
        return self.search.clock.is_past(self.improver.deadline)

    def raise_lower_bound(self, effort: int) -> Generator[str, None, bool]:
        """Return whether that settled the class, or a better policy turned up instead."""
        search, improver = self.search, self.improver
        improver.drop_assumption()
        self.arena.publish()
        leaders = np.array(
            [improver.weights, *(weights for _, weights in self.certifier.ranking()[:_LEADERS])]
        )
        target = self.certifier.target()
        if search.lower_bound >= target:
            return False
        for name, attempt in attempts(search, effort, leaders):
            found, before = None, search.lower_bound
            with search.guarded(f"prover {name}"):
                found = attempt(target)
            self.arena.publish()
            if found is not None and improver.value(found) < target:
                improver.weights = found
                yield from self.converge()
                return True
            if search.lower_bound > before:
                yield name
                if search.lower_bound >= target:
                    return True
            if self.is_late():
                break
        return False
