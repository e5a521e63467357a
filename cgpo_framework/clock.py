"""The time limit and the interrupts of a run.

Long steps ask the clock how much time they have. Whatever overruns all the same, be it model
building or a plugin, is cut short by an exception raised from outside.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_GRACE = 0.4  # seconds past the limit, for a solver to hand in its bound


class Stop(BaseException):
    """Unwinds a run. It is no `Exception`, so that plugins' handlers let it pass."""


class Clock:
    """Counts from its creation."""

    def __init__(self, limit: float, now: Callable[[], float] = time.monotonic) -> None:
        self.limit = limit
        #: "interrupted" after Ctrl-C and "terminated" after SIGTERM.
        self.interruption: str | None = None
        #: Whether the time has changed the course of the run, so that its seed does not fix it.
        self.has_interfered = False
        #: How often a deadline has cut some work short.
        self.cuts = 0
        #: The work that has been counted, in estimated seconds. It is the same on every machine.
        self.work = 0.0
        self._now, self._started, self._deadline = now, now(), math.inf
        self._armed = False

    @property
    def elapsed(self) -> float:
        """Seconds so far."""
        return self._now() - self._started

    @property
    def remaining(self) -> float:
        """Seconds left."""
        return max(0.0, self.limit - self.elapsed)

    def count(self, seconds: float) -> None:
        """Add work that is estimated from sizes, such as the operations of a simulation."""
        self.work += seconds

    @contextlib.contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Give a block of work a deadline, which is never later than the enclosing one."""
        outer, self._deadline = self._deadline, min(self._deadline, self.elapsed + seconds)
        try:
            yield
        finally:
            self._deadline = outer

    @property
    def allowance(self) -> float:
        """Seconds left for the work at hand, such as a task's slice."""
        return max(0.0, min(self._deadline, self.limit) - self.elapsed)

    def is_late(self) -> bool:
        """Whether the work at hand has used up its time, and so is to be cut short."""
        return self.is_past(self._deadline)

    @property
    def is_overdue(self) -> bool:
        """Whether work is to be cut short from outside."""
        return bool(self.interruption) or self.elapsed > self.limit + _GRACE

    @property
    def reason(self) -> str:
        """The stop reason of a run that ended with `Stop`."""
        return self.interruption or "time_limit"

    def is_past(self, deadline: float) -> bool:
        """Whether so many seconds have gone by. If so, the result tells of a step cut short."""
        past = self.elapsed > deadline
        self.has_interfered |= past
        self.cuts += past
        return past

    def check(self) -> None:
        """End the run here if its time is up."""
        if self.interruption or not self.remaining:
            raise Stop

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Take over Ctrl-C and SIGTERM. Outside `enforced` they are only noted."""
        previous = {}
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGALRM"):
                if hasattr(signal, name):
                    number = getattr(signal, name)
                    previous[number] = signal.signal(number, self._on_signal)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler if handler is not None else signal.SIG_DFL)

    @contextlib.contextmanager
    def enforced(self) -> Iterator[None]:
        """Raise `Stop` in the block on an interrupt, or soon after the limit. Needs `listening`."""
        done, target = threading.Event(), threading.current_thread()

        def watch() -> None:
            while not done.wait(0.1):  # again and again, in case something swallows it
                if self._armed and self.is_overdue:
                    _interrupt(target)
                    done.wait(0.3)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            self._armed = True
            yield
        finally:
            self._armed = False
            done.set()
            watcher.join()

    def disarm(self) -> None:
        """Raise no further `Stop`, even if the last one came as `enforced` was being left."""
        self._armed = False

    def _on_signal(self, number: int, frame: Any) -> None:
        if number in (signal.SIGINT, signal.SIGTERM):
            self.interruption = "interrupted" if number == signal.SIGINT else "terminated"
        unwinding = isinstance(sys.exception(), Stop)
        if self._armed and not unwinding and (self.interruption or not self.remaining):
            raise Stop


def _interrupt(thread: threading.Thread) -> None:
    assert thread.ident is not None
    if thread is threading.main_thread() and hasattr(signal, "SIGALRM"):
        signal.pthread_kill(thread.ident, signal.SIGALRM)  # this also ends a sleep or a read
    else:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident), ctypes.py_object(Stop)
        )
