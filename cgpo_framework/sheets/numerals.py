"""Numbers as they are written, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_GAPS = "[ '\u2019]"
#: By the decimal mark: a number, perhaps with separators between its thousands.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{other}|{_GAPS})\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}


def tidy(text: str) -> str:
    """With plain spaces and minus signs."""
    text = text if text.isascii() else re.sub(r"[^\S ]", " ", text).replace("\u2212", "-")
    return text.strip()


def marks_of(text: str) -> str:
    """The decimal marks under which a text is a number. 1,234 has both, and 1,5 only the comma."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(tidy(text)))


def telling_mark(texts: Iterable[str]) -> str:
    """That of the first text which is a number under only one mark; or nothing."""
    found = (marks_of(each) for each in texts if "." in each or "," in each)
    return next((each for each in found if len(each) == 1), "")


def number(text: str, mark: str) -> float:
    """NaN if it is none."""
    if not _FORMS[mark].fullmatch(text := tidy(text)):
        return float("nan")
    return float(re.sub(rf"{_GAPS}|[{',' if mark == '.' else '.'}]", "", text).replace(",", "."))
