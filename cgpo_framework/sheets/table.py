"""Columns of numbers by name, from a file, a data frame or a mapping."""

from __future__ import annotations

import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cgpo_framework.errors import InputError, shorten, unknown, users_line
from cgpo_framework.sheets.numerals import marks_of, number, telling_mark
from cgpo_framework.sheets.rows import Row, Rows

#: The header is among so many rows. So many more may tell the decimal mark.
_TOP, _SAMPLE = 60, 2_000
#: A label that marks a total: at the start of any row's first cell, or alone anywhere in the last.
_TOTAL = re.compile(r"\W*(grand |sub-?)?(totals?|totaal|totale|sum|summe|gesamt)\b\W*", re.I)
_DAY_AND_MONTH = re.compile(r"\s*[0-3]\d\.[0-3]\d\.?\s*")
_DIGITS = re.compile(r"\d+(?:[.,]\d+)?")
#: From so many rows on, a last one that is the sum of the others is hardly so by chance. It may
#: have been rounded by this share.
_ROWS_FOR_TOTAL, _ROUNDED = 8, 0.005


def plain_name(name: object) -> str:
    """What two spellings of a column's name have in common."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def is_table(data: object) -> bool:
    """Whether it is a path, a data frame or a mapping of columns."""
    return isinstance(data, str | os.PathLike | Mapping) or hasattr(data, "columns")


class Table(Mapping[str, NDArray[Any]]):
    """A file's columns. Each is read when it is asked for, by its name in any letter case."""

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        self._path, self._decimal, self._rows = path, decimal, Rows.of(path)
        filled = (row for row in self._rows.read() if any(map(str.strip, row[1])))
        self._sample = list(itertools.islice(filled, _SAMPLE))
        if len(self._sample) < 2:
            raise InputError(f"{path} has no data. Give a row of names, and rows of numbers below.")
        self._header = self._likeliest_header()

    def __repr__(self) -> str:
        return f"<Table {self._path}: {', '.join(self)}>"

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(filter(None, map(str.strip, self._header[1]))))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return self._header_with(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if self._header_with(name) else default

    def __getitem__(self, name: str) -> NDArray[Any]:
        """Whole numbers if all are whole; and texts for names and dates, but not for $5."""
        rows, (texts,) = self._cells([name])
        if all(texts) and not any(
            len(_DIGITS.findall(x)) == 1 or marks_of(x) for x in texts[:_SAMPLE]
        ):
            return np.array([each.strip() for each in texts])
        found = self._numbers(name, rows, texts)
        return found.astype(int) if ((found % 1 == 0) & (np.abs(found) < 2**53)).all() else found

    def numbers(self, names: Sequence[str]) -> list[NDArray[Any]]:
        """Columns that must hold a number in every row."""
        rows, columns = self._cells(names)
        return [self._numbers(name, rows, x) for name, x in zip(names, columns, strict=True)]

    def _likeliest_header(self) -> Row:
        """The row without numbers that has most names. A title has fewer, or no numbers below."""
        top = self._sample[:_TOP]
        has_numbers = [any(map(marks_of, cells)) for _, cells in top]
        if all(all(map(marks_of, filter(None, cells))) for _, cells in top):
            raise InputError(
                f"{self._path} has no header. Add a first row with the columns' names."
            )

        def fit(place: int) -> tuple[int, bool]:
            names = {each.strip() for each in top[place][1]} - {""}
            return len(names), has_numbers[place + 1]

        return top[max((i for i in range(len(top) - 1) if not has_numbers[i]), key=fit, default=0)]

    def _header_with(self, name: object) -> Row | None:
        rows = (self._header, *self._sample[:_TOP])
        found = [row for row in rows if plain_name(name) in map(plain_name, row[1])]
        widest = min(found, key=lambda row: (-len(set(row[1]) - {""}), row[0]), default=None)
        for row in (x for x in found if widest and x[0] < widest[0]):  # it may head data of its own
            if any(map(marks_of, self._sample[self._sample.index(row) + 1][1])):
                return row
        return widest

    def _cells(self, names: Sequence[str]) -> tuple[list[int], list[list[str]]]:
        """The rows' numbers, and the texts of some columns."""
        first, header = self._header_with(names[0]) or self._header
        plain = list(map(plain_name, header))
        for name in names:
            if plain_name(name) not in plain:
                raise unknown(f"column of {self._path}", str(name), self)
            if plain.count(plain_name(name)) > 1:
                raise InputError(f"{self._path} has two columns named {name}. Rename one of them.")
        places = [plain.index(plain_name(name)) for name in names]
        rows, columns, last = list[int](), [list[str]() for _ in names], header
        for row, cells in itertools.islice(self._rows.read(), first, None):
            if not "".join(cells).strip() and (cells != [""] or len(header) > 1):
                continue
            if len(cells) != len(header):
                cells = self._fitted(row, cells, len(header))
            if _TOTAL.match(cells[0]):
                raise self._total(row)
            rows.append(row)
            last = cells
            for place, column in zip(places, columns, strict=True):
                column.append(cells[place])
        if not rows:
            raise InputError(f"{self._path} has no rows below its header. Add the data.")
        if any(map(_TOTAL.fullmatch, last)):
            raise self._total(rows[-1])
        return rows, columns

    def _total(self, row: int) -> InputError:
        return InputError(
            f"{self._path}, row {row} is a total, by its label. Delete it; or if it is data, give "
            "it another label."
        )

    def _fitted(self, row: int, cells: list[str], width: int) -> list[str]:
        if "".join(cells[width:]).strip():
            raise InputError(
                f"{self._path}, row {row} has {len(cells)} cells, and the header has {width}. Give "
                "each column a name, and quote any cell that holds the separator."
            )
        return cells + [""] * (width - len(cells))

    def _numbers(self, name: str, rows: list[int], texts: list[str]) -> NDArray[Any]:
        mark, found = self._mark(name, rows, texts), None
        if mark == "." and "_" not in "".join(texts):
            try:
                found = np.array(texts, float)
            except ValueError:
                found = None
        if found is None:
            known = {text: number(text, mark) for text in set(texts)}
            found = np.array([known[text] for text in texts])
        for place in np.flatnonzero(~np.isfinite(found))[:1]:
            text = texts[place].strip()
            fault = f"has {shorten(repr(text), 40)}, which is not a number" if text else "is empty"
            fault += f" with the decimal mark {mark!r} of the others" * bool(marks_of(text))
            raise InputError(
                f"{self._path}, row {rows[place]}, column {name} {fault}. Fill in a plain number, "
                "or delete the row."
            )
        others = found[:-1]
        is_last_large = len(found) >= _ROWS_FOR_TOTAL and abs(found[-1]) > 2 * np.abs(others).max()
        if is_last_large and math.isclose(found[-1], others.sum(), rel_tol=_ROUNDED):
            raise InputError(
                f"{self._path}, row {rows[-1]}, column {name} is the sum of the rows above, so it "
                "seems to be a total. Delete that row."
            )
        return found

    def _mark(self, name: str, rows: list[int], texts: list[str]) -> str:
        """As it is given; or as the column shows it, or else the other columns."""
        others = (text for row, cells in self._sample if row >= rows[0] for text in cells)
        if own := self._decimal or telling_mark(texts):
            return own
        mark, separator = (
            telling_mark(x for x in others if not _DAY_AND_MONTH.fullmatch(x)),
            self._rows.separator,
        )
        if mark and mark != separator:
            return mark
        # Semicolons, or a decimal comma elsewhere, are signs that 1.234 may be above a thousand.
        doubtful = ",." if mark or separator == ";" else ","
        for row, text in zip(rows, texts, strict=True):
            if any(each in text for each in doubtful) and marks_of(text):
                one, other = sorted(number(text, mark) for mark in ".,")
                raise InputError(
                    f"{self._path}, row {row}, column {name} has {text.strip()!r}, which may be "
                    f"{one:g} or {other:g}. Save it without separators of thousands and with a "
                    "fourth decimal, or give read_table() decimal=',' or decimal='.'."
                )
        return "."


def read_table(path: str | os.PathLike[str], *, decimal: str | None = None) -> Table:
    """The columns of a CSV or an Excel file, by name, as arrays. See docs/data.md.

    A path that is not found is looked for beside the model's file too. `decimal` is "." or ",".
    """
    if not isinstance(path, str | os.PathLike) or decimal not in (None, ".", ","):
        raise InputError('read_table() takes the path of a file, and decimal="." or decimal=",".')
    beside = Path(users_line().rpartition(", line ")[0]).parent / path
    return Table(beside if beside.is_file() and not Path(path).exists() else Path(path), decimal)
