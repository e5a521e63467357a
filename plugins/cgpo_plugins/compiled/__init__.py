"""A simulator that compiles an episode to vector instructions, through llvmlite."""

import math

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Runner, Simulator, SimulatorBackend, function_of, walk

#: Measured costs of LLVM's code generation, in seconds: for a kernel, and for each operation.
_PER_KERNEL, _PER_OPERATION = 0.03, 2.5e-4
#: Other quantiles are SciPy's, which the NumPy tape calls as quickly as compiled code could.
_COMPILED = "poisson_quantile", "binom_quantile"


class Llvm(SimulatorBackend):
    priority = 10
    start_seconds = 0.08

    def compile_seconds(self, simulator: Simulator) -> float:
        step = simulator.step
        nodes = walk([step.reward, step.ends, *step.states, *(x.holds for x in step.checks)])
        if any(node.op.endswith("_quantile") and node.op not in _COMPILED for node in nodes):
            return math.inf
        if any(map(function_of, nodes)):  # NumPy's matrix products are as quick
            return math.inf
        return _PER_KERNEL + _PER_OPERATION * simulator.cost / simulator.problem.horizon

    def compile(self, simulator: Simulator) -> Runner:
        from cgpo_plugins.compiled.kernel import Kernel

        return Kernel(simulator)


@hookimpl
def cgpo_simulators() -> dict[str, SimulatorBackend]:
    return {"llvm": Llvm()}
