"""A simulator that compiles an episode to vector instructions, through llvmlite."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Runner, Simulator, SimulatorBackend

#: Measured costs of LLVM's code generation, in seconds: for a kernel, and for each operation.
_PER_KERNEL, _PER_OPERATION = 0.03, 2.5e-4


class Llvm(SimulatorBackend):
    priority = 10
    start_seconds = 0.08

    def compile_seconds(self, simulator: Simulator) -> float:
        return _PER_KERNEL + _PER_OPERATION * simulator.cost / simulator.problem.horizon

    def compile(self, simulator: Simulator) -> Runner:
        from cgpo_plugins.compiled.kernel import Kernel

        return Kernel(simulator)


@hookimpl
def cgpo_simulators() -> dict[str, SimulatorBackend]:
    return {"llvm": Llvm()}
