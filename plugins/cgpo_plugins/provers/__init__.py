"""Proofs that avoid the inner and the outer program. See docs/architecture.md."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Prover, Task
from cgpo_plugins.provers.branch_and_bound import BranchAndBound
from cgpo_plugins.provers.cells import Cells
from cgpo_plugins.provers.chains.prover import Chains
from cgpo_plugins.provers.dynamic_programming import DynamicProgramming
from cgpo_plugins.provers.parts import IndependentParts
from cgpo_plugins.provers.potentials import Potentials
from cgpo_plugins.provers.reachable_sets import ReachableSets
from cgpo_plugins.provers.reward_range import RewardRange
from cgpo_plugins.provers.separation import Separation
from cgpo_plugins.provers.shared_pasts import SharedPasts
from cgpo_plugins.provers.zonotopes import Zonotopes

CGPO_API = 3


@hookimpl
def cgpo_tasks() -> dict[str, type[Task]]:
    return {"reward range": RewardRange}


@hookimpl
def cgpo_provers() -> dict[str, type[Prover]]:
    stepwise = Zonotopes, ReachableSets, Cells, Potentials, IndependentParts
    provers = BranchAndBound, Chains, DynamicProgramming, *stepwise, SharedPasts, Separation
    return {each.name: each for each in provers}
