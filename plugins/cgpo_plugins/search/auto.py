"""Search to find, solve to prove.

Simulation proposes policies and refutes them. Only a policy that survives is certified, and only
then is the class's lower bound worked on, with an effort that doubles each round. The last part
of the time goes to a bound for the search's best, and to refuting the leaders alike.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from functools import cached_property

import numpy as np

from cgpo_framework import Policy
from cgpo_framework.plugin import Array, Search, SearchStrategy
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.certifying import Certifier
from cgpo_plugins.search.improvement import Improver
from cgpo_plugins.search.lower_bounds import attempts
from cgpo_plugins.search.refutation import Refuter, Subject

#: Past this, rounds go on but grow no longer.
_MOST_EFFORT = 2**12
#: The share of the time that is kept for the end.
_RESERVE = 0.3
#: One round of proposing and refuting gives way to a certification after this share of the time.
_ROUND = 0.2
#: An iteration costs replays, so it is reported only after so many seconds of those per round.
_REPLAY_PER_ROUND = 0.02
#: At the end, so many leaders are refuted with so much effort.
_FINALISTS, _FINAL_EFFORT = 3, 2


class Auto(SearchStrategy):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.arena = Arena(search)
        self.refuter = Refuter(self.arena, search.rng)
        #: The weights for which a better mean at the same regret has been looked for.
        self.untied: set[bytes] = set()

    @cached_property
    def improver(self) -> Improver:
        assert self.search.candidate is not None
        return Improver(self.arena, self.refuter, self.search.candidate[1])

    @cached_property
    def certifier(self) -> Certifier:
        return Certifier(self.improver)

    def refute(self, policy: Policy) -> None:
        self.arena.publish()
        subject = Subject(self.search.fast(policy.simulator))
        self.refuter.attack(subject, whole=True)
        self.arena.solve_plans([int(np.argmax(self.refuter.regrets(subject)))])

    def iterations(self) -> Iterator[str]:
        yield from self._first_bound()
        yield from self._first_policy()
        efforts = (min(2**number, _MOST_EFFORT) for number in itertools.count())
        while True:
            while not self._is_late():
                if self.certifier.is_promising():
                    yield from self.certifier.certify()
                    yield from self._converge()
                    continue
                if self.improver.weights.tobytes() not in self.untied:
                    self._break_ties()
                    continue
                yield from self.certifier.prove_leader()
                if self.certifier.is_settled():
                    return
                if not (yield from self._raise_lower_bound(effort := next(efforts))):
                    yield from self._explore(effort)
            yield from self._conclude()

    def _first_bound(self) -> Iterator[str]:
        """Something to return, whatever happens next."""
        search, clock = self.search, self.search.clock
        self.arena.publish()
        search.certify(quick=True)
        if not search.has_exact_prover:
            self.improver.survives()
        self.arena.publish()
        yield "first bound"
        self.improver.deadline = clock.limit - min(_RESERVE * clock.limit, clock.remaining / 2)

    def _first_policy(self) -> Iterator[str]:
        improver = self.improver
        if self.search.has_exact_prover:  # a simpler class first: it is searched faster
            for stage in improver.proposer.stages[:-1]:
                for _ in itertools.islice(improver.converge(math.inf, stage), 3):
                    yield "simulation"
        else:
            improver.raise_mean(1, afresh=False)
            improver.weights = improver.best_on_average
            improver.assume_plateau()
            if self.arena.assumed is None and not self.arena.is_small:
                # It is hard to beat, and may be the one to return.
                yield from self.certifier.certify()
        yield from self._converge()

    def _explore(self, effort: int) -> Iterator[str]:
        """Look elsewhere for a better policy, and then harder near the current one."""
        improver, search = self.improver, self.search
        improver.drop_assumption()
        improver.take(self.certifier.waiting or improver.restart(effort))
        self.certifier.waiting = None
        if search.has_exact_prover or self.certifier.is_promising():
            yield from self._converge()
            return
        improver.raise_mean(effort, afresh=False)
        if not search.problem.has_one_scenario:
            improver.survives(effort, whole=True)
            yield from self._converge(effort)
            improver.break_ties(effort)
        yield self.certifier.report()

    def _converge(self, effort: int = 1) -> Iterator[str]:
        clock, improver = self.search.clock, self.improver
        deadline = min(clock.elapsed + _ROUND * clock.limit, improver.deadline)
        every = math.ceil(self.search.template.simulator.seconds(1) / _REPLAY_PER_ROUND)
        for number, _ in enumerate(improver.converge(self.certifier.target(), effort=effort), 1):
            if number % every == 0:
                yield self.certifier.report()
            if clock.is_past(deadline):
                return

    def _break_ties(self) -> None:
        """This comes before the proofs: where all have the same worst case, any is optimal."""
        self.improver.break_ties(1)
        self.untied.add(self.improver.weights.tobytes())

    def _is_late(self) -> bool:
        return self.search.clock.is_past(self.improver.deadline)

    def _raise_lower_bound(self, effort: int) -> Generator[str, None, bool]:
        """Return whether that settled the class, or a better policy turned up instead."""
        search, improver = self.search, self.improver
        improver.drop_assumption()
        self.arena.publish()
        leaders = np.array(
            [improver.weights, *(weights for _, weights in self.certifier.ranking()[:3])]
        )
        target = self.certifier.target()
        if search.lower_bound >= target:
            return False
        for name, attempt in attempts(search, target, effort, leaders):
            found, before = None, search.lower_bound
            with search.guarded(f"prover {name}"):
                found = attempt()
            self.arena.publish()
            if found is not None and improver.value(found) < target:
                improver.weights = found
                yield from self._converge()
                return True
            if search.lower_bound > before:
                yield name
                if search.lower_bound >= target:
                    return True
            if self._is_late():
                break
        return False

    def _conclude(self) -> Iterator[str]:
        """Give the search's best a bound, refute the leaders alike, and tighten the winner's."""
        clock, improver = self.search.clock, self.improver
        started = clock.elapsed
        improver.drop_assumption()
        if not self.search.has_exact_prover:
            self._contest(_FINAL_EFFORT, improver.finalists)
            improver.weights = improver.finalists()[0]
        if self.certifier.is_promising():
            yield from self.certifier.certify(force=True)
        self._contest(_FINAL_EFFORT, self.certifier.bounded)
        clock.check()
        if self.certifier.bounded():
            yield "comparison"
        needed = 1.5 * (clock.elapsed - started) + 0.02 * clock.limit
        yield from self.certifier.prove_leader(0.9 * clock.remaining)
        if clock.remaining > 2 * needed or not self.certifier.bounded():
            improver.deadline = clock.limit - needed * (clock.remaining > 2 * needed)  # search on
            return
        for number in itertools.count(1):
            self._contest(min(_FINAL_EFFORT * 2**number, _MOST_EFFORT), self.certifier.bounded)
            yield "comparison"

    def _contest(self, effort: int, leaders: Callable[[], list[Array]]) -> None:
        """Refute the first few alike, and whichever then leads. The pool waits for the end."""
        done: set[bytes] = set()
        for each in leaders()[:_FINALISTS]:
            self.improver.add_rival(each)
        while waiting := [
            weights
            for place, weights in enumerate(leaders()[:_FINALISTS])
            if weights.tobytes() not in done and len(done) < _FINALISTS * (1 + (not place))
        ]:
            done.add(waiting[0].tobytes())
            self.refuter.attack(Subject(self.arena.simulator, waiting[0]), effort, whole=True)
        self.search.clock.check()
        self.arena.publish()
