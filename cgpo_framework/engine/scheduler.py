"""The scheduler: which task gets the next slice of a run's time, and when the run has settled.

It knows only what each task gives, what its next slice should cost, and whether its last one gained
anything. It is weighted fair queueing among the products, with two exceptions: a search that keeps
improving is not held up, and whatever the leading policy lacks to be returned goes first.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

import attrs

from cgpo_framework.clock import Clock
from cgpo_framework.extensions import QUICK, Product

#: A slice may take this many seconds, or what its task asks for. Most proofs then need only one.
_SLICE_SECONDS = 2.0
#: In a short run it may take only this share of the limit, so that several tasks get a turn.
_SLICE_SHARE = 0.15
#: A product whose last slice gained something gets this multiple of its usual share.
_BOOST = 4.0
#: A gain leaves this share of a task's work on its account, so steady gains count most.
_FADING = 0.5
#: The leader's needs go first for this share of the work, since the next leader undoes them.
_FINISHING_SHARE = 0.2
#: And for so many seconds more, which are enough for the first leader of a small problem.
_FINISHING_SECONDS = 0.5
#: A proof of so many seconds goes before all else, as long as none has needed more.
_CHEAP_PROOF = 0.4
#: The end of a run is kept for its leader: this multiple of what the slowest leader has needed.
_RESERVE_FACTOR = 1.5
#: That reserve is at least this share of the time after setting up, and at most this one.
_RESERVE_SHARES = 0.05, 0.3
#: A product rests after so many seconds without a gain, or as many as it had before its last gain.
_PATIENCE = 3.0
#: For what the leader lacks, the run waits so many times as long.
_PATIENCE_IF_LACKING = 4.0
#: Counted work may fall behind the clock by so many seconds before the clock takes over.
_DRIFT_SECONDS = 3.0
#: Without a gain, an iteration is reported only after so many seconds of work.
_ITERATION_SECONDS = 0.5
#: Any slice counts as at least so many seconds, so that a task that does nothing cannot loop.
_LEAST_WORK = 1e-3


@attrs.frozen(eq=False)
class Offer:
    """A task's next slice."""

    #: The task, and the policy that it works on. The scheduler only tells these apart.
    task: object
    subject: object
    name: str
    gives: Product
    seconds: float
    #: Whether the leader cannot be returned as it should be without this.
    is_lacking: bool = False
    #: The product's share of the time, relative to the others'.
    worth: float = 1.0


class Agenda(Protocol):
    """The work that there is to do."""

    def offers(self) -> Sequence[Offer]:
        """The slices that could be run now."""

    def perform(self, offer: Offer, seconds: float) -> Collection[Product]:
        """Run a slice, and tell which products gained from it."""


class Scheduler:
    """Deals out the time that the clock allows."""

    def __init__(self, agenda: Agenda, clock: Clock, may_settle: bool = False) -> None:
        self._agenda, self._clock, self._may_settle = agenda, clock, may_settle
        #: Why it stopped while there was still work on offer: "settled" or "time_limit".
        self.stop_reason: str | None = None
        self._work = self._drift = 0.0
        #: The seconds that were left when the first slice was picked.
        self._span = 0.0
        self._spent: dict[Product, float] = defaultdict(float)
        self._spent_at_gain: dict[Product, float] = defaultdict(float)
        self._gaining: set[Product] = set()
        #: The tasks whose last slice gained something.
        self._gainers: set[object] = set()
        #: Each task's work, less what its gains have made up for.
        self._idle: dict[object, float] = {}
        #: The work on each product for each subject since its last gain.
        self._fruitless: dict[tuple[Product, object], float] = defaultdict(float)
        #: The search goes first while it improves, but only until the work has doubled.
        self._is_improving, self._work_at_leader = True, 0.0
        #: The work that went first for leaders, and the seconds that this and the slowest needed.
        self._finishing = self._needed = self._most_needed = 0.0
        #: The longest slice that a leader has needed for its first bound.
        self._slowest_proof = 0.0
        #: Whether the end of the run, which is kept for the leader, has begun.
        self._is_ending = False

    def iterations(self) -> Iterator[str]:
        """Run slices until none is worth running. Yield a task's name after each piece of news."""
        name, has_news, reported = "first bound", True, -math.inf
        while True:
            offers = self._run_quick()
            offer = self._pick(offers)
            is_due = has_news or self._work - reported >= _ITERATION_SECONDS
            # A rule may end the run at any iteration, so none comes while a leader is half ready.
            is_untried = offer is not None and offer.is_lacking and offer.task not in self._idle
            is_ready = not is_untried and all(each.gives != "policy" for each in offers)
            if reported < 0 or (is_due and is_ready) or (offer is None and reported < self._work):
                has_news, reported = False, self._work
                yield name
            if offer is None:
                return
            self._clock.check()
            has_gained = self._run(offer, self._seconds_for(offer, offers))
            name, has_news = name if has_news else offer.name, has_news or has_gained

    def _run_quick(self) -> Sequence[Offer]:
        """Run the quick slices, cheapest first. Return the offers that are left."""
        while True:
            offers = self._agenda.offers()
            offer = min(offers, key=lambda each: each.seconds, default=None)
            if offer is None or offer.seconds >= QUICK:
                return offers
            self._run(offer, self._clock.allowance)

    def _pick(self, offers: Sequence[Offer]) -> Offer | None:
        allowance = self._clock.allowance
        self._span = self._span or allowance
        in_time = [x for x in offers if x.seconds <= 2 * allowance or x.gives == "policy"]
        ready = [each for each in in_time if each.seconds <= 2 * self._room(each)]
        if not ready:
            self.stop_reason = "settled" if in_time else "time_limit" if offers else None
            return None
        searching = [each for each in ready if each.gives == "candidates"]
        proposing = [each for each in ready if each.gives == "policy"]
        # While a better policy waits to be proposed, any work on the leader would be lost.
        finishing = proposing or [x for x in ready if x.is_lacking and x not in searching]
        if not searching:
            return self._fairest(finishing or ready)
        # Unless each gets its cheap proof, a stream of proposals leaves only the first one proven.
        cheap = [x for x in self._untried(ready) if x.is_lacking and x.seconds <= _CHEAP_PROOF]
        if cheap and self._work_at_leader and self._slowest_proof <= _CHEAP_PROOF:
            return self._fairest(cheap)
        if self._clock.is_past(self._clock.limit - self._reserve(ready)):
            return self._pick_at_end(ready)
        if self._is_improving and self._work <= 2 * self._work_at_leader + 1:
            return self._fairest(searching)
        left = _FINISHING_SHARE * self._work + _FINISHING_SECONDS - self._finishing
        if finishing and min((each.seconds for each in proposing), default=0.0) <= left:
            return self._fairest(finishing)
        return self._fairest(searching if proposing else ready)

    def _pick_at_end(self, ready: Sequence[Offer]) -> Offer:
        """The best find is proposed, and then proven. A later one needs time for as much proof."""
        others = [each for each in ready if each.gives != "policy"]
        on_leader = [each for each in others if each.subject is not None]
        is_in_time = self._clock.allowance > self._most_needed and not self._untried(on_leader)
        is_first, self._is_ending = not self._is_ending, True
        if len(others) < len(ready) and (is_first or is_in_time):
            return self._fairest([each for each in ready if each.gives == "policy"])
        return self._fairest([each for each in others if each.is_lacking] or on_leader or others)

    def _untried(self, offers: Sequence[Offer]) -> list[Offer]:
        """The proofs of an upper bound that have not had a slice."""
        return [x for x in offers if x.gives == "upper bound" and x.task not in self._idle]

    def _fairest(self, offers: Sequence[Offer]) -> Offer:
        """Of the product furthest behind its share, the task with the most gain for its work.

        Both count the next slice too, so a dear one waits until the others have had as much.
        """
        first: dict[Product, Offer] = {}
        for each in sorted(offers, key=lambda each: self._idle.get(each.task, 0.0) + each.seconds):
            first.setdefault(each.gives, each)

        def finish(offer: Offer) -> float:
            boost = _BOOST if offer.gives in self._gaining and offer.worth >= 1 else 1
            # One task's gain does not make another's slice cheap.
            own = boost if offer.task in self._gainers else 1
            return (self._spent[offer.gives] / boost + offer.seconds / own) / offer.worth

        return min(first.values(), key=finish)

    def _room(self, offer: Offer) -> float:
        """The seconds that a slice may take before the run would settle; 0 if its product rests."""
        if not self._may_settle or offer.gives == "policy":
            return math.inf
        patience = offer.worth * max(_PATIENCE, self._spent_at_gain[offer.gives])
        patience *= _PATIENCE_IF_LACKING if offer.is_lacking else 1
        fruitless = self._fruitless[offer.gives, offer.subject]
        room = 2 * patience - fruitless if fruitless < patience else 0.0
        # A task whose last slice gained gets its next, whatever others have spent in vain since.
        return max(room, min(offer.worth, 1) * offer.seconds * (offer.task in self._gainers))

    def _seconds_for(self, offer: Offer, offers: Sequence[Offer]) -> float:
        """A task that keeps no other waiting gets all the time that there is."""
        seconds = self._clock.allowance
        if len(offers) > 1:
            usual = min(_SLICE_SECONDS, _SLICE_SHARE * self._clock.limit) * min(offer.worth, 1)
            seconds = min(max(offer.seconds, usual), seconds * (0.8 if offer.is_lacking else 0.5))
        return min(seconds, self._room(offer))

    def _reserve(self, offers: Sequence[Offer]) -> float:
        """The seconds at the end that are kept for the leader, so that each proof gets a try."""
        least, most = (share * self._span for share in _RESERVE_SHARES)
        if not self._work_at_leader:  # the search has yet to propose a policy
            return most
        first_tries = sum(min(each.worth, 1) * each.seconds for each in self._untried(offers))
        return min(least + max(_RESERVE_FACTOR * self._most_needed, first_tries), most)

    def _run(self, offer: Offer, seconds: float) -> bool:
        """Run a slice and enter it in the accounts. Return whether it gained anything."""
        clock = self._clock
        started, counted = clock.elapsed, clock.work
        with clock.within(seconds if offer.seconds >= QUICK else math.inf):
            gains = self._agenda.perform(offer, seconds)
        took = clock.elapsed - started
        work = self._charge(clock.work - counted, took)
        self._work += work
        self._note_task(offer, work, bool(gains))
        self._note_leader(offer, work, took, gains)
        self._note_products(offer, work, gains)
        return bool(gains)

    def _note_task(self, offer: Offer, work: float, has_gained: bool) -> None:
        idle = self._idle.get(offer.task, 0.0) + work
        self._idle[offer.task] = idle * (_FADING if has_gained else 1)
        (self._gainers.add if has_gained else self._gainers.discard)(offer.task)

    def _note_leader(
        self, offer: Offer, work: float, took: float, gains: Collection[Product]
    ) -> None:
        """Keep track of what it takes to make a leader fit to return."""
        if offer.gives == "policy":
            self._work_at_leader, self._needed = self._work, 0.0
        is_finishing = offer.gives == "policy" or offer.is_lacking or offer.seconds < QUICK
        is_finishing &= offer.gives != "candidates"
        self._finishing += work * is_finishing
        if is_finishing or ("upper bound" in gains and offer.worth >= 1):
            self._needed += took
            self._most_needed = max(self._most_needed, self._needed)
        if offer.is_lacking and offer.gives == "upper bound":
            self._slowest_proof = max(self._slowest_proof, took)

    def _note_products(self, offer: Offer, work: float, gains: Collection[Product]) -> None:
        """Keep track of each product's share, and of how long it has gone without a gain."""
        is_moved = "candidates" in gains or "scenarios" in gains
        if offer.seconds >= QUICK:
            self._spent[offer.gives] += work
            self._fruitless[offer.gives, offer.subject] += work
            self._gaining = self._gaining - {offer.gives} | set(gains)
            self._is_improving = is_moved
        if "scenarios" in gains:  # what has failed against the old scenarios may succeed now
            self._idle = dict.fromkeys(self._idle, 0.0)
        if gains:  # a new leader or witness gives every product a new chance
            self._spent_at_gain[offer.gives] = self._spent[offer.gives]
            for key in self._fruitless:
                self._fruitless[key] *= not (is_moved or "policy" in gains or key[0] in gains)

    def _charge(self, counted: float, took: float) -> float:
        """Counted work, so that a seed fixes the run; but the real time, once it no longer does."""
        clock = self._clock
        self._drift += took - counted
        allowed = min(_DRIFT_SECONDS, _SLICE_SHARE * clock.limit) + self._work
        clock.has_interfered |= self._drift > allowed
        return max(took if clock.has_interfered else counted, _LEAST_WORK)
