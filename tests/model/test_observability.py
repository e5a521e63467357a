"""Hidden states, early draws, sensors and memories, against closed forms."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework import Domain, InputError, maximum
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.plugin import Proof, Prover
from tests.support.paths import EXAMPLES

PI_LOOP, MEAN = EXAMPLES / "pi_loop.py", {"objective": "mean", "solver": "open"}


def test_a_seen_inflow_gives_the_known_optimum_and_a_bound_that_meets_it(tmp_path):
    rule = "turbine = ?late if t > 0 else inflow + ?first"
    result = cgpo.solve(EXAMPLES / "seen_inflow.py", rule, out=tmp_path / "run.json", **MEAN)
    assert result.status == "optimal"
    assert [result.upper_bound, result.any_policy_bound] == pytest.approx(
        [25_000 / 3] * 2, rel=2e-6
    )
    assert cgpo.verify(tmp_path / "run.json", solver="open").verdict == "confirmed"
    assert "base of" not in cgpo.report(result).partition("<script")[0]


def newsvendor(provider, seen, **parameters):
    d = Domain("newsvendor", horizon=3)
    stock, order = d.state("stock", 0), d.action("order", 0, 5)
    left = d.next(stock, stock + order - d.noise("demand", provider, seen=seen, **parameters))
    d.reward(-maximum(left, -3 * left))
    return d


@pytest.mark.parametrize(
    ("provider", "parameters", "law"),
    [
        ("normal", {"mean": 5, "variance": 1}, stats.norm(5, 1)),
        ("poisson", {"rate": 4}, stats.poisson(4)),
        ("gamma", {"shape": 4, "scale": 1}, stats.gamma(4)),
    ],
)
def test_the_bound_on_every_policy_lets_it_see_the_draw(provider, parameters, law):
    demand, short, cost = law.rvs((3, 400_000), random_state=0), 0, 0
    for each in demand:
        short = np.maximum(short + each - 5, 0)
        cost += 3 * short.mean()
    domain = newsvendor(provider, True, **parameters)
    result = cgpo.certify(domain, "order = demand - stock", time_limit=2, **MEAN)
    assert result.witnessed == pytest.approx(cost, rel=0.15)
    assert (0 if provider == "gamma" else 0.7) * cost <= result.any_policy_bound <= 1.005 * cost


def test_a_draw_that_is_made_once_keeps_its_value_and_counts_once():
    d = Domain("once", horizon=10)
    level, a = d.noise("level", "normal", mean=3, variance=4, once=True), d.action("a", 0, 1)
    d.reward(level + a)
    result = cgpo.certify(d, "a = 0", objective="worst", p=0.9)
    assert result.coverage == pytest.approx(0.9)
    assert result.upper_bound == pytest.approx(-10 * stats.norm(3, 2).ppf(0.05), abs=1e-4)
    assert {step.state["level"] for step in result.worst_scenario.steps} == {-result.witnessed / 10}
    found = cgpo.simulate(result, 40_000)
    assert found.standard_deviation == pytest.approx(20, rel=0.02)
    assert found.inside_intervals == pytest.approx(0.9, abs=0.01)


def test_confidence_counts_an_early_draw_at_the_start_too():
    problem = load_problem(newsvendor("normal", True), {"confidence": 0.9})
    assert problem.coverage == pytest.approx(0.9)


def test_a_prover_of_the_mean_that_knows_no_laws_of_starts_is_not_asked():
    class Even(Prover):
        objectives = ("mean",)

        def bound_policy(self, policy):
            return Proof(-1e6)

    name = cgpo.register(prover={"even": Even})
    try:
        result = cgpo.certify(EXAMPLES / "seen_inflow.py", "turbine = inflow", **MEAN)
    finally:
        cgpo.unregister(name)
    assert result.upper_bound == pytest.approx(100 * 300)


@pytest.mark.parametrize("name", ["C", "S", "L", "Q", "N", "PWS1-L", "TREE2-C", "u = ?k*reading"])
def test_no_class_has_a_parameter_or_a_term_for_a_hidden_value(name):
    template = load_template(load_problem(PI_LOOP, {}), name, {})
    text = str(template.policy([each.high for each in template.parameters]))
    assert not [word for word in ("y", "valve", "gain", "error", "base") if word in text]


@pytest.mark.parametrize(
    "call",
    [
        lambda: cgpo.certify(PI_LOOP, "u = 1 - y"),
        lambda: cgpo.certify(PI_LOOP, "let e = 1/gain; u = e"),
        lambda: cgpo.certify(PI_LOOP, "u = `base of error`"),
        lambda: cgpo.certify(PI_LOOP, "u = error"),
        lambda: cgpo.solve(PI_LOOP, "u = ?k*valve"),
        lambda: cgpo.solve(PI_LOOP, "L", features={"u": ["y"]}),
        lambda: cgpo.solve(PI_LOOP, features={"u": ["gain"]}),
    ],
)
def test_reading_a_hidden_name_lists_what_may_be_read(call):
    with pytest.raises(InputError, match="A rule may read integral, reading"):
        call()


def test_a_third_partys_class_cannot_reach_a_hidden_state():
    y = load_problem(PI_LOOP, {}).states[0].expr
    name = cgpo.register(policy={"peek": lambda rule: rule.constant() - y})
    try:
        with pytest.raises(InputError, match="'y'; it is hidden"):
            cgpo.solve(PI_LOOP, "peek")
    finally:
        cgpo.unregister(name)


def tank(change=lambda d, level, a: None):
    d = Domain("tank", horizon=3)
    level, a = d.state("level", (1, 4), hidden=True), d.action("a", 0, 5)
    d.next(level, level - a + 1)
    d.reward(a)
    change(d, level, a)
    return d


def test_sums_and_delays_of_a_hidden_state_are_hidden():
    def more(d, level, a):
        drawn = d.noise("sold", "poisson", rate=abs(level))
        d.reward(
            d.delay(level, 2) + d.so_far(level + a, "both") + d.delay(drawn, 1) + d.delay(a, 1)
        )

    assert [x.name for x in load_problem(tank(more), {}).readable] == ["sold_1", "a_1"]


def test_a_precondition_is_built_in_only_as_far_as_a_rule_may_read_it():
    def more(d, level, a):
        d.precondition(a <= level, "stock")
        d.precondition(a <= d.observe("gauge", level // 1) + 1, "gauge")

    result = cgpo.solve(tank(more), "C", objective="worst", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", pytest.approx(-3))
    assert str(result.template.policy([4])) == "a = min(gauge + 1, 4)"
    assert any("stock reads the hidden level" in note for note in result.notes)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d, x, a: d.next(d.memory("m", 0), x), "The memory m reads level"),
        (lambda d, x, a: d.next(d.memory("m", 0), d.noise("w", "normal")), "keep it with delay"),
        (lambda d, x, a: d.next(d.memory("m", 0), d.delay(x, 1)), "reads level_1"),
        (lambda d, x, a: d.memory("m", (0, 1)), "one start"),
        (lambda d, x, a: d.observe("o", x + a), "before the action"),
        (lambda d, x, a: d.noise("w", "normal", mean=a, seen=True), "before the action"),
        (lambda d, x, a: d.noise("w", "normal", mean=x, once=True), "drawn once"),
        (lambda d, x, a: d.next(d.observe("o", x), 1), "no next value"),
        (lambda d, x, a: d.invariant(d.observe("o", x) > 0), "not the observation 'o'"),
        (lambda d, x, a: d.final_reward(d.noise("w", "normal", seen=True)), "not the observation"),
        (lambda d, x, a: d.features(a, x), "level is hidden"),
        (lambda d, x, a: d.observe("level", x), "Two variables"),
    ],
)
def test_a_model_that_means_nothing_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        load_problem(lambda: tank(change), {})


def test_a_run_file_keeps_what_is_hidden_and_refuses_a_false_memory(tmp_path):
    result = cgpo.certify(PI_LOOP, "u = integral", stop="iterations=1")
    again = pickle.loads(pickle.dumps(result))
    assert again.to_dict() == result.to_dict()
    with pytest.raises(InputError, match="y is hidden"):
        cgpo.certify(again.problem, "u = y")
    document = result.to_dict()
    document["problem"]["memories"]["integral"] = 0
    (tmp_path / "run.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="update is not its transition"):
        cgpo.load_run(tmp_path / "run.json")


def test_an_invariant_cannot_drop_outcomes_of_an_unknown_parameter():
    def model(start):
        d = Domain("room", horizon=2)
        x = d.state("x", start, kind=int)
        room = d.noise("room", "categorical", probabilities=[0.3, 0.7], values=[3, 10], once=True)
        d.next(x, x)
        d.invariant(x <= room, "fits")
        d.reward(-10.0 * (room == 3) - d.action("a", 0, 1, kind=int))
        return d

    with pytest.raises(InputError, match=r"fits reads a draw .* may be broken at the start"):
        cgpo.certify(model(5), "a = 0", **MEAN)
    result = cgpo.certify(model(3), "a = 0", **MEAN)
    assert result.upper_bound == pytest.approx(6)
    assert "noise room is drawn before the action" in " ".join(result.assumptions)
    assert [each["label"] for each in cgpo.inspect(model(3))["noise"]] == ["base of room"]
    with pytest.raises(InputError, match="room follows from the states and draws"):
        cgpo.inspect(model(3), init={"room": 3})


def last_reading(d, y, variance):
    return d.delay(d.noise("z", "normal", mean=y, variance=variance), 1)


@pytest.mark.parametrize(
    ("move", "more", "readable"),
    [
        (lambda d, y, w: y + w, lambda d, y, w: d.assume(abs(d.so_far(w)) <= 5), []),
        (lambda d, y, w: d.delay(w, 1), lambda d, y, w: d.delay(w, 2), []),
        (
            lambda d, y, w: y,
            lambda d, y, w: last_reading(d, y, 0),
            [],
        ),
        (
            lambda d, y, w: y,
            lambda d, y, w: last_reading(d, y, 1),
            ["z_1"],
        ),
    ],
    ids=["budget", "lag", "no noise", "a reading"],
)
def test_sums_and_delays_do_not_tell_a_hidden_state(move, more, readable):
    d = Domain("plant", horizon=6)
    y, w = d.state("y", 0, hidden=True), d.noise("w", "uniform", low=-1, high=1)
    d.next(y, move(d, y, w))
    more(d, y, w)
    d.reward(-abs(y + w - d.action("u", -5, 5)))
    assert [each.name for each in load_problem(d, {}).readable] == readable


def test_an_observation_keeps_to_its_kind():
    d = Domain("gauge", horizon=1)
    x = d.state("x", 2, kind=int, hidden=True)
    with pytest.raises(InputError, match="takes its kind from its value"):
        d.observe("on", x, kind=bool)
    d.observe("band", x, kind=["low", "high"])
    d.next(x, x)
    d.reward(-d.action("a", 0, 5, kind=int))
    assert cgpo.certify(d, "a = band", **MEAN).upper_bound == 1
