import pytest

import cgpo_framework as cgpo
from tests.support.reference import EXPERIMENTS, POLICIES, best_inventory_regret, near


@pytest.mark.parametrize("solver", ["open", "highs", "scip", "gurobi"])
@pytest.mark.parametrize(("domain", "rule", "regret"), POLICIES)
def test_certify(domain, rule, regret, solver, patient):
    if (domain, solver) == ("vtol", "highs"):
        with pytest.raises(cgpo.SolverError, match=r"does not support cos.*--solver open"):
            cgpo.certify(domain, rule, solver=solver)
        return
    result = cgpo.certify(domain, rule, solver=solver)
    assert result.status == "bounded"
    assert near(result.upper_bound, regret)
    assert near(result.witnessed_regret, regret)


@pytest.mark.parametrize(
    ("domain", "policy", "regret"),
    [*EXPERIMENTS, ("particle", "L", 0), ("vtol", "L", 0), ("vtol", "C", 0.2288)],
)
def test_solve(domain, policy, regret):
    result = cgpo.solve(domain, policy, solver="open")
    assert result.status == "optimal"
    assert near(result.upper_bound, regret)
    assert "gurobi" not in [solver.name for solver in result.solvers]


@pytest.mark.parametrize(
    ("domain", "policy", "regret"),
    [("particle", "L", 0), ("inventory", "C", 136)],
)
def test_the_papers_method(domain, policy, regret):
    result = cgpo.solve(domain, policy, solver="open", method="paper")
    assert result.status == "optimal"
    assert near(result.upper_bound, regret)
    assert {
        run.purpose.removeprefix("check of the ")
        for each in result.iterations
        for run in each.programs
    } == {
        "inner program",
        "outer program",
    }


@pytest.mark.parametrize("policy", ["C", "S", "PWS1-C"])
def test_another_inventory_equals_brute_force(policy):
    settings = {"demand_low": 1, "demand_high": 5, "shortage_cost": 5, "max_order": 6}
    result = cgpo.solve("inventory", policy, settings=settings, horizon=4, solver="open")
    assert result.status == "optimal"
    assert result.upper_bound == pytest.approx(best_inventory_regret(policy, 4, **settings))


def test_answers_are_readable():
    assert cgpo.solve("inventory", "PWS1-S", solver="open").policy.rules == ("order = 3 - stock",)
    assert cgpo.solve("particle", "Q", solver="open").policy.rules == ("move = 10 - position",)


def test_coverage_is_the_product_over_all_draws():
    assert cgpo.inspect("reservoir")["coverage"] == pytest.approx(0.995**20)
    assert cgpo.inspect("reservoir", confidence=0.9)["coverage"] == pytest.approx(0.9)
    assert cgpo.inspect("vtol")["coverage"] == 1


def test_the_same_seed_gives_the_same_run():
    first, second = (cgpo.solve("reservoir", "PWS1-C", solver="open", seed=5) for _ in range(2))
    assert [each.rules for each in first.iterations] == [each.rules for each in second.iterations]
