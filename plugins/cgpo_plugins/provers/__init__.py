"""Proofs that avoid the inner and the outer program. See docs/methods.md."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Prover, Task
from cgpo_plugins.provers.any_policy.cells.task import OptimisticCells
from cgpo_plugins.provers.any_policy.cuts.task import Cuts
from cgpo_plugins.provers.any_policy.riccati import Riccati
from cgpo_plugins.provers.any_policy.scenario_tree import SavedTree, WholeTree
from cgpo_plugins.provers.any_policy.value_iteration import ValueIteration
from cgpo_plugins.provers.decision_trees.task import DecisionTrees
from cgpo_plugins.provers.finite.chains.measures import ExactMeasures
from cgpo_plugins.provers.finite.chains.prover import Chains
from cgpo_plugins.provers.finite.dynamic_programming import DynamicProgramming
from cgpo_plugins.provers.programs.separation import Separation
from cgpo_plugins.provers.reachability.cells import Cells
from cgpo_plugins.provers.reachability.polyhedra import Polyhedra
from cgpo_plugins.provers.reachability.potentials import Potentials
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets
from cgpo_plugins.provers.reachability.reward_range import RewardRange
from cgpo_plugins.provers.reachability.split_starts import SplitStarts
from cgpo_plugins.provers.reachability.zonotopes import Zonotopes
from cgpo_plugins.provers.relaxations.branch_and_bound import BranchAndBound
from cgpo_plugins.provers.relaxations.parts import IndependentParts
from cgpo_plugins.provers.relaxations.shared_pasts import SharedPasts

CGPO_API = 3


@hookimpl
def cgpo_tasks() -> dict[str, type[Task]]:
    return {
        "reward range": RewardRange,
        "exact measures": ExactMeasures,
        "decision trees": DecisionTrees,
        "value iteration": ValueIteration,
        "Riccati": Riccati,
        "cuts": Cuts,
        "optimistic cells": OptimisticCells,
        "scenario tree": WholeTree,
        SharedPasts.name: SavedTree,
    }


@hookimpl
def cgpo_provers() -> dict[str, type[Prover]]:
    stepwise = Polyhedra, Zonotopes, SplitStarts, ReachableSets, Cells, Potentials, IndependentParts
    provers = BranchAndBound, Chains, DynamicProgramming, *stepwise, SharedPasts, Separation
    return {each.name: each for each in provers}
