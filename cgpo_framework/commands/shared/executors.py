"""Where the runs of a comparison and the restarts of a search happen: here, or on Dask."""

from __future__ import annotations

import _thread
import contextlib
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
    wait,
)
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any

from cgpo_framework.errors import CgpoError, InputError
from cgpo_framework.solvers.worker import detach

Finished = Generator[tuple[int, "Future[Any]"], None, None]
_WRAP_UP = 1.2
#: A cluster that is just starting, or that scales on demand, gets so long for its first worker.
_WORKER_SECONDS = 60


class _Worker:
    """A pool of one process, because a crash breaks every future of a shared pool."""

    def __init__(self) -> None:
        self._line: Connection | None = None
        if "fork" in multiprocessing.get_all_start_methods():  # a fork sees registered plugins
            self.pool = ProcessPoolExecutor(1, get_context("fork"), detach, (os.getpid(),))
        else:
            theirs, self._line = multiprocessing.Pipe(duplex=False)
            self.pool = ProcessPoolExecutor(1, get_context("spawn"), _listen, (theirs,))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the child uses none of the parent's threads
            self._pid = self.pool.submit(os.getpid).result()

    def interrupt(self) -> None:
        """As by Ctrl-C. On Windows `os.kill` would end the process, so there it is told."""
        with contextlib.suppress(OSError):
            if self._line is None:
                os.kill(self._pid, signal.SIGINT)
            else:
                self._line.send(None)

    def kill(self) -> None:
        with contextlib.suppress(OSError):
            os.kill(self._pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        self.pool.shutdown(cancel_futures=True)


def _listen(line: Connection) -> None:
    """In a spawned worker: turn the parent's word into an interrupt, which only a run heeds."""

    def await_word() -> None:
        with contextlib.suppress(EOFError, OSError):  # a parent that has gone means the same
            line.recv()
        _thread.interrupt_main()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=await_word, daemon=True).start()


def run_locally(function: Callable[[Any], Any], tasks: Sequence[Any], jobs: int) -> Finished:
    """Yield each task's position and future as it ends."""
    if multiprocessing.current_process().daemon:  # such a process may start no other
        yield from _in_turn(function, tasks)
        return
    waiting = list(enumerate(tasks))
    running: dict[Future[Any], tuple[int, _Worker]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                index, task = waiting.pop(0)
                worker = _Worker()
                running[worker.pool.submit(function, task)] = index, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, worker = running.pop(future)
                worker.pool.shutdown()
                yield index, future
    except KeyboardInterrupt:  # each run hands in what it has
        for _, worker in running.values():
            worker.interrupt()
        for future in wait(running, timeout=_WRAP_UP).done:
            yield running[future][0], future
        raise
    finally:
        for _, worker in running.values():
            worker.kill()


def _in_turn(function: Callable[[Any], Any], tasks: Sequence[Any]) -> Finished:
    for index, task in enumerate(tasks):
        future: Future[Any] = Future()
        try:
            future.set_result(function(task))
        except Exception as error:
            future.set_exception(error)
        yield index, future


def drain(finished: Finished, take: Callable[[int, Future[Any]], None]) -> None:
    """Pass on each task as it ends, also those that an interrupt ends."""
    in_hand = None
    with contextlib.closing(finished):
        try:
            for in_hand in finished:
                take(*in_hand)
                in_hand = None
        except KeyboardInterrupt as stop:
            if in_hand is not None:
                take(*in_hand)
            take(*finished.throw(stop))  # it raises if it has been through the interrupt itself
            for each in finished:
                take(*each)


def run_on(executor: Executor, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Finished:
    """The same on any executor."""
    futures = {executor.submit(function, task): index for index, task in enumerate(tasks)}
    try:
        yield from ((futures[future], future) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


class Crew:
    """The `Workers` of a search: this machine's cores, or those of a `scheduler`'s cluster."""

    def __init__(self, threads: int | None, cores: int, scheduler: str | None) -> None:
        self._scheduler, self.count = scheduler, threads or cores
        if scheduler is not None and threads is None:
            with _client(scheduler) as client:
                self.count = sum(client.nthreads().values())

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        """The function's result for each job."""
        if self._scheduler is not None:
            finished = run_on_dask(self._scheduler, function, jobs)
        elif self.count > 1:
            finished = run_locally(function, jobs, self.count)
        else:
            return [function(each) for each in jobs]
        with contextlib.closing(finished):
            return [future.result() for _, future in sorted(finished, key=lambda each: each[0])]


@contextlib.contextmanager
def _client(address: str) -> Iterator[Any]:
    """A connection to a Dask scheduler that has a worker."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install cgpo-framework with its `dask` extra."
        ) from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start `dask scheduler`, or mend "
            "the address."
        ) from None
    with _quiet("distributed"), client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} had no workers for {_WORKER_SECONDS} s. Start "
                f"one with `dask worker {address}`."
            ) from None
        yield client


def run_on_dask(address: str, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Finished:
    """The same on a Dask scheduler, which runs a task again if its worker dies."""
    with _client(address) as client:
        import distributed

        futures = {client.submit(function, task, pure=False): i for i, task in enumerate(tasks)}
        for theirs in distributed.as_completed(futures, loop=client.loop):
            ours: Future[Any] = Future()
            try:
                ours.set_result(theirs.result())
            except CancelledError:
                ours.set_exception(
                    CgpoError(
                        f"The Dask scheduler at {address} was lost. Start it again and repeat the "
                        "command; with --out, finished runs are kept."
                    )
                )
            except Exception as error:
                ours.set_exception(error)
            yield futures[theirs], ours


@contextlib.contextmanager
def _quiet(name: str) -> Iterator[None]:
    """Keep a library's tracebacks out of the terminal."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
