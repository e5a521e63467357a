import itertools

import attrs
import pytest

import cgpo_framework as cgpo
from tests.soundness.campaign import check, faults
from tests.soundness.generator import generate
from tests.soundness.reference import Reference


@pytest.mark.parametrize("seed", range(240))
def test_a_slice_of_the_campaign(seed):
    assert check(seed)[1] == []


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("seed", range(15))
def test_both_bounds_equal_brute_force_on_integer_problems(seed, method):
    case = attrs.evolve(
        generate(seed, smooth=False, discrete=True), precondition=None, invariant=None
    )
    rules = [f"a = {b} + {w}*x" for b, w in itertools.product(range(-2, 3), repeat=2)]
    best = min(Reference(case, seed).regret(rule)[0] for rule in rules)
    result = cgpo.solve(
        case.domain(), "S", features={"a": ["x"]}, box={"": (-2, 2)}, solver="open", method=method
    )
    assert result.lower_bound - 1e-6 * (1 + best) <= best <= result.upper_bound + 1e-6 * (1 + best)
    assert method == "paper" or result.status == "optimal"


def test_the_campaign_notices_wrong_bounds():
    case = attrs.evolve(
        generate(0, discrete=True),
        reward="-abs(a - x)",
        starts={"x": (0, 2)},
        transitions={"x": "x"},
        action=(0, 2),
    )
    case = attrs.evolve(case, precondition=None, invariant=None, terminal=None)
    result, reference = cgpo.solve(case.domain(), "C"), Reference(case, 0)
    assert not list(faults(case, reference, result))
    for change in (
        {"upper_bound": 0.5},
        {"lower_bound": 9.0},
        {"witnessed_regret": 9.0},
        {"status": "violation"},
    ):
        assert list(faults(case, reference, attrs.evolve(result, **change)))
