"""Drawing whole rows of a table, as the bootstrap does; or blocks, after Carlstein (1986)."""

import numbers
from collections.abc import Sequence

from cgpo_framework import limits
from cgpo_framework.errors import InputError, shorten, users_line
from cgpo_framework.graph.intervals import Array
from cgpo_framework.model.noise import ChanceInterval, Law, Noise


def column_names(columns: object) -> list[str]:
    """One name, or several."""
    names = [columns] if isinstance(columns, str) else columns
    if not (isinstance(names, Sequence) and names and all(isinstance(x, str) for x in names)):
        raise InputError(
            f"{users_line()}The columns are {shorten(repr(columns), 40)}. Give a name, or a list "
            "of names."
        )
    return list(names)


def whole_blocks(columns: Sequence[Array], block: object) -> tuple[list[Array], str]:
    """The columns up to the end of their last whole block, and a note if that leaves rows out."""
    rows = len(columns[0])
    if not isinstance(block, numbers.Integral) or not 1 <= (size := int(block)) <= rows // 2:
        raise InputError(
            f"{users_line()}A history of {rows} rows cannot be drawn in blocks of {block!r}. Give "
            "a whole number from 1 up, and enough rows for two blocks."
        )
    cure = "Keep the latest rows, or fewer columns."
    limits.at_most("The number of a history's cells", rows * len(columns), limits.HISTORY, cure)
    note = f"The history's last {rows % size} rows fill no block of {size}, so they are not drawn."
    return [each[: rows - rows % size] for each in columns], note * bool(rows % size)


def one_of(count: int, block: int) -> Noise:
    """A position from 0, each as likely as any other. A proof covers them all."""
    what = "rows" if block == 1 else f"blocks of {block} rows"
    caveat = (
        f"it comes from the history's {count} {what}. The bounds say nothing of data that differs "
        "from all of those."
    )
    law = Law("scipy.randint", (0.0, float(count)))
    return Noise(law, interval=lambda p: ChanceInterval(0, count - 1, 1.0, caveat))
