"""The simulator old-simulator: the reference simulator, on inputs laid out as it reads them."""

import numpy as np

from cgpo_framework import hookimpl
from cgpo_framework.plugin import SimulatorBackend


class ColumnMajor(SimulatorBackend):
    priority = 5  # below the bundled one, so it serves where llvmlite cannot load

    def compile(self, simulator):
        def run(start, noise, plan, weights, record, threads):
            noise = np.asfortranarray(noise)
            plan = None if plan is None else np.asfortranarray(plan)
            return simulator.run(start, noise, plan, weights, record)

        return run


@hookimpl
def cgpo_simulators():
    return {"old-simulator": ColumnMajor()}
