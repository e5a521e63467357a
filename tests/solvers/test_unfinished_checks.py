"""A bound that rests on a program whose second solve did not finish says so."""

import pytest

import cgpo_framework as cgpo
from cgpo_framework.plugin import Proof, Prover, Solution, facts
from cgpo_framework.solvers import second_solve
from cgpo_plugins.solvers import Highs
from tests.support import textbook

WORDS = "a second solve did not finish"


class NeverChecks(Highs):
    """Alone, a solver checks itself on its cautious path."""

    def solve(self, program, options):
        return Solution("limit") if options.cautious else super().solve(program, options)


@pytest.fixture
def hasty(register):
    register(solver={"hasty": NeverChecks()})
    return {"solver": "hasty"}


def test_the_result_its_file_and_verify_say_so_of_both_bounds(hasty, tmp_path):
    cgpo.solve("inventory", "C", method="paper", horizon=2, out=tmp_path / "run.json", **hasty)
    result = cgpo.load_run(tmp_path / "run.json")
    assert (result.upper_bound_by, result.lower_bound_by) == (("hasty",), "hasty")
    assert "the upper and the lower bound" in result.guarantee
    assert sum(WORDS in text for _, text in facts(result)) == 2
    found = cgpo.verify(result, **hasty)
    assert found.verdict == "confirmed"
    for check in found.checks[-2:]:
        assert f"here, {WORDS}; in the run, {WORDS}" in check.detail
    resumed = cgpo.solve(resume=result, stop=["iterations=1"])
    assert resumed.upper_bound_unchecked
    assert resumed.lower_bound_unchecked


def test_a_finished_check_leaves_no_word(monkeypatch):
    monkeypatch.setattr(second_solve.SecondSolves, "_seconds", lambda *_: 60)
    result = cgpo.solve("inventory", "C", method="paper", horizon=2, solver="highs")
    assert (result.upper_bound_unchecked, result.lower_bound_unchecked) == (False, False)
    assert WORDS not in result.guarantee


def test_it_comes_through_a_provers_step_program(hasty, register):
    class Stepwise(Prover):
        priority = 99

        def bound_loss(self, policy, seconds):
            x = policy.problem.states[0].expr
            proof = self.search.maximise(abs(x), {x: (-1, 2)}, 10)
            return Proof(proof.upper_bound + 5, proof.rests_on)

    register(prover={"stepwise": Stepwise})
    domain = cgpo.Domain("seven", horizon=1)
    x = domain.state("x", (0, 7))
    domain.reward(domain.action("a", 0, 1) - domain.next(x, x) * 2 + x)  # intervals give 14
    result = cgpo.certify(domain, "a = 0", objective="worst", **hasty)
    assert (result.upper_bound_by, result.upper_bound_unchecked) == (("stepwise", "hasty"), True)


def test_it_comes_through_a_part(hasty):
    rules = "order0 = 5.5 - stock0; order1 = 5.5 - stock1"
    result = cgpo.certify(textbook.backlog(steps=17, items=2), rules, gap=0.2, **hasty)
    assert "independent parts" in result.upper_bound_by
    assert result.upper_bound_unchecked
