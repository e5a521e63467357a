import ctypes
import itertools
import math
import random
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import cgpo_framework as cgpo
from cgpo_framework.results.wording import rounded
from tests.support.exports import in_python
from tests.support.gym import make_env
from tests.support.problems import mixed

PLAIN = ("heat", "units", "alarm", "gear", "temp", "count", "open", "mode")
HOSTILE = ("*/ x /* \\", "a b", "a-b", "=1+1", '"); <b>$x_{%', "int", "é??/", "math")
RULES = [
    "{0} = 0.1*{4}**3 - {5}/3 if 1 <= {4} < 2.5 else sqrt({4} - 3) if {4} >= 3 and not {6} else "
    "-{4} + 1e-7",
    "{1} = {4} - 0.5*{5} + {6} + ({4} > 1)/(1 + {6}) - {4} // 2 + {5} % 2",
    "{2} = {7} == 'day' or {4} + 0.2 > 0.3 and {5} != 2",
    "{3} = 'top' if {6} else 'low' if abs({4}) > exp(0) else 'mid'",
]


@pytest.fixture(scope="module", params=[PLAIN, HOSTILE], ids=["plain", "hostile"])
def run(request):
    rules = [rule.format(*(f"`{name}`" for name in request.param)) for rule in RULES]
    return cgpo.certify(mixed(request.param), rules, solver="open")


def states(run):
    """Random states, thresholds, and rounding ties."""
    rng = random.Random(0)
    temps = [0.1, 1, 2.5, 3, 0.5, 1.5, -0.5, -1.5, 3.5, *(rng.uniform(-9, 9) for _ in range(30))]
    for values in itertools.product(temps, range(-1, 4), (False, True), ("eco", "day", "max")):
        yield {state.name: value for state, value in zip(run.problem.states, values, strict=True)}


def test_python_agrees_exactly(run):
    text, names = cgpo.export(run, "python"), {}
    exec(text, names)
    assert set(names) <= {"__builtins__", "math", "operator", "_ieee", "policy", "Controller"}
    for state in states(run):
        ours, theirs = run.policy(state), names["policy"](state)
        assert theirs == ours
        assert list(map(type, theirs.values())) == list(map(type, ours.values()))


def compiled(run, tmp_path):
    """The C function of a policy for `mixed`, and the type of both its arguments."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    cgpo.export(run, "c", tmp_path / "policy.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "policy.c", "-o", "policy.so", "-lm"], cwd=tmp_path, check=True)
    kinds = (ctypes.c_double, ctypes.c_long, ctypes.c_int, ctypes.c_long)
    struct = type(
        "Struct", (ctypes.Structure,), {"_fields_": list(zip("abcd", kinds, strict=True))}
    )
    return ctypes.CDLL(str(tmp_path / "policy.so")).cgpo_policy, struct


def assert_no_decision(run, temp, tmp_path):
    values = (temp, 1, False, "eco")
    state = {each.name: value for each, value in zip(run.problem.states, values, strict=True)}
    for policy in (run.policy, in_python(run)):
        with pytest.raises(ValueError, match=r"needs a|no value"):
            policy(state)
    function, struct = compiled(run, tmp_path)
    function(ctypes.byref(struct(temp, 1, 0, 0)), ctypes.byref(action := struct()))
    least = -(2 ** (8 * ctypes.sizeof(ctypes.c_long) - 1))
    assert math.isnan(action.a)
    assert (action.b, action.c, action.d) == (least, -1, -1)


@pytest.mark.parametrize("temp", [math.nan, math.inf, -math.inf])
def test_a_failed_sensor_gives_no_decision(run, temp, tmp_path):
    assert_no_decision(run, temp, tmp_path)


def test_a_rule_without_a_value_gives_no_decision(tmp_path):
    rules = "heat = min(1, sqrt(temp + 50)); units = 1; alarm = False; gear = 'low'"
    assert_no_decision(cgpo.certify(mixed(), rules, solver="open"), -51, tmp_path)


@pytest.mark.parametrize("name", [1, 2])
def test_nan_is_neither_a_count_nor_true(run, name):
    state = {**next(states(run)), run.problem.states[name].name: math.nan}
    for policy in (run.policy, in_python(run)):
        with pytest.raises(ValueError, match="needs a"):
            policy(state)


def test_c_compiles_cleanly_and_agrees_exactly(run, tmp_path):
    function, struct = compiled(run, tmp_path)
    for state in states(run):
        numbers, action = [each.encode(state[each.name]) for each in run.problem.states], struct()
        function(ctypes.byref(struct(numbers[0], *map(int, numbers[1:]))), ctypes.byref(action))
        assert [
            each.decode(getattr(action, field))
            for each, field in zip(run.problem.actions, "abcd", strict=True)
        ] == list(run.policy(state).values())


def test_pyrddlgym_parses_the_rddl(run, tmp_path):
    from ply.yacc import NullLogger
    from pyRDDLGym.core.parser.parser import RDDLParser

    parser = RDDLParser()
    parser.build(debug=False, write_tables=False, errorlog=NullLogger())
    problem = "domain d { pvariables {}; cpfs {}; reward = 0; } non-fluents n {} instance i {}\n"
    assert len(parser.parse(problem + cgpo.export(run, "rddl")).policy.cpfs[1]) == 4


def test_the_rddl_fits_its_own_problem(tmp_path):
    files = ["docs/examples/reservoir.rddl", "docs/examples/two-tanks.rddl"]
    block = cgpo.export(cgpo.solve(files, "PWS1-C", horizon=3), "rddl")
    joined = tmp_path / "all.rddl"
    joined.write_text("\n".join([*(Path(name).read_text() for name in files), block]))
    assert list(make_env([joined]).model.policy.cpfs) == ["release"]
    assert cgpo.inspect(joined)["horizon"] == 10


def test_graphviz_draws_names_as_text(run):
    if not shutil.which("dot"):
        pytest.skip("needs Graphviz")
    svg = subprocess.run(
        ["dot", "-Tsvg"], input=cgpo.export(run, "dot"), capture_output=True, text=True, check=True
    ).stdout
    texts = " ".join(
        node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    )
    assert all(each.label in texts for each in (*run.problem.actions, run.problem.states[0]))


def test_latex_escapes_names(run):
    body = "\n".join(
        line for line in cgpo.export(run, "latex").splitlines() if not line.startswith("%")
    )
    bare = re.sub(r"\\[#$%&_{}]", "", body)
    assert not set(bare) & set("#$%_")
    assert bare.count("{") == bare.count("}")
    assert body.count(r"\begin{cases}") == 2


@pytest.mark.parametrize("language", ["python", "c", "rddl", "latex", "dot"])
def test_each_carries_the_guarantee(run, language):
    text = cgpo.export(run, language)
    assert f"regret upper bound {rounded(run.upper_bound, True)}" in text
    assert "Assumptions" in text
