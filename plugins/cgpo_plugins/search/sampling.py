"""The default method where no scenario is chosen against the policy: for a statistic of the
cost, or for the cost of the only scenario. The steps are numbered as in docs/objectives.md."""

import itertools
import math
from collections.abc import Iterator

from cgpo_framework import SolverError
from cgpo_framework.plugin import Array, Certificate
from cgpo_plugins.search.adversaries.refutation import Refuter
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.improvement import MOST_EFFORT
from cgpo_plugins.search.lower_bounds import attempts
from cgpo_plugins.search.optimisers.landscape import Proposer
from cgpo_plugins.search.race import Race
from cgpo_plugins.search.simplification.tidying import to_digits

#: Shares of the time limit: for one search, for tidying, and for one loose proof.
_FOR_SEARCH, _FOR_TIDYING, _FOR_PROOF = 0.12, 0.04, 0.15
#: Before the end, leaders are certified while that has taken less than this share of the time.
_FOR_CERTIFYING = 0.2
#: The end gets this multiple of the longest certification and this share of the limit, at most
#: this share in all. The last proof may take this share of what is left.
_AGAIN, _MARGIN, _RESERVE, _FOR_LAST = 1.3, 0.09, 0.3, 0.9
#: Exploring, or a run of restarts, may take so many times as long as a search.
_LONG = 2
#: Beside an exact prover, exploring waits for this effort; and for this, with so few parameters
#: that the prover is likely to settle the class before.
_DUE_IF_EXACT, _DUE_IF_FEW, _FEW = 2, 8, 12
#: Between two searches, polishing goes on so many times, as long as it gains.
_POLISHES = 10
#: Tries at a tidy form that does not violate.
_TIDYINGS = 3
#: The effort of the search for the returned policy's worst scenario.
_LAST_EFFORT = 2


class Sampling:
    def __init__(self, arena: Arena, refuter: Refuter, weights: Array) -> None:
        self.arena, self.search, self.clock = arena, arena.search, arena.search.clock
        self.race = Race(Proposer(arena, self.search.rng), refuter, weights)
        self._has_concluded = False
        self._tried: set[bytes] = set()
        #: The seconds that certifications have taken: in all, and at most.
        self._spent = self._longest = 0.0

    def iterations(self) -> Iterator[str]:
        yield "first bound"
        for effort in (min(2**number, MOST_EFFORT) for number in itertools.count()):
            for afresh in (effort == 1, effort > 1):  # 1 and 2
                self._search(effort, afresh)
                for _ in range(_POLISHES):
                    if not (self._seconds and self.race.polish(effort, self._seconds / 3)):
                        break
                if self._spent <= _FOR_CERTIFYING * self.clock.elapsed or self.arena.is_small:
                    yield from self._certify_leader()  # 3
            if self._time_left > 0:
                yield from self._raise_lower_bound(effort)  # 4
            if self._time_left <= 0 or not self.search.template.parameters:
                yield from self._conclude()  # 5
                if not self.search.template.parameters:
                    return
            self.clock.check()

    def _search(self, effort: int, afresh: bool) -> None:
        race, deadline = self.race, self.clock.elapsed + _LONG * self._seconds
        if afresh and effort > 1 and race.has_many_peaks:
            for _ in range(2 * effort):
                if self._seconds and not self.clock.is_past(deadline):
                    race.restart(self._seconds)
        elif self._seconds:
            race.search(effort, afresh, self._seconds)
        is_small = len(self.search.template.parameters) <= _FEW
        due = 1 if not self.search.has_exact_prover else _DUE_IF_FEW if is_small else _DUE_IF_EXACT
        if self._seconds and effort >= due and race.is_stuck:
            race.explore(effort, min(_LONG * self._seconds, self._time_left))

    @property
    def _seconds(self) -> float:
        """For one search."""
        return min(_FOR_SEARCH * self.clock.limit, self._time_left)

    @property
    def _time_left(self) -> float:
        """Before it is time to conclude. Without any legal policy, there is nothing to conclude."""
        clock, limit = self.clock, self.clock.limit
        reserve = min(_AGAIN * (self._longest or limit) + _MARGIN * limit, _RESERVE * limit)
        deadline = limit - reserve * (self.race.is_legal and not self._has_concluded)
        return 0.0 if clock.is_past(deadline) else deadline - clock.elapsed

    def _certify_leader(self) -> Iterator[str]:
        """Tidy it, and give it any bound. If only its tidy form violates, tidy it again."""
        race, started = self.race, self.clock.elapsed
        if (leader := race.leader).tobytes() in self._tried:
            return
        self._tried.add(leader.tobytes())
        if not race.is_legal:
            self.search.propose(to_digits(leader))  # it may be all that there is
            yield "simulation"
            return
        for _ in range(_TIDYINGS):
            tidy = race.tidied(min(_FOR_TIDYING * self.clock.limit, self.clock.remaining / 6))
            race.refute(tidy)
            found = self._bound(tidy, _FOR_PROOF * self.clock.limit, loose=True)
            if not (found and found.violation) or race.leader is not leader or not race.is_legal:
                break
        self._spent += self.clock.elapsed - started
        self._longest = max(self._longest, self.clock.elapsed - started)
        yield "certification"

    def _bound(self, weights: Array, seconds: float, loose: bool) -> Certificate | None:
        search, found = self.search, None
        self.arena.publish()
        search.propose(weights)
        try:
            found = search.certify(min(seconds, _FOR_LAST * self.clock.remaining), loose=loose)
        except SolverError as error:
            if not search.solver_is_automatic:
                raise
            search.note(str(error))
        self.arena.publish()
        self.race.guard_against(weights)
        return found

    def _raise_lower_bound(self, effort: int) -> Iterator[str]:
        """A prover may come upon a better policy instead, and then goes on."""
        search = self.search
        for name, attempt in attempts(search, effort, self.race.leader[None]):
            while self._time_left > 0 and search.lower_bound < search.target:
                found, before = None, search.lower_bound
                with search.guarded(f"prover {name}"):
                    found = attempt(search.target)
                if found is None:
                    if search.lower_bound > before:
                        yield name
                    break
                best = search.upper_bound
                self._bound(found, _FOR_PROOF * self.clock.limit, loose=True)
                self.race.enter(found)
                yield name
                if search.upper_bound >= best:
                    break

    def _conclude(self) -> Iterator[str]:
        """Give the leader a bound, and tighten that of the policy that will be returned."""
        yield from self._certify_leader()
        if self.search.upper_bound < math.inf and not self._has_concluded:
            self._has_concluded, weights = True, self.search.chosen.weights
            self.race.refute(weights, _LAST_EFFORT)
            self._bound(weights, math.inf, loose=False)
            yield "proof"
