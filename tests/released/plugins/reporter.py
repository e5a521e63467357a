"""The reporter old-reporter: one-paragraph pages."""

from html import escape

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Reporter


class Brief(Reporter):
    def figures(self, result):
        return {}

    def page(self, result):
        return f"<!doctype html><meta charset=utf-8><pre>{escape(str(result))}</pre>"

    def comparison_page(self, comparison):
        return "".join(self.page(row.result) for row in comparison.classes if row.result)


@hookimpl
def cgpo_reporters():
    return {"old-reporter": Brief()}
