"""Threads that join in on a kernel's job. Between jobs they hold no lock, so forking is safe."""

import os
import queue
import signal
import threading
from collections.abc import Callable

#: A helper ends after so many idle seconds, so that a finished run leaves no thread behind.
_PATIENCE = 1.0


class Helpers:
    """Runs tasks that nobody waits for: a job is done as soon as its last block is."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._threads: set[threading.Thread] = set()

    def offer(self, task: Callable[[], None], count: int) -> None:
        """Have so many threads each run a task."""
        for _ in range(count - len(self._threads)):
            thread = threading.Thread(target=self._serve, name="cgpo simulator", daemon=True)
            try:
                self._threads.add(thread)
                thread.start()
            except RuntimeError:  # the system has no more threads, and the caller does the work
                self._threads.discard(thread)
                break
        for _ in range(min(count, len(self._threads))):
            self._tasks.put(task)

    def _serve(self) -> None:
        if hasattr(signal, "pthread_sigmask"):  # a signal must wake the main thread
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            while True:
                self._tasks.get(timeout=_PATIENCE)()
        except queue.Empty:
            pass
        finally:
            self._threads.discard(threading.current_thread())
