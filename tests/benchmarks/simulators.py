"""Steps simulated per second, for 96 policies on 32 scenarios.

python -m tests.benchmarks.real simulators
"""

import statistics
import time

import numpy as np

from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.variables import snap
from cgpo_plugins.compiled import Llvm
from tests.benchmarks.harness import header, judge, row
from tests.support import textbook

PROBLEMS = [
    (["Reservoir_Continuous", 0], "S"),
    (["Reservoir_ippc2023", 2], "S"),
    (["Reservoir_ippc2023", 5], "S"),
    (["HVAC", 0], "S"),
    (["Navigation_Continuous", 0], "S"),
    (["PowerGen_Continuous", 0], "L"),
    (["Wildfire_MDP_ippc2014", 1], "PWS1-C"),
    (["SysAdmin_MDP_ippc2011", 1], "PWS1-C"),
    (["MountainCar_Continuous_gym", 0], "L"),
    (textbook.integrator, "L"),
    (textbook.lost_sales, "L"),
]
POLICIES, SCENARIOS = 96, 32


def seconds(run, inputs):
    """The median of the calls that fit into half a second, and of three at least."""
    times, started = [], time.perf_counter()
    while len(times) < 3 or time.perf_counter() - started < 0.5:
        before = time.perf_counter()
        run(*inputs)
        times.append(time.perf_counter() - before)
    return statistics.median(times)


def main(given):
    header("Problem", "Compiling, s", "NumPy", "One core", "Two cores", "One / NumPy", "Two / one")
    gains = []
    for words, policy in PROBLEMS:
        template = load_template(load_problem(words, {}), policy, {})
        simulator, rng = template.simulator, np.random.default_rng(0)
        weights = snap(template.parameters, rng.normal(size=(POLICIES, 1, len(template.defaults))))
        inputs = *Pool(template.problem).sample(rng, SCENARIOS), None, weights, False
        started = time.perf_counter()
        run = Llvm().compile(simulator)
        compiling = time.perf_counter() - started
        times = seconds(simulator.run, inputs), *(seconds(run, (*inputs, n)) for n in (1, 2))
        gains.append((times[0] / times[1], times[1] / times[2]))
        steps = POLICIES * SCENARIOS * template.problem.horizon
        row(
            getattr(words, "__name__", None) or f"{words[0]} {words[1]}",
            round(compiling, 2),
            *(float(f"{steps / each / 1e6:.3g}") for each in times),
            round(gains[-1][0], 1),
            round(gains[-1][1], 2),
        )
    means = [round(statistics.geometric_mean(each), 2) for each in zip(*gains, strict=True)]
    judge("one core against NumPy", means[0] >= 20)
    judge("two cores against one", means[1] >= 1.7)
    row("Geometric mean", *[""] * 4, *means)
