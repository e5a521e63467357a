"""A plugin of each kind, as `cgpo new-plugin` wrote it when that kind was first released.

At 977666c the starters of 4a1ed01 were the same. `plugins/example/` is its example plugin. Never
edit `plugins/`.
"""

import importlib

import pytest

from cgpo_framework import testing


@pytest.fixture(autouse=True)
def installed(request, register):
    module = request.cls.kind if request.cls.name.startswith("old-") else "example"
    register(importlib.import_module(f"tests.released.plugins.{module}"), "old")


class TestBounder(testing.BounderSuite):
    name = "old-bounder"


class TestDomain(testing.DomainSuite):
    name = "old-domain"


class TestExporter(testing.ExporterSuite):
    name = "old-exporter"


class TestProblemFormat(testing.ProblemFormatSuite):
    name = "old-format"
    words = ("old-format@7",)


class TestNoise(testing.NoiseSuite):
    name = "old-noise"
    parameters = {"mean": 1, "scale": 2}


class TestObserver(testing.ObserverSuite):
    name = "old-observer"


class TestPolicyClass(testing.PolicyClassSuite):
    name = "old-policy"


class TestProver(testing.ProverSuite):
    name = "old-prover"


class TestReporter(testing.ReporterSuite):
    name = "old-reporter"


class TestSearch(testing.SearchSuite):
    name = "old-search"


class TestSolver(testing.SolverSuite):
    name = "old-solver"
    unsupported = ("indicator", "mul", "pow", "exp", "log", "sin", "cos")


class TestTermination(testing.TerminationSuite):
    name = "old-termination"
    value = 5


class TestObjective(testing.ObjectiveSuite):
    name = "old-objective"


class TestSimulator(testing.SimulatorSuite):
    name = "old-simulator"


class TestExampleClass(testing.PolicyClassSuite):
    name = "sS"
    unsupported = ("boolean", "enum")


class TestExampleNoise(testing.NoiseSuite):
    name = "triangular"
    parameters = {"low": 1, "mode": 2, "high": 6}


class TestExampleObjective(testing.ObjectiveSuite):
    name = "cvar"
    value = 0.2
