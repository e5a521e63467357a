"""The outcome of `compare`: its rows, its summary by class, and its files."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from cgpo_framework.engine.objectives import REGRET, Loss
from cgpo_framework.engine.returns import mean_and_margin
from cgpo_framework.errors import CgpoError, InputError
from cgpo_framework.files import AnyPath, read_text
from cgpo_framework.results.result import Result, load_run
from cgpo_framework.results.runfile.problems import problem_fingerprint
from cgpo_framework.results.simulation import simulation_of
from cgpo_framework.results.wording import rounded
from cgpo_framework.tolerances import allowed_gap

INDEX = "comparison.json"
EPISODES = 2_000


@attrs.frozen(eq=False)
class Row:
    """One run, or all the runs of one class. `status` is a result's, or "failed"."""

    policy_class: str
    seed: int | None
    status: str
    upper_bound: float | None = None
    lower_bound: float | None = None
    mean_return: float | None = None
    return_low: float | None = None
    return_high: float | None = None
    parameters: int | None = None
    seconds: float | None = None
    rules: str = ""
    reason: str = ""
    file: str = ""
    result: Result | None = attrs.field(default=None, repr=False)
    objective: str = ""
    #: The replayed loss. For a statistic of the cost it is an estimate, unless it is exact.
    witnessed: float | None = None

    @property
    def judged(self) -> float:
        """What ranks it: the upper bound, or for a statistic its value. Infinite if it has none."""
        if self.upper_bound is None or self.result is None:
            return math.inf
        by_value = self.result.loss.is_statistic and self.witnessed is not None
        return (self.witnessed or 0.0) if by_value else self.upper_bound

    @classmethod
    def of(cls, result: Result, file: str = "") -> Row:
        """The row of a finished run. All are simulated on the same episodes."""
        try:
            found = simulation_of(result, EPISODES)
            returns: tuple[float | None, ...] = found.mean, *found.confidence_interval
        except CgpoError:
            returns = None, None, None
        return cls(
            policy_class=result.policy_class or "given rules",
            seed=result.options.seed,
            status=result.status,
            upper_bound=result.upper_bound,
            lower_bound=result.lower_bound,
            mean_return=returns[0],
            return_low=returns[1],
            return_high=returns[2],
            parameters=len(result.weights or ()),
            seconds=result.seconds,
            rules="; ".join(result.policy.rules),
            reason=result.violation or result.stop_reason,
            file=file,
            result=result,
            objective=result.objective,
            witnessed=result.witnessed,
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields but the result, for JSON and CSV."""
        return attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "result")


@attrs.frozen(eq=False)
class Comparison:
    """Several classes and seeds on one problem."""

    problem: str
    runs: tuple[Row, ...]

    @property
    def classes(self) -> list[Row]:
        """Per class: its best run and lower bound, and the mean return and time over seeds."""
        names = dict.fromkeys(run.policy_class for run in self.runs)
        return [_summary([run for run in self.runs if run.policy_class == name]) for name in names]

    @property
    def simplest(self) -> str | None:
        """The class with the fewest parameters among those within the gap of the best."""
        certified = [row for row in self.classes if row.judged < math.inf]
        best = min((row.judged for row in certified), default=0.0)
        near = [row for row in certified if row.judged - best <= _slack(row)]
        return min(near, key=lambda row: row.parameters or 0).policy_class if near else None

    @property
    def loss(self) -> Loss:
        """What the runs minimised."""
        return next((run.result.loss for run in self.runs if run.result), REGRET)

    @property
    def conclusion(self) -> str:
        """The recommendation in words."""
        if self.simplest is None:
            return "No run ended with a certified policy."
        near = "the gap" + ", or its 95 % interval," * self.loss.is_statistic
        return f"The simplest class within {near} of the best {self.loss.noun} is {self.simplest}."

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header, then a row per class and one per failed run."""
        noun, is_statistic = self.loss.noun, self.loss.is_statistic
        header = [
            "class",
            "status",
            *[noun] * is_statistic,
            f"{noun} at most",
            "class at least",
            "return (95 % interval)",
            "parameters",
            "seconds",
        ]
        rows = [
            [
                row.policy_class,
                row.status,
                *[_value(row)] * is_statistic,
                rounded(row.upper_bound, True),
                rounded(row.lower_bound, False),
                "-"
                if row.mean_return is None
                else f"{row.mean_return:.5g} ({row.return_low:.5g} to {row.return_high:.5g})",
                str(row.parameters),
                f"{row.seconds:.1f}",
            ]
            for row in self.classes
            if row.result is not None
        ]
        failed = [run for run in self.runs if run.result is None]
        return header, rows + [
            [run.policy_class, f"seed {run.seed} failed: {run.reason}", *"-" * (len(header) - 2)]
            for run in failed
        ]

    def to_dict(self) -> dict[str, Any]:
        """The document of `--json`."""
        rows = {key: [row.to_dict() for row in getattr(self, key)] for key in ("classes", "runs")}
        return {"problem": self.problem, "simplest": self.simplest, **rows}

    def to_csv(self) -> str:
        """One line per run. No text cell can be taken for a formula."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(Row("", None, "").to_dict())
        for run in self.runs:
            writer.writerow(map(_as_text, run.to_dict().values()))
        return text.getvalue()


def _slack(row: Row) -> float:
    """How far behind the best a row may be, and still count as equal to it."""
    assert row.result is not None
    found = None if row.result.is_exact_mean else row.result.estimate
    margin = 0.0 if found is None else found.value - found.confidence_interval[0]
    return max(allowed_gap(row.judged, row.result.options.gap), margin)


def _value(row: Row) -> str:
    if row.result is None or row.witnessed is None:
        return "-"
    is_exact = row.result.is_exact_mean or row.result.problem.has_one_scenario
    return f"{row.witnessed:.6g} ({'exact' if is_exact else 'estimated'})"


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Spreadsheets in some locales split on the semicolon, which would start a cell there too.
    return re.sub(r"(^|[;\t\r\n])(\s*[-=+@])", r"\1'\2", cell)


def _summary(runs: list[Row]) -> Row:
    done = [run for run in runs if run.result is not None]
    if not done:
        return attrs.evolve(runs[0], seed=None)
    best = min(done, key=lambda run: (run.judged, run.status != "optimal"))
    lower = max((run.lower_bound for run in done if run.lower_bound is not None), default=None)
    row = attrs.evolve(
        best,
        seed=None,
        lower_bound=lower,
        seconds=float(np.mean([run.seconds or 0.0 for run in done])),
    )
    returns = [
        (run.mean_return, run.return_high or 0.0) for run in done if run.mean_return is not None
    ]
    if not returns:
        return row
    mean, between = mean_and_margin(np.array([each for each, _ in returns]))
    half = math.hypot(between, float(np.mean([high - each for each, high in returns])))
    return attrs.evolve(row, mean_return=mean, return_low=mean - half, return_high=mean + half)


def load_comparison(folder: AnyPath) -> Comparison:
    """The last comparison made in a folder, or else all the run files in it."""
    index = Path(folder) / INDEX
    if index.is_file():
        try:
            listed = [
                (
                    Path(run["file"]).name,
                    Row(
                        str(run["policy_class"]),
                        int(run["seed"]),
                        "failed",
                        reason=str(run["reason"]),
                    ),
                )
                for run in json.loads(read_text(index))["runs"]
            ]
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            raise InputError(
                f"{index} is damaged. Delete it, or run the comparison again."
            ) from None
        rows = [
            Row.of(load_run(Path(folder) / file), file) if file else failed
            for file, failed in listed
        ]
    else:
        rows = [Row.of(load_run(path), path.name) for path in sorted(Path(folder).glob("*.json"))]
    problems = {
        (problem_fingerprint(row.result.problem), row.objective): row.result.problem.name
        for row in rows
        if row.result
    }
    if not rows or len(problems) > 1:
        found = "runs of different problems, settings or objectives" if rows else "no run files"
        raise InputError(
            f"{folder} holds {found}. Give one run file, or a folder that `cgpo compare` wrote."
        )
    return Comparison(next(iter(problems.values()), Path(folder).name), tuple(rows))
