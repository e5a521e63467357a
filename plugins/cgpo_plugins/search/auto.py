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

from cgpo_framework import Policy, SolverError
from cgpo_framework.plugin import Array, Certificate, Search, SearchStrategy, allowed_gap
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.improvement import Improver
from cgpo_plugins.search.lower_bounds import attempts
from cgpo_plugins.search.proposal import Proposal
from cgpo_plugins.search.refutation import Refuter, Subject

#: Past this, rounds go on but grow no longer.
_MOST_EFFORT = 2**12
#: The share of the time that is kept for the end.
_RESERVE = 0.3
#: One round of proposing and refuting gives way to a certification after this share of the time.
_ROUND = 0.2
#: An iteration costs replays, so it is reported only after so many seconds of those per round.
_REPLAY_PER_ROUND = 0.02
#: A proof may take as long as the run has so far, and at least so many seconds.
_PROOF_SECONDS = 3.0
#: At the end, so many leaders are refuted with so much effort.
_FINALISTS, _FINAL_EFFORT = 3, 2


class Auto(SearchStrategy):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.arena = Arena(search)
        self.refuter = Refuter(self.arena, search.rng)
        #: The weights that a bound was sought for, and those that they were before tidying.
        self.tried: set[bytes] = set()
        #: The weights for which a better mean at the same regret has been looked for.
        self.untied: set[bytes] = set()
        #: The weights that got no bound, although no violation was found.
        self.unproven: list[Array] = []
        #: The seconds that each policy's last full proof had; infinite if that ran to its end.
        self.proof_seconds: dict[bytes, float] = {}
        #: A search that was begun beside a proof.
        self.waiting: Proposal | None = None

    @cached_property
    def improver(self) -> Improver:
        assert self.search.candidate is not None
        return Improver(self.arena, self.refuter, self.search.candidate[1])

    def refute(self, policy: Policy) -> None:
        search, arena = self.search, self.arena
        arena.publish()
        subject = Subject(search.fast(policy.simulator))
        self.refuter.attack(subject, whole=True)
        arena.publish()
        if search.problem.size * search.problem.horizon <= 3_000:
            search.improve_plan(search.pool.worst(policy)[0], 30)

    def iterations(self) -> Iterator[str]:
        yield from self._first_bound()
        yield from self._first_policy()
        efforts = (min(2**number, _MOST_EFFORT) for number in itertools.count())
        while True:
            while not self._is_late():
                if self._is_promising():
                    yield from self._certify()
                    yield from self._converge()
                    continue
                if self.improver.weights.tobytes() not in self.untied:
                    self._break_ties()
                    continue
                yield from self._prove_leader()
                if self._is_settled():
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
            if self.arena.assumed is None and not improver.is_small:
                yield from self._certify()  # it is hard to beat, and may be the one to return
        yield from self._converge()

    def _explore(self, effort: int) -> Iterator[str]:
        """Look elsewhere for a better policy, and then harder near the current one."""
        improver, search = self.improver, self.search
        improver.drop_assumption()
        proposal, self.waiting = self.waiting or improver.restart(effort), None
        improver.take(proposal)
        if search.has_exact_prover or self._is_promising():
            yield from self._converge()
            return
        improver.raise_mean(effort, afresh=False)
        if not search.problem.has_one_scenario:
            improver.survives(effort, whole=True)
            yield from self._converge(effort)
            improver.break_ties(effort)
        yield self._report()

    def _converge(self, effort: int = 1) -> Iterator[str]:
        clock, improver = self.search.clock, self.improver
        deadline = min(clock.elapsed + _ROUND * clock.limit, improver.deadline)
        every = math.ceil(self.search.template.simulator.seconds(1) / _REPLAY_PER_ROUND)
        for number, _ in enumerate(improver.converge(self._target(), effort=effort), 1):
            if number % every == 0:
                yield self._report()
            if clock.is_past(deadline):
                return

    def _break_ties(self) -> None:
        """This comes before the proofs: where all have the same worst case, any is optimal."""
        self.improver.break_ties(1)
        self.untied.add(self.improver.weights.tobytes())

    def _report(self) -> str:
        self.arena.publish()
        self.search.propose(self.improver.weights)
        return "simulation"

    def _is_late(self) -> bool:
        return self.search.clock.is_past(self.improver.deadline)

    def _ranking(self, bounded: bool = False) -> list[tuple[float, Array]]:
        """The tried policies that are not known to violate, with their regrets, best first."""
        found = [each.weights for each in self.search.certificates if each.upper_bound < math.inf]
        weights = [*found[::-1], *([] if bounded else self.unproven)]
        values = self.arena.values(np.array(weights)).tolist() if weights else []
        return sorted(zip(values, weights, strict=True), key=lambda pair: pair[0])

    def _target(self) -> float:
        """The regret that a policy must get below to be worth a proof."""
        bar = min([*(value for value, _ in self._ranking()[:1]), self.search.upper_bound])
        if bar == math.inf:
            return bar
        return min(self.search.target, bar - 0.6 * allowed_gap(bar, self.search.options.gap))

    def _is_promising(self) -> bool:
        """Whether the current policy beats those tried: in regret, or else in the mean."""
        improver, ranking = self.improver, self._ranking()
        value = improver.value(improver.weights)
        if improver.weights.tobytes() in self.tried or value == math.inf:
            return False
        if value < self._target():
            return True
        tied = [weights for other, weights in ranking if other <= ranking[0][0] * (1 + 1e-9)]
        if not tied or value > ranking[0][0] * (1 + 1e-9):
            return False
        *others, own = improver.proposer.means(np.array([*tied, improver.weights]))
        return bool(own > max(others) + 0.01 * abs(max(others)) + 1e-9)

    def _is_settled(self) -> bool:
        """Whether no policy is better than the leader, and no more time would tighten its bound."""
        ranking = self._ranking()
        if not ranking or self.proof_seconds.get(ranking[0][1].tobytes()) != math.inf:
            return False
        proven = self.search.lower_bound >= self._target()
        witnessed = self.search.lower_bound > 0 or self.improver.knows_plans
        return (proven and witnessed) or not self.search.template.parameters

    def _certify(self, force: bool = False) -> Iterator[str]:
        """Tidy the current policy, and give it a bound, however loose."""
        search, improver = self.search, self.improver
        untidied = improver.weights
        survived = improver.make_ready()
        if (
            not (survived or force or not improver.is_small)
            or improver.value(improver.weights) == math.inf
        ):
            yield self._report()
            return
        self._report()
        found = self._bound(search.clock.remaining / (2 if force else 4), loose=True)
        self.tried.update(each.tobytes() for each in (untidied, improver.weights))
        if found is None or not (found.violation or found.upper_bound < math.inf):
            self.unproven.append(improver.weights)
        yield "certification"
        if not force and improver.value(improver.weights) <= improver.enough:
            yield from self._prove_leader()

    def _bound(self, seconds: float, loose: bool) -> Certificate | None:
        search = self.search
        try:
            found = search.certify(seconds, loose=loose)
        except SolverError as error:
            if not search.solver_is_automatic:
                raise
            search.note(str(error))
            found = None
        self.arena.publish()
        return found

    def _prove_leader(self, seconds: float | None = None) -> Iterator[str]:
        """Tighten the best policy's bound, and search beside the solvers meanwhile."""
        search, clock, improver = self.search, self.search.clock, self.improver
        for value, weights in self._ranking()[:1]:
            hopeful = value <= improver.enough and improver.knows_plans
            if seconds is None and not (improver.is_small or hopeful or clock.limit > 100):
                return
            allowance = max(_PROOF_SECONDS, clock.elapsed, hopeful * clock.limit / 4)
            given = seconds or min(allowance, clock.remaining * (0.5 if hopeful else 0.2))
            if given < 2 * self.proof_seconds.get(weights.tobytes(), 0.0) or value == math.inf:
                return
            self.arena.publish()
            search.propose(weights)
            if self.waiting is None and self.arena.simulator.is_compiled and seconds is None:
                self.waiting = improver.restart(16)
            started = clock.elapsed
            with search.meanwhile(self.waiting.step if self.waiting else None):
                found = self._bound(given, loose=False)
            ended = found is None or found.final or not clock.is_past(started + given / 3)
            self.proof_seconds[weights.tobytes()] = math.inf if ended else given
            improver.drop_assumption()
            yield "proof"

    def _raise_lower_bound(self, effort: int) -> Generator[str, None, bool]:
        """Return whether that settled the class, or a better policy turned up instead."""
        search, improver = self.search, self.improver
        improver.drop_assumption()
        self.arena.publish()
        leaders = np.array([improver.weights, *(weights for _, weights in self._ranking()[:3])])
        target = self._target()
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
            self._contest(_FINAL_EFFORT, improver.leaders)
            improver.weights = improver.leaders()[0]
        if self._is_promising():
            yield from self._certify(force=True)
        self._contest(_FINAL_EFFORT, self._bounded)
        clock.check()
        if self._bounded():
            yield "comparison"
        needed = 1.5 * (clock.elapsed - started) + 0.02 * clock.limit
        yield from self._prove_leader(0.9 * clock.remaining)
        if clock.remaining > 2 * needed or not self._bounded():
            improver.deadline = clock.limit - needed * (clock.remaining > 2 * needed)  # search on
            return
        for number in itertools.count(1):
            self._contest(min(_FINAL_EFFORT * 2**number, _MOST_EFFORT), self._bounded)
            yield "comparison"

    def _bounded(self) -> list[Array]:
        return [weights for _, weights in self._ranking(bounded=True)]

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
