"""The search's tasks. One driver runs every optimiser, a few generations in each slice."""

from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from cgpo_framework.plugin import (
    QUICK,
    Array,
    Candidate,
    Finding,
    Product,
    Search,
    Task,
    allowed_gap,
)
from cgpo_plugins.search.adversaries.refutation import Target
from cgpo_plugins.search.fitness import HUGE, ROUNDING, Optimiser, above
from cgpo_plugins.search.minimax_race import NEAR, MinimaxRace
from cgpo_plugins.search.optimisers.annealing import anneal
from cgpo_plugins.search.optimisers.goals import find_goals
from cgpo_plugins.search.optimisers.map_elites import map_elites
from cgpo_plugins.search.race import Race
from cgpo_plugins.search.requirements import Requirements
from cgpo_plugins.search.sample_race import SampleRace
from cgpo_plugins.search.simplification.tidying import to_digits

Kind = TypeVar("Kind", bound=Race)
#: A slice is so many seconds of counted work. Entering its best costs about a tenth of that.
_SLICE = 0.3
#: Measured seconds to vary a generation, beside simulating it; and more for each parameter.
_PER_GENERATION, _PER_PARAMETER = 7e-4, 1e-5
#: Past this, runs go on but grow no longer.
_MOST_EFFORT = 2**12
#: A local search has had a fair try at this effort.
_FAIR_TRY = 4
#: An attack cannot pause, so its effort stays below this.
_MOST_ATTACK_EFFORT = 8
#: Tries at a simpler rule that survives an attack.
_TIDYINGS = 3
#: The seconds to expect of the first simplification.
_FIRST_TIDYING = 0.05
#: The share of a slice for one try. The rest is for the attacks.
_FOR_TIDYING = 0.3
#: A simplified policy counts as refuted once its loss has grown by this share.
_REFUTED = 0.1
#: A new policy is compared with so many of the latest that were proposed.
_RECENT = 8


def new_race(search: Search) -> Race:
    has_no_adversary = search.problem.has_one_scenario and not search.pool.needs_plans
    return (SampleRace if search.is_on_average or has_no_adversary else MinimaxRace)(search)


class Driver(Task, Generic[Kind]):
    """Runs an optimiser to its end, and then a new one with more effort."""

    gives: Product = "candidates"
    is_per_policy = False
    #: The kind of race that it serves.
    serves: type = Race
    #: Roughly what a run takes at an effort of 1. The cheapest task goes first.
    first_seconds = 0.05

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self.effort = 1
        self._optimiser: Optimiser | None = None

    @property
    def race(self) -> Kind:
        return self.search.shared(new_race)  # type: ignore[return-value]

    def start(self) -> Optimiser:
        """A new run, at the present effort."""
        raise NotImplementedError

    def is_wanted(self) -> bool:
        """Whether it has anything to look for."""
        return not self.race.is_content and bool(self.race.landscape.roles.free.any())

    def next_seconds(self) -> float | None:
        if not (self.search.has_class and isinstance(self.race, self.serves)):
            return None
        self.race.catch_up()
        return min(self.first_seconds * self.effort, _SLICE) if self.is_wanted() else None

    def run(self, seconds: float) -> Iterator[Finding]:
        race, clock, best = self.race, self.search.clock, None
        leader, loss, started = race.leader, race.loss, clock.work
        is_new, self._optimiser = self._optimiser is None, self._optimiser or self.start()
        for best in self._optimiser:
            clock.count(_PER_GENERATION + _PER_PARAMETER * len(best))
            if clock.work > started + _SLICE or clock.is_late():
                race.enter(best)
                break
        else:  # a run that fits into one slice spends most of it on overhead
            self._optimiser, self.effort = (
                None,
                min((4 if is_new else 2) * self.effort, _MOST_EFFORT),
            )
        race.catch_up()
        race.arena.report_on(self.search.chosen)
        if _has_moved(race, leader, loss):
            yield Candidate(race.leader, is_draft=True)


def _is_sharp(race: Race) -> bool:
    """Whether a proof may tell apart losses that differ by no more than the allowed gap."""
    return isinstance(race, MinimaxRace) and race.arena.is_small


def _has_moved(race: Race, leader: Array, loss: float) -> bool:
    """Whether the least loss has fallen or been refuted, or a tie has been broken."""
    is_rough = isinstance(race, MinimaxRace) and not _is_sharp(race)
    least = min(loss, race.loss)
    if abs(race.loss - loss) > max(
        allowed_gap(least, race.search.options.gap), is_rough * NEAR * abs(least)
    ):
        return True
    if isinstance(race, SampleRace) or race.leader is leader:
        return False
    old, new = race.landscape.means(np.array([leader, race.leader]))
    return bool(new > above(old, NEAR))


class LocalSearch(Driver[Race]):
    """Differential evolution and CMA-ES near the best policies so far."""

    first_seconds, _least = 0.03, HUGE

    def is_wanted(self) -> bool:
        if self.race.loss > above(self._least, ROUNDING):  # a small change may mend a refutation
            self.effort = 1
        self._least = self.race.loss
        # Near the default policy it only repeats the restarts, and exploring needs the time.
        is_stuck = isinstance(self.race, SampleRace) and self.race.is_stuck
        return super().is_wanted() and not (is_stuck and self.effort > _FAIR_TRY)

    def start(self) -> Optimiser:
        return self.race.improve(self.effort)


class Restarts(Driver[Race]):
    """The same from scratch, through the simpler classes that this one contains."""

    @property
    def first_seconds(self) -> float:  # type: ignore[override]
        """It opens a search on a sample. Against an adversary, the mean search does."""
        return 0.02 if isinstance(self.race, SampleRace) else 0.1

    def start(self) -> Optimiser:
        return self.race.restart(self.effort)


class Polishing(Driver[SampleRace]):
    """CMA-ES on the leader's numbers, with fresh episodes in each generation."""

    serves, first_seconds = SampleRace, 0.025

    def is_wanted(self) -> bool:
        roles = self.race.landscape.roles
        return super().is_wanted() and bool(roles.numeric(self.race.leader, roles.free).size)

    def start(self) -> Optimiser:
        return self.race.polish(self.effort)


class MeanSearch(Driver[MinimaxRace]):
    """A search for the best mean return, as a start for the search against an adversary."""

    serves, first_seconds = MinimaxRace, 0.02

    def start(self) -> Optimiser:
        return self.race.raise_mean(self.effort)


class Exploration(Driver[SampleRace]):
    """MAP-Elites, once the other searches have found nothing better than the default policy."""

    serves, first_seconds = SampleRace, _SLICE

    def is_wanted(self) -> bool:
        is_due = self.race.is_stuck or self._optimiser is not None
        return is_due and bool(self.search.problem.states) and super().is_wanted()

    def start(self) -> Optimiser:
        return map_elites(self.race.landscape, self.race.leader)


class GoalAnnealing(Exploration):
    """Simulated annealing on partial credit, for rewards that need many conditions at once."""

    #: It goes before MAP-Elites, since it ends at once where there are no goals.
    first_seconds = _SLICE / 3

    def is_wanted(self) -> bool:
        return self.effort == 1 and super().is_wanted()  # it ends only if there are no goals

    def start(self) -> Optimiser:
        goals = list(find_goals(self.search.problem))
        return anneal(self.race.landscape, goals, self.race.leader) if goals else iter(())


class DeepAttack(Driver[MinimaxRace]):
    """Ever longer searches for worse scenarios and better plans, against the search's leader."""

    gives, serves, first_seconds = "scenarios", MinimaxRace, _SLICE

    def is_wanted(self) -> bool:
        search, race = self.search, self.race
        is_known = race.is_content and (search.lower_bound > 0 or not search.pool.needs_plans)
        has_adversary = not (search.problem.has_one_scenario and race.knows_plans)
        return has_adversary and race.is_legal and not (is_known or search.chosen.final)

    def start(self) -> Optimiser:
        race, effort = self.race, min(self.effort, _MOST_ATTACK_EFFORT)
        for way in race.refuter.all_ways():
            way(Target(race.arena.simulator, race.leader), effort)
            race.catch_up()
            yield race.leader


class Calibration(Task):
    """Narrows the margin that the search keeps from a requirement's limit, around its leader."""

    gives, is_per_policy = "candidates", False
    _asked: tuple[Array, bool] = None, False

    def next_seconds(self) -> float | None:
        search = self.search
        if not (search.has_class and search.problem.requirements):
            return None
        leader, requirements = search.shared(new_race).leader, search.shared(Requirements)
        if self._asked[0] is not leader:
            self._asked = leader, requirements.wants_calibration(leader)
        return max(requirements.calibration_seconds, QUICK) if self._asked[1] else None

    def run(self, seconds: float) -> Iterator[Finding]:
        race = self.search.shared(new_race)
        leader, loss = race.leader, race.loss
        self.search.shared(Requirements).calibrate(leader)
        self._asked = leader, False
        race.forget_losses()
        if _has_moved(race, leader, loss):
            yield Candidate(race.leader, is_draft=True)


class Simplification(Task):
    """Makes the search's best policy readable, and proposes it once it beats those proposed."""

    gives, is_per_policy = "policy", False

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        #: The weights that were simplified, what became of them, and its loss at the time.
        self._done: list[tuple[Array, Array, float]] = []
        self._verdict: tuple[object, bool] = None, False
        #: The work of its last slice, which is the best guess at the next.
        self._work = 0.0

    def next_seconds(self) -> float | None:
        if not self.search.has_class:
            return None
        race = self.search.shared(new_race)
        race.catch_up()
        situation = race.leader.tobytes(), race.arena.version, len(self._done)
        if self._verdict[0] != situation:
            self._verdict = situation, race.beats(race.leader, self._proposed(race))
        return max(_FIRST_TIDYING, self._work) if self._verdict[1] else None

    def _proposed(self, race: Race) -> Array:
        """The policies to beat. A source counts while its simplified form is still as good."""
        search = self.search
        known = [search.chosen, *search.certificates[-_RECENT:]]
        found = [each.weights for each in known if each.weights is not None]
        for source, simple, then in self._done[-_RECENT:]:
            own, now = race.losses(np.array([source, simple]))
            found += [source] * self._is_as_good(race, now, max(own, then), _REFUTED)
        return np.array(found)

    def _is_as_good(self, race: Race, loss: float, other: float, share: float) -> bool:
        """Within the allowed gap; and where losses are rough, within this share more."""
        most = other if _is_sharp(race) else above(other, share)
        return bool(loss <= most + allowed_gap(other, self.search.options.gap))

    def run(self, seconds: float) -> Iterator[Finding]:
        """A much simpler rule can do as well in the scenarios so far, and worse in new ones."""
        race = self.search.shared(new_race)
        source, loss = race.leader, race.loss
        simple, started = to_digits(source), self.search.clock.work
        for _ in range(_TIDYINGS * race.is_legal):
            simple = race.tidied(source, _FOR_TIDYING * seconds)
            if race.survives(simple) or self.search.clock.is_late():
                break
            own, now = race.losses(np.array([source, simple]))
            if own > HUGE or self._is_as_good(race, now, own, NEAR):
                break  # the fault is not in the simplification
        self._done.append((source, simple, float(race.losses(simple[None])[0])))
        race.arena.publish()
        self._work = min(self.search.clock.work - started, seconds)
        yield Candidate(simple)
        if race.loss > loss and _has_moved(race, source, loss):
            yield Candidate(race.leader, is_draft=True)
