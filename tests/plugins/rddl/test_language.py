"""RDDL that we wrote: the docs' examples, the language's corners, and files as people save them."""

import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.results.runfile.problems import problem_fingerprint
from tests.support.gym import make_env
from tests.support.reference import near

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
TANKS = [EXAMPLES / "reservoir.rddl", EXAMPLES / "two-tanks.rddl"]
TEMPLATE = """domain d {
    types { box : object; shade : {@dark, @mid, @light}; };
    pvariables {
        W(box) : { non-fluent, real, default = 1.0 };
        NEXT(shade) : { non-fluent, shade, default = @dark };
        COV(box, box) : { non-fluent, real, default = 1.0 };
        fill-level(box) : { state-fluent, real, default = 3.0 };
        hue : { state-fluent, shade, default = @mid };
        extra(box) : { interm-fluent, real };
        take(box) : { action-fluent, real, default = 0.0 };
        paint : { action-fluent, shade, default = @mid };
    };
    cpfs {
        extra(?b) = EXTRA;
        fill-level'(?b) = fill-level(?b) - take(?b) + extra(?b);
        hue' = NEXT(hue);
    };
    reward = REWARD;
    action-preconditions { forall_{?b:box} [
        take(?b) >= 0 ^ take(?b) <= 4 ^ take(?b) <= fill-level(?b)]; };
}
non-fluents n { domain = d; objects { box : {b1, b-2, b3}; };
    non-fluents { W(b-2) = 5.0; W(b3) = -2.0; NEXT(@mid) = @light;
        COV(b1, b1) = 4.0; COV(b-2, b-2) = 2.0; COV(b3, b3) = 3.0; }; }
instance i { domain = d; non-fluents = n; max-nondef-actions = LIMIT; horizon = 3; discount = 1.0; }
"""


@pytest.fixture
def rddl(tmp_path):
    def write(reward="sum_{?b : box} take(?b)", extra="0.0", limit="pos-inf", change=("", "")):
        text = (
            TEMPLATE.replace("REWARD", reward)
            .replace("EXTRA", extra)
            .replace("LIMIT", limit)
            .replace(*change)
        )
        (tmp_path / "my problem.rddl").write_text(text, "utf-8")
        return tmp_path / "my problem.rddl"

    return write


@pytest.mark.parametrize(
    ("policy", "regret"), [("C", 136), ("S", 31), ("PWS1-C", 41), ("PWS2-C", 31), ("PWS1-S", 31)]
)
def test_inventory_gives_the_reference_values(policy, regret):
    result = cgpo.solve(EXAMPLES / "inventory.rddl", policy, init={"stock": (0, 2)}, solver="open")
    assert (result.status, result.upper_bound) == ("optimal", regret)


STARTS = {"water(t1)": (50, 100), "water___t2": (100, 200)}


@pytest.mark.parametrize(("policy", "regret"), [("S", 0), ("PWS1-C", 0)])
def test_reservoir_gives_the_reference_values(policy, regret):
    result = cgpo.solve(TANKS, policy, init=STARTS, solver="open")
    assert result.status == "optimal"
    assert near(result.upper_bound, regret)


def test_constant_releases_have_the_reference_regret(patient):
    first, second = (x.name for x in load_problem(TANKS, {}).actions)
    result = cgpo.certify(TANKS, f"{first} = 19.73; {second} = 55.87", init=STARTS, solver="open")
    assert near(result.upper_bound, 3901.81)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("(avg_{?b : box} W(?b)) + (prod_{?b : box} W(?b))", 4 / 3 - 10),
        ("(max_{?b : box} W(?b)) * (min_{?b : box} W(?b) * fill-level(?b))", -30),
        ("W(argmax_{?b : box} W(?b) * fill-level(?b)) - W(argmin_{?b : box} fill-level(?b))", 4),
        ("sum_{?a : box, ?b : box} (?a ~= ?b)", 6),
        ("switch (hue') { case @dark : 1, case @light : 2, default : 3 }", 2),
        ("(NEXT(NEXT(hue)) == @dark) + (exists_{?s : shade} ?s == hue)", 2),
        (
            "round[2.5] + round[3.5] + div[-7, 2] + mod[-7, 2] + fmod[5.5, 2] + sgn[-3]",
            6 - 4 + 1 + 1.5 - 1,
        ),
        ("hypot[3, 4] + log[8, 2] + cosh[0] + sinh[0] + gamma[4] + pow[2, -1.0]", 15.5),
        ("(false => false) + (true <=> false) + (~true | true) + 1e-3 + 2.E1", 22.001),
        ("if (fill-level(@b1) > 5) then sqrt[fill-level(b1) - 5] else KronDelta(7)", 7),
        ("det_{?a : box, ?b : box} COV(?a, ?b)", 17),
    ],
)
def test_the_value_of_an_expression(rddl, expression, value):
    result = cgpo.certify(rddl(expression), "take = 0", horizon=1)
    assert result.worst_scenario.policy_return == pytest.approx(value)


def test_a_multivariate_normal_has_its_covariance(rddl):
    path = rddl("extra(b1) + extra(b3)", "MultivariateNormal[?b](W(_), COV(_, _))")
    found = cgpo.simulate(cgpo.certify(path, "take = 0", horizon=1), 40_000)
    assert (found.mean, found.standard_deviation) == pytest.approx((-1, 3), abs=0.05)


def test_learned_rules_are_legal_and_given_ones_are_taken_as_written(rddl):
    path = rddl(extra="Uniform(0, 1)", limit="2")
    assert "non-default" in cgpo.certify(path, "take = 1").violation
    assert "line 19" in cgpo.certify(path, "take(b1) = 3").violation
    result = cgpo.solve(path, "C", solver="open", stop=["iterations=8"], time_limit=6)
    assert result.upper_bound is not None
    assert "min(" in str(result.policy)
    env = make_env([path], enforce_action_constraints=True)
    assert result.policy.evaluate(env, episodes=20, seed=0)["min"] > 6


def test_a_policy_is_an_agent_and_its_export_has_pyrddlgyms_keys(rddl):
    from pyRDDLGym.core.policy import BaseAgent

    path = rddl("(paint == hue') * 1.0")
    result = cgpo.solve(path, "PWS1-C", features={"paint": ["hue"]}, solver="open")
    assert (result.status, isinstance(result.policy, BaseAgent)) == ("optimal", True)
    names, env = {}, make_env([path])
    exec(cgpo.export(result), names)
    state, _ = env.reset()
    assert names["policy"](state) == result.policy.sample_action(state)
    assert set(names["policy"](state)) == set(env.action_space)
    assert result.policy.evaluate(env)["mean"] == 3


def test_options_fill_in_what_rddl_does_not_say(rddl):
    found = cgpo.inspect(
        rddl(), "S", init={"fill-level": (1, 2), "fill-level(b-2)": 7}, action={"take": (1, 99)}
    )
    assert [(each["low"], each["high"]) for each in found["states"][:3]] == [(1, 2), (7, 7), (1, 2)]
    assert (found["actions"][0]["low"], found["actions"][0]["high"]) == (
        1,
        4,
    )  # a precondition still holds
    assert "take___b1.fill-level___b1" in [each["name"] for each in found["policy"]["parameters"]]
    shared = cgpo.inspect(rddl(), "S", share=True)["policy"]["parameters"]
    assert [each["name"] for each in shared] == ["take.fill-level", "take.intercept", "paint.value"]
    changed = cgpo.certify(
        rddl("sum_{?b : box} W(?b)"), "take = 0", horizon=1, settings={"W": 2, "W(b3)": "10"}
    )
    assert changed.worst_scenario.policy_return == 14


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    texts = [
        path.read_text().replace("10.0", "1e1").replace("discount = 1.0", "discount = 1")
        + "// café"
        for path in TANKS
    ]
    paths = [tmp_path / name for name in ("my domain.RDDL", "b.rddl", "both.rddl")]
    for path, text in zip(paths, [*texts, "\n".join(texts[::-1])], strict=True):
        path.write_text(text, encoding, newline=newline)
    found = {
        problem_fingerprint(load_problem(given, {}))
        for given in (TANKS, paths[:2], paths[1::-1], paths[2])
    }
    assert len(found) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reward": "!(hue == @mid)"}, "line 18, column 14: illegal character '!'"),
        ({"reward": "1 \u2212 2"}, "line 18, column 16: illegal character"),
        ({"reward": "1 + + ;"}, "line 18, column 20: syntax error"),
        (
            {"reward": "fill-levl(b1)"},
            "line 18, column 14: Unknown name 'fill-levl'. Did you mean fill-level",
        ),
        ({"reward": "if (false) then nope else 1"}, "line 18, column 30: Unknown name 'nope'"),
        ({"reward": "W(hue)"}, "line 18, column 16: this is a shade, where a box is needed"),
        ({"extra": "Dirichlet[?b](W(_))"}, "line 14, column 21: A distribution's shape must be"),
        ({"reward": "$nope"}, "line 18, column 14: Unknown name '@nope'"),
        ({"extra": "fill-level'(?b)"}, "line 14, column 21: fill-level' depends on itself"),
        ({"reward": "(" * 2000 + "1" + ")" * 2000}, "limit of 1000"),
        (
            {"reward": "sum_{" + ", ".join(f"?x{i} : box" for i in range(40)) + "} 1"},
            "grounds to more than the limit",
        ),
        ({"change": ("W(b3)", "W(b4)")}, "line 23, column 35: Unknown object of type box 'b4'"),
        ({"change": ("horizon = 3", "horizon = pos-inf")}, "--horizon"),
        (
            {"change": ("discount = 1.0; }", "discount = 1.0; } instance j { domain = d; }")},
            "2 instances: i, j. Pick one, as with --instance i",
        ),
        ({"change": ("discount = 1.0; }", "disc")}, "line 25"),
        ({"change": ("^ take(?b) <= 4 ^ take(?b) <= fill-level(?b)", "")}, "--action take=0:HIGH"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_give_the_true_place(rddl, options, words):
    with pytest.raises(cgpo.InputError, match=re.escape(words)):
        cgpo.solve(rddl(**options), "C")


def test_a_wrong_domain_name_is_pointed_out(rddl):
    (note,) = cgpo.inspect(rddl(change=("i { domain = d", "i { domain = other")))["notes"]
    assert "line 25" in note
    assert "other" in note


@pytest.mark.parametrize(("divisor", "notes"), [("0.2", 1), ("2", 0)])
def test_a_remainder_that_pyrddlgym_may_round_otherwise_is_pointed_out(rddl, divisor, notes):
    assert len(cgpo.inspect(rddl(f"fmod[1.0, {divisor}]"))["notes"]) == notes


def test_fuzzed_files_load_or_get_a_clear_error(rddl):
    path, rng = (
        rddl("sum_{?b : box} [Bernoulli(0.5) * take(?b)]", "Normal(W(?b), 1)"),
        random.Random(0),
    )
    tokens = re.findall(r"[\w@?'.-]+|[<>=]+|\S", path.read_text())
    loaded = 0
    for _ in range(800):
        changed = list(tokens)
        place = rng.randrange(len(changed))
        changed[place : place + rng.choice([0, 1, 1, 1])] = [
            rng.choice(["", rng.choice(tokens), rng.choice(tokens), "0", "-1", "pos-inf", "$f[]"])
        ]
        path.write_text(" ".join(changed).replace("sum_ ", "sum_").replace("forall_ ", "forall_"))
        try:
            loaded += bool(load_problem(path, {}))
        except cgpo.InputError as error:
            assert "reader failed" not in str(error)
    assert loaded > 20


def test_reading_rddl_leaves_the_process_as_it_was():
    script = (
        f"import sys, cgpo_framework as c; c.inspect({list(map(str, TANKS))}); "
        f"print({{'pygame', 'matplotlib', 'pyRDDLGym'}} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("set()\n", "")
