"""The errors that users and plugins see."""

import contextlib
import difflib
import sys
from collections.abc import Iterable, Iterator
from types import FrameType

NOT_A_POSITION = (
    "An expression is not a number yet, so it cannot pick from a list, an array or a dictionary. "
    'For one value a step, use price = domain.series("price", prices). Otherwise use '
    "lookup(array, position), or where()."
)
_IS_ONE_VALUE = (
    "An expression is one value, and a series is already that of the current step. Leave out the "
    "brackets; for an earlier step, use domain.delay()."
)
_NOT_OF_ARRAY = (
    "NumPy cannot do that to an array that holds both numbers and expressions. Use "
    "cgpo_framework's function of the same name."
)


class CgpoError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(CgpoError, ValueError):
    """The problem, the policy, an option or a file cannot be used as given."""


class SolverError(CgpoError):
    """A solver cannot run this program: it is missing, unlicensed, or it failed."""


class TimeLimitError(CgpoError):
    """The time ran out before the problem was loaded, so there is no result to return."""


def users_line() -> str:
    """The place in a user's model from which we were called, as a message's start; or nothing."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("cgpo_framework", "numpy", "pandas", "contextlib"):
            is_ours = package == "cgpo_plugins"
            return "" if is_ours else f"{frame.f_code.co_filename}, line {frame.f_lineno}: "
        frame = frame.f_back
    return ""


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


def cure_for(error: BaseException) -> str:
    """Python, NumPy and pandas have their own words for an expression that is misused."""
    cures = {
        "only integers, sl": NOT_A_POSITION,
        "non-integer key": NOT_A_POSITION,
        "KeyError: Expr(": NOT_A_POSITION,
        "Expr' object is not subscriptable": _IS_ONE_VALUE,
        "loop of ufunc does not support": _NOT_OF_ARRAY,
    }
    return next((f". {cure}" for words, cure in cures.items() if words in describe(error)), "")


@contextlib.contextmanager
def at_users_line() -> Iterator[None]:
    """Start the message of bad input with the place in the user's model, if it lacks that."""
    try:
        yield
    except InputError as error:
        place = users_line()
        if not place or ", line " in str(error):
            raise
        raise InputError(f"{place}{error}") from None
