"""Conformance suites for plugins. Subclass one in a pytest file and set `name`:

class TestMine(PolicyClassSuite):
    name = "mine"
"""

import pytest

pytest.register_assert_rewrite(
    *(
        f"{__name__}.{name}"
        for name in ("base", "models", "objectives", "outputs", "proofs", "simulators", "solvers")
    )
)

from cgpo_framework.testing.models import (
    DomainSuite,
    NoiseSuite,
    PolicyClassSuite,
    ProblemFormatSuite,
)
from cgpo_framework.testing.objectives import ObjectiveSuite
from cgpo_framework.testing.outputs import (
    ExporterSuite,
    ObserverSuite,
    ReporterSuite,
    TerminationSuite,
)
from cgpo_framework.testing.proofs import (
    BounderSuite,
    ProverSuite,
    SearchSuite,
    ShapeSearchSuite,
    TaskSuite,
)
from cgpo_framework.testing.simulators import SimulatorSuite
from cgpo_framework.testing.solvers import SolverSuite

__all__ = [
    "BounderSuite",
    "DomainSuite",
    "ExporterSuite",
    "NoiseSuite",
    "ObjectiveSuite",
    "ObserverSuite",
    "PolicyClassSuite",
    "ProblemFormatSuite",
    "ProverSuite",
    "ReporterSuite",
    "SearchSuite",
    "ShapeSearchSuite",
    "SimulatorSuite",
    "SolverSuite",
    "TaskSuite",
    "TerminationSuite",
]
