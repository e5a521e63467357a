"""`report`: a page on a run or a comparison."""

from pathlib import Path
from typing import Any

import attrs

from cgpo_framework.commands.simulate import simulate
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath, check_writable, make_folder, slug, write_text
from cgpo_framework.registry import blamed, registry
from cgpo_framework.results.comparison import Comparison, load_comparison
from cgpo_framework.results.result import Result, as_result


def report(
    run: Result | Comparison | AnyPath,
    out: AnyPath | None = None,
    *,
    figures: AnyPath | None = None,
    figure_format: str = "png",
    reporter: str = "html",
    data: Any = None,
) -> str:
    """A self-contained HTML page on a run, a comparison, or a folder of runs.

    With `figures`, a run's plots are also saved in that folder, as "png", "svg" or "pdf". With
    `data`, the page also shows what `simulate` makes of that.
    """
    maker = registry().get("reporter", reporter)
    if out is not None:
        check_writable(out, keep=[run, data])
    if figure_format not in ("png", "svg", "pdf"):
        raise InputError(f"Figures are saved as png, svg or pdf, not {figure_format!r}.")
    if not isinstance(run, Result | Comparison) and Path(run).is_dir():
        run = load_comparison(run)
    with blamed("The report"):
        if isinstance(run, Comparison):
            if figures is not None or data is not None:
                flag = "--figures" if data is None else "--data"
                raise InputError(
                    f"{flag} takes one run file, not a comparison. Name one of its runs."
                )
            page = maker.comparison_page(run)
        else:
            result = as_result(run)
            if data is not None:
                result = attrs.evolve(result, replay=simulate(result, data=data))
            page = maker.page(result)
            for name, figure in maker.figures(result).items() if figures is not None else ():
                figure.savefig(
                    make_folder(figures or ".") / f"{slug(name)}.{figure_format}", dpi=150
                )
    if out is not None:
        write_text(out, page)
    return str(page)
