"""Each conformance suite fails a plugin that is wrong on purpose."""

import itertools

import attrs
import pytest

from cgpo_framework import testing
from cgpo_framework.plugin import ChanceInterval, Law, Noise, Proof, Prover, SearchStrategy
from cgpo_framework.testing.base import tank
from cgpo_plugins.bounders import IntervalBounder
from cgpo_plugins.rddl import RddlFiles
from cgpo_plugins.report import HtmlReporter
from cgpo_plugins.solvers import Highs

counter = itertools.count(1)


class IncumbentAsBound(Highs):
    def solve(self, program, options):
        found = super().solve(program, options)
        goal = program.objective
        return attrs.evolve(
            found, bound=goal.constant + sum(c * found.values[i] for i, c in goal.terms.items())
        )


class Narrow(IntervalBounder):
    def compile(self, roots):
        return lambda box: [
            (low, 0.999 * high + 0.001 * low) for low, high in IntervalBounder().compile(roots)(box)
        ]


class Hopeful(Prover):
    def bound_policy(self, policy):
        return Proof(0.0)

    def bound_loss(self, policy, seconds):
        return Proof(0.0)

    def bound_plans(self, seconds):
        return Proof(-1.0)

    def bound_class(self, target, effort):
        self.search.raise_lower_bound(target, "hope")


class Idle(SearchStrategy):
    def iterations(self):
        self.search.certify()
        yield "nothing"


class Greedy(RddlFiles):
    def accepts(self, words):
        return True


class Unescaped(HtmlReporter):
    def page(self, result):
        return str(result)


def overclaiming():
    return Noise(Law("normal"), interval=lambda p: ChanceInterval(-2, 2, p))


def changing():
    domain = tank()
    domain.reward(next(counter))
    return domain


WRONG = [
    (
        testing.SolverSuite,
        IncumbentAsBound(),
        "test_bound_is_on_the_right_side_after_an_early_stop",
        [{"node_limit": 1}],
    ),
    (
        testing.SolverSuite,
        Highs(),
        "test_indicator",
        [True],
    ),  # it lacks a feature and does not list it
    (
        testing.PolicyClassSuite,
        lambda rule: rule.constant() + next(counter),
        "test_builds_the_same_rules_each_time",
        ["real"],
    ),
    (
        testing.PolicyClassSuite,
        lambda rule: rule.constant() / rule.features[0].expr,
        "test_printed_rules_act_as_simulated",
        ["integer"],
    ),
    (testing.NoiseSuite, overclaiming, "test_covers_what_it_claims", [0.995]),
    (testing.BounderSuite, Narrow(), "test_encloses_every_sampled_value", ["add"]),
    (testing.DomainSuite, changing, "test_builds_the_same_problem_each_time", []),
    (
        testing.TerminationSuite,
        lambda: lambda history: history[-1].upper_bound < 5,
        "test_answers_at_every_stage_of_a_run",
        [],
    ),
    (testing.ProverSuite, Hopeful, "test_never_understates_a_regret", [int]),
    (testing.ProverSuite, Hopeful, "test_never_understates_a_loss", [int, 0.0]),
    (testing.ProverSuite, Hopeful, "test_never_understates_the_best_plan", [float, 5.0]),
    (testing.ProverSuite, Hopeful, "test_never_overstates_the_class_bound", [float, 3.0]),
    (testing.SearchSuite, Idle, "test_finds_and_certifies_a_known_optimum", [int]),
    (testing.ProblemFormatSuite, Greedy(), "test_accepts_its_own_problems_only", []),
    (
        testing.ExporterSuite,
        lambda result: "fill = 1",
        "test_gives_text_with_the_bound_and_the_action",
        ["real"],
    ),
    (testing.ReporterSuite, Unescaped(), "test_pages_keep_users_text_as_text", []),
]


@pytest.mark.parametrize(
    ("suite", "plugin", "test", "arguments"), WRONG, ids=[case[2] for case in WRONG]
)
def test_the_suite_fails(register, suite, plugin, test, arguments):
    register(**{suite.kind: {"wrong": plugin}})
    tests = type("Tests", (suite,), {"name": "wrong", "words": ["a.rddl"]})()
    with pytest.raises((AssertionError, TypeError, pytest.fail.Exception)):
        getattr(tests, test)(*arguments)


def test_the_observer_suite_fails(register, capsys):
    register(observer={"wrong": print})
    with pytest.raises(AssertionError):
        type(
            "Tests", (testing.ObserverSuite,), {"name": "wrong"}
        )().test_takes_every_iteration_and_keeps_off_standard_output(capsys)
