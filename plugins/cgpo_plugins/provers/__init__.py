"""Proofs that need no solver. See docs/architecture.md."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Prover
from cgpo_plugins.provers.branch_and_bound import BranchAndBound
from cgpo_plugins.provers.dynamic_programming import DynamicProgramming


@hookimpl
def cgpo_provers() -> dict[str, type[Prover]]:
    return {BranchAndBound.name: BranchAndBound, DynamicProgramming.name: DynamicProgramming}
