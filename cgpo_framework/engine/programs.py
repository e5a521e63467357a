"""From expressions to a solver's answer, at the precision of one run."""

from __future__ import annotations

from collections.abc import Mapping

from cgpo_framework.engine.records import Claim, Subject
from cgpo_framework.engine.violations import DEPTH, SHALLOWEST
from cgpo_framework.graph.expr import Expr
from cgpo_framework.options import Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.program.lowering import Slack, lower
from cgpo_framework.solvers.supervisor import Answer, Supervisor

#: Re-solves that move a solution off the boundaries that its replay fell on the wrong side of.
MARGINS = (
    Slack(margin=1e-7, both_sides=True),
    Slack(margin=1e-6),
    Slack(margin=1e-5, both_sides=True),
)
#: A program's relative gap is this share of the run's, so that two leave it room; and at most so.
_SHARE_OF_GAP, _WIDEST_GAP = 0.1, 1e-4


def claim_of(about: Subject, answer: Answer, policy: Policy | None = None) -> Claim:
    """What a program on the whole episode has proven."""
    stopped = ", stopped early" * (not answer.finished)
    how = f"a program over the whole episode ({answer.solver}{stopped})"
    return Claim(about, answer.bound, policy, answer.sources, how, answer.finished)


class Programs:
    """Lowers and solves."""

    def __init__(self, supervisor: Supervisor, options: Options, precision: float) -> None:
        self.precision = precision
        self.relative_gap = min(options.gap * _SHARE_OF_GAP, _WIDEST_GAP)
        self._supervisor, self._exact = supervisor, Slack(strict=options.strict_epsilon)

    def maximise(
        self,
        objective: Expr,
        requirement: Expr,
        box: Mapping[Expr, tuple[float, float]],
        purpose: str,
        seconds: float,
        slack: Slack | None = None,
        relative: bool = False,
        absolute: float = 0.0,
        node_limit: int | None = None,
        for_proof: bool = True,
    ) -> Answer:
        """Without `slack` the bound is valid. With `relative`, a relative gap may end the solve."""
        box = {**box, DEPTH: (SHALLOWEST / 4, 1.0)}
        return self._supervisor.maximise(
            lower(objective, requirement, box, slack or self._exact),
            purpose,
            seconds,
            absolute or self.precision,
            self.relative_gap * relative,
            node_limit,
            for_proof and slack is None,
        )

    def deepest(
        self,
        broken: Expr,
        box: Mapping[Expr, tuple[float, float]],
        purpose: str,
        seconds: float,
        slack: Slack | None = None,
    ) -> Answer:
        """The deepest violation. There is none if the bound is at most `SHALLOWEST`."""
        return self.maximise(
            DEPTH, broken, box, purpose, seconds, slack, relative=True, absolute=SHALLOWEST / 4
        )
