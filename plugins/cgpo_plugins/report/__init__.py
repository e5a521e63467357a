"""The HTML report and its figures. Matplotlib and Jinja2 load only when one is made."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cgpo_framework import Result, hookimpl
from cgpo_framework.plugin import Reporter

if TYPE_CHECKING:
    from cgpo_framework import Comparison


class HtmlReporter(Reporter):
    def figures(self, result: Result) -> dict[str, Any]:
        from cgpo_plugins.report.figures import run_figures

        return {
            name: figure
            for section in run_figures(result).values()
            for name, figure in section.items()
        }

    def page(self, result: Result) -> str:
        from cgpo_plugins.report.pages import run_page

        return run_page(result)

    def comparison_page(self, comparison: Comparison) -> str:
        from cgpo_plugins.report.pages import comparison_page

        return comparison_page(comparison)


@hookimpl
def cgpo_reporters() -> dict[str, Reporter]:
    return {"html": HtmlReporter()}
