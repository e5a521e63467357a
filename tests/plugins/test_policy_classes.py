"""Each class solves a problem with a known answer that the class before it cannot."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework import exp, where
from tests.support.problems import imitate, mixed

LINE, SQUARE = {"x": (0, 4)}, {"x": (0, 3), "y": (0, 3)}
#: The class, a simpler one, the best action, and the states.
CASES = [
    ("S", "C", lambda x, y: 3 - 2 * y, SQUARE),
    ("L", "S", lambda x, y: 1 + x - 2 * y, SQUARE),
    ("B", "L", lambda x, y: x * y - 1, SQUARE),
    ("Q", "B", lambda x: x * x - 3, LINE),
    ("P3", "Q", lambda x: x**3 - 4 * x, {"x": (-2, 3)}),
    ("PWS1-C", "S", lambda x: where((x >= 1) & (x <= 2), 5, 1), LINE),
    ("PWS2-C", "PWS1-C", lambda x: where(x <= 1, 5, where(x <= 3, 1, 9)), LINE),
    ("PWS1-S", "PWS1-C", lambda x: where(x <= 2, x, 12 - 2 * x), {"x": (0, 5)}),
    ("PWSS1-C", "PWS1-C", lambda x, y: where((x >= 2) & (y <= 1), 4, 0), SQUARE),
    ("PWL1-C", "PWSS1-C", lambda x, y: where(x + y <= 3, 4, 0), SQUARE),
    ("PWL1-L", "PWL1-C", lambda x, y: abs(x - y), SQUARE),
    ("PWB1-C", "PWL1-C", lambda x, y: where(x * y >= 1, 4, 0), {"x": (-2, 2), "y": (-2, 2)}),
    ("PWQ1-C", "PWS1-C", lambda x: where(abs(x) == 1, 4, 0), {"x": (-2, 2)}),
    ("PWP1-C", "PWQ1-C", lambda x: where((x == 0) | (abs(x) == 2), 4, 0), {"x": (-3, 3)}),
    ("PWN1-C", "PWS1-C", lambda x, y: where(x > y, 4, 0), SQUARE),
    ("TREE1-S", "S", lambda x: abs(x - 2), LINE),
    (
        "TREE2-C",
        "TREE1-C",
        lambda x, y: where(x <= 1, where(y <= 0, 1, 5), where(y <= 2, 9, 3)),
        SQUARE,
    ),
    ("TREE2-S", "TREE1-S", lambda x: where(x <= 1, x, where(x <= 4, 9 - 2 * x, x)), {"x": (0, 7)}),
]


@pytest.mark.parametrize(
    ("name", "simpler", "target", "starts"), CASES, ids=[case[0] for case in CASES]
)
def test_the_class_is_enough_and_needed(name, simpler, target, starts):
    domain = imitate(target, starts, kind=int)
    # Finding a cubic condition in the default box takes a minute or so.
    box = {"": (-4, 4)} if name == "PWP1-C" else {}
    result = cgpo.solve(domain, name, box=box, solver="open", time_limit=240)
    assert (result.status, result.upper_bound) == ("optimal", 0)
    assert (
        cgpo.solve(
            domain, simpler, solver="open", stop=["iterations=15"], time_limit=2
        ).witnessed_regret
        >= 1
    )


def test_c_takes_the_middle_and_d_the_nearest_listed_value():
    domain = imitate(lambda x: x, LINE)
    assert cgpo.solve(domain, "C").policy.rules == ("a = 2",)
    listed = cgpo.solve(domain, "D", values={"a": [0, 2.5, 7]})
    assert (listed.status, listed.policy.rules, listed.upper_bound) == (
        "optimal",
        ("a = 2.5",),
        pytest.approx(2.5),
    )


def test_n_fits_an_exponential():
    result = cgpo.solve(imitate(lambda x: exp(1 - x), {"x": (0, 2)}), "N", solver="open")
    assert (result.status, result.policy.rules) == ("optimal", ("a = exp(1 - x)",))


def test_the_best_line_through_a_parabola_is_chebyshevs():
    result = cgpo.solve(imitate(lambda x: x * x, {"x": (0, 2)}), "L", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(0.5, abs=1e-3))


def test_every_kind_of_action_in_one_policy():
    features = {"heat": ["temp"], "units": ["count"], "alarm": ["open"], "gear": ["mode"]}
    result = cgpo.solve(mixed(), "PWS1-S", features=features, solver="open", time_limit=60)
    assert result.status == "optimal"
    state = {"temp": 1.5, "count": 1, "open": True, "mode": "day"}
    assert result.policy(state) == {
        "heat": pytest.approx(1.5),
        "units": 2,
        "alarm": True,
        "gear": "top",
    }
    assert "mode == 'day'" in result.policy.rules[3]


def test_a_rule_with_holes():
    result = cgpo.solve("inventory", "order = ?S - stock if stock <= ?s else 0", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", 31)
    assert [each.name for each in result.template.parameters] == ["S", "s"]


def test_features_and_the_box_limit_the_class():
    domain = imitate(lambda x, y: 2 * y, SQUARE)
    assert cgpo.solve(domain, "S", features={"a": ["x"]}).upper_bound == pytest.approx(3, abs=4e-3)
    boxed = cgpo.solve(domain, "S", features={"a": ["y"]}, box={"a.y": (0, 1)})
    assert (boxed.status, boxed.upper_bound) == ("optimal", pytest.approx(1.5, abs=2e-3))


def test_a_threshold_sits_in_the_middle_of_its_room():
    domain = cgpo.Domain("gap", horizon=2)
    x, a = domain.state("x", (0, 1)), domain.action("a", 0, 1, kind=int)
    domain.next(x, x + 9)
    domain.reward(-abs(a - (x > 5)))
    policy = cgpo.solve(domain, "PWS1-C", solver="open").policy
    assert [policy({"x": x})["a"] for x in (2.9, 7.1)] == [0, 1]


@pytest.mark.parametrize("name", ["P99", "P0", "PWS100000-C", "PWS0-C", "TREE40-C", "PWP(50)1-C"])
def test_sizes_past_a_limit_are_refused(name):
    with pytest.raises(cgpo.InputError, match="limit"):
        cgpo.solve("inventory", name)
