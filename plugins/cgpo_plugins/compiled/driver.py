"""The LLVM function that takes blocks of episodes from a job, and runs each to its end.

A job is an array of 64-bit words, laid out as `Job`. Any number of threads may work on one,
each with working memory of its own. A lane's result does not depend on who computes it.
"""

import enum
from collections.abc import Sequence

from cgpo_framework.plugin import Simulator, inputs
from cgpo_plugins.compiled.ir import Body, Vector
from cgpo_plugins.compiled.steps import Layout

#: Waking a thread takes as long as a small job, so the caller spins for a helper's last block,
#: and a helper for the next job. After so many turns, about 0.3 ms, they go to sleep instead.
_SPINS = 1_000_000


class Job(enum.IntEnum):
    """A job's words. The first two are counters, and all after BLOCKS are addresses."""

    TAKEN = 0
    DONE = 1
    BLOCKS = 2
    #: A counter that each job raises as it starts.
    BELL = 3
    #: [block, input, lane + 1]: where each lane's row starts, and then that of all lanes or -1.
    ROWS = 4
    DISCOUNTS = 5
    #: [block, 2, lane]: returns and faults.
    RESULTS = 6
    #: [block, step, alive + next states, lane], or 0.
    PATHS = 7
    START = 8
    NOISE = 9
    PLAN = 10
    WEIGHTS = 11


def reads_plan(simulator: Simulator) -> bool:
    """Whether it runs plans, as opposed to rules over the state alone."""
    return any(node.value[0] == "action" for node in inputs(*simulator.step.actions))


def driver(simulator: Simulator, layout: Layout, once: Sequence[int], each: Sequence[int]) -> str:
    """The module of `@part(job, work, bite, most, leads)`, which returns how many blocks are done.

    It takes `bite` blocks at a time, `most` times at most. `once` and `each` are the addresses of
    the step's parts.
    """
    writer = _Driver(simulator, layout)
    body, job = writer.body, writer.job
    done = body.address("%job", int(Job.DONE), "i64")
    rung = body.scalar("zext i1 %leads to i64")
    seen = body.scalar(f"atomicrmw add ptr {job[Job.BELL]}, i64 {rung} monotonic")
    with body.loop("%most") as (_, out_of_blocks):
        first = body.scalar("atomicrmw add ptr %job, i64 %bite monotonic")
        left = body.scalar(f"sub i64 {job[Job.BLOCKS]}, {first}")
        body.leave_if(body.scalar(f"icmp sle i64 {left}, 0"), out_of_blocks)
        short = body.scalar(f"icmp slt i64 {left}, %bite")
        size = body.scalar(f"select i1 {short}, i64 {left}, i64 %bite")
        with body.loop(size) as (index, _):
            writer.episodes(body.scalar(f"add i64 {first}, {index}"), once, each)
        body.scalar(f"atomicrmw add ptr {done}, i64 {size} release")
    taken = body.scalar("load atomic i64, ptr %job monotonic, align 8")
    last = body.scalar(f"icmp sge i64 {taken}, {job[Job.BLOCKS]}")
    watched = body.scalar(f"select i1 %leads, ptr {done}, ptr {job[Job.BELL]}")
    next_job = body.scalar(f"add i64 {seen}, 1")
    awaited = body.scalar(f"select i1 %leads, i64 {job[Job.BLOCKS]}, i64 {next_job}")
    with body.when(last), body.loop(_SPINS) as (_, arrived):
        count = body.scalar(f"load atomic i64, ptr {watched} acquire, align 8")
        body.leave_if(body.scalar(f"icmp sge i64 {count}, {awaited}"), arrived)
    count = body.scalar(f"load atomic i64, ptr {done} acquire, align 8")
    signature = "i64 @part(ptr %job, ptr %work, i64 %bite, i64 %most, i1 zeroext %leads)"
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
        #: For the inputs that have a row for each step: how long it is, and where all are put.
        self.series = {
            word: (count, layout.row(self.problem.horizon * count))
            for word, count in (
                (Job.NOISE, len(self.problem.draws)),
                (Job.PLAN, len(self.problem.actions) * reads_plan(simulator)),
            )
        }
        #: For each, the row that all lanes were last given, or -1.
        self.held = {word: body.scalar("alloca i64") for word in self.series}
        for pointer in self.held.values():
            body.lines.append(f"store i64 -1, ptr {pointer}")

    def episodes(self, block: str, once: Sequence[int], each: Sequence[int]) -> None:
        """One block, from its inputs to its results."""
        body, layout, problem = self.body, self.layout, self.problem
        states = [body.address("%work", offset) for offset in layout.states]
        self._fetch(block, Job.START, layout.states[1], len(problem.states))
        self._fetch(block, Job.WEIGHTS, layout.weights, len(self.simulator.parameters))
        for word, (count, offset) in self.series.items():
            self._fetch(block, word, offset, count * problem.horizon)
        self._call(once, *states[::-1], "null", "null")
        self._set_alive(body.lift(True, "i1"))
        for offset in (self.returns, self.faults):
            body.store(body.lift(0), "%work", offset)
        recording = body.scalar(f"icmp ne ptr {self.job[Job.PATHS]}, null")
        with body.loop(problem.horizon) as (time, ended):
            odd = body.scalar(f"trunc i64 {time} to i1")
            now, following = (
                body.scalar(f"select i1 {odd}, ptr {a}, ptr {b}") for a, b in (states[::-1], states)
            )
            rows = [
                body.address(body.address("%work", offset), time, f"[{count * layout.width} x i8]")
                for count, offset in self.series.values()
            ]
            self._call(each, now, following, *rows)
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

    def _call(self, parts: Sequence[int], *pointers: str) -> None:
        arguments = ", ".join(f"ptr {each}" for each in ("%work", *pointers))
        for address in parts:
            self.body.lines.append(f"call void inttoptr (i64 {address} to ptr)({arguments})")

    def _set_alive(self, before: Vector) -> Vector:
        alive = before & ~self.body.load("%work", self.layout.ends.offset, "i1")
        self.body.store(alive, "%work", self.alive.offset)
        return alive

    def _score(self, alive: Vector, time: str) -> None:
        body, layout = self.body, self.layout
        discount = body.broadcast(self._entry(Job.DISCOUNTS, time, 8))
        gains = {self.returns: body.load("%work", layout.reward) * discount}
        if self.simulator.step.checks:
            gains[self.faults] = body.load("%work", layout.failed)
        for offset, gain in gains.items():
            so_far = body.load("%work", offset)
            body.store(alive.choose(so_far + gain, so_far), "%work", offset)

    def _fetch(self, block: str, word: Job, offset: int, count: int) -> None:
        """Copy each lane's row of an input into a row of vectors."""
        if not count:
            return
        body, lanes = self.body, self.layout.lanes
        table = self._entry(Job.ROWS, block, 8 * 4 * (lanes + 1))
        rows = body.address(table, (word - Job.START) * (lanes + 1), "i64")
        target = body.address("%work", offset)

        def row(lane: int | str) -> str:
            return body.scalar(f"load i64, ptr {body.address(rows, lane, 'i64')}")

        shared = row(lanes)
        stale = body.scalar(f"icmp sge i64 {shared}, 0")
        if word in self.held:
            held = body.scalar(f"load i64, ptr {self.held[word]}")
            stale = body.scalar(f"and i1 {stale}, {body.scalar(f'icmp ne i64 {shared}, {held}')}")
            body.lines.append(f"store i64 {shared}, ptr {self.held[word]}")
        with body.when(stale):
            source = body.address(self.job[word], shared, "double")
            with body.loop(count) as (index, _):
                value = body.broadcast(body.address(source, index, "double"))
                body.store(value, body.address(target, index, f"[{lanes} x double]"), 0)
        with body.when(body.scalar(f"icmp slt i64 {shared}, 0")), body.loop(count) as (index, _):
            source = body.address(self.job[word], index, "double")
            vector = body.address(target, index, f"[{lanes} x double]")
            for lane in range(lanes):
                place = body.address(source, row(lane), "double")
                number = body.scalar(f"load double, ptr {place}")
                body.lines.append(f"store double {number}, ptr {body.address(vector, 8 * lane)}")

    def _record(self, block: str, time: str, alive: Vector, states: str) -> None:
        body, count, width = self.body, len(self.problem.states), self.layout.width
        episode = self._entry(Job.PATHS, block, width * (1 + count) * self.problem.horizon)
        target = body.address(episode, time, f"[{width * (1 + count)} x i8]")
        body.store(alive, target, 0)
        if count:
            with body.loop(count) as (index, _):
                offset = body.scalar(f"mul i64 {index}, {width}")
                body.store(body.load(states, offset), body.address(target, width), offset)
