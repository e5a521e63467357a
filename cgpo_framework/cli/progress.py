"""The live table of a run."""

from __future__ import annotations

import sys

import cgpo_framework as cgpo
from cgpo_framework.cli.display import say


class Progress:
    """The live table on standard error: a line for each iteration."""

    def __init__(self) -> None:
        self.started = False

    def __call__(self, iteration: cgpo.Iteration) -> None:
        from cgpo_framework.results.wording import rounded

        line = "{:>9} {:>12} {:>12} {:>12} {:>8}  {}"
        if not self.started:
            self.started = True
            say(
                line.format(
                    "iteration", "lower bound", "upper bound", "candidate", "seconds", "step"
                ),
                sys.stderr,
            )
        witnessed = iteration.witnessed
        bounds = rounded(iteration.lower_bound, False), rounded(iteration.upper_bound, True)
        candidate = "violates" if witnessed is None else rounded(witnessed, False)
        step = ", ".join(
            dict.fromkeys([iteration.step, *(run.solver for run in iteration.programs)])
        )
        say(
            line.format(iteration.number, *bounds, candidate, f"{iteration.seconds:.1f}", step),
            sys.stderr,
        )
