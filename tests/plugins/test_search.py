"""The default method on problems of some size."""

import itertools
import time

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, maximum, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_framework.plugin import Program, Solution, SolverBackend
from cgpo_plugins.search.adversaries.attack import Attack
from cgpo_plugins.search.arena import Arena
from cgpo_plugins.search.optimisers.cma import Strategy
from cgpo_plugins.search.optimisers.landscape import Landscape
from cgpo_plugins.search.optimisers.map_elites import map_elites
from cgpo_plugins.search.optimisers.roles import Roles
from cgpo_plugins.search.sample_race import SampleRace
from tests.support import textbook
from tests.support.problems import imitate


def test_a_rule_as_good_as_lqr_is_returned_although_its_bound_is_loose():
    result = cgpo.solve(textbook.integrator, "L", solver="open", time_limit=5)
    assert result.status == "bounded"
    assert -cgpo.simulate(result).mean < 1.1 * textbook.LQR_COST
    assert result.stop_reason == "time_limit"
    assert any("clock cut a step short" in note for note in result.notes)


def test_holes_in_a_wide_box_find_the_known_least_regret():
    settings, rule, regret, best = textbook.LOST_SALES[1]
    result = cgpo.solve(textbook.lost_sales, rule, settings=settings, box={"": (-1e6, 1e6)})
    assert (result.status, result.upper_bound, result.policy.rules) == ("optimal", regret, (best,))


def tanks(count, horizon):
    """Each tank has a band of its own, far from 0 and narrow."""
    domain = Domain("tanks", horizon=horizon)
    for number in range(count):
        middle, own = 5_000 + 700 * number, [f"t{number}"]
        level = domain.state("level", (middle - 20, middle + 20), objects=own)
        flow = domain.action("flow", -50, 50, objects=own)
        rain = domain.noise("rain", "uniform", low=0, high=10, objects=own)
        domain.reward(-maximum(abs(domain.next(level, level + flow + rain) - middle) - 12, 0))
    return domain


def test_many_objects_over_many_steps_are_proven_optimal():
    result = cgpo.solve(tanks(20, 80), "S", solver="open", time_limit=100)
    assert (result.status, result.simulator) == ("optimal", "llvm")
    assert result.upper_bound == pytest.approx(0, abs=1e-4)


def test_among_policies_with_one_worst_case_the_best_mean_is_returned():
    """Either call can be wrong, so all have regret 1. The coin mostly shows the state's side."""
    domain = Domain("call", horizon=1)
    side, call = domain.state("side", (False, True), kind=bool), domain.action("call", kind=bool)
    domain.next(side, side)
    domain.reward(call == where(domain.noise("true", "bernoulli", p=0.9), side, ~side))
    result = cgpo.solve(domain, "PWS1-C")
    assert (result.status, result.policy.rules) == ("optimal", ("call = side",))


def test_a_policy_that_keeps_an_invariant_is_found_where_nearly_all_break_it():
    result = cgpo.solve(["CartPole_Continuous_gym", 0], "L", solver="open", time_limit=60)
    assert (result.status, result.returns.policy.mean) == ("optimal", 200)


def noisy_step():
    domain = Domain("step", horizon=3)
    x, u = domain.state("x", 0), domain.action("u", -1, 1)
    domain.reward(-abs(domain.next(x, x + u + domain.noise("w", "normal", mean=0, variance=1)) - 1))
    return domain


@pytest.mark.parametrize(
    ("problem", "policy"), [(noisy_step, "S"), ("vtol", "Q"), (lambda: tanks(4, 60), "S")]
)
def test_a_seed_gives_one_answer_on_any_number_of_threads(problem, policy, monkeypatch):
    monkeypatch.setattr("cgpo_framework.engine.scheduler._DRIFT_SECONDS", 300)
    given = {"solver": "open", "seed": 7, "stop": "iterations=6"}
    runs = [cgpo.solve(problem, policy, threads=n, **given) for n in (1, 2, 5)]
    fixed = [run for run in runs if not any("clock cut" in note for note in run.notes)]
    assert len(fixed) >= 2
    assert len({(run.policy.rules, run.upper_bound, run.returns) for run in fixed}) == 1


@pytest.mark.parametrize("threads", [0, -1, 1.5, 10**6])
def test_a_bad_number_of_threads_is_refused(threads):
    with pytest.raises(cgpo.InputError, match="--threads"):
        cgpo.solve("inventory", "C", threads=threads)


@pytest.mark.parametrize(("threads", "works"), [(1, False), (2, True)])
def test_the_search_goes_on_while_a_solver_is_awaited(register, threads, works):
    class Slow(SolverBackend):
        def version(self):
            return "1"

        def solve(self, program: Program, options):
            time.sleep(0.5)
            return Solution("limit")

    register(solver={"slow": Slow()})
    problem = load_problem(imitate(lambda x: x, {"x": (0, 1)}), {})
    search = Search(problem, None, Options(solver="slow", threads=threads), Clock(60))
    x, seen = problem.states[0].expr, []
    with search.meanwhile(lambda: seen.append(search.accelerator.threads) or len(seen) < 3):
        search.maximise(abs(x - 0.5), {x: (0, 1)}, 5)
    search.solvers.close()
    assert seen == [1, 1, 1] * works
    assert search.accelerator.threads == threads


def test_roles_are_read_off_a_rule_with_holes():
    rule = "order = min(?S - ?k*stock - q1, ?r) if stock + q1 <= ?s else 0"
    template = load_template(load_problem(textbook.lost_sales, {}), rule, {})
    roles, names = Roles(template), np.array([each.name for each in template.parameters])
    found = [set(names[each]) for each in (roles.offset, roles.slope, roles.threshold)]
    assert found == [{"S", "r"}, {"k"}, {"s"}]
    anchors = roles.anchors(np.array([[5.0, 3.0]]), np.full((1, 4), 2.0))[0]
    assert dict(zip(names, anchors, strict=True)) == {"S": 13, "k": 0, "r": 0, "s": 8}


@pytest.mark.parametrize("count", [6, 80])
def test_cma_solves_an_ill_conditioned_quadratic(count):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(count, count)))[0] if count < 48 else np.eye(count)
    strategy, scales = Strategy(count, 64, 0.5), np.logspace(0, 3, count)
    for _ in range(600):
        points = strategy.ask(rng)
        strategy.tell(points[np.argsort((((points - 1) @ turn * scales) ** 2).sum(axis=1))])
    assert strategy.mean == pytest.approx(np.ones(count), abs=1e-4)


def test_a_policy_whose_tidy_form_is_refuted_is_tidied_again():
    """With this seed, a proof refutes the first tidy policy, but not its untidy form."""
    result = cgpo.solve("reservoir", "PWS1-C", solver="open", seed=5, stop=["iterations=26"])
    assert result.status == "optimal"


def test_certify_finds_the_scenario_in_which_a_policy_is_stuck_and_a_plan_is_not():
    """Climbs on the regret alone end near 65, where both get through."""
    problem = load_problem(["Navigation_Continuous", "0"], {})
    policy = cgpo.Policy(problem, ["move(x) = 8 - location(x)", "move(y) = 1 - 0.05*location(y)"])
    search = Search(problem, None, Options(solver="open"), Clock(600))
    search.inner.seed_pool(1)
    attack = Attack(search)
    attack.policy = policy
    while attack.next_seconds() is not None:
        list(attack.run(600))
    search.solvers.close()
    assert search.pool.worst(policy)[1] >= 80


def test_a_prize_behind_a_chain_of_costly_moves_is_found():
    """Of twelve keys, one moves on from each of five rooms, and any other goes back."""
    domain, right = Domain("rooms", horizon=12, max_active=1), [7, 2, 9, 4, 11]
    rooms = [domain.state(f"room{i}", i == 0, kind=bool) for i in range(6)]
    keys = [domain.action(f"key{i}", kind=bool, default=False) for i in range(12)]
    onward = [room & keys[key] for room, key in zip(rooms, right, strict=False)]
    is_tried, prize = cgpo.any_of(keys), domain.noise("prize", "uniform", low=9, high=11)
    for room, arrives in zip(rooms, [~cgpo.any_of(onward), *onward], strict=True):
        domain.next(room, cgpo.where(is_tried, arrives, room))
    domain.reward(prize * rooms[-1] - sum(keys))
    problem = load_problem(domain, {})
    search = Search(problem, load_template(problem, "PWS1-C", {}), Options(), Clock(600))
    search.inner.seed_pool(1.0)
    landscape = Landscape(Arena(search))
    *_, best = itertools.islice(map_elites(landscape, search.template.defaults), 150)
    assert landscape.means(best[None])[0] == pytest.approx(7 * 10 - 5, abs=1)


@pytest.mark.parametrize(("level", "is_stuck"), [(0, True), (16, False)])
def test_a_run_that_starts_from_a_good_policy_does_not_count_as_stuck(level, is_stuck):
    problem = load_problem(textbook.lost_sales(), {})
    template = load_template(problem, "order = ?S - stock - q1", {})
    search = Search(problem, template, Options(objective="mean"), Clock(60))
    search.inner.seed_pool(1.0)
    race = SampleRace(search)
    search.propose([level])
    race.catch_up()
    assert race.is_stuck == is_stuck


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_a_class_whose_parameters_are_all_pinned_gets_its_one_policy(objective):
    domain = Domain("drift", horizon=3)
    place, move = domain.state("place", 0.5), domain.action("move", 0, 2)
    domain.reward(-cgpo.sin(domain.next(place, place + move)))
    result = cgpo.solve(domain, "move = ?k", box={"k": (1, 1)}, objective=objective, time_limit=20)
    assert result.policy.rules == ("move = 1",)
    assert result.upper_bound == pytest.approx(np.sin([1.5, 2.5, 3.5]).sum(), abs=1e-4)


def test_a_parameter_belongs_to_its_own_action_where_a_precondition_ties_the_rules():
    """The rule for `a` reads what `b` asks for, since it may only be set together with that."""
    domain = Domain("tied", horizon=2)
    x = domain.state("x", (0, 5))
    a, b = (domain.action(name, kind=bool, default=False) for name in "ab")
    domain.next(x, x)
    domain.precondition(~a | b)
    domain.reward(a * x)
    template = load_template(load_problem(domain, {}), "PWS1-C", {})
    roles = Roles(template)
    for index, each in enumerate(template.parameters):
        assert "ab"[roles.owner[index]] == each.name[0]
        assert roles.in_test[index] == (not each.name.endswith("value"))
