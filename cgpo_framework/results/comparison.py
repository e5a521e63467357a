"""The outcome of `compare`: its rows, its summary by class, and its files."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections import Counter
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
    #: In a sweep: the value of the setting that varies.
    value: str | None = None

    @property
    def judged(self) -> float:
        """What ranks it: the upper bound, or for a statistic its value. Infinite if it has none."""
        if self.upper_bound is None or self.result is None:
            return math.inf
        by_value = self.result.loss.is_statistic and self.witnessed is not None
        return (self.witnessed or 0.0) if by_value else self.upper_bound

    @property
    def number(self) -> float | None:
        """The `value`, if it is a number."""
        try:
            found = float(self.value or "")
        except ValueError:
            return None
        return found if math.isfinite(found) else None

    @classmethod
    def of(cls, result: Result, file: str = "") -> Row:
        """The row of a finished run. All are simulated on the same episodes."""
        try:
            found = simulation_of(result, EPISODES)
            returns: tuple[float | None, ...] = found.mean, *(found.confidence_interval or ())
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
    #: In a sweep: the name of the setting that varies.
    varied: str | None = None

    @property
    def classes(self) -> list[Row]:
        """Per class and value: its best run and lower bound, and the mean return and time."""
        groups: dict[tuple[str, str | None], list[Row]] = {}
        for run in self.runs:
            groups.setdefault((run.policy_class, run.value), []).append(run)
        return [_summary(runs) for runs in groups.values()]

    @property
    def simplest(self) -> str | None:
        """The class with the fewest parameters among those within the gap of the best.

        In a sweep, it must be so at every value that has a certified policy.
        """
        certified = [row for row in self.classes if row.judged < math.inf]
        best = {
            row.value: min(x.judged for x in certified if x.value == row.value) for row in certified
        }
        near = [row for row in certified if row.judged - best[row.value] <= _slack(row)]
        counts = Counter(row.policy_class for row in near)
        near = [row for row in near if counts[row.policy_class] == len(best)]
        return min(near, key=lambda row: row.parameters or 0).policy_class if near else None

    @property
    def loss(self) -> Loss:
        """What the runs minimised."""
        return next((run.result.loss for run in self.runs if run.result), REGRET)

    @property
    def conclusion(self) -> str:
        """The recommendation in words."""
        if all(row.judged == math.inf for row in self.runs):
            return "No run ended with a certified policy."
        if self.varied is not None and len({run.policy_class for run in self.runs}) == 1:
            return self._trend()
        if self.simplest is None:
            return f"No one class is the best at every value of {self.varied}."
        near = "the gap" + ", or its 95 % interval," * self.loss.is_statistic
        return f"The simplest class within {near} of the best {self.loss.noun} is {self.simplest}."

    def _trend(self) -> str:
        rows = sorted((x for x in self.classes if x.judged < math.inf), key=lambda x: x.judged)
        least, most = (f"{x.judged:.6g} at {self.varied} = {x.value}" for x in (rows[0], rows[-1]))
        what = self.loss.noun if self.loss.is_statistic else f"bound on the {self.loss.noun}"
        return f"The {what} " + (f"ranges from {least} to {most}." if rows[1:] else f"is {least}.")

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header, then a row per class and one per failed run."""
        noun, is_statistic = self.loss.noun, self.loss.is_statistic
        is_sweep = self.varied is not None
        header = [
            *[self.varied or ""] * is_sweep,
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
                *[row.value or ""] * is_sweep,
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
        for run in failed:
            cells = [run.value or ""] * is_sweep
            cells += [run.policy_class, f"seed {run.seed} failed: {run.reason}"]
            rows.append([*cells, *"-" * (len(header) - len(cells))])
        return header, rows

    def to_dict(self) -> dict[str, Any]:
        """The document of `--json`."""
        rows = {key: [row.to_dict() for row in getattr(self, key)] for key in ("classes", "runs")}
        return {"problem": self.problem, "simplest": self.simplest, "varied": self.varied, **rows}

    def to_csv(self) -> str:
        """One line per run. No text cell can be taken for a formula."""
        text = io.StringIO()
        writer = csv.writer(text)
        names = [name for name in Row("", None, "").to_dict() if name != "value"]
        writer.writerow([*names, *[_as_text(self.varied)] * (self.varied is not None)])
        for run in self.runs:
            cells = [getattr(run, name) for name in names]
            cells += [] if run.value is None else [run.value if run.number is None else run.number]
            writer.writerow(map(_as_text, cells))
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
    index, varied = Path(folder) / INDEX, None
    if index.is_file():
        try:
            document = json.loads(read_text(index))
            varied = document.get("varied") and str(document["varied"])
            listed = [(Path(run["file"]).name, _as_failed(run)) for run in document["runs"]]
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
            raise InputError(
                f"{index} is damaged. Delete it, or run the comparison again."
            ) from None
        rows = [
            attrs.evolve(
                Row.of(load_run(Path(folder) / file), file),
                policy_class=row.policy_class,
                value=row.value,
            )
            if file
            else row
            for file, row in listed
        ]
    else:
        rows = [Row.of(load_run(path), path.name) for path in sorted(Path(folder).glob("*.json"))]
    done = [(row, row.result.problem) for row in rows if row.result]
    problems = {(problem_fingerprint(x), row.objective, row.value) for row, x in done}
    if not rows or len(problems) > len({row.value for row, _ in done}):
        found = "runs of different problems, settings or objectives" if rows else "no run files"
        raise InputError(
            f"{folder} holds {found}. Give one run file, or a folder that `cgpo compare` wrote."
        )
    return Comparison(done[0][1].name if done else Path(folder).name, tuple(rows), varied)


def _as_failed(run: dict[str, Any]) -> Row:
    value = None if run.get("value") is None else str(run["value"])
    return Row(
        str(run["policy_class"]), int(run["seed"]), "failed", reason=str(run["reason"]), value=value
    )
