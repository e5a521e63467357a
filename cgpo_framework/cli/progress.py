"""The live table of a run."""

from __future__ import annotations

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator
from typing import Any

import cgpo_framework as cgpo
from cgpo_framework.cli.display import say

_LINE = "{:>9} {:>12} {:>12} {:>12} {:>8}  {}"
_HEADER = _LINE.format("iteration", "lower bound", "upper bound", "candidate", "seconds", "step")


def with_progress(function: Callable[..., cgpo.Result]) -> Callable[..., cgpo.Result]:
    """A command's function, with a table of its iterations on standard error."""

    def call(verbose: bool = False, **given: Any) -> cgpo.Result:
        with _table(verbose) as observer:
            return function(observer=observer, **given)

    return call


@contextlib.contextmanager
def _table(verbose: bool) -> Iterator[Callable[[cgpo.Iteration], None]]:
    """A terminal gets one line, which is wiped at the end. A log gets a line for each change."""
    from cgpo_framework.results.wording import nearest, rounded

    is_live, last = sys.stderr.isatty() and not verbose, None

    def overwrite(text: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{text[:width]:{width}}\r", end="", file=sys.stderr, flush=True)

    def observe(iteration: cgpo.Iteration) -> None:
        nonlocal last
        lower, upper = rounded(iteration.lower_bound, False), rounded(iteration.upper_bound, True)
        loss = "violates" if iteration.witnessed is None else nearest(iteration.witnessed)
        seconds = f"{iteration.seconds:.1f}"
        step = ", ".join(dict.fromkeys([iteration.step, *(x.solver for x in iteration.programs)]))
        if is_live:
            overwrite(f"{seconds} s: best {loss}, bounds {lower} to {upper}; {step}")
        elif verbose or last != (lower, upper, loss):
            row = _LINE.format(iteration.number, lower, upper, loss, seconds, step)
            say(row if last else f"{_HEADER}\n{row}", sys.stderr)
        last = lower, upper, loss

    try:
        yield observe
    finally:
        if is_live:
            overwrite("")
