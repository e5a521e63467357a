"""A run without a class first finds a rule's shape, in rounds of search and attack.

Only the shape and the scenarios are handed on, so no bound rests on anything that happens here.
"""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from cgpo_framework.clock import Clock, Stop
from cgpo_framework.commands.shared.executors import Crew
from cgpo_framework.commands.shared.loading import load_template
from cgpo_framework.engine.acceleration import usable_cores
from cgpo_framework.engine.ladder import Ladder, Rung
from cgpo_framework.engine.loop import termination_rules
from cgpo_framework.engine.records import Iteration, Scenario
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError, SolverError
from cgpo_framework.extensions import ShapeSearch
from cgpo_framework.graph.expr import ZERO
from cgpo_framework.graph.traversal import typed
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import with_clock
from cgpo_framework.options import SETTLED, Options
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.shaping import Shape, ShapeRequest
from cgpo_framework.policy.template import Template
from cgpo_framework.registry import blamed, registry
from cgpo_framework.tolerances import allowed_gap, gap_closed

#: The rounds end after this share of the time limit. The rest is for tuning and proofs.
_SHARE = 0.55
#: The first round takes so many seconds, and each later one this multiple of the last.
_FIRST, _GROWTH = 0.3, 1.5
#: A round is stopped at about this multiple of its counted work, in case the count is far off.
_OVERRUN = 3
#: Rounding the rules' numbers may take this share of the time limit.
_FOR_CLEANING = 0.08
#: A round takes at most this share of the time limit, and so many seconds; against an adversary,
#: who must answer each round, this share of that.
_ROUND_SHARE, _LONGEST, _IF_ADVERSARIAL = 0.07, 2.0, 0.4
#: Against an adversary, the search starts from so many scenarios with noise at its extremes.
_EXTREMES = 48
#: The search has settled after so many seconds of rounds without a gain, or as many as before it.
_PATIENCE = 3.0
#: Against an adversary, only a change of this share counts, and it settles after so many seconds.
_ROUGH, _MOST_IF_ADVERSARIAL = 0.05, 15.0
#: After a round, attacks may take this share of its time, and the bound on every policy this share.
_FOR_ATTACKS, _FOR_BOUND = 0.6, 0.08
#: That bound gets at least so many seconds at a time, which a method needs for one slice.
_LEAST_FOR_BOUND = 0.2
#: The attacks on the final rungs may take this share of the time limit, and so many seconds.
_FOR_LAST_ATTACKS, _LAST_ATTACKS = 0.05, 4.0
#: Under a statistic, only one round in so many is attacked until some rule has violated.
_SELDOM = 3
#: One attack takes at most so many seconds, which leaves out its slow parts.
_ATTACK = 0.14
#: Only an exact mean or a proof can show that a rule is within the gap, if it seems this near.
_NEARLY = 0.03


class Shaping:
    """The rounds of one run."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        given: Mapping[str, Any],
        observer: Callable[[Iteration], object] | None,
    ) -> None:
        self._problem, self._options, self._clock = problem, options, clock
        self._observer, self._rounds = observer, 0
        #: The seconds that the bound on every policy has had.
        self._bounding = 0.0
        #: The size of a rule that this bound shows to be as good as any, if there is one.
        self._enough = math.inf
        self._shapes: Sequence[Shape] = ()
        self._templates: dict[str, Template] = {}
        self._attacked: set[str] = set()
        #: The scenarios in which some rule broke a constraint.
        self._violations: list[Scenario] = []
        #: Runs without a class: one collects the attacks' scenarios, and one bounds every policy.
        self._scout = Search(with_clock(problem), None, options, clock)
        self._bounder = self._scout if problem.clock else Search(problem, None, options, clock)
        self._request = _request(self._scout, given)
        self._crew = Crew(options.threads, usable_cores(), given.get("scheduler"))

    def search(self) -> Search:
        """Find the shapes, and set up the run that certifies one."""
        clock, kinds = self._clock, registry().all("shapes")
        if not kinds or not self._scout.strategy.shortcuts:
            why = (
                f"--method {self._options.method} needs"
                if kinds
                else "No plugin finds shapes. Give"
            )
            raise InputError(f"{why} a --policy class: {', '.join(registry().names('policy'))}.")
        name = max(kinds, key=lambda each: kinds[each].priority)
        self._blamed = partial(blamed, f"The search {name}")
        termination_rules(self._options.stop, self._options.gap)  # a misspelt one is refused now
        try:
            self._scout.solvers.check()
            self._scout.inner.seed_pool(clock.remaining / 2)
            self._shapes = [self._idle()]
            if self._is_adversarial:
                self._scout.pool.add_all(*self._scout.pool.sample(self._scout.rng, _EXTREMES))
            with self._blamed():
                finder: ShapeSearch = registry().get("shapes", name)(self._request, self._crew)
            self._improve(finder)
            with self._blamed():
                shapes = finder.finish(_FOR_CLEANING * clock.limit, self._hard)
            self._shapes = [each for each in shapes if each.size <= self._enough] or shapes
            if self._is_adversarial or self._violations:
                self._attack(min(_FOR_LAST_ATTACKS * clock.limit, _LAST_ATTACKS))
        finally:
            self._scout.solvers.close()
            self._bounder.solvers.close()
        return self._run_on(self._shapes)

    def so_far(self) -> Search | None:
        """After a stop: a run on the best rule so far, with any bound that needs no time."""
        if not self._shapes:
            return None
        search = self._run_on(self._shapes[-1:])
        policy = search.propose(search.template.defaults)
        if not policy.simulator.step.checks:
            with contextlib.suppress(Stop):
                search.certify(quick=True, loose=True)
        return search

    def _idle(self) -> Shape:
        actions, request = self._problem.actions, self._request
        scores = dict.fromkeys(request.scored, ZERO)
        return Shape(
            0, request.text([typed(x.kind, x.rest) for x in actions], scores, {}), math.inf
        )

    @property
    def _is_adversarial(self) -> bool:
        return not (self._scout.is_on_average or self._problem.has_one_scenario)

    @property
    def _hard(self) -> list[Scenario]:
        return list(self._scout.pool) if self._is_adversarial else list(self._violations)

    @property
    def _longest(self) -> float:
        share = _IF_ADVERSARIAL if self._is_adversarial else 1
        return share * min(_ROUND_SHARE * self._clock.limit, _LONGEST)

    def _improve(self, finder: ShapeSearch) -> None:
        clock, gap = self._clock, self._options.gap
        end = clock.elapsed + _SHARE * clock.remaining
        seconds, spent, gained_at, record = min(_FIRST, self._longest), 0.0, 0.0, math.inf
        while True:
            most = min(_OVERRUN * (seconds + _FIRST), max(end - clock.elapsed, 0.0))
            with self._blamed():
                self._shapes = finder.improve(seconds, most, self._hard)
            best, spent = self._shapes[-1], spent + seconds
            # An adversary moves the loss a little in every round.
            share = max(gap, _ROUGH * self._is_adversarial)
            if abs(best.loss - record) > allowed_gap(min(best.loss, record), share):
                record, gained_at = best.loss, spent
            self._report(best)
            is_settled = spent - gained_at > max(_PATIENCE, gained_at)
            is_settled |= self._is_adversarial and spent > _MOST_IF_ADVERSARIAL
            if (is_settled and SETTLED in self._options.stop) or self._is_near_best(best, spent):
                return
            if self._is_adversarial or self._violations or self._rounds % _SELDOM == 2:
                self._attack(_FOR_ATTACKS * seconds)
            seconds = min(_GROWTH * seconds, self._longest)
            if clock.is_past(end - seconds / 2):
                return

    def _template(self, shape: Shape) -> Template:
        if shape.text not in self._templates:
            self._templates[shape.text] = load_template(self._problem, shape.text, {})
        return self._templates[shape.text]

    def _policy(self, shape: Shape) -> Policy:
        return (template := self._template(shape)).policy(template.defaults)

    def _attack(self, seconds: float) -> None:
        """Look for worse scenarios, for the best rules first; under a statistic, for violations."""
        scout, clock = self._scout, self._clock
        if not self._is_adversarial and (
            self._problem.has_one_scenario or not self._problem.checks
        ):
            return
        if found := [each.worst for each in self._shapes if each.worst is not None]:
            scout.pool.add_all(*map(np.array, zip(*found, strict=True)))
        end, most = clock.elapsed + 2 * seconds, clock.work + seconds
        for shape in self._shapes[::-1][: 1 if scout.is_on_average else None]:
            if shape.text not in self._attacked and clock.work < most and not clock.is_past(end):
                self._attacked.add(shape.text)
                template = attrs.evolve(self._template(shape), problem=scout.problem)
                scout.candidate = template.policy(template.defaults), None
                with contextlib.suppress(SolverError):
                    scout.attack(min(seconds, end - clock.elapsed, _ATTACK))
                known = scout.certificate(scout.candidate[0])
                self._violations += [known.witness] if known.is_illegal and known.witness else []

    def _is_near_best(self, best: Shape, spent: float) -> bool:
        """Whether a bound on every policy shows that no rule can be better by more than the gap."""
        bounder, started = self._bounder, self._clock.elapsed
        seconds = _FOR_BOUND * spent - self._bounding
        if seconds <= 0 or bounder.loss_kind == "statistic" or best.loss == math.inf:
            return False
        try:
            with contextlib.suppress(SolverError, InputError):
                return self._meets_bound(best, seconds)
            return False
        finally:
            self._bounding += self._clock.elapsed - started

    def _meets_bound(self, best: Shape, seconds: float) -> bool:
        bounder, gap = self._bounder, self._options.gap
        bounder.pool.restore([self._scout.pool[0]] * (not bounder.pool))
        # A rule that reads a clock which the problem lacks is of another problem.
        usable = (x for x in self._shapes[::-1] if self._template(x).problem is bounder.problem)
        if (leader := next(usable, None)) is None:
            return False
        bounder.candidate = self._policy(leader), None
        bounder.bound_any_policy(max(seconds, _LEAST_FOR_BOUND))
        bound = max(bounder.any_policy_bound, bounder.pool.floor)
        if not gap_closed(best.loss, bound, gap + _NEARLY):
            return False
        # A larger rule that seems to be below the bound has only not met its worst scenario yet.
        shape = next(x for x in self._shapes if gap_closed(x.loss, max(best.loss, bound), gap))
        if (policy := self._policy(shape)).problem is not bounder.problem:
            return False
        bounder.candidate = policy, None
        loss = (known := bounder.certify(quick=True)).upper_bound
        if bounder.is_on_average and loss < math.inf and not known.is_exact_mean:
            loss = bounder.scores.estimate(policy).confidence_interval[1]
        self._enough = shape.size if gap_closed(loss, bound, gap) else math.inf
        return self._enough < math.inf

    def _report(self, best: Shape) -> None:
        self._rounds += 1
        if self._observer is not None:
            loss = max(best.loss, self._scout.pool.floor) if math.isfinite(best.loss) else None
            step, seconds = f"shapes, at size {best.size}", self._clock.elapsed
            self._observer(
                Iteration(
                    self._rounds, seconds, step, None, None, (best.text,), (), None, None, (), loss
                )
            )

    def _run_on(self, shapes: Sequence[Shape]) -> Search:
        options = self._options
        policies = list(map(self._policy, shapes))
        rungs = [
            Rung(x.size, own.rules, None, x.text) for x, own in zip(shapes, policies, strict=True)
        ]
        ladder = Ladder(self._problem, self._request.objective, options.seed, options.gap, rungs)
        chosen = ladder.choose(policies, self._scout.pool)
        template = self._templates[chosen.policy_class]
        search = Search(template.problem, template, options, self._clock)
        search.ladder = ladder
        search.pool.restore(
            list(self._scout.pool)
            if not self._scout.is_on_average
            else [self._scout.pool[0], *self._violations]
        )
        return search


def _request(scout: Search, given: Mapping[str, Any]) -> ShapeRequest:
    if given.get("values") or given.get("box"):
        raise InputError("--values and --box belong to a class. Name it with --policy.")
    size, options = given.get("max_size"), scout.options
    if size is not None and not (isinstance(size, numbers.Integral) and int(size) >= 1):
        raise InputError(f"--max-size must be a whole number from 1 up; got {size!r}.")
    most = None if size is None else int(size)
    features, share = dict(given.get("features") or {}), bool(given.get("share"))
    return ShapeRequest(
        scout.problem, scout.objective, options.seed, options.gap, most, share, features
    )
