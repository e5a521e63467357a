"""The proofs' half of the default method: which policy to bound, when, and for how long."""

import math
from collections.abc import Iterator

import numpy as np

from cgpo_framework import SolverError
from cgpo_framework.plugin import Array, Certificate, allowed_gap
from cgpo_plugins.search.fitness import ROUNDING, above
from cgpo_plugins.search.improvement import Improver
from cgpo_plugins.search.optimisers.landscape import Proposal
from cgpo_plugins.search.simplification.tidying import to_digits

#: A proof may take as long as the run has so far, and at least so many seconds.
_PROOF_SECONDS = 3.0
#: A shorter run leaves a large problem's tight proof for the end, unless it would show optimality.
_LONG_RUN = 100
#: The effort of a search beside a proof: enough to outlast most.
_BESIDE_EFFORT = 16
#: A new policy must beat the best by this share of the allowed gap, or else of its mean return.
_BETTER_REGRET, _BETTER_MEAN = 0.6, 0.01
#: A tidy policy counts as refuted once its regret has grown by this share.
_REFUTED = 0.1
#: Shares of the time left for a first bound, and for the last one.
_FOR_FIRST, _FOR_LAST = 0.25, 0.5
#: Shares of the time left for a tight proof, and for one that would show optimality. That one may
#: also take this share of the limit, however early it comes.
_FOR_TIGHT, _FOR_OPTIMAL, _EARLY = 0.2, 0.5, 0.25
#: A proof that returns within this share of its time has run to its end.
_UNHURRIED = 1 / 3


class Certifier:
    def __init__(self, improver: Improver) -> None:
        self.improver, self.arena, self.search = improver, improver.arena, improver.search
        #: The weights that a bound was sought for, and those that they were before tidying. For
        #: each: the tidy weights, and their regret at the time.
        self._tried: dict[bytes, tuple[Array, float]] = {}
        #: The weights that got no bound, although no violation was found.
        self.unproven: list[Array] = []
        #: The seconds that each policy's last full proof had; infinite if that ran to its end.
        self.proof_seconds: dict[bytes, float] = {}
        #: A search that was begun beside a proof.
        self.waiting: Proposal | None = None

    def report(self) -> str:
        """Make the current policy the run's candidate; return the iteration's name."""
        self.arena.publish()
        self.search.propose(to_digits(self.improver.weights))  # it may be all that there is
        return "simulation"

    def ranking(self, bounded: bool = False) -> list[tuple[float, Array]]:
        """The tried policies that are not known to violate, with their regrets, best first."""
        found = [each.weights for each in self.search.certificates if each.upper_bound < math.inf]
        weights = [*found[::-1], *([] if bounded else self.unproven)]
        values = self.arena.values(np.array(weights)).tolist() if weights else []
        return sorted(zip(values, weights, strict=True), key=lambda pair: pair[0])

    def target(self) -> float:
        """The regret that a policy must get below to be worth a proof."""
        bar = min([*(value for value, _ in self.ranking()[:1]), self.search.upper_bound])
        if bar == math.inf:
            return bar
        return min(
            self.search.target, bar - _BETTER_REGRET * allowed_gap(bar, self.search.options.gap)
        )

    def is_promising(self) -> bool:
        """Whether the current policy beats those tried: in regret, or else in the mean."""
        improver, ranking = self.improver, self.ranking()
        value = improver.value(improver.weights)
        if self._was_tried(improver.weights) or value == math.inf:
            return False
        if value < self.target():
            return True
        tied = [weights for other, weights in ranking if other <= above(ranking[0][0], ROUNDING)]
        if not tied or value > above(ranking[0][0], ROUNDING):
            return False
        *others, own = improver.proposer.means(np.array([*tied, improver.weights]))
        return bool(own > max(others) + _BETTER_MEAN * abs(max(others)) + ROUNDING)

    def _was_tried(self, weights: Array) -> bool:
        """Weights get another turn if their tidy form has since been refuted, and they have not."""
        if weights.tobytes() not in self._tried:
            return False
        tidy, then = self._tried[weights.tobytes()]
        bar = max(then, self.improver.value(weights))
        return self.improver.value(tidy) <= above(bar, _REFUTED) + allowed_gap(
            bar, self.search.options.gap
        )

    def is_settled(self) -> bool:
        """Whether no policy is better than the leader, and no more time would tighten its bound."""
        ranking = self.ranking()
        if not ranking or self.proof_seconds.get(ranking[0][1].tobytes()) != math.inf:
            return False
        proven = self.search.lower_bound >= self.target()
        witnessed = self.search.lower_bound > 0 or self.improver.knows_plans
        return (proven and witnessed) or not self.search.template.parameters

    def certify(self, force: bool = False) -> Iterator[str]:
        """Tidy the current policy, and give it a bound, however loose."""
        search, improver = self.search, self.improver
        untidied = improver.weights
        survived = improver.make_ready()
        # On a large problem nothing quite survives, and a bound is cheap.
        is_wanted = survived or force or not self.arena.is_small
        if not is_wanted or improver.value(improver.weights) == math.inf:
            yield self.report()
            return
        self.report()
        tidy = improver.weights, improver.value(improver.weights)
        found = self._bound(
            search.clock.remaining * (_FOR_LAST if force else _FOR_FIRST), loose=True
        )
        self._tried.update({each.tobytes(): tidy for each in (untidied, improver.weights)})
        if found is None or not (found.violation or found.upper_bound < math.inf):
            self.unproven.append(improver.weights)
        yield "certification"
        if not force and improver.value(improver.weights) <= improver.enough:
            yield from self.prove_leader()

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

    def prove_leader(self, seconds: float | None = None) -> Iterator[str]:
        """Tighten the best policy's bound, and search beside the solvers meanwhile."""
        search, clock, improver = self.search, self.search.clock, self.improver
        for value, weights in self.ranking()[:1]:
            hopeful = value <= improver.enough and improver.knows_plans
            if seconds is None and not (self.arena.is_small or hopeful or clock.limit > _LONG_RUN):
                return
            allowance = max(_PROOF_SECONDS, clock.elapsed, hopeful * _EARLY * clock.limit)
            given = seconds or min(
                allowance, clock.remaining * (_FOR_OPTIMAL if hopeful else _FOR_TIGHT)
            )
            if given < 2 * self.proof_seconds.get(weights.tobytes(), 0.0) or value == math.inf:
                return
            self.arena.publish()
            search.propose(weights)
            if self.waiting is None and self.arena.simulator.is_compiled and seconds is None:
                self.waiting = improver.restart(_BESIDE_EFFORT)
            started = clock.elapsed
            with search.meanwhile(self.waiting.step if self.waiting else None):
                found = self._bound(given, loose=False)
            ended = found is None or found.final or not clock.is_past(started + _UNHURRIED * given)
            self.proof_seconds[weights.tobytes()] = math.inf if ended else given
            improver.drop_assumption()
            yield "proof"

    def bounded(self) -> list[Array]:
        """The policies that have a bound, best first."""
        return [weights for _, weights in self.ranking(bounded=True)]
