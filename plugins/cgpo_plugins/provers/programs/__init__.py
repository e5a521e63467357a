"""Proofs over a whole episode: the paper's inner and outer programs, and bound propagation.

They are a plugin of their own, so that a run without the other provers still has them.
"""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Task
from cgpo_plugins.provers.programs import lower_bounds, upper_bounds

CGPO_API = 3


@hookimpl
def cgpo_tasks() -> dict[str, type[Task]]:
    return {
        "random scenarios": upper_bounds.RandomScenarios,
        "replay": upper_bounds.Replay,
        "propagation": upper_bounds.Propagation,
        "violation program": upper_bounds.ViolationProgram,
        "inner program": upper_bounds.InnerProgram,
        "best plan": lower_bounds.BestPlan,
        "outer program": lower_bounds.OuterProgram,
    }
