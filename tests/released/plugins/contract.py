"""Plugins that use each member that docs/hooks.md documented at 977666c, and no other.

They know one problem, `walk`, and assert what the docs promised of each answer.
"""

import math

import numpy as np
from pytest import approx

from cgpo_framework import Domain, hookimpl, total
from cgpo_framework.plugin import (
    TOLERANCE,
    Objective,
    PolicyFamily,
    Proof,
    Prover,
    Scenario,
    SearchStrategy,
    enclose,
    exprs,
    substitute,
    walk,
)

CGPO_API = 2
STEPS = 20
#: The members of `Prover` and `SearchStrategy` that have been called.
CALLS = []


def build(steps=STEPS, kind="real"):
    """A move m has a regret of max(m, 4 - m) a step, and from 0 a worst cost of 4 - m."""
    domain = Domain("walk", horizon=steps)
    place = domain.state("place", (0, 4), kind=int if kind == "whole" else float)
    move = domain.action("move", 0, 4)
    domain.next(place, place)
    domain.precondition(move <= 4 + place)
    domain.reward(place - abs(place + move - 4))
    return domain


def _box(variables):
    return {each.expr: (each.low, each.high) for each in variables}


def _move(policy):
    return policy({"place": 0})["move"]


class Base(Prover):
    priority = 99
    objectives = ("regret", "worst", "mean")
    heeds_assumptions = True

    def per_step(self, quantity, seconds):
        """The bound on a quantity of one step, times the number of steps."""
        search = self.search
        box = _box([*search.problem.states, *search.problem.actions])
        proof = search.maximise(quantity, box, seconds, node_limit=1000, must_be_checked=True)
        bound = search.problem.horizon * (proof.upper_bound + TOLERANCE)
        return Proof(bound, proof.rests_on, "a released plugin", {"steps": search.problem.horizon})


class Exact(Base):
    """It tries each whole start."""

    def policy_seconds(self, policy):
        CALLS.append("policy_seconds")
        return 0.0

    def bound_policy(self, policy):
        CALLS.append("bound_policy")
        search, places = self.search, np.arange(5.0)
        steps = search.problem.horizon
        plans = np.repeat(4 - places[:, None, None], steps, axis=1)
        search.pool.add_all(places[:, None], np.zeros((5, steps, 0)), plans)
        losses = steps * (abs(places + _move(policy) - 4) - places * (not search.pool.needs_plans))
        return Proof(float(losses.mean() if search.is_on_average else losses.max()))

    def bound_class(self, target, effort):
        CALLS.append("bound_class")
        self.search.raise_lower_bound(2.0 * self.search.problem.horizon, "released")
        return np.array([2.0])


class Apart(Base):
    """It bounds the policy and the plans, each alone."""

    def bound_loss(self, policy, seconds):
        CALLS.append("bound_loss")
        step, box = policy.simulator.step, _box(self.search.problem.states)
        if (
            not seconds
            or self.search.rule_out(step, policy.problem.valid_start, box, seconds) is None
        ):
            return None
        return self.per_step(-step.reward, seconds)

    def bound_plans(self, seconds):
        CALLS.append("bound_plans")
        return self.per_step(self.search.problem.reward, seconds) if seconds else None

    def check(self, about, policy, evidence, seconds):
        CALLS.append("check")
        if about != "loss" or evidence != {"steps": self.search.problem.horizon}:
            return None
        return self.bound_loss(policy, seconds)


class Together(Apart):
    """It bounds the regret, once the policy is known to be legal."""

    def bound_regret(self, policy, seconds):
        CALLS.append("bound_regret")
        problem = self.search.problem
        (own,) = substitute([problem.reward], {problem.actions[0].expr: _move(policy)})
        return self.per_step(problem.reward - own, seconds)


class Guide(Base):
    """It proves no bound itself, but narrows and picks the episode's programs."""

    is_slow = True

    def enclose_states(self, policy):
        CALLS.append("enclose_states")
        return [_box(policy.problem.states)] * (policy.problem.horizon + 1), ()

    def choose_programs(self, programs):
        CALLS.append("choose_programs")
        pool = self.search.pool
        index, regret = pool.worst(programs.policy)
        programs.solve_plan(index, programs.seconds / 4)
        yield
        programs.solve_plans(programs.seconds / 4)
        assert pool[programs.solve_loss(programs.seconds / 4, regret)].start == approx([0])
        CALLS.append("solve_loss")
        yield


class Tour(SearchStrategy):
    """It finds the best constant move, by way of each member of `Search`."""

    shortcuts = True
    objectives = ("regret", "worst", "mean", "statistic")

    def refute(self, policy):
        CALLS.append("refute")
        pool = self.search.pool
        pool.add_all(*pool.sample(self.search.rng, 8))

    def iterations(self):
        search = self.search
        self._setting()
        self._pool()
        policy = search.propose([1.0])
        assert search.candidate[0] is policy
        self._simulating(policy)
        assert search.certify(5.0, quick=True, loose=True).policy.rules == policy.rules
        yield "first"
        if search.loss_kind == "regret":
            self._plans()
            self._proving(search.solve_outer([0, 1], 5.0, 1000))
        else:
            search.bound_by_plans(1.0)
            search.propose([4.0 if search.loss_kind == "worst" else 2.0])
            search.certify()
        search.note("The tour is over.")
        with search.guarded("tourist"):
            raise RuntimeError("lost")
        yield "second"

    def _setting(self):
        search, clock = self.search, self.search.clock
        assert search.has_class and search.template.problem.name == search.problem.name
        assert [(each.low, each.high) for each in search.template.parameters] == [(0, 4)]
        assert search.options.seed == 0 and 0 <= search.rng.random() < 1
        assert search.objective.kind == search.loss_kind
        assert search.is_on_average == (search.loss_kind in ("mean", "statistic"))
        assert clock.elapsed + clock.remaining == approx(clock.limit, abs=1)
        assert clock.check() is None and not clock.is_past(math.inf)
        assert all(each.compile for each in search.bounders.values()) and search.solver_is_automatic
        assert set(search.class_provers) <= set(search.provers)
        assert search.has_exact_prover in (False, True)

    def _pool(self):
        pool, steps = self.search.pool, self.search.problem.horizon
        noise = np.zeros((steps, 0))
        places = [pool.add(np.array([x]), noise, np.full((steps, 1), 4 - x)) for x in (0.0, 4.0)]
        assert [pool[index].plan_return for index in places] == [0, 4 * steps]
        self.ends = places
        start, noises, returns = pool.arrays
        assert len(pool) == len(list(pool)) == len(start) == len(noises) == len(returns)
        assert list(pool.goals) == list(returns if pool.needs_plans else np.zeros(len(pool)))
        assert pool.floor == (0 if pool.needs_plans else -math.inf)
        assert pool.is_valid(*pool.inside(*pool.sample(self.search.rng, 4))).all()
        for simulator in (pool.planner, pool.repairer):
            assert simulator.run(np.zeros(1), noise, np.ones((steps, 1))).returns == -3 * steps

    def _simulating(self, policy):
        search, steps = self.search, self.search.problem.horizon
        expected = [3 * steps, steps if search.pool.needs_plans else -3 * steps]
        assert list(search.pool.regrets(policy)[self.ends]) == expected
        assert list(search.regrets(np.ones((1, 1)))[0, self.ends]) == expected
        assert search.pool.worst(policy)[1] == 3 * steps
        fast = search.fast(policy.simulator)
        assert fast.run(np.zeros((1, 1)), np.zeros((1, steps, 0))).returns == [-3 * steps]
        assert fast.one_step.run(np.zeros((1, 1)), np.zeros((1, 1, 0))).returns == [-3]

    def _plans(self):
        search, steps = self.search, self.search.problem.horizon
        index = search.pool.add(np.ones(1), np.zeros((steps, 0)), np.zeros((steps, 1)))
        search.improve_plan(index)
        assert search.plan_is_settled(index)
        assert search.pool[index].plan_return == approx(steps)
        assert search.plan_ceiling >= 4 * steps

    def _proving(self, weights):
        search, best = self.search, 2 * self.search.problem.horizon
        assert weights is not None and not search.closed
        policy = search.propose(search.solve_outer(self.ends))
        with search.meanwhile(lambda: False):
            found = search.certify()
        assert (found.upper_bound, found.witnessed_regret) == approx((best, best), abs=1e-3)
        assert found.violation is None and isinstance(found.witness, Scenario)
        assert search.best.policy.rules == search.chosen.policy.rules == policy.rules
        assert policy.rules in [each.policy.rules for each in search.certificates]
        search.raise_lower_bound(best - 1, "released")
        assert search.target <= search.upper_bound == approx(best, abs=1e-3)
        assert search.lower_bound == approx(best, abs=1e-3) and search.closed and not search.faults
        proof, worst = search.certify_part(policy.on_part(search.problem), list(search.pool), 5.0)
        assert proof.upper_bound == approx(best, abs=1e-3) and isinstance(worst, Scenario)
        again, _ = search.certify_part(policy.on_part(search.problem), [], 5.0, proof.evidence)
        assert again.upper_bound == approx(best, abs=1e-3)


class Midrange(Objective):
    noun, p, episodes = "midrange of the cost", 0.999, 20

    def of(self, costs):
        return (costs.min(axis=-1) + costs.max(axis=-1)) / 2

    def interval(self, costs):
        return float(costs.min()), float(costs.max())


def mixture(rule, count):
    """The class `mixture2`: one of several rules, by each member of `RuleBuilder`."""
    (state,) = rule.features
    assert rule.simple_features == (state,) and rule.values == ()
    assert (rule.action.label, rule.action.kind, rule.action.values) == ("move", float, ())
    assert rule.span(state.expr) == enclose(walk(exprs([state])), _box([state]))[state.expr]
    line = rule.linear({rule.name_of(state): state.expr}, later={"size": abs(state.expr - 2)})
    is_low = state.expr <= rule.threshold("edge", state.expr, default="below")
    extra = rule.parameter("extra", 0, 1, kind=int, default=0, stage=1)
    others = [rule.part(f"other{i}", stage=1).build("C") for i in range(int(count))]
    return rule.choose("which", [total([line, extra * is_low]), rule.constant("level"), *others])


@hookimpl
def cgpo_domains():
    return {"walk": build}


@hookimpl
def cgpo_search_strategies():
    return {"tour": Tour}


@hookimpl
def cgpo_objectives():
    return {"midrange": Midrange}


@hookimpl
def cgpo_policy_classes():
    return {"mixture{n}": PolicyFamily(r"mixture(\d)", mixture)}
