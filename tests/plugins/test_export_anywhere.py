"""An export is the certified policy, for every class and at extreme states too."""

import itertools
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_plugins.export import temporaries
from tests.support.exports import in_c, in_pyrddlgym, in_python

CASES = Path(__file__).parents[1] / "cases"
TEXT = """domain d {
  types { e : {@p, @q, @r}; };
  pvariables {
    x : { state-fluent, real, default = 0.0 };
    n : { state-fluent, int, default = 0 };
    on : { state-fluent, bool, default = false };
    g : { state-fluent, e, default = @p };
    u : { action-fluent, real, default = 0.0 };
    k : { action-fluent, int, default = 0 };
    go : { action-fluent, bool, default = false };
    h : { action-fluent, e, default = @p };
  };
  cpfs { x' = x; n' = n; on' = on; g' = g; };
  reward = u + k + go + (h == @q);
  action-preconditions { u >= -5; u <= 5; k >= -3; k <= 8; };
}
non-fluents f { domain = d; }
instance i { domain = d; non-fluents = f; max-nondef-actions = pos-inf; horizon = 1;
  discount = 1.0; }
"""
STARTS = {"x": (-9, 9), "n": (-9, 9), "on": (False, True), "g": ("p", "r")}
STATES = list(
    itertools.product(
        (0.0, 0.5, -1.5, 2.5, 0.1, 50.0, 750.0, -750.0, 1e19, -1e30),
        (0, -1, 3, 70, -(10**7), 10**12),
        (False, True),
        "pqr",
    )
)
CLASSES = ("C", "S", "L", "B", "Q", "N", "PWS2-C", "PWL1-S", "PWN1-N", "TREE2-L")
RULES = (
    "k = exp(x); u = 2**n; go = g <= 1 and on; h = g",
    "k = floor(exp(x)) - n; u = ceil(x)/3 + g; go = round(x**3) > n*n*n; h = x",
    "k = n*n*n*n - 5; u = (-2)**n; go = not on or -x > n; h = 'r' if g != 'q' else n",
    "k = x // 2 + n % 3; u = -on + sign(x)*on; go = g*x < -(n - 1); h = 2 - g",
)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "d.rddl"
    path.write_text(TEXT)
    return cgpo.certify(path, "u = 0", init=STARTS, solver="open")


@pytest.fixture(params=[*RULES, *itertools.product(CLASSES, range(2))], ids=str)
def run(request, base):
    if isinstance(request.param, str):
        return attrs.evolve(base, policy=cgpo.Policy(base.problem, [request.param]))
    template, rng = load_template(base.problem, request.param[0], {}), np.random.default_rng(0)
    weights = rng.normal(size=(2, len(template.parameters))).round(2)[request.param[1]] * 2
    return attrs.evolve(base, policy=template.policy(weights))


def expected(run):
    """The states in which the policy has a value, each with its action."""
    found = []
    for values in STATES:
        state = dict(zip(("x", "n", "on", "g"), values, strict=True))
        try:
            action = run.policy(state)
        except cgpo.InputError:
            continue
        found.append((state, {**action, "u": pytest.approx(action["u"], rel=1e-12)}))
    assert len(found) > len(STATES) / 3
    return found


def test_python(run):
    act = in_python(run)
    for state, action in expected(run):
        assert act(state) == action, state


def test_rddl(run, tmp_path):
    act = in_pyrddlgym(TEXT, cgpo.export(run, "rddl"), tmp_path)
    for state, action in expected(run):
        assert act(state) == action, state


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_c(run, tmp_path):
    act = in_c(run, tmp_path)
    for state, action in expected(run):
        assert act(state) == action, state


def test_a_limit_that_depends_on_an_enum(tmp_path):
    path = CASES / "export-compares-an-enum.rddl"
    block = cgpo.export(cgpo.solve(path, "C", solver="open"), "rddl")
    act = in_pyrddlgym(path.read_text(), block, tmp_path)
    assert [act({"g": g})["a"] for g in "pqr"] == [1, 3, 2]


def test_each_object_gets_its_own_rule(tmp_path):
    text = TEXT.replace("u : {", "v(e) : { action-fluent, int, default = 0 }; u : {").replace(
        "k <= 8;", "k <= 8; forall_{?e : e} [v(?e) >= 0 ^ v(?e) <= 9];"
    )
    (tmp_path / "d.rddl").write_text(text)
    rule = "v(p) = n; v(q) = 2*n; v(r) = x"
    run = cgpo.certify(tmp_path / "d.rddl", rule, init=STARTS, solver="open")
    act = in_pyrddlgym(text, cgpo.export(run, "rddl"), tmp_path)
    assert act({"n": 3, "x": 1e30})["v"] == [3, 6, 9]


def test_a_huge_value_is_clipped_before_it_is_rounded(tmp_path):
    path = CASES / "export-rounds-before-it-clips.rddl"
    run = cgpo.certify(path, "a = exp(x)", init={"x": (0, 800)}, solver="open")
    for act in (
        in_python(run),
        in_pyrddlgym(path.read_text(), cgpo.export(run, "rddl"), tmp_path),
    ):
        assert [act({"x": x})["a"] for x in (1, 50, 750)] == [3, 8, 8]


@pytest.mark.parametrize("rules", [*RULES, "u, k, h = 1 if x > 2 else 2 if on else 0"])
def test_temporaries_change_no_action(base, rules, tmp_path, monkeypatch):
    for name in ("_SHORT_POLICY", "_MOST_GROWTH", "_SHORT_TERM"):
        monkeypatch.setattr(temporaries, name, int(name == "_SHORT_TERM"))
    policy = cgpo.Policy(base.problem, [rules, "at most 2 of [u, k, go, h]"])
    run = attrs.evolve(base, policy=policy)
    block = cgpo.export(run, "rddl")
    assert "derived-fluent" in block
    exports = [in_python(run), in_pyrddlgym(TEXT, block, tmp_path)]
    exports += [in_c(run, tmp_path)] if shutil.which("cc") else []
    for state, action in expected(run)[::3]:
        assert [act(state) for act in exports] == [action] * len(exports), state


def under_a_quota(base, count, most, kind):
    domain = cgpo.Domain("quota", horizon=1)
    for name in (f"o{i}" for i in range(count)):
        x = domain.state("x", (0, 5), kind=int, objects=[name])
        ends = () if kind is bool else (0, 9)
        domain.reward(domain.action("a", *ends, kind=kind, default=kind(0), objects=[name]))
        domain.next(x, x)
    rules = ["a = x > 2" if kind is bool else "a = x - 2", f"at most {most} of [a]"]
    problem = load_problem(domain, {})
    return attrs.evolve(base, problem=problem, policy=cgpo.Policy(problem, rules))


@pytest.mark.parametrize(("most", "kind"), [(1, bool), (3, bool), (3, float)])
def test_a_quota_takes_text_in_proportion_to_its_actions(base, most, kind):
    small, large = (under_a_quota(base, count, most, kind) for count in (30, 120))
    for language in ("python", "c", "rddl", "latex", "dot"):
        assert len(cgpo.export(large, language)) < 4.6 * len(cgpo.export(small, language))
    act, names = in_python(large), [each.name for each in large.problem.states]
    for stock in np.random.default_rng(0).choice([0, 4], (20, 120), p=[0.97, 0.03]):
        chosen = list(act(dict(zip(names, stock, strict=True))).values())
        assert np.array_equal(np.flatnonzero(chosen), np.flatnonzero(stock)[:most])
