"""Programs on one step, for the provers that reason a step at a time."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping

from cgpo_framework.engine.ledger import Ledger
from cgpo_framework.engine.programs import Programs
from cgpo_framework.engine.records import Proof
from cgpo_framework.engine.violations import SHALLOWEST, broken_by_depth
from cgpo_framework.errors import SolverError
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.functions import all_of, where
from cgpo_framework.graph.tape import sampled_ranges
from cgpo_framework.model.rollout import Rollout
from cgpo_framework.model.simulator import Step
from cgpo_framework.tolerances import exceeds

Box = Mapping[Expr, tuple[float, float]]
#: Stands for a sample that does not count.
_HUGE = 1e300


def bound_step(
    programs: Programs,
    ledger: Ledger,
    quantity: Expr,
    box: Box,
    seconds: float,
    given: Expr,
    node_limit: int | None,
    must_be_checked: bool,
) -> Proof:
    """A solver's bound on an expression. No scenario can replay it, so samples of the box do."""
    with contextlib.suppress(SolverError):
        answer = programs.maximise(
            quantity, given, box, "step program", seconds, relative=True, node_limit=node_limit
        )
        counts = given & defined([quantity, given])
        ((_, reached),) = sampled_ranges([where(counts, quantity, -_HUGE)], box)
        if not (abs(reached) < _HUGE and exceeds(reached, answer.bound)):
            is_usable = not (must_be_checked and answer.is_doubtful)
            return Proof(answer.bound, answer.sources) if is_usable else Proof(math.inf)
        ledger.disprove(
            [answer.solver], f"a step reached {reached:.9g}, beyond its bound of {answer.bound:.9g}"
        )
    return Proof(math.inf)


def rule_out(
    programs: Programs, step: Step, given: Expr, box: Box, seconds: float
) -> tuple[str, ...] | None:
    """Who shows that one step breaks no check, anywhere in the box where `given` holds."""
    legal = all_of(check.holds for check in step.checks)
    alone = Rollout(step.reward, legal, [*step.actions, *step.states, step.ends])
    with contextlib.suppress(SolverError):
        broken = broken_by_depth(alone, dict(box)) & given
        answer = programs.deepest(broken, box, "step program", seconds)
        return answer.sources if answer.bound <= SHALLOWEST else None
    return None
