import itertools

import attrs
import pytest

import cgpo_framework as cgpo
from cgpo_framework.policy import preconditions
from cgpo_plugins.provers.any_policy.cells import tables
from cgpo_plugins.provers.any_policy.forms import Atom
from cgpo_plugins.provers.finite.chains import factored
from cgpo_plugins.provers.reachability import saved_sets
from cgpo_plugins.provers.reachability.cells import Cells
from cgpo_plugins.provers.reachability.grid import Grid
from cgpo_plugins.provers.reachability.potentials import Potentials
from cgpo_plugins.provers.reachability.reachable_sets import ReachableSets
from cgpo_plugins.provers.reachability.stages import Chain
from cgpo_plugins.provers.relaxations import parts, shared_pasts
from tests.soundness import afterwards, costs
from tests.soundness.afterwards import check_exports, check_verify
from tests.soundness.any_policy import METHODS, check_any_policy
from tests.soundness.as_asked import check_as_asked
from tests.soundness.campaign import check, faults, rivals
from tests.soundness.factored import check_factored
from tests.soundness.forms import check_forms
from tests.soundness.generator import generate
from tests.soundness.pasts import check_pasts
from tests.soundness.reference import Reference, Tabulated, reference_for, text_of
from tests.soundness.split import check_parts
from tests.soundness.stepwise import check_stepwise
from tests.soundness.trees import check_trees
from tests.soundness.wide import generate_wide

#: Cases in which a solver once cut off the optimum, or called a feasible program infeasible.
ONCE_WRONG = {
    "large products": [2266, 2895, 5034, 5166, 7406, 9590],
    "substitution in presolve": [5073, 6311, 11157, 12637, 23094],
    "conflict analysis": [31077],
    "guarded quotients in a rule": [40226, 45906, 47850],
    "narrow ranges": [14139, 16030, 20597, 20982],
    "the square of a large integer": [100578],
}


@pytest.mark.parametrize("seed", list(itertools.chain(*ONCE_WRONG.values())))
def test_cases_that_once_misled_a_solver(seed):
    words, wrong = check(seed, time_limit=6)
    assert wrong == []
    assert not {"Solver fault", "was dropped"} & set(words)
    assert words[0] in ("optimal", "bounded")


@pytest.mark.parametrize("seed", range(0, 120, 5))
def test_a_slice_of_the_campaign(seed):
    assert check(seed)[1] == []


def test_a_tree_whose_optimum_a_presolve_cuts_off_gives_no_false_bound():
    """SCIP 10 gave a lower bound of 2.96 here, where some actions have no regret."""
    assert check_pasts(generate_wide(249811), 249811, "open")[1] == []


def test_a_presolve_that_cuts_off_the_optimum_is_caught():
    """SCIP 10's dual reductions gave 7.21 here."""
    case = generate(1921)
    result = cgpo.certify(case.domain(), "a = 1.9", solver="scip", method="paper", time_limit=20)
    assert result.upper_bound >= Reference(case, 1921).regret("a = 1.9")[0] > 9.7


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("seed", range(10))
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


def test_the_campaign_notices_a_stepwise_proof_that_skips_steps():
    class Hasty(ReachableSets):
        def _sweep(self, *arguments):
            first = next(super()._sweep(*arguments))
            return iter([first] * self.search.problem.horizon)

    assert any(check_stepwise(generate(seed), seed, "open", Hasty)[1] for seed in range(20))


@pytest.mark.parametrize("seed", range(0, 80, 5))
def test_a_slice_of_the_wide_cases(seed):
    assert check(seed, wide=True)[1] == []


@pytest.mark.parametrize("seed", range(12))
def test_the_two_exact_references_agree(seed):
    case = generate(seed, discrete=True)
    clamped = {name: f"min(max({text}, -2), 3)" for name, text in case.transitions.items()}
    case = attrs.evolve(case, transitions=clamped, clamp=(-2, 3))
    regret, excess = Tabulated(case).regret(case.rule)
    enumerated = Reference(case, seed).regret(case.rule)
    assert (excess > 0) == (enumerated[1] > 0)
    assert excess > 0 or regret == pytest.approx(enumerated[0])


def test_the_campaign_notices_a_wrong_export_and_a_credulous_verify(monkeypatch):
    case = attrs.evolve(generate_wide(1), precondition=None, invariant=None, horizon=2)
    result, reference = cgpo.certify(case.domain(), "a = 1; b = 1"), reference_for(case, 1)
    truth = reference.regret(text_of(result.policy))
    assert not list(check_exports(result, case, reference, False))
    assert not list(check_verify(result, truth, "open"))
    monkeypatch.setattr(afterwards, "in_python", lambda _: lambda _: dict.fromkeys(case.actions, 0))
    assert list(check_exports(result, case, reference, False))
    verdicts = cgpo.verify(result)
    monkeypatch.setattr(cgpo, "verify", lambda *_, **__: verdicts)
    assert list(check_verify(result, truth, "open"))


def test_the_campaign_notices_cells_that_look_at_one_corner(monkeypatch):
    monkeypatch.setattr(Grid, "blocks", lambda *args, old=Grid.blocks: [old(*args)[0]] * 2)
    assert any(check_stepwise(generate(seed), seed, "open", Cells)[1] for seed in range(40))


def test_the_campaign_notices_a_potential_that_skips_a_stage(monkeypatch):
    monkeypatch.setattr(Chain, "stages", lambda *args, old=Chain.stages: old(*args)[:-1])
    assert any(check_stepwise(generate(seed), seed, "open", Potentials)[1] for seed in range(20))


def test_the_campaign_notices_parts_that_are_taken_for_twins(monkeypatch):
    monkeypatch.setattr(parts, "shape_of", lambda _: "all alike")
    assert any(check_parts(seed, "open")[1] for seed in range(30))


def test_the_campaign_notices_a_tree_that_hides_the_past(monkeypatch):
    def blind(*arguments, old=shared_pasts._tree):
        return ((noise, list(map(str, range(len(noise))))) for noise, _ in old(*arguments))

    monkeypatch.setattr(shared_pasts, "_tree", blind)
    assert any(check_pasts(generate_wide(seed, False), seed, "open")[1] for seed in range(7, 40))


def test_the_campaign_notices_a_check_that_trusts_the_saved_sets(monkeypatch):
    monkeypatch.setattr(saved_sets, "hull", lambda _, saved: saved)
    assert any(check_stepwise(generate(seed), seed, "open")[1] for seed in range(20))


@pytest.mark.parametrize("objective", ["worst", "mean"])
@pytest.mark.parametrize("seed", range(0, 80, 11))
def test_a_slice_of_the_other_objectives(seed, objective):
    assert check(seed, time_limit=1.0, wide=seed >= 40, objective=objective)[1] == []


@pytest.mark.parametrize("objective", ["worst", "mean"])
@pytest.mark.parametrize("seed", range(8))
def test_costs_equal_brute_force_on_integer_problems(seed, objective):
    case = attrs.evolve(
        generate(seed, smooth=False, discrete=True), precondition=None, invariant=None
    )
    rules = [f"a = {b} + {w}*x" for b, w in itertools.product(range(-2, 3), repeat=2)]
    reference = Reference(case, seed)
    best = min(costs.true_loss(case, reference, rule, objective)[0] for rule in rules)
    options = {"features": {"a": ["x"]}, "box": {"": (-2, 2)}, "p": costs.P, "gap": 0}
    result = cgpo.solve(case.domain(), "S", objective=objective, solver="open", **options)
    assert result.status == "optimal"
    assert [result.lower_bound, result.upper_bound] == pytest.approx([best] * 2, abs=2e-4, rel=2e-6)
    for lie in ({"upper_bound": best - 1 - abs(best)}, {"lower_bound": best + 1 + abs(best)}):
        assert list(costs.faults(case, reference, attrs.evolve(result, **lie), rivals))


@pytest.mark.parametrize("seed", range(0, 105, 7))
def test_a_slice_of_the_cases_with_time_and_assumptions(seed):
    objective = ("regret", "worst", "mean")[seed % 3]
    assert check(seed, time_limit=1.0, wide="timed", objective=objective)[1] == []


def test_the_campaign_notices_a_final_reward_that_is_left_out(monkeypatch):
    monkeypatch.setattr(cgpo.Domain, "final_reward", lambda *_: None)
    assert any(check(seed, 1.0, "timed", "worst")[1] for seed in range(24, 40))


def test_the_campaign_notices_scenarios_outside_the_assumptions(monkeypatch):
    monkeypatch.setattr(cgpo.Domain, "assume", lambda *_: None)
    assert any(check(seed, 1.0, "timed", "worst")[1] for seed in range(24, 40))


@pytest.mark.parametrize("objective", ["regret", "worst", "mean"])
@pytest.mark.parametrize("seed", [3, 8, 43, 88])
def test_a_slice_of_the_cases_whose_ranges_must_be_found(seed, objective):
    assert check(seed, 1.0, objective=objective, is_open=True)[1] == []


def test_a_slice_of_the_factored_form_which_is_often_exact():
    words, wrong = zip(*map(check_factored, range(100)), strict=True)
    assert not any(wrong)
    assert sum("factored form: met" in each for each in words) > 25


def test_the_campaign_notices_a_factored_form_that_drops_a_factor(monkeypatch):
    monkeypatch.setattr(
        factored, "summands", lambda node, old=factored.summands: [(x, 1.0) for x, _ in old(node)]
    )
    assert any(check_factored(seed)[1] for seed in range(20))


def test_legal_actions_are_left_exactly_as_asked():
    words, wrong = zip(*map(check_as_asked, range(100)), strict=True)
    assert not any(wrong)
    assert sum(map(bool, words)) > 80


def test_the_campaign_notices_a_limit_that_moves_a_legal_action(monkeypatch):
    monkeypatch.setattr(preconditions._Builder, "unless_legal", lambda self, _: self.rules)
    assert any(check_as_asked(seed)[1] for seed in range(20))


def test_the_campaign_notices_an_action_that_takes_room_in_another_quota(monkeypatch):
    def always(self, condition, _, old=preconditions._Builder.switch_on):
        old(self, condition, True)

    monkeypatch.setattr(preconditions._Builder, "switch_on", always)
    assert any(check_as_asked(seed)[1] for seed in range(0, 60, 3))


@pytest.mark.parametrize("method", METHODS)
def test_a_slice_of_the_bounds_on_every_policy_which_are_often_tight(method):
    seeds = range(8 if method == "scenario tree" else 24)
    words, wrong = zip(*(check_any_policy(seed, method) for seed in seeds), strict=True)
    assert not any(wrong)
    assert sum(f"{method}: meets the least loss" in each for each in words) > 1


def test_the_campaign_notices_a_tangent_that_is_too_high(monkeypatch):
    monkeypatch.setattr(Atom, "tangent", lambda self, at: (0 * at, self.value(at)))
    assert any(check_any_policy(seed, "cuts")[1] for seed in range(20))


def test_the_campaign_notices_cells_that_are_not_optimistic(monkeypatch):
    old = tables.Reached.__call__
    monkeypatch.setattr(tables.Reached, "__call__", lambda self, values: -old(self, -values))
    assert any(check_any_policy(seed, "optimistic cells")[1] for seed in range(20))


@pytest.mark.parametrize("seed", range(6))
def test_the_best_tree_is_the_one_that_enumeration_finds(seed):
    assert check_trees(seed)[1] == []


@pytest.mark.parametrize("seed", [1, 2])
def test_classes_with_names_and_scores_get_true_bounds(seed):
    assert check_forms(seed) == (["new forms: optimal"], [])
