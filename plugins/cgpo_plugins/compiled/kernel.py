"""A simulator's episodes as machine code, and the calls that feed it."""

import ctypes
import math
import threading
import time
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Episodes, Simulator, Tape, exprs
from cgpo_plugins.compiled.driver import Job, driver, reads_plan
from cgpo_plugins.compiled.helpers import Helpers
from cgpo_plugins.compiled.steps import Layout, translate
from cgpo_plugins.compiled.target import Target

#: Each thread takes its share of a job in about so many bites, so that all end together.
_BITES = 12
#: Operations in one call, about 20 ms. Python sees signals only between calls.
_WORK_PER_CALL = 4e8
#: Operations that are worth waking a thread for, about 20 microseconds.
_WORK_PER_THREAD = 4e5
_ENTRY = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_bool
)
Shapes = tuple[tuple[int, ...] | None, ...]
_JOB = ctypes.c_int64 * len(Job)
_helpers, _bell = Helpers(), ctypes.c_uint64()


@attrs.define
class _Shift:
    """A job, the arrays that it points into, and the threads that are helping with it."""

    job: Any = attrs.field(factory=_JOB)
    arrays: list[Array] = attrs.field(factory=list)
    helping: set[int] = attrs.field(factory=set)


class _Recorded(Episodes):
    """Episodes whose actions are worked out when read, as that takes longer than the run."""

    def __init__(self, episodes: Episodes, work: Callable[[], Array]) -> None:
        super().__init__(*attrs.astuple(episodes, recurse=False))
        vars(self).pop("actions")
        vars(self)["work"] = work

    @cached_property
    def actions(self) -> Array:
        return vars(self)["work"]()


class Kernel:
    """A `Runner`. `host` is a processor's name and features, by default this one's."""

    def __init__(self, simulator: Simulator, host: tuple[str, str] | None = None) -> None:
        self.simulator, self.problem, self._cost = simulator, simulator.problem, simulator.cost
        self._target = target = Target(host)
        self.lanes = target.lanes_for(simulator)
        layout = Layout(simulator, self.lanes)
        parts = translate(simulator, layout, target.is_fused)
        once, each = ([target.load(text) for text in part] for part in parts)
        self._entry = _ENTRY(target.load(driver(simulator, layout, once, each)))
        #: The shape of each input's last axes, or None for an input that is not read.
        self._rows = _rows(simulator)
        self._shift = _Shift()
        self._bytes, self._local = layout.size, threading.local()
        self._discounts = np.array([self.problem.discount**t for t in range(self.problem.horizon)])

    def __call__(
        self, start: Array, noise: Array, plan: Array, weights: Array, record: bool, threads: int
    ) -> Episodes:
        problem = self.problem
        inputs = [
            None if each is None else np.ascontiguousarray(each, dtype=float)
            for each in (start, noise, plan, weights)
        ]
        shapes = tuple([None if each is None else each.shape for each in inputs])
        batch = _batch(shapes, self._rows, self.lanes)
        blocks, width = len(batch.rows), 1 + len(problem.states)
        results = np.empty(blocks * self.lanes), np.empty(blocks * self.lanes)
        paths = np.empty((blocks, problem.horizon, width, self.lanes)) if record else None
        self._run(blocks, [batch.rows, self._discounts, *results, paths, *inputs], threads)
        returns, faults = batch.arranged(results[0]), batch.arranged(results[1])
        if paths is None:
            return Episodes(returns, faults)
        blocks, lanes = np.divmod(batch.places, self.lanes)
        table = paths[blocks, :, :, lanes]
        masks = [0, *(1 + i for i, each in enumerate(problem.states) if each.kind is bool)]
        words = paths[:, :, masks, 0].view(np.int64)[blocks]
        table[..., masks] = words >> np.expand_dims(lanes, (-1, -2)) & 1
        first = np.broadcast_to(start, (*returns.shape, len(problem.states)))[..., None, :]
        states = np.concatenate([first, table[..., 1:]], axis=-2)
        given = (None if each is None else each.copy() for each in (plan, weights))
        actions = partial(self._actions, states[..., :-1, :], *given)
        return _Recorded(Episodes(returns, faults, states, alive=table[..., 0] > 0), actions)

    @cached_property
    def _rules(self) -> Tape:
        names = [*exprs([*self.problem.states, *self.problem.actions]), *self.simulator.parameters]
        return Tape(self.simulator.step.actions, names)

    def _actions(self, states: Array, plan: Array, weights: Array) -> Array:
        """Storing them would slow every episode, and they follow from the states in one pass."""
        found = np.empty((*states.shape[:-1], len(self.problem.actions)))
        fixed = [] if weights is None else np.moveaxis(weights[..., None, :], -1, 0)
        planned = np.moveaxis(found if plan is None else plan, -1, 0)
        for index, column in enumerate(
            self._rules([*np.moveaxis(states, -1, 0), *planned, *fixed])
        ):
            found[..., index] = column
        return found

    def _run(self, blocks: int, arrays: list[Array], threads: int) -> None:
        work, shift = self._cost * self.lanes, self._shift
        threads = max(1, min(threads, blocks, int(blocks * work / _WORK_PER_THREAD)))
        most = max(1, int(_WORK_PER_CALL / work))
        bite = min(most, max(1, blocks // (threads * _BITES))) if threads > 1 else most
        job, shift.arrays = shift.job, arrays
        job[Job.BITE :] = bite, ctypes.addressof(_bell), *map(_address, arrays)
        _bell.value = ctypes.addressof(job) * (threads > 1)
        if threads - 1 > len(shift.helping):
            _helpers.offer(partial(self._assist, shift), threads - 1 - len(shift.helping))
        try:
            while self._entry(job, self._memory(), blocks, most // bite + 1, True):
                blocks = 0  # the job has been started
                if job[Job.LEFT] <= 0:
                    time.sleep(1e-5)  # a helper has lost its core
        except BaseException:  # the helpers finish their bites in a job that is used no more
            job[Job.LEFT], self._shift = 0, _Shift()
            raise
        shift.arrays = []

    def _assist(self, shift: _Shift) -> None:
        """Stay in machine code, where Python's lock is not needed, as long as jobs keep coming."""
        shift.helping.add(me := threading.get_ident())
        try:
            self._entry(shift.job, self._memory(), 0, 2**62, False)
        finally:
            shift.helping.discard(me)

    def _memory(self) -> int:
        """The address of this thread's working memory, on a cache line."""
        if not hasattr(self._local, "address"):
            self._local.memory = np.zeros(self._bytes + 128, dtype=np.uint8)
            self._local.address = (self._local.memory.ctypes.data + 63) // 64 * 64
        return int(self._local.address)


def _address(array: Array) -> int:
    if array is None or not array.size:
        return 0
    if array.flags.writeable:  # a third of the time of `array.ctypes`
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


@attrs.frozen(eq=False)
class _Batch:
    """How inputs of some shapes are dealt to the lanes."""

    #: As `Job.ROWS` has it.
    rows: Array
    #: In the batch's shape: each episode's lane, counted over all blocks.
    places: Array
    #: The bytes between neighbours along each axis, if they are the same throughout.
    strides: tuple[int, ...] | None

    def arranged(self, by_lane: Array) -> Array:
        """Results in the batch's shape, without a copy where that can be done."""
        if self.strides is None:
            return np.asarray(by_lane.take(self.places))
        return np.ndarray(self.places.shape, float, by_lane, 0, self.strides)


def _rows(simulator: Simulator) -> Shapes:
    problem = simulator.problem
    return (
        (len(problem.states),),
        (problem.horizon, len(problem.draws)),
        (problem.horizon, len(problem.actions)) if reads_plan(simulator) else None,
        (len(simulator.parameters),) if simulator.parameters else None,
    )


@lru_cache(maxsize=32)
def _batch(shapes: Shapes, ends: Shapes, lanes: int) -> _Batch:
    """Episodes with the same noise go side by side, so that one load serves a whole block."""
    firsts = []
    for shape, end, axes in zip(shapes, ends, (1, 2, 2, 1), strict=True):
        if end is not None and (shape is None or shape[-axes:] != end):  # machine code checks none
            raise ValueError(f"an input has the shape {shape}, which does not end in {end}")
        leading, size = ((), 0) if shape is None else (shape[:-axes], math.prod(shape[-axes:]))
        firsts.append(np.arange(math.prod(leading)).reshape(leading) * size)
    spread = np.array(np.broadcast_arrays(*firsts), dtype=np.int64)
    flat = spread.reshape(4, -1)
    order = np.argsort(flat[1], kind="stable")
    padded = np.concatenate([order, order[-1:].repeat(-len(order) % lanes)])
    rows = flat[:, padded].reshape(4, -1, lanes).transpose(1, 0, 2)
    same = np.where(np.all(rows == rows[..., :1], axis=2, keepdims=True), rows[..., :1], -1)
    places = np.argsort(order).reshape(spread.shape[1:])
    steps = [int(np.diff(places, axis=axis).max(initial=0)) for axis in range(places.ndim)]
    even = places.size > 1 and np.array_equal(
        np.tensordot(steps, np.indices(places.shape), 1), places
    )
    rows = np.ascontiguousarray(np.concatenate([rows, same], axis=2))
    return _Batch(rows, places, tuple(8 * step for step in steps) if even else None)
