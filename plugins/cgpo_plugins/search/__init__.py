"""The search for policies and against them, and the two methods that drive a run."""

from collections.abc import Iterator

from cgpo_framework import hookimpl
from cgpo_framework.plugin import SearchStrategy, ShapeSearch, Task
from cgpo_plugins.search import tasks
from cgpo_plugins.search.adversaries.attack import Attack
from cgpo_plugins.search.backtracking import Backtracking
from cgpo_plugins.search.paper import Paper
from cgpo_plugins.search.shapes.finder import LocalEdits

CGPO_API = 3


class Auto(SearchStrategy):
    """Search to find, solve to prove: every task of every plugin, under the scheduler."""

    objectives = ("regret", "worst", "mean", "statistic")

    def iterations(self) -> Iterator[str]:
        return self.search.schedule()


@hookimpl
def cgpo_search_strategies() -> dict[str, type[SearchStrategy]]:
    return {"auto": Auto, "paper": Paper}


@hookimpl
def cgpo_tasks() -> dict[str, type[Task]]:
    return {
        "local search": tasks.LocalSearch,
        "restarts": tasks.Restarts,
        "polishing": tasks.Polishing,
        "mean search": tasks.MeanSearch,
        "MAP-Elites": tasks.Exploration,
        "goal annealing": tasks.GoalAnnealing,
        "calibration": tasks.Calibration,
        "deep attack": tasks.DeepAttack,
        "simplification": tasks.Simplification,
        "backtracking": Backtracking,
        "attack": Attack,
    }


@hookimpl
def cgpo_shape_searches() -> dict[str, type[ShapeSearch]]:
    return {"local edits": LocalEdits}
