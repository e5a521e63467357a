"""Template polyhedra, against SciPy's linear programs, sampled steps and known invariants."""

import json

import numpy as np
import pytest
from scipy.optimize import linprog

from cgpo_framework import Domain, clip, maximum, where
from cgpo_framework.plugin import Claim
from cgpo_plugins.provers.reachability.supports import support
from cgpo_plugins.provers.reachability.templates import Template
from tests.support.paths import MODELS
from tests.support.searches import search_for

CRUISE = "a = (vl - v + 0.2*(gap - 5 - 1.5*v)) / 1.5"
SERIAL = "q1 = min(6.49 - x1, x2); q2 = min(12.02 - x1 - x2, x3); q3 = 22.71 - x1 - x2 - x3 - q3_1"


def test_supports_are_those_of_a_linear_program_and_never_below():
    rng = np.random.default_rng(0)
    goals, rows = rng.normal(size=(60, 4)), rng.normal(size=(60, 7, 4))
    limits = rng.normal(0.5, size=(60, 7))
    solved = [
        linprog(-c, a, b, bounds=(-1, 1)) for c, a, b in zip(goals, rows, limits, strict=True)
    ]
    assert {each.status for each in solved} == {0, 2}
    for found, each in zip(support(goals, rows, limits), solved, strict=True):
        assert found < -100 if each.status else -1e-12 <= found + each.fun <= 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_an_image_holds_every_sampled_step_and_is_tight(seed):
    rng, d = np.random.default_rng(seed), Domain("kinks", horizon=2)
    x, y, u = d.state("x", (-2, 2)), d.state("y", (-2, 2)), d.action("u", -1, 1)
    k, w = rng.normal(size=6).round(2), d.noise("w", "uniform", low=-0.1, high=0.1)
    d.next(x, clip(k[0] * x + k[1] * y + u, -9, 1) + w)
    d.next(y, where(x <= k[2] * y, abs(y + k[3]), maximum(x, k[4] * y)))
    d.reward(-abs(x - y))
    search, policy = search_for(d, f"u = {k[5]}*x - y", p=1)
    others = np.array([[1, 0.5], [-0.3, 1]])
    template = Template(search, policy, np.vstack([np.eye(2), -np.eye(2), others, -others]))
    sides = np.array([2, 2, 2, 2, 1.5, 1, 2, 1.8])
    points = rng.uniform(-2, 2, (200_000, 2))
    points = points[(points @ template.directions.T <= sides).all(axis=1)]
    noise = rng.integers(2, size=(len(points), 1, 1))
    run = policy.simulator.one_step.run(points, noise, record=True)
    reached, image = (run.states[:, 1] @ template.directions.T).max(axis=0), template.image(sides)
    assert (reached <= image.sides).all()
    assert image.sides == pytest.approx(reached, abs=0.1)
    assert 0 <= image.cost + run.returns.min() < 0.1


def test_cruise_control_is_proven_step_by_step():
    search, policy = search_for(MODELS / "cruise.py", CRUISE, p=1, horizon=30)
    search.enter(Claim("loss", 1e9, policy, ("another",)))  # legality is still to prove
    prover = search.provers["template polyhedra"]
    assert prover.bound_loss(policy, 50) is not None
    least = min(next(iter(box.values()))[0] for box in prover.enclose_states(policy)[0])
    assert 5 <= least < 36.5


def test_a_saved_polyhedron_is_checked_in_one_step_and_not_trusted():
    search, policy = search_for(MODELS / "serial.py", SERIAL, horizon=5_000)
    prover = search.provers["template polyhedra"]
    proof = prover.bound_loss(policy, 50)
    evidence = json.loads(json.dumps(proof.evidence))
    assert prover.check("loss", policy, evidence, 1).upper_bound == proof.upper_bound
    # At the largest demand, 7.807, a step costs 363.035 for good.
    assert 363.035 < proof.upper_bound / 5_000 < 366
    for place in range(8):
        sides = np.array(evidence["sides"]) - 0.5 * (np.arange(len(evidence["sides"])) == place)
        assert prover.check("loss", policy, {**evidence, "sides": sides.tolist()}, 1) is None
