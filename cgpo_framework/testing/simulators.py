"""The suite for simulator backends. The reference simulator says what is right."""

import itertools
import math

import numpy as np
import pytest

from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.expr import apply
from cgpo_framework.graph.functions import log, where
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.variables import spread
from cgpo_framework.model.domain import Domain
from cgpo_framework.model.simulator import Episodes, Simulator
from cgpo_framework.testing.base import ACTION_KINDS, Suite, tank

_EDGES = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 1e-320, 1e-9, math.pi / 2, math.pi, 40.0, 709.5, 800.0)


def _agree(found: Array, expected: Array) -> None:
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-300)


class SimulatorSuite(Suite):
    """A backend may differ from the reference by 1e-12 of a value, and must run everything."""

    kind = "simulator"

    def _compare(self, simulator: Simulator, *inputs: Array) -> Episodes:
        run = self.subject.compile(simulator)
        expected = simulator.run(*inputs, record=True)  # type: ignore[misc]
        legal = expected.faults == 0
        for record in (False, True):
            found: Episodes = run(*inputs, record, 1)
            assert np.array_equal(found.faults == 0, legal)
            _agree(np.where(legal, found.returns, 0), np.where(legal, expected.returns, 0))
        assert np.array_equal(found.alive[legal], expected.alive[legal])
        kept = expected.alive & legal[..., None]
        _agree(found.actions[kept], expected.actions[kept])
        for steps in (slice(None, -1), slice(1, None)):
            _agree(found.states[..., steps, :][kept], expected.states[..., steps, :][kept])
        return expected

    @pytest.mark.parametrize("op", OPERATIONS)
    def test_computes_every_operation(self, op: str) -> None:
        domain, count = Domain("one operation", horizon=1), OPERATIONS[op].arity or 3
        domain.reward(apply(op, *(domain.action(f"a{i}", -1e6, 1e6) for i in range(count))))
        edges = [*_EDGES, *(-edge for edge in _EDGES[1:])]
        rng = np.random.default_rng(0)
        sampled = rng.normal(size=(4000, count)) * 10.0 ** rng.uniform(-2, 1.5, (4000, 1))
        plans = np.concatenate([list(itertools.product(edges, repeat=count)), sampled])[:, None]
        simulator = Simulator(load_problem(domain, {}))
        self._compare(simulator, np.zeros(0), np.zeros((1, 0)), plans, None)

    @pytest.mark.parametrize("action", ACTION_KINDS)
    @pytest.mark.parametrize(
        ("policies", "scenarios"), [((), ()), ((1,), (37,)), ((70, 1), (3,)), ((5,), (2, 1))]
    )
    def test_broadcasts_policies_against_scenarios(
        self, action: str, policies: tuple[int, ...], scenarios: tuple[int, ...]
    ) -> None:
        template = load_template(load_problem(tank(action), {}), "PWS1-S", {})
        rng = np.random.default_rng(0)
        start, noise = (
            each.reshape(*scenarios, *each.shape[1:])
            for each in Pool(template.problem).sample(rng, math.prod(scenarios))
        )
        weights = spread(template.parameters, rng.random((*policies, len(template.parameters))))
        self._compare(template.simulator, start, noise, None, weights)

    def _walk(self, count: int) -> tuple[Simulator, Array, Array, Array, None]:
        domain = Domain("walk", horizon=7, discount=0.9)
        place, move = domain.state("place", (0, 6), high=6.5), domain.action("move", -2, 2)
        moved = domain.next(place, place + move + domain.noise("wind", "uniform", low=-1, high=1))
        domain.precondition(move >= -place)
        domain.terminate_when(place > 5)
        domain.reward(where(place < 3, log(3 - place), 1 / moved))
        problem, rng = load_problem(domain, {}), np.random.default_rng(0)
        plans = spread(problem.actions, rng.random((count, problem.horizon, 1)))
        return Simulator(problem), *Pool(problem).sample(rng, count), plans, None

    def test_ends_discounts_and_checks_plans(self) -> None:
        expected = self._compare(*self._walk(500))
        assert 0 < np.mean(expected.faults > 0) < 1
        assert 0 < np.mean(expected.alive[:, 0]) < 1

    def test_takes_an_empty_batch(self) -> None:
        self._compare(*self._walk(0))

    def test_gives_the_same_bits_on_any_number_of_threads(self) -> None:
        simulator, *inputs = self._walk(40_000)
        run = self.subject.compile(simulator)
        one, *others = (run(*inputs, False, threads) for threads in (1, 2, 5))
        for other in others:
            assert np.array_equal(one.returns, other.returns, equal_nan=True)
            assert np.array_equal(one.faults, other.faults)
