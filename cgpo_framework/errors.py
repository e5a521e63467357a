"""The errors that users and plugins see."""

import difflib
from collections.abc import Iterable


class CgpoError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(CgpoError, ValueError):
    """The problem, the policy, an option or a file cannot be used as given."""


class SolverError(CgpoError):
    """A solver cannot run this program: it is missing, unlicensed, or it failed."""


class TimeLimitError(CgpoError):
    """The time ran out before the problem was loaded, so there is no result to return."""


def unknown(what: str, name: str, valid: Iterable[str], hint: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest ones that do."""
    names = list(dict.fromkeys(valid))
    folded = {each.lower(): each for each in names}
    near = [folded[each] for each in difflib.get_close_matches(name[:80].lower(), folded, n=3)]
    text = f"Unknown {what} {shorten(name)!r}."
    if near:
        text += f" Did you mean {' or '.join(near)}?"
    if not names:
        text += " There are none to choose from."
    elif len(names) <= 20 or not near:
        text += f" Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
    return InputError(f"{text} {hint}".strip())


def shorten(text: str, width: int = 120) -> str:
    """Cut a text that a message quotes."""
    return text if len(text) <= width else text[: width - 3] + "..."


def describe(error: BaseException) -> str:
    """One line about an exception from code that is not ours."""
    return str(error) if isinstance(error, CgpoError) else f"{type(error).__name__}: {error}"
