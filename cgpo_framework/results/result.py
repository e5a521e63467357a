"""What a run returns."""

from __future__ import annotations

import json
import os
from typing import Any

import attrs

from cgpo_framework.files import AnyPath, write_text
from cgpo_framework.registry import registry
from cgpo_framework.results.record import RunRecord
from cgpo_framework.results.runfile.document import encode, read
from cgpo_framework.results.simulation import Simulation
from cgpo_framework.results.wording import guarantee, no_improvement, reasoning, summary_html


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Result(RunRecord):
    """A policy and what is proven about it. See docs/guarantee.md."""

    #: A replay of recorded data, for a report to show. The run file does not keep it.
    replay: Simulation | None = None

    @property
    def guarantee(self) -> str:
        """What the result promises, in plain words."""
        return guarantee(self)

    @property
    def reasoning(self) -> str:
        """How the upper bound was proven, in plain words."""
        return reasoning(self)

    def to_dict(self) -> dict[str, Any]:
        """The run file's document."""
        return encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run file, atomically."""
        write_text(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")

    def figures(self) -> dict[str, Any]:
        """The report's plots, as Matplotlib figures by name."""
        return dict(registry().get("reporter", "html").figures(self))

    def __str__(self) -> str:
        first = f"{no_improvement(self)}\n" * self.is_default
        return f"{first}{self.policy}\n{self.status}: {self.guarantee}"

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}, {self.loss.noun} at most {self.upper_bound}: "
            f"{'; '.join(self.policy.rules)}>"
        )

    def _repr_html_(self) -> str:
        return summary_html(self)


def load_run(path: AnyPath) -> Result:
    """Open a run file. Nothing in it is executed, and no plugin is needed."""
    return read(path, Result)


def as_result(run: Result | AnyPath) -> Result:
    """A result as it is, or read from its run file."""
    return run if isinstance(run, Result) else load_run(run)
