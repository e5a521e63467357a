"""Dynamic programming over cells, against brute force and closed forms."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.graph.expr import variable
from cgpo_framework.options import Options
from cgpo_plugins.provers.reachability.grid import Axis, BlockMaxima
from cgpo_plugins.provers.reachability.reachable_sets import proven_region
from tests.support import textbook


def bounds(domain, rule=None):
    """What reachable sets prove without time, and what cells make of it."""
    problem = load_problem(domain, {})
    provers = Search(problem, None, Options(solver="open"), Clock(300)).provers
    proofs = [
        prover.bound_loss(Policy(problem, [rule]), seconds) if rule else prover.bound_plans(seconds)
        for prover, seconds in ((provers["reachable sets"], 0), (provers["cells"], 200))
    ]
    return [proof and proof.upper_bound for proof in proofs]


@pytest.mark.parametrize("shape", [(9,), (6, 1), (7, 5), (3, 4, 5)])
def test_block_maxima_equal_those_of_slices(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape) - 5
    first, last = np.sort([[rng.integers(n, size=200) for n in shape] for _ in "ab"], axis=0)
    blocks = [tuple(map(slice, a, b + 1)) for a, b in zip(first.T, last.T, strict=True)]
    assert list(BlockMaxima(shape, first, last)(values.ravel())) == [
        values[b].max() for b in blocks
    ]


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("count", [1, 3, 7, 12])
def test_every_value_is_in_its_cell(kind, count):
    axis = Axis.of(variable(("x",), kind), -4, 7, count)
    values = np.concatenate([np.arange(-4, 8), axis.low, axis.high])
    place = axis.place(values)
    assert np.all((axis.low[place] <= values) & (values <= axis.high[place]))


def test_a_linear_loop_is_bounded_near_its_worst_cost():
    """Its worst sampled cost is 85.4. A box for each step grows without end as the state turns."""
    boxes, cells = bounds(textbook.integrator(), textbook.LQR)
    assert 85.4 <= cells <= 100 < 10_000 < boxes


def seesaw(limit=None):
    """The state changes sides each step, so only every other step can cost."""
    domain = Domain("seesaw", horizon=20)
    x = domain.state("x", (-5, 5), kind=int)
    move = domain.action("move", -5, 5, kind=int)
    domain.next(x, -x)
    domain.reward(-cgpo.maximum(x, 0) + where(x == move, 0, 0.5 * x))
    if limit is not None:
        domain.precondition(move * x <= limit, "limit")
    return domain


def test_steps_cannot_all_be_at_their_worst():
    boxes, cells = bounds(seesaw(), "move = x")
    assert (boxes >= 100, cells) == (True, pytest.approx(50))


def test_it_proves_legality_that_boxes_cannot_and_none_that_is_false():
    assert bounds(seesaw(limit=0), "move = -x")[0] is None
    assert bounds(seesaw(limit=0), "move = -x")[1] == pytest.approx(50)
    assert bounds(seesaw(limit=24), "move = x") == [None, None]


@pytest.mark.parametrize(("guarded", "most"), [(False, 20), (True, 10)])
def test_plans_are_held_to_their_preconditions(guarded, most):
    """Taking empties the store for a step, and the guard forbids taking from an empty one."""
    domain = Domain("store", horizon=20)
    full, take = domain.state("full", True, kind=bool), domain.action("take", kind=bool)
    domain.next(full, ~take)
    domain.reward(take)
    if guarded:
        domain.precondition(full | ~take, "guard")
    assert min(each for each in bounds(domain) if each is not None) == pytest.approx(most)


def test_a_policy_that_leaves_the_sampled_states_gets_no_false_bound():
    domain = Domain("rare", horizon=20)
    x, w = domain.state("x", (0, 1)), domain.noise("w", "uniform", low=0, high=1)
    domain.action("a", 0, 1)
    domain.next(x, where(abs(w - 0.3) < 1e-9, 1000, x * w))
    domain.reward(-x)
    cells = bounds(domain, "a = 0")[1]
    assert cells is None or cells >= 1 + 19 * 1000


def test_an_action_without_a_range_gets_no_grid():
    domain = Domain("endless", horizon=20)
    x, a = domain.state("x", (1, 2)), domain.action("a", -np.inf, 0)
    domain.next(x, x)
    domain.reward(5 - abs(a * x + 3))
    assert bounds(domain) == [100, None]


def test_plan_and_policy_are_charged_for_the_same_start(monkeypatch):
    """Apart, the plan starts at rest and costs nothing, so the bound is the policy's worst cost."""
    monkeypatch.setattr("cgpo_plugins.provers.reachability.cells._ENTRIES", (20_000, 320_000))
    search = Search(load_problem(textbook.integrator(), {}), None, Options(), Clock(300))
    search.inner.seed_pool(10)
    cells, policy = search.provers["cells"], Policy(search.problem, [textbook.LQR])
    loss, regret = cells.bound_loss(policy, 200), cells.bound_regret(policy, 200)
    assert 0.5 <= regret.upper_bound <= 45 < 85 <= loss.upper_bound
    assert cells.check("regret", policy, regret.evidence, 200).upper_bound == regret.upper_bound


def test_cells_that_grow_away_from_a_focus_leave_no_gap():
    axis = Axis.of(variable(("x",)), -900.0, 50.0, 40, focus=(-2.0, 3.0))
    assert (axis.low[0], axis.high[-1], len(axis.low)) == (-900, 50, 40)
    assert list(axis.low[1:]) == list(axis.high[:-1])
    assert np.all((axis.high - axis.low)[(axis.low >= -2) & (axis.high <= 3)] < 0.2)


def test_rounding_is_allowed_for_under_a_discount_above_one():
    domain = Domain("growth", horizon=300, discount=1.1)
    x, is_first = domain.state("x", (0, 1)), domain.state("is_first", True, kind=bool)
    domain.next(x, x)
    domain.next(is_first, False)
    domain.reward(0.3 + where(is_first & domain.action("a", kind=bool), 0.3, 0))
    search = Search(load_problem(domain, {}), None, Options(), Clock(300))
    policy, start, noise = Policy.idle(search.problem), np.array([0.5, 1]), np.zeros((300, 0))
    regions = proven_region(search, policy), proven_region(search)
    grids = [
        {"region": r.evidence, "box": [[0, 1]] * 2, "focus": None, "entries": 1} for r in regions
    ]
    search.pool.add(start, noise, np.ones((300, 1)))
    proof = search.provers["cells"].check("regret", policy, {"grids": grids}, 100)
    assert proof.upper_bound >= search.pool.worst(policy)[1] > 0.3
