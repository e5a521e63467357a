"""Ending a command without first taking a large graph apart, which can take many seconds."""

import atexit
import contextlib
import gc
import io
import os
import sys
from collections.abc import Iterator

_MANY_OBJECTS = 2_000_000
_BUFFERED = frozenset({io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom})
_held: list[object] | None = None


def hold(*things: object) -> None:
    """Inside `promptly`, keep these alive in place of the last ones."""
    if _held is not None:
        _held[:] = things


@contextlib.contextmanager
def promptly() -> Iterator[None]:
    """Wrap a command that ends with `SystemExit`. The exit handlers that it adds still run."""
    global _held
    _held = []
    codes: list[int] = []

    def leave() -> None:
        # Neither a frozen object nor one that is left behind gets to flush itself.
        for file in [each for each in gc.get_objects() if type(each) in _BUFFERED]:
            with contextlib.suppress(OSError, ValueError):
                file.flush()
        if codes and sys.getallocatedblocks() > _MANY_OBJECTS:
            os._exit(codes[0])
        gc.freeze()

    atexit.register(leave)  # the first to be registered runs last
    # Large graphs hold no cycles, so scanning them again and again is wasted.
    gc.set_threshold(100_000, 50, 100)
    try:
        yield
    except SystemExit as end:
        codes += [end.code] if isinstance(end.code, int) else []
        raise
