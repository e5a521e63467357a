"""Proofs that avoid the inner and the outer program. See docs/architecture.md."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Prover
from cgpo_plugins.provers.branch_and_bound import BranchAndBound
from cgpo_plugins.provers.dynamic_programming import DynamicProgramming
from cgpo_plugins.provers.reachable_sets import ReachableSets


@hookimpl
def cgpo_provers() -> dict[str, type[Prover]]:
    return {each.name: each for each in (BranchAndBound, DynamicProgramming, ReachableSets)}
