"""Lines and tables for the terminal."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TextIO


def _plain(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print a line."""
    print(_plain(text), file=stream or sys.stdout, flush=True)


def table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], numbers: bool = False
) -> None:
    """Print a table. It wraps to a terminal's width, and not at all in a file."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        show_edge=False,
        pad_edge=False,
    )
    for name in header or [""] * len(rows[0]):
        grid.add_column(Text(_plain(name)), justify="right" if numbers else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_plain(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
