"""The LLVM function that takes blocks of episodes from a job, and runs each to its end.

A job is an array of 64-bit words, laid out as `Job`, that a kernel uses for one call after another.
The caller leads, and any number of helpers may join in, each with working memory of its own. A
lane's result does not depend on who computes it.
"""

import enum
import math
from collections.abc import Sequence

from cgpo_framework.plugin import Simulator, inputs
from cgpo_plugins.compiled.ir import Body, Vector
from cgpo_plugins.compiled.steps import Layout

#: Waking a thread takes as long as a small job, so the leader spins for a helper's last block,
#: and a helper for the next job. After so many turns, about 0.4 ms, they go back to Python.
_SPINS = 600_000


class Job(enum.IntEnum):
    """A job's words. From BELL on, they are addresses."""

    #: The blocks that nobody has taken. The other words hold still while it, or OPEN, is above 0.
    LEFT = 0
    #: The blocks that are not finished.
    OPEN = 1
    #: How many a thread takes at a time.
    BITE = 2
    #: Holds the address of the job that wants helpers.
    BELL = 3
    #: [block, input, lane + 1]: where each lane's row starts, and then that of all lanes or -1.
    ROWS = 4
    DISCOUNTS = 5
    #: [block, lane] each.
    RETURNS = 6
    FAULTS = 7
    #: [block, step, alive + next states, lane], or 0.
    PATHS = 8
    START = 9
    NOISE = 10
    PLAN = 11
    WEIGHTS = 12


def reads_plan(simulator: Simulator) -> bool:
    """Whether it runs plans, as opposed to rules over the state alone."""
    return any(node.value[0] == "action" for node in inputs(*simulator.step.actions))


def driver(simulator: Simulator, layout: Layout, once: Sequence[int], each: Sequence[int]) -> str:
    """The module of `@part(job, work, blocks, bites, leads)`, which returns the job's OPEN.

    With `blocks`, it first starts a job of so many. It returns after so many `bites`, or when it
    has spun in vain. `once` and `each` are the addresses of the step's parts.
    """
    writer = _Driver(simulator, layout)
    body = writer.body
    left, unfinished, bite, bell = (body.address("%job", i, "i64") for i in range(Job.ROWS))

    def read(pointer: str) -> str:
        return body.scalar(f"load atomic i64, ptr {pointer} acquire, align 8")

    with body.when(body.scalar("icmp sgt i64 %blocks, 0")):
        body.lines += [
            f"store atomic i64 %blocks, ptr {p} release, align 8" for p in (unfinished, left)
        ]
    own, wanted = body.scalar("ptrtoint ptr %job to i64"), body.scalar(f"load ptr, ptr {bell}")
    with body.loop("%bites") as (_, finished):
        with body.loop(_SPINS) as (spin, waited):
            over = body.scalar(f"icmp sle i64 {read(unfinished)}, 0")
            dismissed = body.scalar(f"icmp ne i64 {read(wanted)}, {own}")
            body.leave_if(body.scalar(f"select i1 %leads, i1 {over}, i1 {dismissed}"), finished)
            body.leave_if(body.scalar(f"icmp sgt i64 {read(left)}, 0"), waited)
            body.leave_if(body.scalar(f"icmp eq i64 {spin}, {_SPINS - 1}"), finished)
        most = read(bite)
        last = body.scalar(f"atomicrmw sub ptr {left}, i64 {most} acquire")
        with body.when(body.scalar(f"icmp sgt i64 {last}, 0")):
            short = body.scalar(f"icmp slt i64 {last}, {most}")
            size = body.scalar(f"select i1 {short}, i64 {last}, i64 {most}")
            first = body.scalar(f"sub i64 {last}, {size}")
            writer.read_job()
            with body.loop(size) as (index, _):
                writer.episodes(body.scalar(f"add i64 {first}, {index}"), once, each)
            body.scalar(f"atomicrmw sub ptr {unfinished}, i64 {size} release")
    signature = "i64 @part(ptr %job, ptr %work, i64 %blocks, i64 %bites, i1 zeroext %leads)"
    return body.function(signature, f"i64 {read(unfinished)}")


class _Driver:
    def __init__(self, simulator: Simulator, layout: Layout) -> None:
        self.simulator, self.problem, self.layout = simulator, simulator.problem, layout
        self.body = body = Body(layout.lanes)
        self.job: dict[Job, str] = {}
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

    def read_job(self) -> None:
        """Fetch the addresses, which may be a new job's each time that blocks are taken."""
        body = self.body
        for word in list(Job)[Job.ROWS :]:
            self.job[word] = body.scalar(f"load ptr, ptr {body.address('%job', int(word), 'i64')}")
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
        returns, faults = body.load("%work", self.returns), body.load("%work", self.faults)
        faults = abs(returns).test("olt", math.inf).choose(faults, faults + 1)
        for word, value in ((Job.RETURNS, returns), (Job.FAULTS, faults)):
            body.store(value, self._entry(word, block, layout.width), 0)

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
