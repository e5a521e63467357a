"""A plugin of each kind, as `cgpo new-plugin` wrote it at 4a1ed01. Never edit `plugins/`."""

import importlib

import pytest

from cgpo_framework import testing


@pytest.fixture(autouse=True)
def installed(request, register):
    register(importlib.import_module(f"tests.released.plugins.{request.cls.kind}"), "old")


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
