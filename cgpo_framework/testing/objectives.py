"""The suite for objectives."""

from typing import ClassVar

import numpy as np
import pytest

from cgpo_framework.commands.certify import certify
from cgpo_framework.commands.solve import solve
from cgpo_framework.commands.verify import verify
from cgpo_framework.engine.objectives import load_objective
from cgpo_framework.extensions import Objective
from cgpo_framework.graph.intervals import Array
from cgpo_framework.testing.base import Suite, step_to_target, tank


def _costs(*shape: int) -> Array:
    """Skewed, of both signs, and with ties."""
    return np.round(np.random.default_rng(0).lognormal(size=shape) - 1, 1)


class ObjectiveSuite(Suite):
    """Set `value` to what follows the = in `--objective NAME=VALUE`, if anything does."""

    kind = "objective"
    value: ClassVar[float | None] = None

    @property
    def _text(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value}"

    @property
    def _objective(self) -> Objective:
        return load_objective(self._text)

    def test_describes_itself(self) -> None:
        objective = self._objective
        assert objective.noun != Objective.noun, "Give it a noun of its own."
        assert 0 < objective.p <= 1
        assert objective.episodes >= 1

    @pytest.mark.parametrize("episodes", [1, 2, 7, 500])
    def test_lies_between_the_least_cost_and_the_greatest(self, episodes: int) -> None:
        """Both bounds rest on this."""
        costs = _costs(40, episodes)
        found = self._objective.of(costs)
        assert np.all(costs.min(axis=1) - 1e-9 <= found)
        assert np.all(found <= costs.max(axis=1) + 1e-9)

    def test_takes_each_row_by_itself_in_any_order(self) -> None:
        costs, objective = _costs(2, 3, 50), self._objective
        found = objective.of(costs)
        assert np.array_equal(costs, _costs(2, 3, 50)), "It changed its argument."
        assert np.shape(found) == (2, 3)
        assert found[1, 2] == pytest.approx(objective.of(costs[1, 2, ::-1]))

    def test_is_what_its_kind_tells_the_provers(self) -> None:
        costs, objective = _costs(5, 50), self._objective
        right = {"mean": costs.mean(axis=1), "statistic": objective.of(costs)}
        assert objective.of(costs) == pytest.approx(right.get(objective.kind, costs.max(axis=1)))

    def test_its_interval_mostly_holds_the_true_value(self) -> None:
        objective, rng = self._objective, np.random.default_rng(0)
        if objective.kind in ("mean", "statistic"):
            true = objective.of(rng.normal(size=1_000_000))
            ends = np.array([objective.interval(rng.normal(size=400)) for _ in range(60)])
            assert np.mean((ends[:, 0] <= true) & (true <= ends[:, 1])) >= 0.8

    def test_a_run_is_bounded_named_and_confirmed(self) -> None:
        result = solve(tank(), "C", objective=self._text, solver="open", stop=["iterations=4"])
        assert result.upper_bound is not None
        assert result.witnessed is not None
        assert result.witnessed <= result.upper_bound + 1e-6
        assert self._objective.noun in result.guarantee
        assert verify(result, solver="open", time_limit=5).verdict != "refuted"

    def test_a_policy_without_cost_has_no_loss(self) -> None:
        found = certify(step_to_target(float), "move = 4 - place", objective=self._text)
        assert found.upper_bound == pytest.approx(0, abs=1e-4)
