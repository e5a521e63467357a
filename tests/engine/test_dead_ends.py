"""Whether it is the class or the problem that leaves no legal policy."""

import attrs
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.engine.dead_ends import DeadEnd
from tests.support.paths import CASES


def tracking(reach):
    """The action must undo the start, which no constant does. Another invariant is harmless."""
    domain = Domain("tracking", horizon=1)
    x, y = domain.state("x", (-1, 3)), domain.state("y", 0)
    domain.reward(domain.next(y, x + domain.action("u", -reach, reach)))
    domain.next(x, x + y)
    domain.invariant(abs(y) <= 0.5, "on track")
    domain.invariant(y <= 2.5, "harmless")
    return domain


@pytest.mark.parametrize("objective", ["regret", "worst"])
def test_no_plan_is_legal(objective, tmp_path):
    file = CASES / "no-legal-policy.rddl"
    cgpo.solve(file, "S", objective=objective, solver="open", out=tmp_path / "run.json")
    result = cgpo.load_run(tmp_path / "run.json")
    assert result.guarantee.startswith("No policy of any class is legal, nor any plan")
    assert "whatever is done breaks invariant at no-legal-policy.rddl line 11." in result.guarantee
    assert cgpo.verify(result).verdict == "confirmed"


def test_only_the_constraint_that_matters_is_named():
    result = cgpo.certify(tracking(2), "u = -x", solver="open")
    assert result.dead_end.constraints == ("invariant on track",)
    assert result.scenarios[result.dead_end.scenario].start[0] > 2.5


def test_no_policy_of_the_class_is_legal():
    result = cgpo.solve(tracking(3), "C", solver="open")
    assert result.guarantee.startswith("No policy of this class in the parameter box is legal")
    assert "breaks invariant on track" in result.guarantee
    assert cgpo.solve(tracking(3), "S", solver="open").upper_bound is not None
    forged = attrs.evolve(result, dead_end=DeadEnd(0, ("invariant on track", "invariant harmless")))
    assert {x.claim: x.verdict for x in cgpo.verify(forged).checks}["no legal plan"] == "refuted"


def test_nothing_is_claimed_of_plans_that_a_strict_epsilon_hides():
    domain = Domain("sliver", horizon=1)
    u = domain.action("u", 0, 1)
    domain.precondition((u > 0.3) & (u < 0.3001) | (u > 2))
    domain.reward(u)
    assert cgpo.certify(domain, "u = 0", strict_epsilon=1e-3).dead_end is None
