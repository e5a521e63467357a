"""`argmax`, `let`, constants, quotas by a score and holes with a start, against plain Python."""

import itertools

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template
from tests.support.paths import EXAMPLES


def chooser():
    domain = cgpo.Domain("chooser", horizon=1)
    for name in "xy":
        domain.next(state := domain.state(name, (-2, 2), kind=int), state)
    domain.reward(domain.action("mode", kind=["low", "mid", "high", "off"]))
    return load_problem(domain, {})


def test_argmax_picks_the_first_of_the_largest_and_is_printed_as_written():
    text = "mode = argmax(x, 1, x + y, -y)"
    policy = load_template(chooser(), text, {}).policy([])
    assert policy.rules == (text,)
    for x, y in itertools.product(range(-2, 3), repeat=2):
        expected = ["low", "mid", "high", "off"][np.argmax([x, 1, x + y, -y])]
        assert policy({"x": x, "y": y}) == {"mode": expected}


COSTS = {"a": 1, "b": 2.5, "c": 2.5, "d": 4}


def queues(most=1, costs=COSTS):
    domain = cgpo.Domain("queues", horizon=3, max_active=most)
    for name, value in costs.items():
        cost = domain.constant("cost", value, objects=[name])
        waiting = domain.state("waiting", (0, 2), kind=int, objects=[name])
        serve = domain.action("serve", kind=bool, default=False, objects=[name])
        domain.reward(-cost * domain.next(waiting, cgpo.maximum(waiting - serve, 0)))
    return domain


def served(policy, waiting):
    chosen = policy({f"waiting({x})": count for x, count in zip(COSTS, waiting, strict=True)})
    return [index for index, is_served in enumerate(chosen.values()) if is_served]


@pytest.mark.parametrize("most", [1, 2])
@pytest.mark.parametrize("rule", ["serve = waiting > 0", ""])
def test_a_quota_lets_the_highest_scores_go_first_and_the_earliest_in_a_tie(most, rule):
    problem = load_problem(queues(most), {})
    quota = f"at most {most} of [serve], highest cost*min(waiting, 1) - waiting first"
    policy = load_template(problem, [quota, *[rule] * bool(rule)], {}).policy([])
    assert str(policy).splitlines()[-1] == quota
    for waiting in itertools.product(range(3), repeat=4):
        scores = [cost * min(n, 1) - n for cost, n in zip(COSTS.values(), waiting, strict=True)]
        asking = [i for i, count in enumerate(waiting) if count or not rule]
        expected = sorted(sorted(asking, key=lambda i: -scores[i])[:most])
        assert served(policy, waiting) == expected
        assert served(cgpo.Policy(problem, [str(policy)]), waiting) == expected


def test_a_quota_may_list_a_score_for_each_name():
    names = ", ".join(f"serve({name})" for name in COSTS)
    text = f"serve = waiting > 0; at most 1 of [{names}], highest [1, max(?x:3, 2), 5, 0] first"
    template = load_template(load_problem(queues(), {}), text, {})
    assert served(template.policy([3]), [1, 1, 1, 1]) == [2]
    assert served(policy := template.policy([6]), [1, 1, 1, 1]) == [1]
    assert policy.rules[-1].endswith("highest [1, 6, 5, 0] first")


def test_a_long_quota_by_scores_stays_one_line_where_the_other_actions_never_ask():
    problem = load_problem(queues(costs={f"q{i}": i for i in range(60)}), {})
    listed = ", ".join(f"serve(q{i})" for i in range(1, 60))
    policy = load_template(
        problem, f"at most 1 of [{listed}], highest cost*waiting first", {}
    ).policy([])
    assert policy.rules[-1].endswith("highest cost*waiting first")


def test_a_name_is_printed_once_for_all_objects_and_reads_back():
    problem = load_problem(queues(4), {})
    text = "let load = ?k*cost*waiting; let most = max(load(a), load(d)); serve = most <= load"
    policy = load_template(problem, text, {}).policy([2])
    assert str(policy) == text.replace("?k", "2").replace("; ", "\n")
    for each in (policy, cgpo.Policy(problem, [str(policy)]), cgpo.Policy(problem, policy.rules)):
        assert served(each, [2, 2, 1, 1]) == [1, 3]


def test_words_for_the_objects_give_one_rule_for_actions_on_several():
    domain = cgpo.Domain("moves", horizon=1)
    levels = {x: domain.state("level", (0, 9), objects=[x]) for x in "abc"}
    for x, y in itertools.product(levels, repeat=2):
        domain.reward(domain.action("move", 0, 9, objects=[x, y]))
    for level in levels.values():
        domain.next(level, level)
    problem = load_problem(domain, {})
    policy = load_template(
        problem, "move(from, to) = 2*level(from) - level(to) + sum(level)/9", {}
    ).policy([])
    assert str(policy) == "move(d, e) = 2*level(d) - level(e) + sum(level)/9"
    state = {"level(a)": 1, "level(b)": 3, "level(c)": 5}
    assert cgpo.Policy(problem, [str(policy)])(state)["move___b__c"] == 2
    with pytest.raises(cgpo.InputError, match="Unknown action"):
        cgpo.Policy(problem, ["move(x, y) = 1"])


def test_a_hole_with_a_fraction_as_its_start_is_real_in_a_whole_problem():
    problem = load_problem("inventory", {})
    template = load_template(problem, "order = ?S:4 - ?k:0.5*stock + ?c:-300.0", {})
    assert [(x.kind, x.rest) for x in template.parameters] == [
        (int, 4),
        (float, 0.5),
        (float, -300),
    ]


def test_rules_read_rddl_non_fluents_as_they_are_set():
    given = {"settings": {"CAPACITY(t1)": 300}}
    problem = load_problem([EXAMPLES / "reservoir.rddl", EXAMPLES / "two-tanks.rddl"], given)
    policy = cgpo.Policy(problem, ["release = water - CAPACITY/10"])
    assert policy({"water(t1)": 45, "water(t2)": 0})["release___t1"] == 15


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("let waiting = 1; serve = waiting", "is taken"),
        ("let x = 1; let x = 2; serve = x", "is taken"),
        ("let serve = 1", "is taken"),
        ("let x = y + 1; let y = x; serve = x > 0", "defined by itself"),
        ("let k = 1; serve = k(waiting) > 0", "write a \\*"),
        ("let 2x = 1", "Cannot read the name"),
        ("let x = wating; serve = x > 0", "line let x.*wating.*waiting"),
        ("at most 1 of [serve], highest [1, 2] first", "1 names and 2 scores"),
        ("at most 1 of [serve], highest price first", "score of serve.a.*price"),
        ("serve = waiting > ?s:1 + ?s:2", "two starts"),
        ("serve = argmax(waiting)", "takes 2 arguments"),
        (
            "let x0 = waiting; serve = x40 > 0;"
            + ";".join(f"let x{i + 1} = x{i} + x{i}" for i in range(40)),
            "written out",
        ),
    ],
)
def test_a_mistake_is_named(text, words):
    with pytest.raises(cgpo.InputError, match=words):
        load_template(load_problem(queues(), {}), text, {})


def test_the_new_forms_are_solved_saved_verified_resumed_and_exported(tmp_path):
    text = "let gain = cost*min(waiting, 1); at most 1 of [serve], highest gain + ?k*waiting first"
    first = cgpo.solve(queues(), text, objective="worst", solver="open", out=tmp_path / "run.json")
    # From two in each queue, the best is to serve d twice and then b: 16 + 12 + 9.5.
    assert (first.status, first.upper_bound) == ("optimal", pytest.approx(37.5))
    assert str(first.policy).startswith("let gain = cost*min(waiting, 1)")
    assert cgpo.verify(tmp_path / "run.json").verdict == "confirmed"
    again = cgpo.solve(resume=tmp_path / "run.json")
    assert again.policy.rules == first.policy.rules
    module = {}
    exec(cgpo.export(again, "python"), module)
    for waiting in itertools.product(range(3), repeat=4):
        state = {f"waiting___{x}": count for x, count in zip(COSTS, waiting, strict=True)}
        assert module["policy"](state) == again.policy(state)


def test_a_run_is_not_resumed_with_other_constants():
    def priced(price):
        domain = cgpo.Domain("priced", horizon=1)
        domain.constant("price", price)
        domain.reward(-abs(domain.action("bid", 0, 9) - 4))
        return domain

    saved = cgpo.solve(priced(2), "bid = ?k*price", objective="worst", solver="open")
    with pytest.raises(cgpo.InputError, match="different problem"):
        cgpo.solve(priced(3), resume=saved)


@pytest.mark.parametrize("objects", [("s", "t"), ("St. Louis", "a/b")])
def test_a_name_for_each_object_reads_back_whatever_they_are_called(objects):
    problem = load_problem(queues(2, dict.fromkeys(objects, 2)), {})
    policy = load_template(problem, "let load = cost*waiting; serve = load > ?k", {}).policy([2])
    for each in (policy, cgpo.Policy(problem, [str(policy)])):
        assert each.problem is problem
        assert list(
            each({f"waiting({x})": n for x, n in zip(objects, (1, 2), strict=True)}).values()
        ) == [False, True]


@pytest.mark.parametrize("name", ["cost", "waiting", "serve"])
def test_a_constant_cannot_take_the_name_of_a_group(name):
    domain = queues()
    domain.constant(name, 7)
    with pytest.raises(cgpo.InputError, match="shares the name"):
        load_problem(domain, {})


def test_a_state_that_looks_like_a_sum_is_still_that_state():
    domain = cgpo.Domain("sums", horizon=1)
    for group, name in ("sum", "a"), ("a", "x"), ("a", "y"), ("a", "z"):
        domain.next(state := domain.state(group, (0, 9), objects=[name]), state)
    domain.reward(domain.action("u", 0, 99))
    problem, state = load_problem(domain, {}), {"sum(a)": 1, "a(x)": 2, "a(y)": 3, "a(z)": 4}
    assert cgpo.Policy(problem, ["u = sum(a)"])(state) == {"u": 1}
    assert cgpo.Policy.of(problem, [cgpo.total(x.expr for x in problem.states[1:])])(state) == {
        "u": 9
    }


def test_a_long_score_that_starts_with_a_table_reads_back():
    score = "[1, 2, 3][t]*waiting" + " + 0.125*cost*waiting" * 6
    policy = load_template(
        load_problem(queues(), {}), f"at most 1 of [serve], highest {score} first", {}
    ).policy([])
    assert cgpo.Policy(policy.problem, [str(policy)]).expressions[0] is policy.expressions[0]


def test_a_line_of_a_file_goes_on_after_a_comma_and_a_comment(tmp_path):
    (path := tmp_path / "rules").write_text(
        "at most 1 of [serve],    # one\n  highest cost first\n"
    )
    assert served(cgpo.certify(queues(), rule_file=path, objective="worst").policy, [1] * 4) == [3]
