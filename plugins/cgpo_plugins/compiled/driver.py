"""The LLVM function that takes blocks of episodes from a job, and runs each to its end.

A job is an array of 64-bit words, laid out as `Job`. Any number of threads may work on one,
each with working memory of its own. A lane's result does not depend on who computes it.
"""

import enum
from collections.abc import Sequence

from cgpo_framework.plugin import Simulator
from cgpo_plugins.compiled.ir import Body, Vector
from cgpo_plugins.compiled.steps import Layout

#: How long the caller spins for a helper's last block before it goes back to Python to sleep.
_SPINS = 200_000


class Job(enum.IntEnum):
    """A job's words. The first two are counters, and all after BLOCKS are addresses."""

    TAKEN = 0
    DONE = 1
    BLOCKS = 2
    #: [block, input, lane + 1]: where each lane's row starts, and then whether all are the same.
    ROWS = 3
    DISCOUNTS = 4
    #: [block, 2, lane]: returns and faults.
    RESULTS = 5
    #: [block, step, alive + actions + next states, lane], or 0.
    PATHS = 6
    START = 7
    NOISE = 8
    PLAN = 9
    WEIGHTS = 10


def driver(simulator: Simulator, layout: Layout, once: Sequence[int], each: Sequence[int]) -> str:
    """The module of `@part(job, work, most, wait)`, which returns how many blocks are done.

    It runs `most` blocks at most. `once` and `each` are the addresses of the step's parts.
    """
    writer = _Driver(simulator, layout)
    body, job = writer.body, writer.job
    done = body.address("%job", int(Job.DONE), "i64")
    with body.loop("%most") as (_, out_of_blocks):
        block = body.scalar("atomicrmw add ptr %job, i64 1 monotonic")
        body.leave_if(body.scalar(f"icmp sge i64 {block}, {job[Job.BLOCKS]}"), out_of_blocks)
        writer.episodes(block, once, each)
        body.scalar(f"atomicrmw add ptr {done}, i64 1 release")
    taken = body.scalar("load atomic i64, ptr %job monotonic, align 8")
    last = body.scalar(f"icmp sge i64 {taken}, {job[Job.BLOCKS]}")
    with body.when(body.scalar(f"and i1 %wait, {last}")), body.loop(_SPINS) as (_, finished):
        count = body.scalar(f"load atomic i64, ptr {done} acquire, align 8")
        body.leave_if(body.scalar(f"icmp sge i64 {count}, {job[Job.BLOCKS]}"), finished)
    count = body.scalar(f"load atomic i64, ptr {done} acquire, align 8")
    signature = "i64 @part(ptr %job, ptr %work, i64 %most, i1 zeroext %wait)"
    return body.function(signature, f"i64 {count}")


class _Driver:
    def __init__(self, simulator: Simulator, layout: Layout) -> None:
        self.simulator, self.problem, self.layout = simulator, simulator.problem, layout
        self.body = body = Body(layout.lanes)
        self.job = {
            word: body.scalar(
                f"load {'i64' if word is Job.BLOCKS else 'ptr'}, "
                f"ptr {body.address('%job', int(word), 'i64')}"
            )
            for word in list(Job)[Job.BLOCKS :]
        }
        self.returns, self.faults, self.alive = layout.row(1), layout.row(1), layout.slot("i1")

    def episodes(self, block: str, once: Sequence[int], each: Sequence[int]) -> None:
        """One block, from its inputs to its results."""
        body, layout, problem = self.body, self.layout, self.problem
        states = [body.address("%work", offset) for offset in layout.states]
        self._fetch(block, Job.START, layout.states[0], len(problem.states))
        self._fetch(block, Job.WEIGHTS, layout.weights, len(self.simulator.parameters))
        self._call(once, *states)
        self._set_alive(body.lift(True, "i1"))
        for offset in (self.returns, self.faults):
            body.store(body.lift(0), "%work", offset)
        recording = body.scalar(f"icmp ne ptr {self.job[Job.PATHS]}, null")
        with body.loop(problem.horizon) as (time, ended):
            odd = body.scalar(f"trunc i64 {time} to i1")
            now, following = (
                body.scalar(f"select i1 {odd}, ptr {a}, ptr {b}") for a, b in (states[::-1], states)
            )
            self._fetch(block, Job.NOISE, layout.draws, len(problem.draws), time)
            self._fetch(block, Job.PLAN, layout.plan, len(problem.actions), time)
            self._call(each, now, following)
            alive = body.load("%work", self.alive.offset, "i1")
            self._score(alive, time)
            with body.when(recording):
                self._record(block, time, alive, following)
            if problem.terminal.op != "const":
                bits = body.scalar(f"bitcast {self._set_alive(alive)} to i{layout.lanes}")
                over = body.scalar(f"icmp eq i{layout.lanes} {bits}, 0")
                body.leave_if(body.scalar(f"icmp ugt i1 {over}, {recording}"), ended)
        results = self._entry(Job.RESULTS, block, 2 * layout.width)
        for place, offset in enumerate((self.returns, self.faults)):
            body.store(body.load("%work", offset), results, place * layout.width)

    def _entry(self, word: Job, index: str, size: int) -> str:
        return self.body.address(self.job[word], self.body.scalar(f"mul i64 {index}, {size}"))

    def _call(self, parts: Sequence[int], now: str, following: str) -> None:
        for address in parts:
            target = f"inttoptr (i64 {address} to ptr)"
            self.body.lines.append(f"call void {target}(ptr %work, ptr {now}, ptr {following})")

    def _set_alive(self, before: Vector) -> Vector:
        alive = before & ~self.body.load("%work", self.layout.ends.offset, "i1")
        self.body.store(alive, "%work", self.alive.offset)
        return alive

    def _score(self, alive: Vector, time: str) -> None:
        body, layout = self.body, self.layout
        discount = body.broadcast(self._entry(Job.DISCOUNTS, time, 8))
        gains = body.load("%work", layout.reward) * discount, body.load("%work", layout.failed)
        for offset, gain in zip((self.returns, self.faults), gains, strict=True):
            so_far = body.load("%work", offset)
            body.store(alive.choose(so_far + gain, so_far), "%work", offset)

    def _fetch(self, block: str, word: Job, offset: int, count: int, time: str = "0") -> None:
        """Copy each lane's row of an input into a row of vectors, if the job has that input."""
        if not count:
            return
        body, lanes = self.body, self.layout.lanes
        with body.when(body.scalar(f"icmp ne ptr {self.job[word]}, null")):
            table = self._entry(Job.ROWS, block, 8 * 4 * (lanes + 1))
            rows = body.address(table, (word - Job.START) * (lanes + 1), "i64")
            source, target = self._entry(word, time, 8 * count), body.address("%work", offset)

            def row(lane: int | str) -> str:
                first = body.scalar(f"load i64, ptr {body.address(rows, lane, 'i64')}")
                return body.address(source, first, "double")

            flag = body.scalar(f"load i64, ptr {body.address(rows, lanes, 'i64')}")
            with body.when(body.scalar(f"icmp ne i64 {flag}, 0")):
                shared = row(0)
                with body.loop(count) as (index, _):
                    value = body.broadcast(body.address(shared, index, "double"))
                    body.store(value, target, body.scalar(f"mul i64 {index}, {8 * lanes}"))
            with body.when(body.scalar(f"icmp eq i64 {flag}, 0")), body.loop(lanes) as (lane, _):
                own, column = row(lane), body.address(target, lane, "double")
                with body.loop(count) as (index, _):
                    number = body.scalar(f"load double, ptr {body.address(own, index, 'double')}")
                    place = body.address(column, index, f"[{lanes} x double]")
                    body.lines.append(f"store double {number}, ptr {place}")

    def _record(self, block: str, time: str, alive: Vector, states: str) -> None:
        body, problem, width = self.body, self.problem, self.layout.width
        size = width * (1 + len(problem.actions) + len(problem.states))
        episode = self._entry(Job.PATHS, block, size * problem.horizon)
        target = body.address(episode, body.scalar(f"mul i64 {time}, {size}"))
        body.store(alive.choose(1, 0), target, 0)
        actions = body.address("%work", self.layout.actions)
        for source, first, count in (
            (actions, 1, len(problem.actions)),
            (states, 1 + len(problem.actions), len(problem.states)),
        ):
            if count:
                with body.loop(count) as (index, _):
                    offset = body.scalar(f"mul i64 {index}, {width}")
                    body.store(body.load(source, offset), body.address(target, first * width), offset)
