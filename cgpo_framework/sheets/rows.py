"""The rows of a CSV or an Excel file, as texts, each with its number."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs

from cgpo_framework import limits
from cgpo_framework.errors import InputError, describe
from cgpo_framework.files import read_text
from cgpo_framework.sheets.numerals import marks_of

#: The separator is told from so many rows.
_SAMPLE = 200
#: The earlier wins a tie, since a comma may also be a decimal mark.
_SEPARATORS = "\t;|,"
#: Stands for the separator of a file that has one column.
_NONE = "\x1f"

Row = tuple[int, list[str]]


@attrs.frozen
class Rows:
    """They are read afresh each time, so that only the columns in use take memory."""

    read: Callable[[], Iterator[Row]]
    separator: str = ""

    @classmethod
    def of(cls, path: Path) -> Rows:
        """By the file's suffix."""
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            return cls(_sheet(path).__iter__)
        if path.suffix.lower() in (".xls", ".ods", ".numbers", ".parquet"):
            raise InputError(f"{path} is neither CSV nor .xlsx. Save it as one of those.")
        text = read_text(path, limits.TABLE_BYTES)
        stated = re.match(r'"?sep=(.)"?\s*?\n', text)
        text = text[stated.end() - 1 :] if stated else text
        separator = stated[1] if stated else _separator(text)
        return cls(lambda: _parsed(text, separator, path), separator)


def _parsed(text: str, separator: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number + 1}: {error}. Close its quotation marks, or take them out."
        ) from None


def _separator(text: str) -> str:
    """The one that gives the most rows one width, and some row above the numbers that width too."""
    lines = [each for each in text[:200_000].split("\n", _SAMPLE)[:_SAMPLE] if each.strip()]

    def fit(separator: str) -> int:
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        widths = Counter(len(each) for each in rows if len(each) > 1)
        headers = {len(x) for x in rows if not all(map(marks_of, filter(None, x)))}
        count = max((n for width, n in widths.items() if width in headers), default=0)
        return count * (2 * count >= len(rows) or count > 2)

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) else _NONE


def _sheet(path: Path) -> list[Row]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path} needs an extra: pip install 'cgpo-framework[excel]'. Or save it as CSV."
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(each.file_size for each in archive.infolist())
        cure = "Save it as CSV, or keep only the columns in use."
        limits.at_most(f"The unpacked size of {path} in bytes", size, limits.TABLE_BYTES, cure)
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            sheets = {x.title: _cells(x) for x in book.worksheets if x.sheet_state == "visible"}
        finally:
            book.close()
    except InputError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or describe(error)
        raise InputError(
            f"Cannot read {path}: {reason}. Check the path, or save it again."
        ) from None
    used = {name: rows for name, rows in sheets.items() if any(any(x) for _, x in rows)}
    if len(used) > 1:
        raise InputError(f"{path} has the sheets {', '.join(used)}. Save the one to use by itself.")
    return next(iter(used.values()), [])


def _cells(sheet: Any) -> list[Row]:
    """A number is written with an exponent, so that no reader can doubt its decimal mark."""
    sheet.reset_dimensions()  # some programs state them wrongly

    def text(value: object) -> str:
        return "" if value is None else f"{value:.17e}" if isinstance(value, float) else str(value)

    rows = sheet.iter_rows(values_only=True)
    return [(number, list(map(text, row))) for number, row in enumerate(rows, 1)]
