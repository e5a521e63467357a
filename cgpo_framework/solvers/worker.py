"""Running a solver where it can be stopped.

Solvers overrun their limits, swallow Ctrl-C and sometimes crash. Each runs in a forked copy
of this process, which sees every registered plugin and can be killed. Without `fork`, a
thread stands in: it can be abandoned, but a crash in it is a crash of the run.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from cgpo_framework.errors import InputError, SolverError, describe

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

#: Waits so many seconds at most; gives whether the call failed, and its value or its error.
Wait = Callable[[float], tuple[bool, Any]]


class Worker:
    """Calls the methods of one object."""

    def __init__(self, target: object) -> None:
        self._target = target
        self._child: tuple[int, Connection] | None = None
        self._pending: Wait | None = None

    def call(self, seconds: float, method: str, *args: Any) -> Any:
        """The method's result. Raises `TimeoutError`, `SolverError` or `InputError`."""
        return self.start(seconds, method, *args)()

    def start(self, seconds: float, method: str, *args: Any) -> Callable[[], Any]:
        """Begin a call, and return the function that waits for it. A later call cancels it."""
        if self._pending is not None:
            self.close()
        deadline = time.monotonic() + seconds
        wait = (self._in_child if hasattr(os, "fork") else self._in_thread)(method, args)
        self._pending = wait

        def result() -> Any:
            if self._pending is not wait:
                raise SolverError("its call was cancelled")
            failed, value = wait(max(0.0, deadline - time.monotonic()))
            self._pending = None
            if failed:
                raise value
            return value

        return result

    def is_ready(self, seconds: float) -> bool:
        """Whether the call has ended, or does so within this time. A thread's always seems to."""
        try:
            return self._child is None or self._child[1].poll(seconds)
        except (EOFError, OSError):
            return True

    def close(self) -> str:
        """Kill the child, if there is one, and say how it ended."""
        child, self._child, self._pending = self._child, None, None
        if child is None:
            return ""
        child[1].close()
        with contextlib.suppress(OSError):  # whatever the solver has started
            os.killpg(child[0], signal.SIGKILL)
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(child[0], signal.SIGKILL)
            code = os.waitstatus_to_exitcode(os.waitpid(child[0], 0)[1])
            return (
                f"exit code {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"
            )
        return ""

    def _in_child(self, method: str, args: tuple[Any, ...]) -> Wait:
        def died(error: Exception) -> tuple[bool, Any]:
            return True, SolverError(f"its process died ({self.close() or error})")

        try:
            pipe = (self._child or self._fork())[1]
            pipe.send((method, args))
        except OSError as error:
            outcome = died(error)
            return lambda seconds: outcome
        except BaseException:
            self.close()
            raise

        def wait(seconds: float) -> tuple[bool, Any]:
            try:
                if pipe.poll(min(seconds, 1e6)):
                    return pipe.recv()  # type: ignore[no-any-return]
            except (EOFError, OSError) as error:
                return died(error)
            except BaseException:
                self.close()
                raise
            self.close()
            return True, TimeoutError()

        return wait

    def _fork(self) -> tuple[int, Connection]:
        from multiprocessing.connection import Pipe

        ours, theirs = Pipe()
        parent = os.getpid()
        # Held back until the child has its own handlers and the parent knows whom to kill.
        blocked = signal.pthread_sigmask(
            signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGALRM}
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the child uses none of the parent's threads
                pid = os.fork()
            if pid == 0:
                try:
                    ours.close()
                    os.setpgid(0, 0)
                    detach(parent)
                    while True:
                        theirs.send(_attempt(self._target, *theirs.recv()))
                finally:
                    os._exit(0)
            theirs.close()
            self._child = pid, ours
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        return pid, ours

    def _in_thread(self, method: str, args: tuple[Any, ...]) -> Wait:
        answers: queue.Queue[tuple[bool, Any]] = queue.Queue()
        threading.Thread(
            target=lambda: answers.put(_attempt(self._target, method, args)), daemon=True
        ).start()

        def wait(seconds: float) -> tuple[bool, Any]:
            deadline = time.monotonic() + seconds
            while not answers.empty() or time.monotonic() < deadline:
                with contextlib.suppress(queue.Empty):
                    return answers.get(timeout=0.1)
            return True, TimeoutError()

        return wait


def _attempt(target: object, method: str, args: tuple[Any, ...]) -> tuple[bool, Any]:
    try:
        return False, getattr(target, method)(*args)
    except InputError as error:
        return True, InputError(str(error))
    except Exception as error:
        return True, SolverError(describe(error))


def detach(parent: int) -> None:
    """Leave interrupts to the parent, keep off its output, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, set())
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115 (for the life of the process)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
