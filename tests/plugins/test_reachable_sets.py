"""Bounds that are proven a step at a time."""

import math

import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy, maximum, total, where
from cgpo_framework.clock import Clock
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.engine import programs
from cgpo_framework.engine.search import Search
from cgpo_framework.options import Options
from cgpo_framework.plugin import Solution
from cgpo_plugins.provers.reachability.one_step import OneStep
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets
from cgpo_plugins.solvers import Highs
from tests.support import textbook


def loss_bound(domain, rule, seconds=60.0):
    """The proof, and how many programs it took."""
    problem = load_problem(domain, {})
    search = Search(problem, None, Options(solver="open"), Clock(300))
    try:
        proof = ReachableSets(search).bound_loss(Policy(problem, [rule]), seconds)
    finally:
        search.solvers.close()
    return proof, sum(run.purpose == "step program" for run in search.solvers.log)


def leaking(horizon, leak=0.0):
    domain = Domain("leaking", horizon=horizon)
    level, release = domain.state("level", (40, 50)), domain.action("release", 0, 100)
    rain = domain.noise("rain", "uniform", low=0, high=5)
    new = domain.next(level, level + rain - cgpo.minimum(release, level) - leak)
    domain.reward(-maximum(20 - new, 0) - maximum(new - 60, 0))
    return domain


def test_the_work_stops_at_a_fixed_point():
    found = [loss_bound(leaking(steps), "release = level - 30") for steps in (50, 10_000)]
    assert [proof.upper_bound for proof, _ in found] == [0, 0]
    assert found[1][1] <= found[0][1]


def test_a_state_that_creeps_needs_few_programs():
    proof, programs = loss_bound(leaking(500, leak=0.03), "release = level - 45")
    assert proof.upper_bound == 0
    assert programs < 30


def test_a_state_that_creeps_out_of_its_range_is_charged_for():
    """The driest path loses 0.25 a step from 40, since the rain's interval starts at 0.0125."""
    proof, _ = loss_bound(leaking(120, leak=0.2625), "release = level - 45")
    assert proof.upper_bound >= sum(max(20 - (40 - 0.25 * t), 0) for t in range(1, 121)) - 1e-6


def ring(size, skips=False):
    """A token walks round a ring, and exactly one place holds it."""
    domain = Domain("ring", horizon=2_000)
    places = [domain.state(f"at{i}", i == 0, kind=bool) for i in range(size)]
    go = domain.action("go", kind=bool) & domain.noise("works", "bernoulli", p=0.7)
    for i, place in enumerate(places):
        domain.next(place, where(go, places[i - 1] & (not skips or i != size - 1), place))
    domain.invariant(total(places) == 1, "one token")
    domain.reward(places[-1])
    return domain


def test_a_discrete_invariant_is_proven_by_induction():
    assert loss_bound(ring(30), "go = not at29", seconds=0.0)[0] is None
    assert loss_bound(ring(30), "go = not at29")[0].upper_bound == 0
    assert loss_bound(ring(30, skips=True), "go = not at29")[0] is None


def test_a_real_invariant_is_not_assumed_since_slight_excesses_add_up():
    domain = Domain("drift", horizon=5_000)
    x = domain.state("x", (0, 1), high=1.001)
    domain.action("a", 0, 1)
    domain.next(x, x + 4e-7 * domain.noise("w", "bernoulli", p=0.5))
    domain.reward(0 * x)
    assert loss_bound(domain, "a = 0", seconds=3.0)[0] is None


@pytest.mark.parametrize("reward", [3, -3])
def test_rewards_after_the_end_do_not_count(reward):
    domain = Domain("countdown", horizon=50)
    left = domain.state("left", (2, 6), kind=int)
    domain.action("a", 0, 1)
    domain.next(left, left - 1)
    domain.terminate_when(left <= 0)
    domain.reward(reward)
    assert loss_bound(domain, "a = 0")[0].upper_bound == max(-2 * reward, -6 * reward)


def test_a_long_episode_is_certified_and_verified_without_unrolling():
    result = cgpo.certify(leaking(3_000), "release = level - 30", solver="open", confidence=0.9)
    assert result.upper_bound == pytest.approx(0, abs=1e-6)
    assert "reachable sets" in result.upper_bound_by
    assert cgpo.verify(result, time_limit=20).verdict == "confirmed"


def test_a_next_state_that_is_also_the_loss_keeps_its_slack():
    domain = Domain("peak", horizon=2)
    x, y, z = (domain.state(name, (0, 1)) for name in "xyz")
    domain.action("a", 0, 1)
    peak = maximum(0, 0.7 - 30 * abs(x - 0.3) - 30 * abs(y - 0.3))
    for state, value in ((x, x), (y, y), (z, peak + cgpo.minimum(x, y) - cgpo.minimum(y, x))):
        domain.next(state, value)
    domain.reward(-value)
    problem = load_problem(domain, {})
    search = Search(problem, None, Options(solver="open"), Clock(60))
    step = Policy(problem, ["a = 0"]).simulator.step
    one = OneStep(search, step, -step.reward, 0)
    one.deadline = 60
    image = one.image(dict.fromkeys((x, y, z), (0.0, 1.0)))
    search.solvers.close()
    assert 0.7 < image.states[z][1] < 0.701


def test_a_solver_that_understates_a_step_is_exposed(monkeypatch):
    monkeypatch.setattr(Highs, "solve", lambda *_: Solution("optimal", -1.0))
    problem = load_problem(leaking(5), {})
    search = Search(problem, None, Options(solver="highs"), Clock(60))
    level = problem.states[0].expr
    try:
        assert search.maximise(abs(level - 42), {level: (40, 50)}, 5).upper_bound == math.inf
    finally:
        search.solvers.close()
    assert any("Solver fault in highs: a step reached 8," in note for note in search.notes)


def walk_to_a_goal(horizon):
    """The goal is 3 steps away at best, and pays 100. Each step costs up to 1."""
    domain = Domain("goal", horizon=horizon)
    place, move = domain.state("place", 0.0), domain.action("move", -1, 1)
    new = domain.next(place, place + move)
    domain.terminate_when(place >= 2.5)
    domain.reward(where(new >= 2.5, 100, 0) - move**2)
    return domain


def test_a_reward_that_ends_the_episode_counts_once():
    """Plans earn below 100, and this policy earns 100 - 5 * 0.25."""
    search = Search(
        load_problem(walk_to_a_goal(2_000), {}), None, Options(solver="open"), Clock(60)
    )
    search.candidate = Policy(search.problem, ["move = 0.5"]), None
    search.inner.seed_pool(10)
    assert search.certify(quick=True).upper_bound == pytest.approx(1.25)


def test_plans_are_charged_for_the_steps_that_they_need():
    """At full heat, 40 - temp shrinks by an eighth a step: it is below 20.3 for four decisions."""
    domain = Domain("warming", horizon=30)
    temp, heat = domain.state("temp", (9, 10)), domain.action("heat", 0, 10)
    domain.next(temp, temp + heat * (40 - temp) / 80)
    domain.reward(where(temp < 20.3, -1000, 0))
    search = Search(load_problem(domain, {}), None, Options(solver="open"), Clock(60))
    ceilings = [ReachableSets(search).bound_plans(seconds).upper_bound for seconds in (0, 20)]
    search.solvers.close()
    assert ceilings == [-3000, -4000]


@pytest.mark.parametrize("name", ["reachable sets", "cells"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_return_that_overflows_at_the_last_step_is_not_legal(name, sign):
    domain = Domain("growth", horizon=3)
    x = domain.state("x", (1e49, 1e50))
    domain.action("a", 0, 1)
    domain.next(x, x * x)
    domain.reward(sign * x * x)
    problem = load_problem(domain, {})
    search = Search(problem, None, Options(solver="open"), Clock(60))
    proof = search.provers[name].bound_loss(Policy(problem, ["a = 0"]), 1.0)
    search.solvers.close()
    assert proof is None


def test_the_inner_program_takes_its_ranges_from_the_sets(monkeypatch):
    """Intervals lose track of a rule's feedback, so their ranges for the stock grow each step."""
    narrowed = []

    def lower(objective, requirement, box, slack, old=programs.lower):
        narrowed.extend(high - low for node, (low, high) in box.items() if node.args)
        return old(objective, requirement, box, slack)

    monkeypatch.setattr(programs, "lower", lower)
    domain, rule = textbook.backlog(18), "order0 = 7 - stock0 if stock0 < 3 else 2"
    plain = cgpo.certify(domain, rule, solver="highs", method="paper")
    assert not narrowed
    result = cgpo.certify(domain, rule, solver="highs")
    assert result.upper_bound == pytest.approx(plain.upper_bound, rel=1e-3)
    assert 0 < max(narrowed) < 10
