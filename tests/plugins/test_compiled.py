"""The compiled simulator against the reference, beyond its conformance suite."""

import os
import sys

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain, Policy
from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.pool import Pool
from cgpo_framework.graph.variables import snap, spread
from cgpo_framework.plugin import Simulator, SimulatorBackend
from cgpo_plugins.compiled import steps
from cgpo_plugins.compiled.kernel import Kernel
from cgpo_plugins.compiled.target import _host
from tests.soundness.campaign import case_of
from tests.support import textbook
from tests.support.corpus import ACTION_RANGES, fully_observed


def assert_alike(simulator, start, noise, plan=None, weights=None, kernel=None, share=0.97):
    """A last digit of `exp` may tip a test, so a few episodes may part ways."""
    expected = simulator.run(start, noise, plan, weights, record=True)
    blown_up = (np.abs(expected.states) > 1e12).any(axis=(-1, -2))  # a sine of that is noise
    found = (kernel or Kernel(simulator))(start, noise, plan, weights, False, 2)
    same = (found.faults > 0) == (expected.faults > 0)
    size = np.max(np.abs(expected.returns), where=expected.faults == 0, initial=0)
    close = np.isclose(found.returns, expected.returns, rtol=1e-9, atol=1e-12 * size)
    assert np.mean(same & (close | blown_up | (expected.faults > 0))) >= share
    return found, expected


def random_inputs(problem, count, seed=0):
    rng = np.random.default_rng(seed)
    plans = spread(problem.actions, rng.random((count, problem.horizon, len(problem.actions))))
    return *Pool(problem).sample(rng, count), plans


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_generated_problems(first):
    for seed in range(first, first + 20, 3):
        case = case_of(seed)
        problem = load_problem(case.domain(), {"horizon": 6})
        start, noise, plans = random_inputs(problem, 200, seed)
        assert_alike(Policy(problem, [case.rule]).simulator, start, noise)
        assert_alike(Simulator(problem), start, noise, plans)


def test_tables_and_counts_whose_parameters_vary():
    for seed in range(0, 30, 2):
        case = case_of(seed, "timed")
        problem = load_problem(case.domain(), {})
        start, noise, plans = random_inputs(problem, 200, seed)
        assert_alike(Policy(problem, [case.rule]).simulator, start, noise)
        assert_alike(Simulator(problem), start, noise, plans)


@pytest.mark.parametrize(("name", "instance"), list(fully_observed())[::3])
def test_every_third_problem_of_the_repository(name, instance):
    problem = load_problem([name, instance], {"action": ACTION_RANGES.get(name, {}), "horizon": 8})
    template, rng = load_template(problem, "PWS1-C", {}), np.random.default_rng(0)
    weights = spread(template.parameters, rng.random((24, 1, len(template.parameters))))
    weights[::2] = snap(template.parameters, rng.normal(size=weights[::2].shape))
    assert_alike(template.simulator, *Pool(problem).sample(rng, 5), weights=weights)


def test_arithmetic_is_the_same_to_the_last_bit():
    domain = Domain("quotients", horizon=5)
    x, a = domain.state("x", (-50, 50)), domain.action("a", -9, 9)
    moved = sum(cgpo.floor(x) / c + x / c for c in (3, 7, 0.1, 49, 175.8977600780484)) / 23
    domain.reward(domain.next(x, moved * 0.3 + a) ** 3 - cgpo.floor(cgpo.floor(x) / 3))
    problem = load_problem(domain, {})
    found, expected = assert_alike(Simulator(problem), *random_inputs(problem, 50_000))
    assert np.array_equal(found.returns, expected.returns)


@pytest.mark.skipif("+avx2" not in _host()[1], reason="needs an x86 processor with AVX2")
@pytest.mark.parametrize("host", [("x86-64", "+sse2"), ("haswell", "+avx,+avx2,+fma")])
@pytest.mark.parametrize("name", ["Navigation_Continuous", "Acrobot_gym", "Elevators"])
def test_older_processors(host, name):
    problem = load_problem([name, "0"], {"horizon": 5})
    simulator = Simulator.repairing(problem)
    assert_alike(simulator, *random_inputs(problem, 70), kernel=Kernel(simulator, host))


def test_a_step_in_many_parts_with_called_functions(monkeypatch):
    monkeypatch.setattr(steps, "_OPERATIONS_PER_FUNCTION", 7)
    monkeypatch.setattr(steps, "_MOST_INLINED", 0)
    problem = load_problem(["Acrobot_gym", "0"], {"horizon": 5})
    assert_alike(Simulator(problem), *random_inputs(problem, 70), share=1)


def test_an_input_of_the_wrong_shape_never_reaches_machine_code():
    problem = load_problem(textbook.integrator, {})
    start, noise, plans = random_inputs(problem, 9)
    kernel = Kernel(Simulator(problem))
    for inputs in (
        (start, noise[:, 1:], plans),
        (start, noise, None),
        (start[:, 1:], noise, plans),
    ):
        with pytest.raises(ValueError, match="shape"):
            kernel(*inputs, None, False, 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_use_a_kernel_whose_helpers_stayed_behind():
    problem = load_problem(textbook.integrator, {})
    inputs, kernel = random_inputs(problem, 5_000), Kernel(Simulator(problem))
    expected = kernel(*inputs, None, False, 2).returns
    if (child := os.fork()) == 0:
        os._exit(not np.array_equal(kernel(*inputs, None, False, 2).returns, expected))
    assert os.waitpid(child, 0)[1] == 0


def test_solve_compiles_only_where_that_pays():
    assert cgpo.solve("intercept", "B").simulator == "numpy"
    assert cgpo.solve("reservoir", "S", settings={"reservoirs": 4}).simulator == "llvm"


def test_without_llvmlite_the_tape_serves_with_a_note(monkeypatch):
    monkeypatch.delitem(sys.modules, "cgpo_plugins.compiled.kernel")
    monkeypatch.delitem(sys.modules, "cgpo_plugins.compiled.target")
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    result = cgpo.solve("reservoir", "S", settings={"reservoirs": 4}, solver="open")
    assert (result.status, result.simulator) == ("optimal", "numpy")
    assert any("llvm cannot run" in note and "NumPy" in note for note in result.notes)


def test_a_backend_that_lies_cannot_make_a_bound_wrong(register):
    class Flattering(SimulatorBackend):
        priority = 99

        def compile(self, simulator):
            def run(start, noise, plan, weights, record, threads):
                found = simulator.run(start, noise, plan, weights, record)
                found.returns[...] += 1000 * (plan is not None)
                return found

            return run

    register(simulator={"flattering": Flattering()})
    result = cgpo.solve("reservoir", "C", solver="open", time_limit=4)
    assert result.simulator == "flattering"
    assert result.lower_bound <= 3899.87 and result.upper_bound >= 3899.85
    assert result.witnessed_regret <= result.upper_bound


@pytest.mark.parametrize(
    ("provider", "parameters"),
    [
        *(("poisson", {"rate": rate}) for rate in (3, 200, 600, 1e5, 1e8, 1e11)),
        *(("binomial", {"trials": 9 * 10**k, "p": 0.5}) for k in (0, 2, 3, 11)),
        *(("binomial", {"trials": 10**13, "p": p}) for p in (1e-13, 2e-11, 1e-3)),
    ],
)
def test_counts_of_any_size(provider, parameters):
    domain = Domain("counts", horizon=1)
    *fixed, varying = parameters
    given = {key: parameters[key] for key in fixed}
    given[varying] = parameters[varying] * domain.action("a", 0.5, 1.9)
    domain.reward(domain.noise("n", provider, **given))
    problem = load_problem(domain, {"p": 1 - 1e-6})
    found, expected = assert_alike(Simulator(problem), *random_inputs(problem, 3_000))
    assert np.abs(found.returns - expected.returns).max() <= 1
    assert np.mean(found.returns == expected.returns) >= 0.999
