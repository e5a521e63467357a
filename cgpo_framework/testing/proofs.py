"""Suites for bounders, tasks, provers and search strategies."""

import json

import numpy as np
import pytest

from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.commands.solve import solve
from cgpo_framework.engine.search import Search
from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import Expr, apply, as_expr, variable
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.tape import Tape
from cgpo_framework.options import Options
from cgpo_framework.registry import registry
from cgpo_framework.testing.base import Suite, step_to_target

_INPUTS = [variable(("x",)), variable(("y",)), variable(("n",), int)]
_KINDS = pytest.mark.parametrize("kind", [int, float])
#: [move, start]: the costs in the problem of `_search`, with whole numbers.
_COSTS = np.abs(np.arange(5) + np.arange(5)[:, None] - 4.0)
#: A task is run for up to so many slices.
_SLICES = 2


def _random_expression(rng: np.random.Generator, depth: int, op: str | None = None) -> Expr:
    if depth == 0:
        leaves = [*_INPUTS, *_INPUTS, *map(as_expr, (-1.5, 0.1, 2, 3))]
        return leaves[rng.integers(len(leaves))]
    op = op or str(rng.choice([*OPERATIONS, *["add", "sub", "mul"] * 5]))
    return apply(
        op,
        *(
            _random_expression(rng, int(rng.integers(depth)))
            for _ in range(OPERATIONS[op].arity or 2)
        ),
    )


class BounderSuite(Suite):
    """A bounder that knows nothing about an operation returns infinite ends for it."""

    kind = "bounder"

    @pytest.mark.parametrize("op", OPERATIONS)
    def test_encloses_every_sampled_value(self, op: str) -> None:
        rng = np.random.default_rng(list(OPERATIONS).index(op))
        for _ in range(25):
            inner = _random_expression(rng, 3, op)
            roots = [inner, inner - _random_expression(rng, 2)]
            low = np.round(rng.normal(size=(3, 12)) * 2, 1)
            high = low + rng.choice([0, 1e-9, 0.01, 1, 5], size=low.shape)
            low[2], high[2] = np.floor(low[2]), np.floor(high[2])
            shares = np.clip(rng.uniform(-0.3, 1.3, size=(3, 40, 12)), 0, 1)
            points: Array = np.clip(
                low[:, None] + shares * (high - low)[:, None], low[:, None], high[:, None]
            )
            points[2] = np.rint(points[2])
            bound = self.subject.compile(roots)
            many = bound({node: (low[i], high[i]) for i, node in enumerate(_INPUTS)})
            one = bound(
                {node: (float(low[i, 0]), float(high[i, 0])) for i, node in enumerate(_INPUTS)}
            )
            for root, wide, single in zip(roots, many, one, strict=True):
                value, ok = (
                    np.broadcast_to(each, (40, 12))
                    for each in Tape([root, defined([root])], _INPUTS)(list(points))
                )
                ok = (ok != 0) & np.isfinite(value)
                assert not np.any(ok & ((value < wide[0]) | (value > wide[1])))
                assert not np.any(
                    ok[:, 0] & ((value[:, 0] < single[0]) | (value[:, 0] > single[1]))
                )


def _search(kind: type, objective: str = "regret") -> Search:
    """From the starts 0 to 4, a move m costs |start + m - 4|, and 2 is the best."""
    problem = load_problem(step_to_target(kind), {})
    options = Options(solver="open", objective=objective)
    search = Search(problem, load_template(problem, "C", {}), options, Clock(60))
    for place in (0.0, 4.0):
        search.pool.add(np.array([place]), np.zeros((1, 0)), np.array([[4 - place]]))
    return search


class TaskSuite(Suite):
    """A task may pass on any problem, but it must not fail, and what it claims must be true."""

    kind = "task"

    @pytest.mark.parametrize("objective", ["regret", "worst", "mean"])
    def test_claims_only_what_is_true(self, objective: str) -> None:
        search = _search(int, objective)
        losses = search.objective.of(_COSTS)
        for move in (0, 3):
            task, policy = self.subject(search), search.propose([move])
            task.name, task.policy = self.name, policy
            search.certify(quick=True)
            for _ in range(_SLICES):
                has_needs = all(search.claims(about, policy) for about in task.needs)
                if has_needs and task.next_seconds() is not None:
                    search.tasks.run(task, 5.0)
            assert search.certificate(policy).upper_bound >= losses[move] - 1e-6
        search.solvers.close()
        assert search.lower_bound <= losses[2] + 1e-6
        assert list(search.notes) == []


class ProverSuite(Suite):
    """A prover may pass on any problem, but what it claims must be true."""

    kind = "prover"

    @_KINDS
    def test_never_understates_a_regret(self, kind: type) -> None:
        search = _search(kind)
        prover = self.subject(search)
        for move in range(5):
            proof = prover.bound_policy(search.template.policy([move]))
            assert proof is None or proof.upper_bound >= max(move, 4 - move) - 1e-6
            proof = prover.bound_regret(search.template.policy([move]), 5.0)
            assert proof is None or proof.upper_bound >= max(move, 4 - move) - 1e-6
        search.solvers.close()

    @_KINDS
    @pytest.mark.parametrize("seconds", [0.0, 5.0])
    def test_never_understates_a_loss(self, kind: type, seconds: float) -> None:
        search = _search(kind)
        prover = self.subject(search)
        for move in range(5):
            proof = prover.bound_loss(search.template.policy([move]), seconds)
            assert proof is None or proof.upper_bound >= max(move, 4 - move) - 1e-6
        search.solvers.close()

    @_KINDS
    @pytest.mark.parametrize("seconds", [0.0, 5.0])
    def test_never_understates_the_best_plan(self, kind: type, seconds: float) -> None:
        search = _search(kind)
        proof = self.subject(search).bound_plans(seconds)
        assert proof is None or proof.upper_bound >= -1e-6
        search.solvers.close()

    @_KINDS
    def test_takes_no_evidence_on_trust(self, kind: type) -> None:
        """The best policy's evidence is offered for the worst one."""
        search = _search(kind)
        prover, best, worst = self.subject(search), *map(search.template.policy, ([2], [0]))
        for about, prove in (("loss", prover.bound_loss), ("regret", prover.bound_regret)):
            if (proof := prove(best, 5.0)) is not None and proof.evidence is not None:
                saved = json.loads(json.dumps(proof.evidence, allow_nan=False))
                again = self.subject(search).check(about, worst, saved, 5.0)
                assert again is None or again.upper_bound >= 4 - 1e-6
        search.solvers.close()

    @_KINDS
    def test_encloses_the_start(self, kind: type) -> None:
        search = _search(kind)
        boxes, _ = self.subject(search).enclose_states(search.template.policy([2])) or ([], ())
        for low, high in boxes[0].values() if boxes else ():
            assert (low <= 0, high >= 4) == (True, True)
        search.solvers.close()

    @_KINDS
    @pytest.mark.parametrize("target", [1.999, 3.0])
    def test_never_overstates_the_class_bound(self, kind: type, target: float) -> None:
        search = _search(kind)
        prover = self.subject(search)
        for effort in (1, 2, 4):
            weights = prover.bound_class(target, effort)
            assert weights is None or len(weights) == 1
            assert search.lower_bound <= 2 + 1e-6
        search.solvers.close()

    @pytest.mark.parametrize("objective", ["worst", "mean"])
    def test_is_true_of_each_cost_that_it_lists(self, objective: str) -> None:
        search = _search(int, objective)
        prover, losses = self.subject(search), search.objective.of(_COSTS)
        for move in range(5) if objective in prover.objectives else ():
            proof = prover.bound_policy(search.template.policy([move]))
            assert proof is None or proof.upper_bound == pytest.approx(losses[move], abs=1e-5)
            prover.bound_class(10.0, move + 1)
            assert search.lower_bound <= losses[2] + 1e-6
        for move in range(5) if "worst" in prover.objectives else ():
            proof = prover.bound_regret(search.template.policy([move]), 5.0)
            assert proof is None or proof.upper_bound >= _COSTS[move].max() - 1e-6
        search.solvers.close()


class SearchSuite(Suite):
    """`unsupported` may list "optimality", for a strategy that proves no lower bound."""

    kind = "search"

    @_KINDS
    def test_finds_and_certifies_a_known_optimum(self, kind: type) -> None:
        result = solve(step_to_target(kind), "C", method=self.name, solver="open", time_limit=60)
        assert not result.notes
        assert result.upper_bound == pytest.approx(2, abs=0.05)
        assert (result.lower_bound or 0) <= 2 + 1e-6
        if result.status != "optimal":
            self.decline("optimality", f"it ended as {result.status}")


class ShapeSearchSuite(Suite):
    """The search must have the highest priority of those that are installed."""

    kind = "shapes"

    def test_its_rules_can_be_read_and_beat_doing_nothing(self) -> None:
        assert self.subject.priority == max(x.priority for x in registry().all(self.kind).values())
        result = solve(step_to_target(int), objective="worst", solver="open")
        sizes = [each.size for each in result.ladder]
        assert sizes == sorted(set(sizes))
        assert result.upper_bound is not None
        assert result.upper_bound < 4
