"""The numbers that a user hands to a domain, checked where they come in."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cgpo_framework import limits
from cgpo_framework.errors import InputError, shorten, unknown, users_line
from cgpo_framework.graph.intervals import Array
from cgpo_framework.sheets.table import Table, is_table, plain_name, read_table

#: `float` takes some of these, and gives a count of nanoseconds or a real part.
_NOT_NUMBERS = np.datetime64, np.timedelta64, np.complexfloating, type(np.ma.masked)


def _refused(cause: str, cure: str) -> InputError:
    return InputError(f"{users_line()}{cause}. {cure}.")


def read_numbers(what: str, values: Any, may_vary: bool = False) -> list[Any]:
    """One column of finite numbers. Messages call it `what`, such as "The series price".

    With `may_vary`, its entries are left as they are, for `as_expr` to check.
    """
    if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__iter__"):
        given = f"{what} is {shorten(repr(values), 40)}"
        raise _refused(given, "Give a list, an array or a pandas column")
    if getattr(values, "ndim", 1) != 1:
        raise _refused(f"{what} has the shape {np.shape(values)}", "Give one column")
    if may_vary:
        return list(values)
    found = []
    for place, value in enumerate(values):
        try:
            found.append(np.nan if isinstance(value, _NOT_NUMBERS) else float(value))
        except (TypeError, ValueError, OverflowError):
            found.append(np.nan)
        if not math.isfinite(found[-1]):
            shown = (
                "NaN" if isinstance(value, float) and value != value else shorten(f"'{value}'", 40)
            )
            raise _refused(f"{what} has {shown} at position {place}", "Fill in a finite number")
    return found


def column_finder(data: Any) -> tuple[Any, Callable[[Iterable[str]], Any]]:
    """The table, opened if it is a path; and what finds its first column of some names, or None."""
    if not is_table(data):
        given = f"The data is {shorten(repr(data), 40)}"
        raise _refused(given, "Give a CSV file's path, a data frame or a mapping of columns")
    data = read_table(data) if isinstance(data, str | os.PathLike) else data
    keys = list(getattr(data, "columns", data))

    def find(names: Iterable[str]) -> Any:
        for name in names:
            if isinstance(data, Table) and name in data:
                return name
            found = [x for x in keys if x == name] or [
                x for x in keys if plain_name(x) == plain_name(name)
            ]
            if len(found) > 1:
                raise _refused(f"The data has two columns named {name}", "Rename one of them")
            if found:
                return found[0]
        return None

    return data, find


def read_columns(data: Any, names: Sequence[str]) -> list[Array]:
    """Some columns of a file, a data frame or a mapping, with a number in every row."""
    data, find = column_finder(data)
    if isinstance(data, Table):
        return data.numbers(names)
    for name in (each for each in names if find([each]) is None):
        raise unknown("column", name, map(str, getattr(data, "columns", data)))
    found = [np.array(read_numbers(f"The column {x}", data[find([x])])) for x in names]
    if len({len(each) for each in found}) > 1 or not len(found[0]):
        sizes = ", ".join(f"{name} has {len(x)}" for name, x in zip(names, found, strict=True))
        raise _refused(f"The columns need one number of rows: {sizes}", "Give a value in each row")
    return found


def read_array(what: str, values: Any) -> Array:
    """An array of finite numbers, of any shape. It may be nested lists, or sparse matrices."""
    if isinstance(values, list | tuple):
        values = [each.toarray() if hasattr(each, "toarray") else each for each in values]
    try:
        found = np.array(values.toarray() if hasattr(values, "toarray") else values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise _refused(
            f"{what} is not an array of numbers", "Give numbers only, in rows of equal length"
        ) from None
    if not (found.ndim and found.size):
        raise _refused(f"{what} has the shape {found.shape}", "Give an array with some entries")
    for place in np.argwhere(~np.isfinite(found)):
        shown = f"{found[tuple(place)]} at {place.tolist()}"
        raise _refused(f"{what} has {shown}", "Fill in a finite number")
    return found


def read_series(name: str, values: Any) -> tuple[list[float], type]:
    """The values, and their kind: whole only if they were given as integers."""
    if isinstance(values, str | os.PathLike | Table):
        (column,) = read_columns(values, [name])
        values = column if (column % 1).any() else [int(each) for each in column]
    values = list(values) if hasattr(values, "__next__") else values
    data = read_numbers(f"The series {name}", values)
    if not data:
        raise _refused(f"The series {name} is empty", "Give a value for each step")
    is_whole = all(isinstance(each, numbers.Integral | np.bool_) for each in values)
    return data[: limits.HORIZON + 1], int if is_whole else float


def read_initial(initial: Any, steps: object) -> list[float]:
    """What a delay gives in its first steps."""
    if not isinstance(steps, numbers.Integral) or not 0 <= int(steps) <= limits.HORIZON:
        cure = f"Give a whole number from 0 to {limits.HORIZON:,}"
        raise _refused(f"A delay cannot be of {shorten(repr(steps), 40)} steps", cure)
    is_one = isinstance(initial, numbers.Real | np.bool_)
    found = read_numbers("The delay's initial", [initial] * int(steps) if is_one else initial)
    if len(found) != steps:
        cause = f"A delay of {steps} steps has {len(found)} initial values"
        raise _refused(cause, "Give one number, or one for each step")
    return found
