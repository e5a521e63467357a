"""What the conformance suite cannot see: parameters that vary, and intervals from data."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework.commands.shared.loading import load_problem
from cgpo_framework.graph.expr import variable
from cgpo_framework.plugin import Law, Simulator, Tape, enclose, quantile, sample_returns, walk
from cgpo_plugins.noise import fitted


def gamble(provider, parameters):
    """The reward is the draw, whose parameters are functions of the action."""
    domain = cgpo.Domain("gamble", horizon=1)
    action = domain.action("a", 0.25, 0.75)
    domain.reward(domain.noise("w", provider, **parameters(action)))
    return domain


@pytest.mark.parametrize(
    ("provider", "parameters", "law"),
    [
        ("normal", lambda a: {"mean": a, "variance": 8 * a}, stats.norm(0.5, 2)),
        ("uniform", lambda a: {"low": -a, "high": a}, stats.uniform(-0.5, 1)),
        ("weibull", lambda a: {"shape": 4 * a, "scale": a}, stats.weibull_min(2, scale=0.5)),
        ("exponential", lambda a: {"scale": a}, stats.expon(scale=0.5)),
        ("gamma", lambda a: {"shape": 3, "scale": a}, stats.gamma(3, scale=0.5)),
        ("gamma", lambda a: {"shape": 4 * a}, stats.gamma(2)),
        ("poisson", lambda a: {"rate": 9 * a}, stats.poisson(4.5)),
        ("binomial", lambda a: {"trials": round(10 * a), "p": a / 2}, stats.binom(5, 0.25)),
        ("negative_binomial", lambda a: {"successes": 3, "p": a}, stats.nbinom(3, 0.5)),
        ("beta", lambda a: {"a": a, "b": 2}, stats.beta(0.5, 2)),
        ("student", lambda a: {"df": 8 * a}, stats.t(4)),
        ("chi_square", lambda a: {"df": 6 * a}, stats.chi2(3)),
        (
            "truncated_normal",
            lambda a: {"mean": a, "variance": 4, "low": 0},
            stats.truncnorm(-0.25, np.inf, 0.5, 2),
        ),
        ("geometric", lambda a: {"p": a / 2}, stats.geom(0.25)),
        ("bernoulli", lambda a: {"p": a / 2}, stats.bernoulli(0.25)),
        (
            "categorical",
            lambda a: {"probabilities": [a * a, 2 * a * (1 - a), (1 - a) ** 2]},
            stats.binom(2, 0.5),
        ),
        (
            "categorical",
            lambda a: {"probabilities": [3 * a, a, 0], "normalise": True},
            stats.bernoulli(0.25),
        ),
    ],
)
def test_parameters_may_depend_on_the_action(provider, parameters, law):
    result = cgpo.certify(gamble(provider, parameters), "a = 0.5", solver="open", time_limit=20)
    returns, inside, _ = sample_returns(result.policy, 50_000, 0)
    marks = law.ppf(np.linspace(0.02, 0.98, 25))
    assert (returns[:, None] <= marks).mean(axis=0) == pytest.approx(law.cdf(marks), abs=0.01)
    assert inside.mean() == pytest.approx(result.coverage, abs=0.002)


def test_a_coin_covered_in_full_costs_no_coverage():
    assert cgpo.inspect(gamble("bernoulli", lambda a: {"p": 0.3}))["coverage"] == 1
    assert cgpo.inspect(gamble("bernoulli", lambda a: {"p": a}))["coverage"] == 1
    assert cgpo.inspect(gamble("bernoulli", lambda a: {"p": 0.001}))["coverage"] == pytest.approx(
        0.999
    )


@pytest.mark.parametrize(
    ("provider", "parameters", "law"),
    [
        ("poisson", lambda a: {"rate": 8 * a}, lambda a: stats.poisson(8 * a)),
        ("binomial", lambda a: {"trials": 6, "p": a}, lambda a: stats.binom(6, a)),
    ],
)
def test_plan_and_policy_share_the_draw_under_a_count(provider, parameters, law):
    result = cgpo.certify(gamble(provider, parameters), "a = 0.4", solver="open", p=0.9)
    shares = np.linspace(0.05, 0.95, 20_001)
    regret = np.max(law(0.75).ppf(shares) - law(0.4).ppf(shares))
    assert result.witnessed_regret == regret <= result.upper_bound <= regret + 1


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("poisson", [(0, 300)]),
        ("binom", [(0, 40), (0, 1)]),
        ("nbinom", [(0.1, 9), (0.05, 1)]),
        ("gamma", [(0.05, 30)]),
        ("beta", [(0.1, 9), (0.1, 9)]),
        ("t", [(0.5, 40)]),
        ("truncnorm", [(-4, 0), (0.1, 5)]),
    ],
)
def test_quantiles_are_scipys_and_lie_in_their_enclosures(family, parameters):
    rng, ranges = np.random.default_rng(0), [(0.001, 0.999), *parameters]
    corners = [np.sort(rng.uniform(*ends, (3, 400)), axis=0) for ends in ranges]
    if family == "binom":
        corners[1] = np.floor(corners[1])
    names = [variable(("x", place)) for place in range(len(ranges))]
    node, inner = quantile(family, *names), [each[1] for each in corners]
    (found,) = Tape([node], names)(inner)
    assert found == pytest.approx(getattr(stats, family).ppf(*inner), rel=1e-7, abs=1e-12)
    box = {name: (each[0], each[2]) for name, each in zip(names, corners, strict=True)}
    low, high = enclose(walk([node]), box)[node]
    assert np.all((low <= found) & (found <= high))


def test_a_sample_interval_holds_as_often_as_it_says():
    rng = np.random.default_rng(0)
    intervals = [
        fitted.sample(rng.random(100), confidence=0.9).chance_interval(0.9) for _ in range(600)
    ]
    stated = float(intervals[0].caveat.split()[-1].rstrip("."))
    assert stated >= 0.9
    assert np.mean([each.high - each.low >= 0.9 for each in intervals]) == pytest.approx(
        stated, abs=0.03
    )


def test_a_small_sample_says_how_little_it_supports():
    result = cgpo.certify(gamble("sample", lambda a: {"data": range(20)}), "a = 0.5")
    assert result.coverage == pytest.approx(0.7839, abs=1e-4)  # 1 - 20 c**19 + 19 c**20 = 0.95
    assert any(
        "20 observations" in each and "confidence 0.95" in each for each in result.assumptions
    )


@pytest.mark.parametrize(
    "law", [stats.vonmises(4, loc=3), stats.vonmises(1, loc=0.05), stats.wrapcauchy(0.5, loc=1)]
)
def test_a_law_whose_draws_are_wrapped_is_refused(law):
    with pytest.raises(cgpo.InputError, match="leave out loc"):
        fitted.scipy(law)


@pytest.mark.parametrize(
    "law",
    [
        stats.vonmises(4),
        stats.wrapcauchy(0.5),
        stats.lognorm(0.5, loc=1e6, scale=2),
        stats.cauchy(),
        stats.poisson(0.01, loc=2),
        stats.randint(0, 3),
    ],
)
def test_a_law_that_keeps_to_its_interval_is_taken(law):
    found, draws = fitted.scipy(law).chance_interval(0.99), law.rvs(20_000, random_state=1)
    inside = np.mean((found.low <= draws) & (draws <= found.high))
    assert inside == pytest.approx(found.coverage, abs=0.004)


def test_a_table_of_values_is_taken_and_a_histogram_gets_a_cure():
    table = stats.rv_discrete(values=([1, 4, 9], [0.5, 0.25, 0.25]))
    for law, largest in ((table, 9), (table(loc=2), 11)):
        domain = cgpo.Domain("d", horizon=1)
        x, a = domain.state("x", 0), domain.action("a", 0, 20)
        domain.reward(-abs(domain.next(x, domain.noise("w", "scipy", distribution=law)) - a))
        assert cgpo.certify(domain, "a = 0").upper_bound == pytest.approx(largest, abs=1e-4)
    with pytest.raises(cgpo.InputError, match="`sample`"):
        fitted.scipy(stats.rv_histogram(np.histogram([1, 2, 2, 3]), density=False)())


@pytest.mark.parametrize(
    "law",
    [stats.binom(6, 0.3), stats.betabinom(5, 2, 3), stats.hypergeom(20, 7, 5), stats.randint(1, 5)],
)
def test_laws_with_whole_parameters_are_drawn_and_verified(law):
    result = cgpo.certify(gamble("scipy", lambda a: {"distribution": law}), "a = 0.5")
    assert cgpo.verify(result).verdict == "confirmed"
    assert cgpo.simulate(result).mean == pytest.approx(law.mean(), abs=0.06)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.ones((500, 2)), "has the shape (500, 2). Give one column"),
        ([(0, 98), (1, 103)], "has '(0, 98)' at position 0"),
        (np.ma.masked_equal([98, 103, -9999], -9999), "has '--' at position 2"),
        (np.arange(3).astype("M8[us]"), "at position 0"),
        (np.arange(3).astype("M8[ns]"), "at position 0"),
        (np.arange(3).astype("m8[ns]"), "at position 0"),
        (np.array([1, 2j]), "at position 0"),
        (["1,5", "2,5"], "has '1,5' at position 0"),
        ({0: 98, 1: 103}, "Give a list"),
    ],
)
def test_a_sample_refuses_the_data_that_a_series_does(data, words):
    domain = cgpo.Domain("shop", horizon=1)
    with pytest.raises(cgpo.InputError, match=re.escape(words)):
        domain.series("price", data)
    with pytest.raises(cgpo.InputError, match=re.escape(words)):
        domain.noise("demand", "sample", data=data)


def test_a_sample_may_be_a_table_with_one_column():
    assert fitted.sample(pd.DataFrame({"demand": [3, 1, 2]})).law.args == (1, 2, 3)


@pytest.mark.parametrize(
    "parameters",
    [
        {"probabilities": {0: 0.3, 1: 0.7}},
        {"probabilities": pd.DataFrame([[0.3, 0.7]])},
        {"probabilities": [0.3, 0.7], "values": {8, 1}},
    ],
)
def test_a_categorical_law_takes_no_keys_for_its_numbers(parameters):
    with pytest.raises(cgpo.InputError, match=r"Give (a list|one column)"):
        cgpo.Domain("shop", horizon=1).noise("demand", "categorical", **parameters)


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("poisson", (700,)),
        ("nbinom", (3_000, 0.01)),
        ("binom", (3_000, 0.7)),
        ("poisson", (2e6,)),
        ("poisson", (1e8,)),
        ("binom", (1e7, 0.2)),
        ("binom", (1e15, 1e-14)),
        ("nbinom", (1e7, 0.3)),
    ],
)
def test_large_counts_against_their_added_probabilities(family, parameters):
    law = getattr(stats, family)(*parameters)
    counts = np.arange(max(0, (law.mean() - 12 * law.std()) // 1), law.mean() + 12 * law.std())
    ratios = {  # of each count's probability to the one before
        "poisson": lambda k, rate: rate / k,
        "binom": lambda k, n, p: (n - k + 1) / k * p / (1 - p),
        "nbinom": lambda k, r, p: (r + k - 1) / k * (1 - p),
    }[family](counts[1:], *parameters)
    masses = np.cumprod([1, *ratios])
    shares = np.concatenate([np.linspace(0.001, 0.999, 500), [1e-9, 1e-6, 1 - 1e-6, 1 - 1e-8]])
    expected = counts[np.searchsorted(np.cumsum(masses) / masses.sum(), shares)]
    share = variable(("share",))
    assert np.array_equal(
        Tape([quantile(family, share, *parameters)], [share])([shares])[0], expected
    )
    assert np.array_equal(Law(f"scipy.{family}", parameters).quantile(shares), expected)


@pytest.mark.parametrize("rate", [lambda a: 1e11, lambda a: 2e11 * a], ids=["constant", "varying"])
def test_a_count_at_a_huge_rate_is_all_but_normal(rate):
    result = cgpo.certify(
        gamble("poisson", lambda a: {"rate": rate(a)}), "a = 0.5", objective="worst", p=1 - 2e-6
    )
    expected = stats.norm.isf(1e-6) * 1e11**0.5
    assert result.witnessed + 1e11 == pytest.approx(expected, abs=10)
    returns = sample_returns(result.policy, 5_000, 0)[0]
    assert stats.kstest((returns - 1e11) / 1e11**0.5, "norm").pvalue > 1e-3


def worst_of(value, start):
    domain = cgpo.Domain("worst", horizon=1)
    x = domain.state("x", start)
    domain.next(x, x)
    domain.reward(-value(domain, x) - domain.action("a", 0, 1))
    return domain


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("furthest", [5, 500])
def test_a_truncated_normal_whose_mean_is_far_outside_its_range(side, furthest):
    def value(domain, x):
        end = {"low" if side > 0 else "high": 0}
        drawn = domain.noise("z", "truncated_normal", mean=side * x, variance=0.01, **end)
        return cgpo.sqrt(side * drawn)  # it has no value unless the draw keeps to its range

    result = cgpo.certify(worst_of(value, (-furthest, 1)), "a = 0", objective="worst")
    assert result.upper_bound**2 == pytest.approx(stats.norm(1, 0.1).ppf(0.9975), abs=1e-3)


def test_a_students_quantile_at_a_share_of_zero_is_minus_infinity():
    def value(domain, df):
        share = domain.noise("u", "uniform", low=0, high=0.4)
        return -cgpo.clip(quantile("t", share, df), -100, 100)

    result = cgpo.certify(worst_of(value, (2, 5)), "a = 0", objective="worst", p=1)
    assert (result.witnessed, result.upper_bound) == (100, pytest.approx(100))
    share = variable(("share",))
    (found,) = Tape([quantile("t", share, 3)], [share])([np.array([0, 1e-300, 1e-9, 0.5, 1])])
    assert np.array_equal(np.sort(found), found)


#: Each law's parameters are valid at x = 1, and not at the x beside them.
_RANGES = [
    ("uniform", lambda x: {"low": 0, "high": x}, -1),
    ("normal", lambda x: {"variance": x}, -1),
    *(
        (name, lambda x: {"scale": x}, bad)
        for name in ("exponential", "gumbel", "laplace", "cauchy")
        for bad in (-1, 0)
    ),
    *(
        (name, parameters, -1)
        for name in ("weibull", "pareto", "gompertz", "gamma")
        for parameters in (lambda x: {"shape": 9 * x}, lambda x: {"shape": 2, "scale": x})
    ),
    ("kumaraswamy", lambda x: {"a": x, "b": 2}, -1),
    ("beta", lambda x: {"a": 2, "b": x}, 0),
    *((name, lambda x: {"p": x}, bad) for name in ("bernoulli", "geometric") for bad in (-1, 2)),
    ("categorical", lambda x: {"probabilities": [x / 2, 0.5]}, 0.4),
    ("categorical", lambda x: {"probabilities": [x, 1 - x]}, 2),
    ("categorical", lambda x: {"probabilities": [x, x], "normalise": True}, 0),
    ("poisson", lambda x: {"rate": x}, -1),
    ("binomial", lambda x: {"trials": x, "p": 0.5}, 2.5),
    ("negative_binomial", lambda x: {"successes": x, "p": 0.5}, 0),
    *((name, lambda x: {"df": x}, 0) for name in ("student", "chi_square")),
    ("truncated_normal", lambda x: {"mean": 0, "variance": x}, 0),
    ("truncated_normal", lambda x: {"mean": 0, "variance": 1, "low": 0, "high": x}, -1),
]


@pytest.mark.parametrize(("provider", "parameters", "bad"), _RANGES)
def test_what_is_refused_as_a_constant_is_illegal_where_it_varies(provider, parameters, bad):
    with pytest.raises(cgpo.InputError):
        cgpo.Domain("constant", horizon=1).noise("w", provider, **parameters(bad))
    domain = cgpo.Domain("varying", horizon=1)
    x, is_used = domain.action("x", -9, 9), domain.action("is_used", kind=bool)
    domain.reward(cgpo.where(is_used, domain.noise("w", provider, **parameters(x)) == 1, 0))
    problem = load_problem(domain, {})
    plans = np.array([[[1, 1]], [[bad, 1]], [[bad, 0]]])
    run = Simulator(problem).run(np.zeros(0), np.array([[problem.draws[0].high]]), plans)
    assert list(run.faults > 0) == [False, True, False]


def test_a_parameter_out_of_its_range_is_a_violation_that_a_run_file_keeps(tmp_path):
    domain = worst_of(lambda d, x: d.noise("n", "binomial", trials=x, p=0.5), 2.5)
    result = cgpo.certify(domain, "a = 0", out=tmp_path / "run.json")
    assert result.status == "violation"
    assert "parameters to be in their ranges" in result.guarantee
    assert "x = 2.5" in result.guarantee
    assert cgpo.certify(from_run=tmp_path / "run.json").status == "violation"


def test_ranges_that_hold_in_any_state_add_no_constraint():
    domain = cgpo.Domain("sure", horizon=1)
    x, on = domain.action("x", -9, 9), domain.action("on", kind=bool)
    p, q = cgpo.clip(x, 0, 1), cgpo.where(on, 0.3, 0.9)
    domain.reward(domain.noise("a", "uniform", low=x - 1, high=x + 1))
    domain.reward(domain.noise("b", "categorical", probabilities=[p, 1 - p]))
    domain.reward(domain.noise("c", "categorical", probabilities=[q, cgpo.where(on, 0.7, 0.1)]))
    assert cgpo.inspect(domain)["constraints"] == []
