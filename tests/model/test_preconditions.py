"""A precondition that is linear in the actions holds all over a class, to the last bit."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy, maximum, total, where
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.variables import snap, spread
from tests.support.textbook import balance

#: Each can be kept in every state, with actions in [0, 10] and x in [1, 6].
NUMERIC = {
    "sum": lambda x, a, b, c: a + x <= 8,
    "difference": lambda x, a, b, c: x - a >= 0,
    "scaled": lambda x, a, b, c: 0.3 * a + 0.7 * x <= 5.1,
    "quotient": lambda x, a, b, c: (a + x) / 3 <= 2.7,
    "negative": lambda x, a, b, c: 7.3 - 1.1 * a <= x,
    "strict": lambda x, a, b, c: a < x,
    "negated": lambda x, a, b, c: ~(a + 0.1 > x),
    "varying weight": lambda x, a, b, c: a * x <= 7.7,
    "weight of either sign": lambda x, a, b, c: a * (x - 3) <= 2,
    "both sides": lambda x, a, b, c: 3 * a <= a + x,
    "distance": lambda x, a, b, c: abs(a - x) <= 1.3,
    "largest": lambda x, a, b, c: maximum(a, b) <= x,
    "guarded": lambda x, a, b, c: (x < 3) | (a + x <= 7.1),
    "by cases": lambda x, a, b, c: where(x < 3, a >= x, a <= x),
    "budget": lambda x, a, b, c: a + b <= x,
    "weighted budget": lambda x, a, b, c: 0.3 * a + 2 * b + 1.7 * c <= x,
    "demand": lambda x, a, b, c: a + b + c >= 4 * x,
    "order": lambda x, a, b, c: a + 1 <= b,
    "one equal": lambda x, a, b, c: a - x == 0,
    "two equal": lambda x, a, b, c: a + b == 3 * x,
    "three equal": lambda x, a, b, c: a + b + c == x,
}
BOOLEAN = {
    "at most": lambda x, on: total(on) <= 2,
    "fewer than": lambda x, on: total(on) < 2,
    "at least": lambda x, on: total(on) >= 3,
    "exactly": lambda x, on: total(on) == 1,
    "as many as the state": lambda x, on: total(on) <= x - 1,
    "weights": lambda x, on: total(0.7 * k * each for k, each in enumerate(on)) <= x,
    "any": lambda x, on: cgpo.any_of(on),
    "implication": lambda x, on: ~on[0] | on[3],
    "not both": lambda x, on: ~(on[1] & on[2]),
    "guarded": lambda x, on: (x < 3) | cgpo.all_of(on),
    "alone or not at all": lambda x, on: ~on[0] | (total(on[1:]) == 0),
    "one that is allowed": lambda x, on: (total(on) == 1) & (~on[-1] | (x > 3)),
}
#: These cannot always be kept by construction, but must not disturb what keeps them.
AWKWARD = {
    "both or neither": lambda x, n, on: (on[0] & on[1]) | (~on[0] & ~on[1]),
    "weights of both signs": lambda x, n, on: on[0] * x + on[1] * (-x) <= 0,
    "their mirror image": lambda x, n, on: on[0] * x + on[1] * (-x) >= 0,
    "a weight that changes sign": lambda x, n, on: on[0] * (x - 3) + on[1] * (4 - x) <= 0,
    "exactly one, beside another": lambda x, n, on: (
        (on[0] + on[1] == 1) & ((on[0] + on[1] == x) | on[2])
    ),
    "exactly two": lambda x, n, on: total(on) == 2,
    "a fraction beside a count": lambda x, n, on: n + 0.7 * on[0] <= x,
    "tenths": lambda x, n, on: n / 10 <= x / 10,
    "a weight of zero": lambda x, n, on: (x > 3) * n == 0,
}


def run_members(domain, policy):
    """The episodes of 60 policies of the class, by the template and by their printed text."""
    template, rng = load_template(load_problem(domain, {}), policy, {}), np.random.default_rng(0)
    weights = snap(template.parameters, 3 * rng.normal(size=(60, len(template.parameters))))
    start, noise = Pool(template.problem).sample(rng, 400)
    start[::2] = snap(template.problem.states, 6 * rng.random((200, 1)) ** 2)
    run = template.simulator.run(start, noise, weights=weights[:, None], record=True)
    for each, actions in zip(weights[:8], run.actions, strict=False):
        printed = Policy(template.problem, [str(template.policy(each))])
        assert np.array_equal(printed.simulator.run(start, noise, record=True).actions, actions)
    return run


def numeric(name, kind):
    domain = Domain(name, horizon=1)
    x = domain.state("x", (1, 6), kind=kind)
    actions = [domain.action(each, 0, 10, kind=kind) for each in "abc"]
    domain.next(x, x)
    domain.precondition(NUMERIC[name](x, *actions))
    domain.reward(total(actions))
    return domain


def discrete(condition):
    domain = Domain("discrete", horizon=1)
    x = domain.state("x", (1, 6), kind=int)
    on = [domain.action("on", kind=bool, objects=[f"s{i}"]) for i in range(5)]
    count = [domain.action("n", 0, 9, kind=int)] if condition in AWKWARD.values() else []
    domain.next(x, x)
    domain.precondition(condition(x, *count, on))
    domain.reward(total(on))
    return domain


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize("name", NUMERIC)
def test_numeric_actions(name, kind):
    run = run_members(numeric(name, kind), "S")
    assert not run.faults.any()
    assert len(np.unique(run.actions[..., 0])) > 3


@pytest.mark.parametrize("name", BOOLEAN)
def test_boolean_actions(name):
    run = run_members(discrete(BOOLEAN[name]), "S")
    assert not run.faults.any()
    assert len(np.unique(run.actions.reshape(-1, 5), axis=0)) > 4


@pytest.mark.parametrize("relation", ["<=", "=="])
def test_the_text_of_many_actions_on_one_budget_stays_small(relation):
    domain = Domain("shares", horizon=1)
    x = domain.state("x", (1, 6))
    spent = total(domain.action(f"a{i}", 0, 10) for i in range(12))
    domain.next(x, x)
    domain.precondition(spent <= x if relation == "<=" else spent == x)
    domain.reward(spent)
    assert not run_members(domain, "C").faults.any()
    template = load_template(load_problem(domain, {}), "C", {})
    assert len(str(template.policy(np.full(12, 0.5)[: len(template.parameters)]))) < 3_000


def assert_legal_actions_stand(domain):
    problem, rng = load_problem(domain, {}), np.random.default_rng(0)
    pool = Pool(problem)
    start, noise = pool.sample(rng, 20_000)
    plans = spread(problem.actions, rng.random((20_000, 1, len(problem.actions))))
    plans[::2], start[::2] = np.rint(plans[::2]), np.rint(start[::2])  # so that equalities hold
    legal = pool.planner.run(start, noise, plans).faults == 0
    built = pool.repairer.run(start, noise, plans, record=True).actions
    assert legal.any()
    assert np.array_equal(built[legal], plans[legal])


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize("name", NUMERIC)
def test_legal_numbers_are_left_alone(name, kind):
    assert_legal_actions_stand(numeric(name, kind))


@pytest.mark.parametrize("condition", [*BOOLEAN.values(), *AWKWARD.values()])
def test_legal_discrete_actions_are_left_alone(condition):
    assert_legal_actions_stand(discrete(condition))


def test_what_a_rule_asks_for_stands_where_it_is_legal():
    domain = Domain("shelf", horizon=1)
    stock, order = domain.state("stock", (0, 8)), domain.action("order", 0, 6)
    domain.next(stock, stock)
    domain.precondition(order + stock <= 8)
    domain.reward(order)
    result = cgpo.solve(domain, "C")
    assert result.status == "optimal"
    assert result.policy.rules == ("order = 6 if 6 + stock <= 8 else 8 - stock",)
    just_over = 2 + 2.0**-50  # 6 is legal here, and `8 - stock` is less
    assert result.policy({"stock": just_over}) == {"order": 6}


def test_each_case_is_tested_by_itself_and_only_if_its_limit_can_bind():
    template = load_template(
        load_problem(numeric("sum", float), {}), "a = 1 if x < 3 else 0.5*x; b, c = 0", {}
    )
    assert template.policy([]).rules[0] == (
        "a = 1 if x < 3 else 0.5*x if 0.5*x + x <= 8 else min(0.5*x, 8 - x)"
    )


@pytest.mark.parametrize("policy", ["C", "S", "PWS1-S"])
def test_an_equality_is_kept_in_every_class(policy):
    result = cgpo.solve(balance, policy, solver="open", time_limit=60)
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0, abs=1e-4))
    assert str(result.policy) == "a = min(load, 3)\nb = load - a"
    assert result.policy({"load": 3.5}) == pytest.approx({"a": 3, "b": 0.5}, abs=1e-4)


def test_of_actions_that_exclude_each_other_the_first_acts():
    template = load_template(load_problem(discrete(BOOLEAN["alone or not at all"]), {}), "C", {})
    assert list(template.policy(np.ones(5))({"x": 1}).values()) == [
        True,
        False,
        False,
        False,
        False,
    ]


def test_a_test_that_several_preconditions_share_is_printed_once():
    domain = discrete(
        lambda x, on: (~on[0] | ((x > 2) & (x != 4))) & (~on[0] | ((x > 2) & (x != 5)))
    )
    template = load_template(load_problem(domain, {}), "C", {})
    assert template.policy(np.ones(5)).rules[0].count("x > 2") == 1


def test_rules_as_a_release_printed_them_are_still_of_their_class():
    rules = "a = 3.7; b, c = 0"
    template = load_template(load_problem(numeric("by cases", float), {}), rules, {})
    text = "a = (min(max(x, 3.7), x) if x < 3 else min(x, 3.7)) if x >= 3 else "
    text += "max(x, 3.7) if x < 3 else 3.7; b, c = 0"
    assert template.gives([], Policy(template.problem, [text]))
    assert not template.gives([], Policy(template.problem, [text.replace("3.7", "3.6")]))
