"""Suites for policy classes, domains, problem formats and noise providers."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pytest

from cgpo_framework.commands.shared.loading import load_problem, load_template
from cgpo_framework.engine.pool import Pool
from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import as_expr, variable
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import substitute
from cgpo_framework.graph.variables import exprs, snap, spread
from cgpo_framework.model.build import require_solvable
from cgpo_framework.model.domain import Domain
from cgpo_framework.model.noise import Noise
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.rollout import Unknowns, unroll
from cgpo_framework.policy.template import Template
from cgpo_framework.results.runfile.problems import (
    decode_problem,
    encode_problem,
    encode_template,
    problem_fingerprint,
)
from cgpo_framework.testing.base import ACTION_KINDS, Suite, lowered_range, tank


def _encloses(ends: tuple[float, float], value: float) -> bool:
    slack = 1e-4 * (1 + abs(value))
    return ends[0] - slack <= value <= ends[1] + slack


@pytest.mark.parametrize("action", ACTION_KINDS)
class PolicyClassSuite(Suite):
    """`unsupported` may list kinds of action: "real", "integer", "boolean" and "enum"."""

    kind = "policy"
    #: Keyword arguments of `solve` that the class needs, such as `values`.
    arguments: ClassVar[Mapping[str, Any]] = {}

    def _template(self, action: str) -> Template:
        assert self.subject is not None
        try:
            return load_template(load_problem(tank(action), {}), self.name, self.arguments)
        except InputError as error:
            self.decline(action, error)

    def _weights(self, template: Template, count: int) -> Array:
        rng = np.random.default_rng(0)
        weights = spread(template.parameters, rng.random((count, len(template.parameters))))
        # So that not every output is clipped.
        small = snap(template.parameters, rng.normal(size=weights.shape))
        return np.where(np.arange(count)[:, None] % 2, weights, small)

    def test_builds_the_same_rules_each_time(self, action: str) -> None:
        assert encode_template(self._template(action)) == encode_template(self._template(action))

    def test_printed_rules_act_as_simulated(self, action: str) -> None:
        template = self._template(action)
        start, noise = Pool(template.problem).sample(np.random.default_rng(1), 40)
        for weights in (template.defaults, *self._weights(template, 12)):
            simulated = template.simulator.run(start, noise, weights=weights, record=True)
            printed = template.policy(weights).simulator.run(start, noise, record=True)
            assert not simulated.faults.any(), "the rule has no value in a reachable state"
            assert np.array_equal(printed.actions, simulated.actions)

    def test_lowered_rules_act_as_simulated(self, action: str) -> None:
        template = self._template(action)
        start, noise = Pool(template.problem).sample(np.random.default_rng(2), 1)
        unknowns = Unknowns.of(template.problem)
        value = unroll(template.problem, template.simulator.step, unknowns).value
        for weights in self._weights(template, 1):
            (fixed,) = substitute(
                [value], dict(zip(exprs(template.parameters), weights.tolist(), strict=True))
            )
            ends = lowered_range(fixed, unknowns.box, unknowns.point(start[0], noise[0]))
            assert _encloses(
                ends, float(template.simulator.run(start[0], noise[0], weights=weights).returns)
            )


class _ProblemSuite(Suite):
    #: Keyword arguments of `solve` that change the problem, such as a short `horizon`.
    arguments: ClassVar[Mapping[str, Any]] = {}

    def _words(self) -> Sequence[str]:
        return [self.name]

    def _problem(self) -> Problem:
        return load_problem(self._words(), self.arguments)

    def test_builds_the_same_problem_each_time(self) -> None:
        assert problem_fingerprint(self._problem()) == problem_fingerprint(self._problem())

    def test_survives_a_run_file(self) -> None:
        problem = self._problem()
        require_solvable(problem)
        again = decode_problem(json.loads(json.dumps(encode_problem(problem), allow_nan=False)))
        assert problem_fingerprint(again) == problem_fingerprint(problem)

    def test_refuses_an_unknown_setting(self) -> None:
        with pytest.raises(InputError):
            load_problem(self._words(), {"settings": {"no such setting": 1}})

    def test_a_legal_plan_has_the_same_return_when_lowered(self) -> None:
        problem, rng = self._problem(), np.random.default_rng(0)
        pool = Pool(problem)
        start, noise = pool.sample(rng, 500)
        plans = spread(problem.actions, rng.random((500, problem.horizon, len(problem.actions))))
        run = pool.repairer.run(start, noise, plans, record=True)
        legal = np.flatnonzero(pool.planner.valid_start(start) & (run.faults == 0))
        if not len(legal):
            self.decline("random plans", "none of 500 was legal and defined")
        unknowns, first = Unknowns.of(problem), legal[0]
        point = unknowns.point(start[first], noise[first], run.actions[first])
        assert _encloses(
            lowered_range(unroll(problem, pool.planner.step, unknowns).value, unknowns.box, point),
            run.returns[first],
        )


class DomainSuite(_ProblemSuite):
    """`unsupported` may list "random plans", if none of those is legal."""

    kind = "domain"


class ProblemFormatSuite(_ProblemSuite):
    """Set `words` to a PROBLEM that the format reads."""

    kind = "format"
    words: ClassVar[Sequence[str]]

    def _words(self) -> Sequence[str]:
        return self.words

    def test_accepts_its_own_problems_only(self) -> None:
        assert self.subject.accepts(self.words)
        assert not self.subject.accepts(["no such problem.xyzzy"])
        assert isinstance(self.subject.load(self.words, {}), Domain)


class NoiseSuite(Suite):
    """Set `parameters`. With `reference`, the distribution is compared with your own sampler."""

    kind = "noise"
    parameters: ClassVar[Mapping[str, Any]] = {}
    #: A static method from a NumPy generator and a count to that many draws.
    reference: ClassVar[Callable[[np.random.Generator, int], Array] | None] = None
    _COUNT = 100_000

    def _draws(self) -> tuple[Noise, Array]:
        noise = self.subject(**self.parameters)
        assert isinstance(noise, Noise)
        return noise, noise.law.quantile(np.random.default_rng(0).random(self._COUNT))

    @pytest.mark.parametrize("p", [0.5, 0.9, 0.995])
    def test_covers_what_it_claims(self, p: float) -> None:
        noise, base = self._draws()
        interval = noise.chance_interval(p)
        assert math.isfinite(interval.high - interval.low)
        assert p - 1e-9 <= interval.coverage <= 1 + 1e-9
        inside = np.mean((base >= interval.low) & (base <= interval.high))
        assert inside >= interval.coverage - 4.5 * math.sqrt(
            max(0.0, interval.coverage * (1 - interval.coverage)) / self._COUNT
        )

    def test_has_the_right_distribution(self) -> None:
        noise, base = self._draws()
        node = variable(("draw", "base"), int if noise.law.whole else float)
        values = np.sort(
            np.broadcast_to(Tape([as_expr(noise.shape(node))], [node])([base])[0] * 1.0, base.shape)
        )
        assert np.isfinite(values).all()
        if (reference := type(self).reference) is not None:
            expected = np.sort(reference(np.random.default_rng(1), self._COUNT) * 1.0)
            marks = expected[:: self._COUNT // 200]
            distance = np.abs(
                np.searchsorted(values, marks, "right") - np.searchsorted(expected, marks, "right")
            )
            assert distance.max() / self._COUNT < 0.012  # Kolmogorov-Smirnov, at a level near 1e-6
