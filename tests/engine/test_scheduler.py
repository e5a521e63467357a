"""The scheduler alone, on made-up tasks and a clock that only they move."""

import itertools
import math
from collections import Counter

import attrs
import pytest

from cgpo_framework.clock import Clock, Stop
from cgpo_framework.engine.scheduler import Offer, Scheduler


@attrs.define(eq=False)
class Fake:
    """A task whose slices take so many seconds, and gain while the time is below `gains_until`."""

    name: str
    gives: str
    seconds: float = 0.25
    gains_until: float = 0.0
    is_lacking: bool = False
    slices: float = math.inf
    ready_from: float = 0.0
    #: Its slices really take this multiple of what they count.
    slowness: float = 1.0


class World:
    def __init__(self, tasks, limit, may_settle=False):
        self.tasks, self.now, self.log = tasks, 0.0, []
        self.clock = Clock(limit, now=lambda: self.now)
        self.scheduler = Scheduler(self, self.clock, may_settle)

    def offers(self):
        return [
            Offer(
                x,
                "leader" if x.gives == "upper bound" else None,
                x.name,
                x.gives,
                x.seconds,
                x.is_lacking,
            )
            for x in self.tasks
            if x.slices > 0 and self.now >= x.ready_from
        ]

    def perform(self, offer, seconds):
        task = offer.task
        self.log.append((self.now, task.name, seconds))
        self.now += task.seconds * task.slowness
        self.clock.count(task.seconds)
        task.slices -= 1
        return [task.gives] * (self.now < task.gains_until)

    def run(self):
        try:
            for _ in self.scheduler.iterations():
                pass
        except Stop:
            assert self.now >= self.clock.limit
        return self

    def spent(self):
        ends = [*(time for time, _, _ in self.log[1:]), self.now]
        found = Counter()
        for (time, name, _), end in zip(self.log, ends, strict=True):
            found[name] += end - time
        return found

    def first(self, name):
        return next(time for time, each, _ in self.log if each == name)


def test_products_share_the_time_alike_however_many_tasks_they_have():
    provers = [Fake(f"prover {i}", "lower bound") for i in range(6)]
    spent = World([Fake("attack", "scenarios"), *provers], 120).run().spent()
    assert spent["attack"] == pytest.approx(60, abs=1)
    assert [spent[each.name] for each in provers] == pytest.approx([10] * 6, abs=1)


def test_a_task_that_gains_gets_most_of_the_time_and_the_others_a_floor():
    tasks = [Fake("good", "lower bound", gains_until=math.inf), Fake("idle", "upper bound")]
    spent = World(tasks, 100).run().spent()
    assert 70 < spent["good"] < 90
    assert spent["idle"] > 10


@pytest.mark.parametrize("limit", [10, 60, 300])
def test_what_the_leader_lacks_comes_as_soon_as_the_search_pauses_whatever_the_limit(limit):
    search, proof = Fake("search", "candidates", gains_until=0.6), Fake("proof", "upper bound", 1.0)
    proof.is_lacking, proof.slices = True, 1
    world = World([search, Fake("other", "lower bound"), proof], limit).run()
    assert world.first("proof") == 0.75


def test_a_search_that_never_stops_improving_still_lets_its_finds_be_proposed():
    search = Fake("search", "candidates", gains_until=math.inf)
    world = World([search, Fake("simplify", "policy", 0.1)], 100).run()
    times = [time for time, name, _ in world.log if name == "simplify"]
    assert times[0] < 2
    assert all(later < 2 * time + 2 for time, later in itertools.pairwise(times))
    assert times[-1] > 90


def test_a_proof_that_never_ends_does_not_starve_the_search():
    proof = Fake("proof", "upper bound", is_lacking=True)
    spent = World([Fake("search", "candidates"), proof], 100).run().spent()
    assert spent["search"] > 30


def test_the_end_is_kept_for_the_leader():
    search = Fake("search", "candidates", gains_until=math.inf)
    proof = Fake("proof", "upper bound", is_lacking=True, ready_from=96, slices=3)
    world = World([search, proof], 100).run()
    assert [name for time, name, _ in world.log if time >= 96][:3] == ["proof"] * 3


@pytest.mark.parametrize("last_gain", [1, 20])
def test_a_run_settles_after_a_wait_that_follows_its_last_gain(last_gain):
    tasks = [Fake("search", "candidates", gains_until=last_gain), Fake("prover", "lower bound")]
    world = World(tasks, 300, may_settle=True).run()
    assert world.scheduler.stop_reason == "settled"
    assert last_gain + 3 < world.now < 2 * last_gain + 7


def test_it_waits_longer_for_what_the_leader_lacks():
    proofs = [Fake("proof", "upper bound", is_lacking=each) for each in (False, True)]
    runs = [World([each], 300, may_settle=True).run() for each in proofs]
    assert runs[1].now > 3 * runs[0].now


def test_unless_it_may_settle_it_uses_its_time():
    world = World([Fake("search", "candidates")], 30).run()
    assert world.now == pytest.approx(30, abs=0.5)


def test_it_ends_without_a_reason_when_nothing_is_left():
    world = World([Fake("proof", "upper bound", slices=2)], 30).run()
    assert (world.now, world.scheduler.stop_reason) == (0.5, None)


def test_a_slice_that_cannot_fit_is_not_begun():
    world = World([Fake("proof", "upper bound", seconds=100)], 30).run()
    assert (world.log, world.scheduler.stop_reason) == ([], "time_limit")


def test_the_order_is_the_same_on_a_slower_machine_until_the_counts_are_far_off():
    def run(slowness):
        tasks = [Fake("a", "scenarios", 0.1, slices=9, slowness=slowness)]
        return World([*tasks, Fake("b", "lower bound", 0.2, slices=9)], 300).run()

    fast, slower, stuck = run(1), run(2), run(50)
    assert [x[1] for x in fast.log] == [x[1] for x in slower.log] != [x[1] for x in stuck.log]
    assert [x.clock.has_interfered for x in (fast, slower, stuck)] == [False, False, True]


def test_a_proposal_gets_its_cheap_proof_before_the_next_one():
    search = Fake("search", "candidates", gains_until=10)
    proposal = Fake("proposal", "policy", seconds=1.0, slices=1)
    world = World([search, proposal], limit=10)
    iterations = world.scheduler.iterations()
    while proposal.slices:
        next(iterations)
    world.tasks += [Fake("proof", "upper bound", is_lacking=True, slices=1), Fake("next", "policy")]
    added = len(world.log)
    with pytest.raises(Stop):
        list(iterations)
    assert "proof" in [name for _, name, _ in world.log[added : added + 2]]


def test_each_proof_gets_a_try_although_the_search_keeps_gaining():
    search, proposal = (
        Fake("search", "candidates", gains_until=math.inf),
        Fake("next", "policy", 0.1),
    )
    proofs = [Fake(f"proof {i}", "upper bound", 0.5, slices=1) for i in range(5)]
    spent = World([search, proposal, *proofs], 10).run().spent()
    assert [spent[each.name] for each in proofs] == [0.5] * 5
