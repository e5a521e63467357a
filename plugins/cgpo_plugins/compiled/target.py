"""The processor that code is made for, and the loading of that code."""

import math
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from cgpo_framework.plugin import Simulator, walk

#: Each step waits for the one before, so a small step needs several registers' worth of lanes to
#: keep the processor busy. A large one has work enough, and more lanes would only overflow them.
#: By the most numeric operations in a step:
_REGISTERS = {48: 4, 80: 2, math.inf: 1}
#: A mask takes a bit for each lane, and a whole number of bytes.
FEWEST_LANES = 8


@cache
def _host() -> tuple[str, str]:
    """This processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()  # some systems forbid executable memory
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


class Target:
    """`host` is a processor's name and features, by default this one's."""

    def __init__(self, host: tuple[str, str] | None = None) -> None:
        native = _host()
        self._cpu, self._features = host or native
        self._engines: list[Any] = []  # they own the code
        is_arm = llvm.get_process_triple().startswith(("aarch", "arm64"))
        #: Whether it has a fused multiply-add.
        self.is_fused = "+fma" in self._features or is_arm

    def lanes_for(self, simulator: Simulator) -> int:
        """How many episodes to run side by side."""
        per_register = 8 if "+avx512f" in self._features else 4 if "+avx" in self._features else 2
        step = simulator.step
        numbers = sum(n.kind is not bool for n in walk([step.reward, *step.states]) if n.args)
        registers = next(count for most, count in _REGISTERS.items() if numbers <= most)
        return max(FEWEST_LANES, per_register * registers)

    def load(self, text: str) -> int:
        """Compile a module. The graph is already simplified, so LLVM's own passes gain nothing."""
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(self._cpu, self._features, opt=1, jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
        self._engines.append(engine)
        return int(engine.get_function_address("part"))
