"""Rules as people read them."""

import re

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import InputError, Policy
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.graph.variables import spread
from tests.support.problems import imitate, mixed, pumps, tank_with_cap
from tests.support.textbook import lost_sales


def policy_of(rules, count=5):
    problem = load_problem(pumps(count), {})
    return Policy.of(problem, Policy(problem, [rules]).expressions)


@pytest.mark.parametrize(
    "text",
    [
        "mend = broken",
        "mend(p2) = True\nother mend = not broken",
        "mend(p1) = broken(p2)\nmend(p2), mend(p5) = False\nmend(p3), mend(p4) = broken",
    ],
)
def test_objects_that_share_a_rule_are_shown_once(text):
    policy = policy_of(text)
    assert sorted(str(policy).splitlines()) == sorted(text.splitlines())
    assert len(policy.rules) == 5


def test_a_quota_gives_precedence_to_earlier_actions():
    policy = Policy(load_problem(pumps(4), {}), ["mend = broken; at most 2 of [mend]"])
    state = {f"broken(p{i})": i != 2 for i in range(1, 5)}
    assert list(policy(state).values()) == [True, False, True, False]


def test_a_quota_on_an_unknown_action_names_the_near_ones():
    with pytest.raises(InputError, match="Did you mean mend"):
        Policy(load_problem(pumps(), {}), ["mend = broken; at most 1 of [mends]"])


def test_many_objects_under_one_quota_take_two_lines():
    template = load_template(load_problem(pumps(60), {}), "mend = broken", {})
    assert str(template.policy([])) == "mend = broken\nat most 1 of [mend], earliest first"


@pytest.mark.parametrize("policy", ["Q", "PWL2-L"])
def test_long_rules_are_wrapped_and_read_back(policy):
    starts = {f"a state, + or `{i}".replace("`", "'"): (0, 1) for i in range(9)}
    template = load_template(load_problem(imitate(lambda *_: 0, starts), {}), policy, {})
    weights = spread(template.parameters, np.random.default_rng(0).random(len(template.defaults)))
    member = template.policy(np.where(template.defaults == 0, weights / 100, np.sort(weights)))
    assert len(member.rules[0]) > 300
    assert max(map(len, str(member).splitlines())) <= 100
    assert Policy(template.problem, [str(member)]).outputs[0] is member.outputs[0]


def test_a_clip_that_never_binds_is_left_out():
    assert cgpo.solve(tank_with_cap, "S").policy.rules == ("release = level - 2",)
    template = load_template(load_problem(lost_sales, {}), "order = min(?S - stock, ?r)", {})
    assert template.policy([21, 15]).rules == ("order = 21 - stock",)
    assert template.policy([21, 7]).rules == ("order = min(21 - stock, 7)",)


def test_a_clip_that_can_bind_stays():
    template = load_template(load_problem(tank_with_cap, {}), "S", {})
    weights = [{"release.level": 2, "release.intercept": -9}[p.name] for p in template.parameters]
    assert template.policy(weights).rules == ("release = min(2*level - 9, level)",)


def test_no_number_has_many_digits_even_when_time_is_short():
    policy = cgpo.solve(["MountainCar_Continuous_gym", 0], "PWS1-L", time_limit=4).policy
    numbers = re.findall(r"\d[\d.]*", str(policy))
    assert max((len(each.replace(".", "").strip("0")) for each in numbers), default=0) <= 8


def test_a_threshold_on_a_state_without_bounds_can_be_absent():
    domain = cgpo.Domain("growth", horizon=40)
    x = domain.state("x", (-1, 1))
    domain.reward(-abs(domain.next(x, 3 * x + domain.action("a", -5, 5))))
    template = load_template(load_problem(domain, {}), "PWS1-C", {})
    given = {"low": 0.5, "value": -2}
    weights = [
        given.get(p.name.rpartition(".")[2], p.rest) if "case1" in p.name else 1
        for p in template.parameters
    ]
    assert template.policy(weights).rules == ("a = -2 if x >= 0.5 else 1",)
    assert template.policy(template.defaults).rules == ("a = 0",)


def test_a_threshold_that_the_user_boxed_means_what_it_says():
    domain = cgpo.Domain("growth", horizon=2)
    x = domain.state("x", (0, 1))
    domain.reward(domain.action("a", kind=bool) == (x > 4e6))
    domain.next(x, 9e6 * x)
    box = {"*.low": (-1e7, 1e7), "*.high": (-1e7, 1e7)}
    template = load_template(load_problem(domain, {}), "PWS1-C", {"box": box})
    assert template.policy([0, 4.5e6, 1e7, 1]).rules == ("a = x >= 4500000",)


def test_a_group_of_states_keeps_its_name_beside_an_action_of_that_name():
    domain = cgpo.Domain("namesakes", horizon=1)
    domain.reward(domain.action("flow", 0, 9))
    for name in "ab":
        flow = domain.state("flow", (0, 9), objects=[name])
        domain.reward(domain.next(flow, flow) * domain.action("release", 0, 9, objects=[name]))
    policy = Policy(load_problem(domain, {}), ["flow = 1; release = flow"])
    assert list(policy({"flow(a)": 3, "flow(b)": 4}).values()) == [1, 3, 4]


def test_a_rule_may_read_an_earlier_action_even_an_enum():
    rules = ["heat = 9; units = heat - 5; alarm = False; gear = 'top'"]
    problem = load_problem(mixed(), {})
    assert Policy(problem, rules)({})["units"] == 2
    with pytest.raises(InputError, match="Unknown state 'units'"):
        Policy(problem, ["heat = units; units = 1; alarm = False; gear = 'top'"])
    domain = cgpo.Domain("modes", horizon=1)
    domain.reward(domain.action("mode", kind=["off", "on"]) + domain.action("u", 0, 5))
    policy = Policy(load_problem(domain, {}), ["mode = 'on'; u = 3 if mode == 'on' else 0"])
    assert policy({}) == {"mode": "on", "u": 3}


def test_a_long_rule_typed_without_spaces_is_wrapped_so_that_it_reads_back():
    starts = {f"stock_{i}": (0, 1) for i in range(14)}
    policy = Policy(load_problem(imitate(lambda *_: 0, starts), {}), ["a=" + " + ".join(starts)])
    assert "\n" in str(policy)
    assert Policy(policy.problem, [str(policy)]).outputs[0] is policy.outputs[0]


def test_a_linear_rule_over_boolean_states_reads_as_a_sum():
    template = load_template(load_problem(pumps(3), {}), "L", {})
    weights = np.resize([1.0, -3.0, 2.0, 1.0], len(template.parameters))
    assert "- 3*broken(p2)" in template.policy(weights).rules[0]
    assert " if " not in str(template.policy(weights))
