"""Each method alone, against closed forms. The first six tests are traps that give false bounds."""

import math

import attrs
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import cgpo_framework as cgpo
from cgpo_framework import Domain, maximum, minimum, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_plugins.provers.any_policy.cuts.simplex import StageProgram
from cgpo_plugins.provers.finite.chains.window import is_window
from tests.soundness.any_policy import claims_of, least_loss
from tests.soundness.convex import generate_convex
from tests.support.paths import EXAMPLES, MODELS

BOTH = "cuts", "optimistic cells"


def attempt(domain, method, objective="mean", rule=None, slices=4, **given):
    problem = load_problem(domain, {"p": 1, **given})
    search = Search(problem, None, Options(objective=objective, solver="open"), Clock(math.inf))
    policy = cgpo.Policy(problem, [rule]) if rule else cgpo.Policy.idle(problem)
    search.candidate = policy, None
    search.inner.seed_pool(10)
    try:
        claims, obstacle = claims_of(search, method, slices)
    finally:
        search.solvers.close()
    return max((each.bound for each in claims), default=None), obstacle


def bound(*arguments, **options):
    return attempt(*arguments, **options)[0]


def just_below(found, least, share=0.01):
    return least - share * abs(least) <= found <= least + 1e-9 * abs(least)


def stock(steps=1, delay=0, law="uniform", **parameters):
    """The cost is how far the stock ends from 0."""
    domain = Domain("stock", horizon=steps)
    x, a = domain.state("x", 0.0), domain.action("a", -4, 4)
    w = domain.noise("w", law, **(parameters or {"low": -1, "high": 1}))
    domain.reward(-abs(domain.next(x, x + (domain.delay(a, delay) if delay else a) - w)))
    return domain, w


@pytest.mark.parametrize("method", BOTH)
def test_a_draws_mean_is_taken_after_its_absolute_value(method):
    """With so many draws, most have one cell, in which the mean of the draw itself is 0."""
    domain = Domain("rain", horizon=2)
    x, a = domain.state("x", 0.0), domain.action("a", 0, 1)
    rain = sum(abs(domain.noise(f"w{i}", "uniform", low=-1, high=1)) for i in range(8))
    domain.reward(domain.next(x, x + rain - a))
    assert just_below(bound(domain, method), -12, 1e-3 if method == "cuts" else 1)


@pytest.mark.parametrize("method", BOTH)
def test_an_adversary_keeps_the_assumptions(method):
    domain, w = stock(steps=3)
    domain.assume(domain.so_far(abs(w)) <= 1.5)
    assert just_below(bound(domain, method, "worst"), 1.5, 0.01 if method == "cuts" else 1.01)


def test_value_iteration_and_the_tree_leave_assumptions_alone():
    domain = Domain("coin", horizon=2)
    a, coin = domain.action("a", 0, 1, kind=int), domain.noise("coin", "bernoulli")
    domain.assume(domain.so_far(where(coin, 1, 0)) <= 1)
    domain.reward(-a - where(coin, 1, 0))
    for method in ("value iteration", "scenario tree"):
        assert attempt(domain, method, "worst") == (None, "the noise has assumptions")


@pytest.mark.parametrize("method", BOTH)
def test_the_mean_is_given_that_the_noise_stays_in_its_interval(method):
    domain = Domain("tail", horizon=1)
    domain.reward(-domain.action("a", 0, 1) - domain.noise("w", "exponential"))
    inside = stats.expon.expect(ub=-math.log(0.1), conditional=True)
    assert just_below(bound(domain, method, p=0.9), inside)


@pytest.mark.parametrize("delay", [1, 2])
def test_a_delay_is_folded_by_as_many_steps_as_it_has(delay):
    """The mean absolute values of one, two and three uniform draws' sum are known."""
    costs = [1 / 2, 2 / 3, 13 / 16]
    least = sum(costs[min(time, delay)] for time in range(6))
    assert just_below(bound(stock(6, delay)[0], "cuts", rule="a = -x"), least)


def test_a_delay_is_not_folded_under_the_worst_case():
    """Each step's worst cost is 2, but no episode has that at every step."""
    case = attrs.evolve(
        generate_convex(0),
        scale=1.0,
        horizon=3,
        discount=1.0,
        starts={"x": (0.0, 0.0), "y": (0.0, 0.0)},
        action=(-2.0, 2.0),
        noise="uniform",
        transitions={"x": "y + w", "y": "a - w"},
        reward="-max(x + y, 0) - abs(x - 1) - abs(y - 1)",
        precondition=None,
        invariant=None,
        timing=None,
    )
    least = least_loss(case, "worst")[0]
    assert just_below(bound(case.domain(), "cuts", "worst", p=0.995), least, 0.05)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("law", "parameters"), [("gamma", {"shape": 2, "scale": 0.5}), ("normal", {"mean": 1})]
)
def test_no_outcome_is_sampled(method, law, parameters):
    """A sample's least cost is above the true one half of the time, and seldom this near."""
    exact = stats.gamma(2, scale=0.5) if law == "gamma" else stats.norm(1)
    low, median, high = exact.ppf([0.0005, 0.5, 0.9995])
    least = integrate.quad(lambda w: abs(w - median) * exact.pdf(w), low, high, points=[median])[0]
    found = bound(stock(law=law, **parameters)[0], method, rule="a = 0.9", p=0.999, slices=6)
    assert just_below(found, least / 0.999, 0.002 if method == "cuts" else 0.02)


@pytest.mark.parametrize("method", BOTH)
def test_the_best_may_lie_where_the_leader_never_goes_and_cost_less_than_nothing(method):
    domain = Domain("far", horizon=4)
    x, a = domain.state("x", 0.0), domain.action("a", 0, 1000)
    domain.reward(900 - abs(domain.next(x, x + a) - 1500))
    assert just_below(bound(domain, method, slices=6), 500 - 3600, 0.1)


@pytest.mark.parametrize("method", BOTH)
def test_a_clip_in_the_dynamics_may_help_a_policy(method):
    """The overflow takes away what the inflow would cost, which a cut through the clip misses."""
    domain = Domain("tank", horizon=3)
    x, a = domain.state("x", 0.0), domain.action("a", 0, 1)
    domain.next(x, minimum(x + 3 - a, 2.5))
    domain.reward(-x - 2 * a)
    assert just_below(bound(domain, method), 5, 0.3)


def test_lost_sales_cannot_be_bought_back_through_the_relaxed_maximum():
    """What is left and what is lost are one hinge, or else stock could be made for 1 a unit."""
    words = str(MODELS / "continuous_stock.py"), "lost_sales"
    rule = "order = min(17 - stock - order_1, 5)"
    assert 3.9 < bound(words, "cuts", rule=rule, p=0.999999, horizon=10) / 10 < 4.6


@pytest.mark.parametrize(
    ("example", "objective", "least", "share"),
    [("production", "worst", 44_272.83, 1e-6), ("budget", "worst", 3_232.1, 0.005)],
)
def test_cuts_reach_the_best_affine_rules(example, objective, least, share):
    assert just_below(bound(str(EXAMPLES / f"{example}.py"), "cuts", objective), least, share)


def test_independent_items_are_cut_one_by_one():
    domain = Domain("items", horizon=2)
    for i in range(25):
        x, a = domain.state(f"x{i}", 0.0), domain.action(f"a{i}", -2, 2)
        domain.reward(
            -abs(domain.next(x, x + a - domain.noise(f"w{i}", "uniform", low=-1, high=1)))
        )
    assert just_below(bound(domain, "cuts", "worst"), 50)


def test_two_parts_that_share_a_draw_do_not_each_get_its_worst():
    domain = Domain("shared", horizon=1)
    w = domain.noise("w", "uniform", low=-1, high=1)
    for name, sign in (("x", 1), ("y", -1)):
        x = domain.state(name, 0.0)
        domain.reward(-domain.next(x, x + sign * w + domain.action(f"to_{name}", 1, 2)))
    assert just_below(bound(domain, "cuts", "worst"), 2)
    assert bound(domain, "optimistic cells", "worst") <= 2 + 1e-9


def test_cells_price_a_limit_that_the_parts_share():
    domain = Domain("tanks", horizon=3)
    actions = [domain.action(f"a{i}", 0, 1) for i in range(3)]
    domain.precondition(sum(actions) <= 1)
    for i, a in enumerate(actions):
        x = domain.state(f"x{i}", 0.0)
        domain.reward(domain.next(x, 0.001 * x + a))
    assert just_below(bound(domain, "optimistic cells", slices=12), -3.003001, 0.1)


def test_cells_know_a_coin_whose_chance_an_action_sets():
    prices, values = np.linspace(50, 500, 20_000), np.zeros(21)
    chances = 0.5 * np.exp(-prices / 100)
    for _ in range(20):
        values[1:] += (chances * (prices - np.diff(values)[:, None])).max(axis=1)
    found = bound((str(MODELS / "seats.py"),), "optimistic cells", rule="price = 100", horizon=20)
    assert just_below(found, -values[-1])


def test_riccati_equals_the_regulator_where_nothing_saturates():
    a, b = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    value = linalg.solve_discrete_are(a, b, np.eye(2), np.eye(1))
    step = (b.T @ value @ b).item() * 0.2**2 / 12
    found = [
        bound(str(EXAMPLES / "integrator.py"), "Riccati", horizon=steps, action={"u": (-99, 99)})
        for steps in (100, 200)
    ]
    assert found[1] - found[0] == pytest.approx(100 * step, rel=1e-3)
    assert found[0] == pytest.approx(3 * value[0, 0] + value[1, 1] / 3 + 100 * step, rel=2e-3)


def test_riccati_adds_what_saturation_costs():
    domain = Domain("slow", horizon=3)
    x, a = domain.state("x", 3.0), domain.action("a", -1, 1)
    domain.reward(-(domain.next(x, x + a) ** 2))
    assert just_below(bound(domain, "Riccati"), 4 + 1, 1e-5)


@pytest.mark.parametrize(("model", "least"), [("one_step", 14 / 3), ("assets", 1.514085)])
def test_the_whole_tree_gives_the_optimum(model, least):
    assert just_below(bound((str(MODELS / "tiny.py"), model), "scenario tree"), least, 1e-5)


def test_value_iteration_in_a_window_is_below_the_known_optimum():
    """The best of any policy is 4.40 a step in the long run (Zipkin, 2008)."""
    rule, model = "order = min(17 - stock - order_1, 5)", str(EXAMPLES / "lost_sales.py")
    found = [bound(model, "value iteration", rule=rule, horizon=x, p=0.999999) for x in (500, 1000)]
    assert (found[1] - found[0]) / 500 == pytest.approx(4.40, abs=0.006)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x, a: where(a > 0, 64, 0), "64 if a > 0 else 0 is neither convex nor concave"),
        (lambda x, a: minimum(a, x), "the cost is not convex in min(a, x)"),
        (lambda x, a: maximum(x * a, 0) + x * a, "the cost is not convex in x*a"),
    ],
)
def test_an_obstacle_names_the_term(cost, words):
    domain = Domain("odd", horizon=2)
    x, a = domain.state("x", (-1, 1)), domain.action("a", -1, 1)
    domain.next(x, x + a)
    domain.reward(-cost(x, a))
    assert attempt(domain, "cuts") == (None, words)


@pytest.mark.parametrize("seed", range(5))
def test_the_stage_program_agrees_with_highs_and_its_cuts_hold_everywhere(seed):
    rng, ends = np.random.default_rng(seed), (np.full(3, -1.0), np.full(3, 2.0))
    points, cuts, limits = (rng.normal(size=(1, *x)) for x in ((12, 5), (20, 6), (2, 6)))
    program = StageProgram(points, cuts, limits, *ends, 30.0)
    _, costs = program.solve()
    rows = np.block(
        [[cuts[0, :, 3:], np.tile([-1, 0], (20, 1))], [limits[0, :, 3:], np.tile([0, -1], (2, 1))]]
    )
    states = np.column_stack([np.ones(12), points[0, :, :2]])
    sides = -states @ np.vstack([cuts[0], limits[0]])[:, :3].T
    box = [(-1, 2)] * 3 + [(None, None), (0, None)]
    least = np.array([optimize.linprog([0, 0, 0, 1, 30], rows, x, bounds=box).fun for x in sides])
    found = program.cuts()[0] @ states.T
    assert np.diagonal(found) == pytest.approx(least)
    assert (found <= least + 1e-9).all()
    assert (costs[0] <= least + 1e-9).all()


def test_riccati_allows_for_terms_that_cancel():
    domain, far = Domain("far", horizon=100), 1_000_000.1
    domain.reward(-0.7 * (domain.action("a", 0, far) - far) ** 2)
    assert -100 < bound(domain, "Riccati") <= 0


def test_cuts_take_more_draws_than_an_array_has_axes():
    domain = Domain("many", horizon=1)
    total = sum(domain.noise(f"w{i}", "uniform") for i in range(70))
    domain.reward(-total - abs(domain.action("a", 1, 2)))
    assert just_below(bound(domain, "cuts"), 36, 1e-4)


@pytest.mark.parametrize(("kind", "window"), [(float, [[0], [1]]), (int, [[0.5], [1.5]])])
def test_a_saved_window_must_be_a_box_of_whole_states(kind, window):
    domain = Domain("steps", horizon=2)
    x = domain.state("x", 0, kind=kind)
    domain.reward(-abs(domain.next(x, x + domain.action("a", 0, 1, kind=int))))
    assert not is_window(load_problem(domain, {}), np.array(window, float))
    assert is_window(load_problem(domain, {}), np.array([[0.0], [1.0]])) == (kind is int)


def test_a_huge_saved_price_cannot_round_the_rewards_away():
    domain = Domain("tanks", horizon=1)
    actions = [domain.action(f"a{i}", 0, 1) for i in range(2)]
    domain.precondition(sum(actions) <= 0)
    for i, a in enumerate(actions):
        x = domain.state(f"x{i}", (1, 2))
        domain.reward(domain.next(x, x + a))
    search = Search(load_problem(domain, {}), None, Options(objective="mean"), Clock(math.inf))
    search.candidate = cgpo.Policy.idle(search.problem), None
    search.inner.seed_pool(10)
    lemma = attrs.evolve(
        claims_of(search, "optimistic cells")[0][0].lemma, by=("optimistic cells",)
    )
    search.saved_proof = (attrs.evolve(lemma, evidence=lemma.evidence | {"prices": [1e30]}),)
    assert max(each.bound for each in claims_of(search, "optimistic cells")[0]) <= -3
