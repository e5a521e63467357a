"""The rule language, against Python's own reading of the same text."""

import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from tests.support.problems import imitate

PROBLEM = load_problem(imitate(lambda x, y: 0, {"x": (0, 1), "y": (0, 1)}, -1e9, 1e9), {})
FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ("+", "-", "*", "<", "<=", "==", "!=", ">")),
    "({})",
    "-{}",
    "({})**2",
    "({}) / 4",
    "({} or {})",
    "({} and {})",
    "({}) // 2",
    "({}) % 2",
    "{} <= {} < {}",
    "min({}, {})",
    "max({}, {}, {})",
    "abs({})",
    "round({})",
    "floor({})",
    "({} if {} else {})",
    "(({}) > 0 and not ({}) or ({}) < 1)",
]
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "2.5", "(-3)", "0.25"]),
    lambda inner: st.builds(
        lambda form, *parts: form.format(*parts), st.sampled_from(FORMS), inner, inner, inner
    ),
    max_leaves=12,
)
HALVES = st.integers(-6, 6).map(lambda n: n / 2)


@given(TEXTS, HALVES, HALVES)
def test_a_rule_means_what_python_means_and_survives_printing(text, x, y):
    expected = min(max(eval(text, {"x": x, "y": y, "floor": math.floor}), -1e9), 1e9)
    policy = cgpo.Policy(PROBLEM, [f"a = {text}"])
    assert policy({"x": x, "y": y})["a"] == expected
    assert cgpo.Policy.of(PROBLEM, policy.expressions)({"x": x, "y": y})["a"] == expected


PIECES = [
    "x",
    "y",
    "a",
    "=",
    "==",
    "(",
    ")",
    "[",
    "]",
    "`",
    "'",
    '"',
    "?",
    "@",
    ".",
    ",",
    ";",
    ":",
    "if",
    "else",
    "and",
    "not",
    "lambda",
    "min",
    "**",
    "-",
    "1e999",
    "9",
    "0x1",
    "1j",
    "_0",
    "__import__",
    "open",
    "\\",
    "\x00",
    "#",
    "f'",
    "é",
]


@given(
    st.one_of(
        st.lists(st.sampled_from([*PIECES, " ", "\n"]), max_size=9).map("".join),
        st.text(max_size=20),
    )
)
def test_any_text_gives_a_policy_or_a_clear_error(text):
    try:
        assert len(cgpo.Policy(PROBLEM, [f"a = {text}"]).expressions) == 1
    except cgpo.InputError as error:
        assert "rule" in str(error) or "action" in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "(lambda: 1)()",
        "(y := 1)",
        "f'{x}'",
        "(" * 5000 + "1" + ")" * 5000,
        "-" * 50_000 + "1",
        "9" * 5000,
    ],
    ids=lambda text: text[:20],
)
def test_nothing_is_executed(text):
    with pytest.raises(cgpo.InputError):
        cgpo.Policy(PROBLEM, [f"a = {text}"])


def test_names_with_hyphens_objects_and_keywords():
    domain = cgpo.Domain("names", horizon=1)
    states = [domain.state(name, (0, 1)) for name in ("ang", "pos", "ang-pos", "in", "min")]
    states.append(domain.state("r-level", (0, 1), objects=["t-1", "u"]))
    domain.reward(domain.action("go", -999, 999, objects=["t-1", "u"]))
    for state in states:
        domain.next(state, state)
    problem = load_problem(domain, {})
    state = {"ang": 1, "pos": 2, "ang-pos": 4, "in": 8, "min": 16, "r-level___t-1__u": 32}
    for text, value in [
        ("ang-pos", 4),
        ("ang - pos", -1),
        ("pos-ang-1", 0),
        ("`in` + min(min, 99)", 24),
        ("r-level(t-1,u) + r-level___t-1__u + r-level", 96),
    ]:
        policy = cgpo.Policy(problem, [f"go___t-1__u = {text}"])
        assert (
            policy(state)
            == cgpo.Policy.of(problem, policy.expressions)(state)
            == {"go___t-1__u": value}
        )


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda d, x: max(x, 0), "minimum() and maximum()"),
        (lambda d, x: math.sin(x), "those of cgpo_framework or of NumPy"),
        (lambda d, x: d.state("x", 0), "Two variables"),
        (lambda d, x: d.next(d.state("n", 0, kind=int), x), "floor()"),
        (lambda d, x: d.noise("w", "nromal"), "Did you mean normal"),
        (lambda d, x: d.noise("w", "normal", sd=1), "takes (mean, variance)"),
        (lambda d, x: d.noise("w", "normal", variance=-1), "variance must be at least 0"),
    ],
)
def test_modelling_mistakes_are_explained(mistake, words):
    domain = cgpo.Domain("mistake", horizon=1)
    with pytest.raises(cgpo.InputError, match=re.escape(words)):
        mistake(domain, domain.state("x", (0, 1)))
