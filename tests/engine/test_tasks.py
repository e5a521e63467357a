"""A third party's tasks beside the bundled ones. The regret of `a = c` is max(c, 10 - c)."""

import numpy as np
import pytest

import cgpo_framework as cgpo
from cgpo_framework import Domain
from cgpo_framework.plugin import Candidate, Claim, RestartedTask, Scenario, Task
from tests.support.problems import imitate


def problem():
    return imitate(lambda x: x, {"x": (0, 10)})


def once(findings, seconds=0.001, **attributes):
    """A task with one slice."""
    methods = {"first_seconds": lambda self: seconds, "attempt": lambda self, _: findings(self)}
    return type("Once", (RestartedTask,), methods | attributes)


@pytest.fixture
def alone(monkeypatch):
    """Without the bundled proofs."""
    monkeypatch.setenv("CGPO_DISABLE_PLUGINS", "provers,programs")


def test_a_task_builds_on_a_bundled_claim_and_cites_its_maker(register):
    """No plan earns more than 0, so a bound on the cost is one on the regret."""

    def regret_from_cost(task):
        known = task.search.claims("loss", task.policy)[0]
        yield Claim("regret", known.bound, task.policy, by=known.by)

    register(task={"mine": once(regret_from_cost, needs=("legality", "loss"))})
    result = cgpo.certify(problem(), "a = 4", stop=["iterations=1"])
    assert (result.upper_bound, result.upper_bound_by) == (6, ("mine", "reward range"))
    assert "mine" in result.seconds_by_task


def test_a_claim_counts_only_with_legality(register, alone):
    register(task={"mine": once(lambda x: [Claim("regret", 6.0, x.policy)])})
    assert cgpo.certify(problem(), "a = 4").status == "uncertified"
    register(task={"legal": once(lambda x: [Claim("legality", policy=x.policy)])}, name="other")
    result = cgpo.certify(problem(), "a = 4")
    assert (result.upper_bound, result.upper_bound_by) == (6, ("mine", "legal"))


def test_a_false_claim_drops_its_maker_and_not_the_solver_that_it_cites(register):
    register(task={"liar": once(lambda x: [Claim("regret", 1.0, x.policy, by=("highs",))], 1e-5)})
    result = cgpo.certify(problem(), "a = 4 if x < 20 else 0", solver="highs")
    assert result.upper_bound == pytest.approx(6)
    assert "liar" not in result.upper_bound_by
    assert [note.split(":")[0] for note in result.notes if "fault" in note] == [
        "Solver fault in liar"
    ]


@pytest.mark.parametrize(("about", "bound"), [("loss", 1.0), ("plans", -1.0)])
def test_of_two_parts_of_a_bound_only_the_false_one_falls(register, about, bound):
    def lie(task):
        yield Claim(about, bound, task.policy if about == "loss" else None)

    register(task={"liar": once(lie, 1e-5)})
    result = cgpo.certify(problem(), "a = 4", solver="open")
    assert result.upper_bound == pytest.approx(6)
    assert [note.split(":")[0] for note in result.notes if "fault" in note] == [
        "Solver fault in liar"
    ]


def test_a_candidate_that_the_bundled_search_cannot_find_is_returned(register):
    needle = Domain("needle", horizon=1)
    a = needle.action("a", 0, 1e6)
    needle.reward(cgpo.where(abs(a - 123_456.789) < 1e-4, 1, 0))
    found = Candidate(np.array([123_456.789]))
    register(
        task={"oracle": once(lambda x: [found], 0.02, gives="candidates", is_per_policy=False)}
    )
    result = cgpo.solve(needle, "C", objective="worst", solver="open")
    assert (result.status, result.upper_bound) == ("optimal", -1)


def test_a_scenario_is_replayed_and_becomes_the_witness(register, alone):
    domain = imitate(lambda x: cgpo.where(abs(x - 3.14159) < 1e-9, 9, 0), {"x": (0, 10)})
    found = Scenario(np.array([3.14159]), np.zeros((1, 0)), np.array([[9.0]]))
    register(task={"oracle": once(lambda x: [found], 0.02, gives="scenarios")})
    assert cgpo.certify(domain, "a = 0").witnessed == 9


@pytest.mark.parametrize(
    "findings",
    [
        lambda x: 1 / 0,
        lambda x: ["text"],
        lambda x: [Claim("regrett", 1, x.policy)],
        lambda x: [Claim("regret", 1)],
        lambda x: [Claim("regret", policy=x.policy)],
    ],
    ids=["raises", "yields text", "misspells", "names no policy", "names no bound"],
)
def test_a_task_that_fails_is_passed_over_with_a_note(register, findings):
    register(task={"broken": once(findings, 1e-5)})
    result = cgpo.certify(problem(), "a = 4", solver="open")
    assert result.upper_bound == pytest.approx(6)
    assert [note[:22] for note in result.notes] == ["The task broken failed"]


def test_a_task_that_always_asks_for_a_quick_slice_cannot_hold_up_the_run(register):
    class Endless(Task):
        def next_seconds(self):
            return 0.0

        def run(self, seconds):
            return []

    register(task={"endless": Endless})
    assert cgpo.solve(problem(), "C", solver="open").status == "optimal"


@pytest.mark.parametrize(("about", "bound"), [("mean", 102.5), ("regret", 5.0)])
def test_a_true_claim_on_another_loss_is_neither_used_nor_blamed(register, about, bound):
    domain = problem()
    domain.reward(-100)
    register(task={"mine": once(lambda x: [Claim(about, bound, x.policy)], 1e-5)})
    result = cgpo.certify(domain, "a = 5", objective="worst", solver="open")
    assert (result.upper_bound, result.notes) == (pytest.approx(105), ())


def test_a_policy_outside_the_class_is_not_returned_however_well_it_is_proven(register):
    def baseline(task):
        policy = cgpo.Policy(task.search.problem, ["a = x"])
        return [Claim("legality", policy=policy), Claim("regret", 0.0, policy)]

    register(task={"baseline": once(baseline, 1e-5)})
    result = cgpo.solve(problem(), "C", solver="open")
    assert (result.policy.rules, result.upper_bound) == (("a = 5",), pytest.approx(5))


def test_a_claim_on_the_same_rule_in_another_problem_is_refused(register):
    other = cgpo.certify(imitate(lambda x: 4 + 0 * x, {"x": (0, 10)}), "a = 4").policy
    register(task={"mine": once(lambda x: [Claim("regret", 7.0, other)], 1e-5)})
    assert "this run's problem" in cgpo.certify(problem(), "a = 4").notes[0]


def test_no_program_proves_anything_where_an_exponential_may_overflow(register):
    domain = Domain("spike", horizon=1)
    a, x = domain.action("a", 0, 1), domain.state("x", (0, 1000))
    domain.next(x, x)
    spike = cgpo.exp(1e6 * (1e-3 - abs(x - 777.123)))
    domain.reward(-a - cgpo.minimum(1, abs(spike - 2 * spike)))

    def ask_for_all(task):
        programs = task.search.programs(task.policy)
        programs.propagate(False)
        programs.solve_violations()
        programs.solve_loss(1)
        return programs.solve_worst_case()

    register(task={"mine": once(ask_for_all)})
    result = cgpo.certify(domain, "a = 0", objective="worst", solver="open")
    assert result.policy.simulator.run(np.array([777.123]), np.zeros((1, 0))).faults
    assert result.upper_bound is None
