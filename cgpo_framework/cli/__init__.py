"""The `cgpo` command."""

import errno
import os
import signal
import sys
from typing import Any, NoReturn, TextIO

from cgpo_framework import shutdown

INTERNAL_ERROR = 70


class _Output:
    """A stream that drops its text once nobody reads it, so a command keeps its exit code.

    Typer and Rich would exit with 1, which means "refuted".
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or open(os.devnull, "w")  # noqa: SIM115 (for the life of the process)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports the latter
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


def main() -> None:
    """The console script. It takes over signals before anything slow is imported."""
    signal.signal(signal.SIGTERM, _terminate)
    try:
        # The arrays are small, and a pool of BLAS threads only slows the start.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        sys.stdout, sys.stderr = _Output(sys.stdout), _Output(sys.stderr)
        with shutdown.promptly():
            from cgpo_framework.cli.app import app

            app(prog_name="cgpo")
    except KeyboardInterrupt as stop:
        sys.exit(143 if str(stop) == "terminated" else 130)
    except Exception as error:  # Python would exit with 1, which means "refuted"
        if os.environ.get("CGPO_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        text = (
            "There is not enough memory. Use a smaller problem or file."
            if isinstance(error, MemoryError)
            else f"CGPO or a plugin has a bug ({error!r:.300}). Please report it, with the output "
            "under CGPO_TRACEBACK=1."
        )
        print(f"Error: {text}", file=sys.stderr)
        sys.exit(INTERNAL_ERROR)


def _terminate(number: int, frame: object) -> NoReturn:
    raise KeyboardInterrupt("terminated")
