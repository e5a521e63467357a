"""What all commands do alike: read options, keep standard output clean, and set the exit code."""

import contextlib
import json
import sys
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from typing import Any, NamedTuple

import typer

from cgpo_framework.cli.display import say
from cgpo_framework.cli.options import Declaration
from cgpo_framework.cli.parsing import keywords
from cgpo_framework.errors import CgpoError, TimeLimitError

#: Any other ending exits with 0.
EXIT_CODES = {
    "refuted": 1,
    "bad input": 2,
    "violation": 3,
    "uncertified": 4,
    "open": 4,
    "interrupted": 130,
    "terminated": 143,
}


class Command(NamedTuple):
    """`call` takes the options that the user gave, and `show` prints what it returns."""

    name: str
    help: str
    options: Mapping[str, Declaration]
    call: Callable[..., Any]
    show: Callable[..., None]
    #: The word for how it ended, which decides the exit code.
    ending: Callable[[Any], str] = lambda found: ""

    def add_to(self, app: typer.Typer) -> None:
        """Typer reads a function's signature, so this makes one from the options."""

        def run(**given: Any) -> None:
            raise typer.Exit(EXIT_CODES.get(self._run(**given), 0))

        parameters = [
            Parameter(
                name, Parameter.KEYWORD_ONLY, default=each.default, annotation=each.annotation
            )
            for name, each in self.options.items()
        ]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        app.command(self.name, help=self.help)(run)

    def _run(self, as_json: bool = False, disable: list[str] | None = None, **given: Any) -> str:
        shown = {"verbose": True} if given.get("verbose") else {}
        try:
            with contextlib.redirect_stdout(sys.stderr):
                disable_plugins(disable)
                found = self.call(**keywords(given))
        except CgpoError as error:
            say(f"Error: {error}", sys.stderr)
            if not isinstance(error, TimeLimitError):
                return "bad input"
            _no_result("time_limit", as_json)
            return "uncertified"
        except KeyboardInterrupt as stop:
            reason = str(stop) or "interrupted"
            if (so_far := getattr(stop, "result", None)) is not None:
                self._print(so_far, as_json, shown)
            else:
                say("Stopped.", sys.stderr)
                _no_result(reason, as_json)
            return reason if reason in EXIT_CODES else "interrupted"
        self._print(found, as_json, shown)
        return self.ending(found)

    def _print(self, found: Any, as_json: bool, shown: dict[str, bool]) -> None:
        is_plain = isinstance(found, dict)
        for note in found.get("notes", ()) if is_plain else getattr(found, "notes", ()):
            say(note if note.startswith("Warning: ") else f"Note: {note}", sys.stderr)
        if as_json:
            print(json.dumps(found if is_plain else found.to_dict(), allow_nan=False))
        else:
            self.show(found, **shown)


def disable_plugins(names: list[str] | None) -> None:
    """The registry is slow to import, so `--help` does without it."""
    if names:
        from cgpo_framework.registry import disable

        disable(names)


def _no_result(reason: str, as_json: bool) -> None:
    if as_json:
        fields = "upper_bound", "witnessed", "witnessed_regret", "lower_bound", "coverage", "policy"
        print(json.dumps({"status": "uncertified", "stop_reason": reason, **dict.fromkeys(fields)}))
