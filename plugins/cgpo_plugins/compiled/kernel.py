"""A simulator's episodes as machine code, and the calls that feed it."""

import ctypes
import math
import threading
import time
from functools import cache, lru_cache
from typing import Any

import attrs
import llvmlite.binding as llvm
import numpy as np

from cgpo_framework.plugin import Array, Episodes, Simulator
from cgpo_plugins.compiled.driver import Job, driver
from cgpo_plugins.compiled.helpers import Helpers
from cgpo_plugins.compiled.steps import Layout, translate

#: Each step waits for the one before, so a small step needs several registers' worth of lanes to
#: keep the processor busy. A large one has work enough, and more lanes would only overflow them.
_SMALL_STEP, _REGISTERS_IF_SMALL, _REGISTERS_IF_LARGE = 300, 4, 2
#: Operations in one call, about 20 ms. Python sees signals only between calls.
_WORK_PER_CALL = 4e8
#: Operations that are worth waking a thread for, about 50 microseconds.
_WORK_PER_THREAD = 1e6
_ENTRY = ctypes.CFUNCTYPE(
    ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_bool
)
_helpers = Helpers()


@cache
def _host() -> tuple[str, str]:
    """This processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()  # some systems forbid executable memory
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


class Kernel:
    """A `Runner`. `host` is a processor's name and features, by default this one's."""

    def __init__(self, simulator: Simulator, host: tuple[str, str] | None = None) -> None:
        self.problem, self._cost = simulator.problem, simulator.cost
        native = _host()
        self._cpu, self._features = host or native
        per_register = 8 if "+avx512f" in self._features else 4 if "+avx" in self._features else 2
        small = self._cost <= _SMALL_STEP * self.problem.horizon
        self.lanes = max(8, per_register * (_REGISTERS_IF_SMALL if small else _REGISTERS_IF_LARGE))
        self._engines: list[Any] = []  # they own the code
        layout = Layout(simulator, self.lanes)
        once, each = ([self._load(text) for text in part] for part in translate(simulator, layout))
        self._entry = _ENTRY(self._load(driver(simulator, layout, once, each)))
        self._bytes, self._local = layout.size, threading.local()
        self._discounts = np.array([self.problem.discount**t for t in range(self.problem.horizon)])

    def _load(self, text: str) -> int:
        """Compile a module. The graph is already simplified, so LLVM's own passes gain nothing."""
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(self._cpu, self._features, opt=1, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        self._engines.append(engine)
        return int(engine.get_function_address("part"))

    def __call__(
        self, start: Array, noise: Array, plan: Array, weights: Array, record: bool, threads: int
    ) -> Episodes:
        problem = self.problem
        inputs = [
            None if each is None else np.ascontiguousarray(each, dtype=float)
            for each in (start, noise, plan, weights)
        ]
        batch = _batch(tuple(None if each is None else each.shape for each in inputs), self.lanes)
        blocks, width = len(batch.rows), 1 + len(problem.actions) + len(problem.states)
        results = np.empty((blocks, 2, self.lanes))
        paths = np.empty((blocks, problem.horizon, width, self.lanes)) if record else None
        self._run(blocks, [batch.rows, self._discounts, results, paths, *inputs], threads)
        returns, faults = results.take(batch.results)
        faults += ~np.isfinite(returns)
        if paths is None:
            return Episodes(returns, faults)
        table = paths[batch.places // self.lanes, :, :, batch.places % self.lanes]
        alive, actions, states = np.split(table, [1, 1 + len(problem.actions)], axis=-1)
        first = np.broadcast_to(start, (*returns.shape, len(problem.states)))[..., None, :]
        states = np.concatenate([first, states], axis=-2)
        return Episodes(returns, faults, states, actions, alive=alive[..., 0] > 0)

    def _run(self, blocks: int, arrays: list[Array], threads: int) -> None:
        addresses = (0 if each is None else each.ctypes.data for each in arrays)
        job = (ctypes.c_uint64 * len(Job))(0, 0, blocks, *addresses)
        most = max(1, int(_WORK_PER_CALL / (self._cost * self.lanes)))

        def assist(kept: object = arrays) -> None:  # they must outlive an interrupted caller
            while job[Job.TAKEN] < blocks:
                self._entry(job, self._memory(), most, False)

        worthwhile = int(blocks * self.lanes * self._cost / _WORK_PER_THREAD)
        _helpers.offer(assist, min(threads, blocks, worthwhile) - 1)
        try:
            while self._entry(job, self._memory(), most, True) < blocks:
                if job[Job.TAKEN] >= blocks:
                    time.sleep(1e-5)  # a helper has lost its core
        finally:
            job[Job.TAKEN] = blocks  # after an interrupt, the helpers take no more

    def _memory(self) -> int:
        """The address of this thread's working memory, on a cache line."""
        if not hasattr(self._local, "address"):
            self._local.memory = np.zeros(self._bytes + 128, dtype=np.uint8)
            self._local.address = (self._local.memory.ctypes.data + 63) // 64 * 64
        return int(self._local.address)


@attrs.frozen(eq=False)
class _Batch:
    """How inputs of some shapes are dealt to the lanes."""

    #: As `Job.ROWS` has it.
    rows: Array
    #: In the batch's shape: each episode's lane, counted over all blocks.
    places: Array
    #: Where each episode's return and faults are in `Job.RESULTS`.
    results: Array


@lru_cache(maxsize=32)
def _batch(shapes: tuple[tuple[int, ...] | None, ...], lanes: int) -> _Batch:
    """Episodes with the same noise go side by side, so that one load serves a whole block."""
    firsts = []
    for shape, axes in zip(shapes, (1, 2, 2, 1), strict=True):
        leading, size = ((), 0) if shape is None else (shape[:-axes], math.prod(shape[-axes:]))
        firsts.append(np.arange(math.prod(leading)).reshape(leading) * size)
    spread = np.array(np.broadcast_arrays(*firsts), dtype=np.int64)
    flat = spread.reshape(4, -1)
    order = np.argsort(flat[1], kind="stable")
    padded = np.concatenate([order, order[-1:].repeat(-len(order) % lanes)])
    rows = flat[:, padded].reshape(4, -1, lanes).transpose(1, 0, 2)
    same = np.all(rows == rows[..., :1], axis=2, keepdims=True)
    places = np.argsort(order).reshape(spread.shape[1:])
    returns = places + places // lanes * lanes
    rows = np.ascontiguousarray(np.concatenate([rows, same], axis=2))
    return _Batch(rows, places, np.array([returns, returns + lanes]))
