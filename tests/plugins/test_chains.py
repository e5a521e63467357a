"""Exact costs on finite problems, against closed forms and enumeration."""

import contextlib
import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_plugins.provers.finite.chains import prover, transitions, tree, window
from cgpo_plugins.provers.finite.chains.factored import Factored
from cgpo_plugins.provers.finite.chains.reached import Reached
from cgpo_plugins.provers.finite.chains.transitions import Transitions
from tests.support import textbook


def mean_of(domain, rule):
    result = cgpo.certify(domain, rule, objective="mean", solver="open")
    assert result.is_exact_mean
    return result.upper_bound


def test_a_coin_whose_chance_depends_on_the_state():
    domain = Domain("flaky", horizon=200, discount=0.99)
    up, mend = domain.state("up", (0, 1), kind=bool), domain.action("mend", kind=bool)
    domain.next(up, domain.noise("lasts", "bernoulli", p=where(up, 0.9, where(mend, 0.6, 0.1))))
    domain.reward(where(up, 1, 0) - 0.3 * mend)
    chain, share, total = np.array([[0.4, 0.6], [0.1, 0.9]]), np.array([0.5, 0.5]), 0.0
    for time in range(200):
        total, share = total + 0.99**time * share @ [0.3, -1], share @ chain
    assert mean_of(domain, "mend = not up") == pytest.approx(total, rel=1e-8)


def test_a_periodic_chain_is_followed_to_its_end():
    domain = Domain("swing", horizon=101)
    side, push = domain.state("side", 0, kind=int), domain.action("push", 0, 1, kind=int)
    domain.next(side, 1 - side)
    domain.reward(-side * domain.noise("toll", "categorical", probabilities=[0.5, 0.5]) - push)
    assert mean_of(domain, "push = 0") == pytest.approx(25)


def test_an_episode_that_ends_at_random():
    domain = Domain("waiting", horizon=30)
    done, pay = domain.state("done", False, kind=bool), domain.action("pay", 0, 1)
    domain.next(done, domain.noise("luck", "bernoulli", p=0.25))
    domain.terminate_when(done)
    domain.reward(-1 - pay)
    assert mean_of(domain, "pay = 0") == pytest.approx(4 * (1 - 0.75**30))


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_a_violation_without_probability_is_still_one(objective):
    domain = Domain("edge", horizon=3)
    x, move = domain.state("x", 0, kind=int, high=2), domain.action("move", 0, 1, kind=int)
    draw = domain.noise("u", "uniform")
    domain.next(x, x + where((draw >= 0.5) & (draw <= 0.5), move, 0))
    domain.reward(move)
    assert cgpo.certify(domain, "move = 1", objective=objective).status == "violation"


def detour():
    """Going round through the dear states above 3 leads to the cheap one at -1."""
    domain = Domain("detour", horizon=60)
    x, go = domain.state("x", 0, kind=int), domain.action("go", 0, 1, kind=int)
    domain.next(x, where(x == -1, -1, where(x >= 6, -1, x + go)))
    domain.reward(-where(x == -1, 0, where(x > 3, 12, 1)) - 0.01 * domain.noise("w", "bernoulli"))
    return domain


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_a_window_hides_no_policy_that_leaves_it_and_comes_back(objective, monkeypatch):
    monkeypatch.setattr(prover, "window_for", lambda *_: (np.array([[-1.0], [3.0]]), 12.0))
    result = cgpo.solve(detour, "C", objective=objective, stop=["iterations=6"], time_limit=10)
    best = 4 + 3 * 12 + (0.3 if objective == "mean" else 0.6)
    assert result.lower_bound <= result.upper_bound == pytest.approx(best)
    assert not [note for note in result.notes if "fault" in note]


def test_the_window_is_where_steps_are_cheap():
    problem = load_problem(textbook.fixed_cost(500), {})
    template = load_template(problem, "order = ?S - x if x <= ?s else 0", {})
    search = Search(problem, template, Options(objective="mean"), Clock(60))
    ((low,), (high,)), outside = window.window_for(
        search, search.template.simulator, np.array([40.0, 6.0])
    )
    demands = range(int(problem.draws[0].low), int(problem.draws[0].high) + 1)
    beyond = itertools.product((low - 1, high + 1), range(81), demands)
    costs = [64 * (a > 0) + max(x + a - d, -9 * (x + a - d)) for x, a, d in beyond]
    assert 100 < outside <= min(costs)
    assert high - low < 1000


def test_the_least_mean_under_a_long_lead_time_is_the_published_one():
    """Zipkin (2008) gives 6.84 a period. A table of this would have 80 million entries."""
    problem = load_problem(textbook.lost_sales(4, 9.0, 10_000), {"p": 0.999999})
    search = Search(problem, None, Options(objective="mean"), Clock(60))
    planner, box = search.pool.planner, np.array([[0.0, 0, 0, 0], [49, 15, 15, 15]])
    factored = Factored(planner, Transitions.of(planner, True, True), box, outside=25.0)
    least = factored.least_cost(lambda states: np.ones((len(states), 16), bool), None, lambda: None)
    assert least / 10_000 == pytest.approx(6.84, abs=0.006)


def test_boxes_that_no_table_holds_are_still_closed(monkeypatch):
    monkeypatch.setattr(tree, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(tree, "_DEAR", 0)
    bounded = []
    monkeypatch.setattr(
        tree.Tree, "_bound", lambda *x, old=tree.Tree._bound: bounded.append(x) or old(*x)
    )
    rule, domain = "order = min(?S - stock - q1, ?r)", textbook.lost_sales(steps=1000)
    result = cgpo.solve(domain, rule, objective="mean", time_limit=60)
    assert (result.status, list(result.weights)) == ("optimal", [17, 5])
    assert result.lower_bound == pytest.approx(4405.6, rel=1e-3)
    assert len(bounded) < 80  # plain halving of the two wide ranges takes hundreds


def capped(seed):
    """Only `min(u, cap)` arrives, so the action gets an end that the best rule may pass."""
    rng = np.random.default_rng(seed)
    cap, level, fee = rng.integers(1, 3), rng.integers(2, 6), rng.choice([0, 0.001, 0.3])
    domain = Domain("capped", horizon=3)
    x, u = domain.state("x", (0, 4), kind=int), domain.action("u", 0, np.inf, kind=int)
    used = domain.noise("used", "categorical", probabilities=[0.25, 0.5, 0.25])
    after = domain.next(x, cgpo.clip(x + cgpo.minimum(u, cap) - used, 0, 6))
    domain.reward(-abs(after - level) - fee * u)

    def costs(a):
        rows = np.array(list(itertools.product(range(5), *[(0, 1, 1, 2)] * 3)))
        state, total = rows[:, 0], 0.0
        for drawn in rows[:, 1:].T:
            asked = np.maximum(a - state, 0)
            state = np.clip(state + np.minimum(asked, cap) - drawn, 0, 6)
            total = total + abs(state - level) + fee * asked
        return total

    return domain, costs


@pytest.mark.parametrize("seed", range(8))
def test_the_best_rule_may_pass_an_end_beyond_which_more_gains_nothing(seed, tmp_path):
    (domain, costs), (objective, of) = (
        capped(seed),
        [("mean", np.mean), ("worst", np.max)][seed > 5],
    )
    result = cgpo.solve(
        domain, "u = ?a - x", objective=objective, time_limit=20, out=tmp_path / "run.json"
    )
    least = min(of(costs(a)) for a in range(15))
    assert result.status == "optimal"
    assert (result.lower_bound, result.upper_bound) == pytest.approx((least, least), rel=1e-3)
    assert not any("fault" in note for note in result.notes)
    assert cgpo.load_run(tmp_path / "run.json").problem.actions == result.problem.actions


def test_a_rule_that_passes_such_an_end_has_a_bound_on_its_regret():
    result = cgpo.certify(capped(1)[0], "u = 9 - x", solver="open", time_limit=20)
    assert result.status == "bounded"
    assert result.upper_bound == pytest.approx(result.witnessed, abs=1e-3)


def test_a_table_of_wide_states_stops_before_it_fills_the_memory(monkeypatch):
    monkeypatch.setattr(transitions, "_MOST_NUMBERS", 10_000)
    domain = Domain("bits", horizon=12)
    bit = domain.action("bit", 0, 1, kind=int)
    for place in range(84):
        state = domain.state(f"x{place}", 0, kind=int)
        domain.next(state, 2 * state + bit)
    domain.reward(-bit)
    search = Search(load_problem(domain, {}), None, Options(objective="mean"), Clock(60))
    table = Transitions.of(search.pool.planner, True, True)
    with pytest.raises(transitions.TooLarge):
        Reached(table, lambda states: np.ones((len(states), 2), bool), np.inf, lambda: None)
    assert 10 < len(table.states) <= 100


@pytest.mark.parametrize(("terms", "fits"), [(3, True), (100, False)])
def test_the_factored_form_counts_what_a_long_reward_computes(terms, fits):
    domain = Domain("long", horizon=5)
    x, y = (domain.state(name, 0, kind=int) for name in "xy")
    move = domain.action("move", 0, 9, kind=int)
    domain.next(x, x + move)
    domain.next(y, y + 2 * move)
    domain.reward(
        -domain.noise("w", "bernoulli") - sum(abs(x + y + move - i) for i in range(terms))
    )
    planner = Search(load_problem(domain, {}), None, Options(), Clock(60)).pool.planner
    table, box = Transitions.of(planner, True, True), np.array([[0.0, 0], [299, 299]])
    with contextlib.nullcontext() if fits else pytest.raises(transitions.TooLarge):
        assert len(Factored(planner, table, box, np.inf).states) == 300**2


def test_states_that_a_rule_does_not_pick_add_to_the_boxes_and_do_not_multiply_them(
    monkeypatch, without
):
    """A roll adds 1 or 2, and stopping pays at sums of 2, 5 and 8, which no one test picks out."""
    without("value iteration", "decision trees")
    prizes = {2: 3, 5: 4, 8: 5}

    def value(rolls, score=0, left=10):
        if not left or not rolls(score):
            return prizes.get(score, 0) * bool(left)
        return sum(value(rolls, score + eyes, left - 1) for eyes in (1, 2)) / 2

    ranges = itertools.combinations_with_replacement(range(12), 2)
    best = max(
        value(lambda x, low=low, high=high, inside=inside: (low <= x <= high) == inside)
        for (low, high), inside in itertools.product(ranges, (False, True))
    )

    def boxes(others):
        domain = Domain("dice", horizon=10)
        score, roll = domain.state("score", 0, kind=int), domain.action("roll", kind=bool)
        eyes, luck = (domain.noise(name, "bernoulli") for name in ("eyes", "luck"))
        over = domain.state("over", False, kind=bool)
        domain.next(score, score + roll * (1 + eyes))
        for index in range(others):
            domain.next(domain.state(f"other{index}", 0, kind=int), 8 * luck)
        domain.next(over, ~roll)
        domain.terminate_when(over)
        domain.reward(~roll * sum(prize * (score == x) for x, prize in prizes.items()))
        count, advance = itertools.count(), tree.Tree.advance
        with monkeypatch.context() as patch:
            patch.setattr(tree.Tree, "advance", lambda *x: (next(count), advance(*x))[1])
            result = cgpo.solve(domain, "PWS1-C", objective="mean", time_limit=60)
        assert (result.status, result.upper_bound) == ("optimal", pytest.approx(-best))
        return next(count)

    assert boxes(3) < 2 * boxes(1)
