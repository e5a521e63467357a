"""Suites for termination rules, observers, exporters and reporters."""

from collections.abc import Iterator
from functools import cache
from typing import ClassVar

import pytest

from cgpo_framework.commands.certify import certify
from cgpo_framework.engine.records import Iteration
from cgpo_framework.results.comparison import Comparison, Row
from cgpo_framework.results.result import Result
from cgpo_framework.results.wording import rounded
from cgpo_framework.testing.base import ACTION_KINDS, Suite, tank

_MARKUP = "<script>alert(1)</script>"


def _histories() -> Iterator[list[Iteration]]:
    """A run that starts with no bound and a violating policy, stalls, and then closes its gap."""
    bounds = [(None, 0.0), (None, 0.0), (9.0, 0.0), *[(3.0, 1.0)] * 30, (3.0, 3.0)]
    history = [
        Iteration(number, 0.5 * number, "simulation", upper, lower, ("a = 1",), (lower,), upper)
        for number, (upper, lower) in enumerate(bounds, 1)
    ]
    return (history[:count] for count in range(1, len(history) + 1))


@cache
def _result(action: str) -> Result:
    return certify(tank(action, _MARKUP), f"fill = 1 if `{_MARKUP}` <= 2 else 0", solver="open")


class TerminationSuite(Suite):
    """Set `value` to what follows the = in `--stop NAME=VALUE`, if anything does."""

    kind = "termination"
    value: ClassVar[float | None] = None

    def _answers(self) -> list[object]:
        rule = self.subject(*[self.value] * (self.value is not None))
        return [rule(history) for history in _histories()]

    def test_answers_at_every_stage_of_a_run(self) -> None:
        assert all(answer in (True, False) for answer in self._answers())

    def test_keeps_nothing_from_one_run_to_the_next(self) -> None:
        assert self._answers() == self._answers()


class ObserverSuite(Suite):
    kind = "observer"

    def test_takes_every_iteration_and_keeps_off_standard_output(
        self, capsys: pytest.CaptureFixture[str]
    ) -> None:
        for history in _histories():
            self.subject(history[-1])
        assert not capsys.readouterr().out


class ExporterSuite(Suite):
    kind = "exporter"

    @pytest.mark.parametrize("action", ACTION_KINDS)
    def test_gives_text_with_the_bound_and_the_action(self, action: str) -> None:
        text = self.subject(_result(action))
        assert isinstance(text, str)
        assert rounded(_result(action).upper_bound, True) in text
        assert "fill" in text


class ReporterSuite(Suite):
    kind = "reporter"

    def test_pages_keep_users_text_as_text(self) -> None:
        result = _result("integer")
        for page in (
            self.subject.page(result),
            self.subject.comparison_page(Comparison(_MARKUP, (Row.of(result),))),
        ):
            assert rounded(result.upper_bound, True) in page
            assert _MARKUP not in page

    def test_figures_can_be_saved(self) -> None:
        assert all(
            hasattr(figure, "savefig") for figure in self.subject.figures(_result("real")).values()
        )
