"""What a run has to tell its user."""

import contextlib
from collections.abc import Iterable, Iterator

from cgpo_framework.errors import CgpoError, describe


class Notes:
    """Remarks in the order they came, each once."""

    def __init__(self, first: Iterable[str] = ()) -> None:
        self._texts = dict.fromkeys(first)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def add(self, text: str) -> None:
        """Tell the user something; the result keeps it."""
        self._texts[text] = None

    @contextlib.contextmanager
    def guarded(self, who: str) -> Iterator[None]:
        """Let the run go on if an optional plugin fails."""
        try:
            yield
        except CgpoError:
            raise
        except Exception as error:
            self.add(f"The {who} failed and was passed over: {describe(error)}")
