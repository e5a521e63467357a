"""Every bundled plugin passes its suite."""

from pathlib import Path

import numpy as np
from scipy import stats

import cgpo_framework as cgpo
from cgpo_framework import testing

_EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
_DATA = np.random.default_rng(0).gamma(2, size=4000)
#: Each provider's parameters, and NumPy's or SciPy's own sampler for them.
_NOISE = {
    "uniform": ({"low": 2, "high": 6}, lambda rng, n: rng.uniform(2, 6, n)),
    "normal": ({"mean": 1, "variance": 9}, lambda rng, n: rng.normal(1, 3, n)),
    "exponential": ({"scale": 3}, lambda rng, n: rng.exponential(3, n)),
    "weibull": ({"shape": 1.5, "scale": 2}, lambda rng, n: 2 * rng.weibull(1.5, n)),
    "gumbel": ({"mean": 1, "scale": 2}, lambda rng, n: rng.gumbel(1, 2, n)),
    "laplace": ({"mean": 1, "scale": 2}, lambda rng, n: rng.laplace(1, 2, n)),
    "cauchy": ({"mean": 1, "scale": 2}, lambda rng, n: 1 + 2 * rng.standard_cauchy(n)),
    "pareto": ({"shape": 3, "scale": 2}, lambda rng, n: 2 * rng.pareto(3, n)),
    "gompertz": (
        {"shape": 2, "scale": 4},
        lambda rng, n: stats.gompertz.rvs(2, scale=0.25, size=n, random_state=rng),
    ),
    "kumaraswamy": ({"a": 2, "b": 3}, lambda rng, n: rng.beta(1, 3, n) ** 0.5),
    "bernoulli": ({"p": 0.93}, lambda rng, n: rng.random(n) < 0.93),
    "categorical": (
        {"probabilities": [0.2, 0.004, 0, 0.796], "values": [5, 6, 7, 8]},
        lambda rng, n: rng.choice([5, 6, 8], n, p=[0.2, 0.004, 0.796]),
    ),
    "geometric": ({"p": 0.3}, lambda rng, n: rng.geometric(0.3, n)),
    "poisson": ({"rate": 4}, lambda rng, n: rng.poisson(4, n)),
    "binomial": ({"trials": 9, "p": 0.3}, lambda rng, n: rng.binomial(9, 0.3, n)),
    "negative_binomial": (
        {"successes": 3, "p": 0.4},
        lambda rng, n: rng.negative_binomial(3, 0.4, n),
    ),
    "gamma": ({"shape": 2, "scale": 3}, lambda rng, n: rng.gamma(2, 3, n)),
    "beta": ({"a": 2, "b": 5}, lambda rng, n: rng.beta(2, 5, n)),
    "student": ({"df": 4}, lambda rng, n: rng.standard_t(4, n)),
    "chi_square": ({"df": 3}, lambda rng, n: rng.chisquare(3, n)),
    "truncated_normal": (
        {"mean": 1, "variance": 4, "low": 0},
        lambda rng, n: (x := rng.normal(1, 2, 2 * n))[x >= 0][:n],
    ),
    "scipy": (
        {"distribution": stats.lognorm(0.5, scale=2)},
        lambda rng, n: rng.lognormal(np.log(2), 0.5, n),
    ),
    "sample": ({"data": _DATA}, lambda rng, n: rng.choice(_DATA, n)),
}
_SUITES = {
    "domain": testing.DomainSuite,
    "policy": testing.PolicyClassSuite,
    "noise": testing.NoiseSuite,
    "objective": testing.ObjectiveSuite,
    "solver": testing.SolverSuite,
    "shapes": testing.ShapeSearchSuite,
    "termination": testing.TerminationSuite,
    "bounder": testing.BounderSuite,
    "simulator": testing.SimulatorSuite,
    "task": testing.TaskSuite,
    "prover": testing.ProverSuite,
    "search": testing.SearchSuite,
    "format": testing.ProblemFormatSuite,
    "exporter": testing.ExporterSuite,
    "reporter": testing.ReporterSuite,
}
_ATTRIBUTES = {
    **{
        name: {"parameters": given, "reference": staticmethod(sampler)}
        for name, (given, sampler) in _NOISE.items()
    },
    "D": {"arguments": {"values": {"fill": [0, 1]}}, "unsupported": ()},
    "highs": {"unsupported": ("indicator", "mul", "pow", "exp", "log", "sin", "cos")},
    "rddl": {"words": [str(_EXAMPLES / "inventory.rddl")]},
    "rddlrepository": {"words": ["HVAC", "0"], "arguments": {"horizon": 2}},
    "python": {"words": [str(_EXAMPLES / "heating.py")]},
}
_MEMBERS = ["PWL2-L", "PWSS1-S", "PWB1-B", "PWQ1-Q", "PWP1-P2", "PWN1-N", "TREE2-S"]

for _plugin in cgpo.plugins():
    for _kind, _names in (
        _plugin.contributions.items() if _plugin.distribution == "cgpo-framework" else ()
    ):
        if _kind == "function":  # test_functions.py compares these with the makers' own outputs
            continue
        for _name in [*_names, *_MEMBERS * (_kind == "policy")]:
            _title = f"Test_{_kind}_{_name}".replace(" ", "_")
            globals()[_title] = type(
                _title, (_SUITES[_kind],), {"name": _name, **_ATTRIBUTES.get(_name, {})}
            )


def test_no_bundled_plugin_failed_to_load():
    bundled = [each for each in cgpo.plugins() if each.distribution == "cgpo-framework"]
    assert [each.status for each in bundled] == ["ok"] * 15
