"""Filling in the page template. Autoescaping keeps users' text as text."""

import base64
import io
import warnings
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from cgpo_framework import Comparison, Result
from cgpo_framework.plugin import decision, facts, ladder_rows, scenario_table
from cgpo_plugins.report.comparisons import comparison_figures
from cgpo_plugins.report.figures import run_figures


def _embedded(figure: Figure) -> str:
    """A picture inside <img> can run nothing, whatever its labels hold."""
    data = io.BytesIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cgpo"}),
    ):
        warnings.simplefilter("ignore")  # the browser's fonts draw the glyphs that ours lack
        figure.savefig(
            data,
            format="svg",
            metadata={"Date": None, "Creator": None, "Type": None, "Format": None},
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(data.getvalue()).decode()}"


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cgpo_plugins.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["embedded"] = _embedded
    return environment.get_template(template).render(values)


def run_page(result: Result) -> str:
    header, rows, left_out = scenario_table(result, most_steps=60)
    parameters = [] if result.template is None else result.template.parameters
    return _render(
        "run.html",
        result=result,
        decision=list(decision(result)),
        facts=facts(result),
        ladder=ladder_rows(result),
        header=header,
        rows=rows,
        left_out=left_out,
        sections=run_figures(result),
        box=[[each.name, f"{each.low:g}", f"{each.high:g}"] for each in parameters[:200]],
    )


def comparison_page(comparison: Comparison) -> str:
    header, rows = comparison.table()
    figures = comparison_figures(comparison) if any(run.result for run in comparison.runs) else {}
    return _render(
        "comparison.html", comparison=comparison, header=header, rows=rows, figures=figures
    )
