"""Giving a run's result at any moment, and keeping its run file current."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import attrs
import numpy as np

from cgpo_framework.engine.baseline import Baseline, gain_on
from cgpo_framework.engine.dead_ends import DeadEnd, find_dead_end
from cgpo_framework.engine.horizons import shorten_violation
from cgpo_framework.engine.records import Certificate, Iteration, Scenario
from cgpo_framework.engine.returns import FOR_RESULT
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath
from cgpo_framework.policy.policy import Policy
from cgpo_framework.registry import PluginInfo
from cgpo_framework.results.assembly import result_of
from cgpo_framework.results.explanation import WorstScenario, explain
from cgpo_framework.results.record import PluginUse
from cgpo_framework.results.result import Result

Found = TypeVar("Found")
#: The replays that it takes to audit a result, to estimate its returns, and to explain it.
_AUDIT, _ESTIMATE, _EXPLAIN = 1, 2, 3
#: Measured seconds to save and print one step, and one value in it.
_PER_STEP, _PER_VALUE = 6e-5, 6e-6
#: A policy that leads only at the end gets so many seconds for a verdict on its requirements.
_FOR_VERDICT = 0.5
#: The scenarios, mostly with extreme noise, that stand in for an attack.
_SAMPLED = 64
#: Without a new bound, the file is replaced at most once in so many seconds.
_QUIET = 0.5
#: Between saves, the run works so many times as long as one takes: after a new bound, and else.
_AFTER_NEWS, _OTHERWISE = 5, 20


class Keeper:
    """The results of one run."""

    def __init__(
        self,
        search: Search,
        history: Sequence[Iteration],
        plugins: Mapping[str, PluginInfo],
        out: AnyPath | None = None,
    ) -> None:
        """`history` and `plugins` grow as the run goes on."""
        self.search, self.history, self._plugins, self._out = search, history, plugins, out
        self._saved_at, self._save_cost = -math.inf, 0.0
        self._explained: tuple[object, WorstScenario | None] = None, None
        self._dead_end: DeadEnd | None = None

    def look_into_violation(self) -> None:
        """If the best policy violates: whether any plan could do better, and how soon it can."""
        search, best = self.search, self.search.best
        if best is not None and best.is_illegal:
            if not search.options.strict_epsilon:  # else the programs leave plans out
                self._dead_end = find_dead_end(search.inner, best.policy, search.clock)
            shorten_violation(search, search.chosen)

    def after_iteration(self, iteration: Iteration) -> None:
        """Save now and then, even if no bound has changed."""
        if self.search.clock.elapsed - self._saved_at > max(_QUIET, _OTHERWISE * self._save_cost):
            self.checkpoint()

    def result(self, stop_reason: str, seconds: float = math.inf) -> Result:
        """The result as things stand. It makes no replay that would not fit into `seconds`."""
        search, deadline = self.search, self.search.clock.elapsed + seconds

        def has_time(replays: int) -> bool:
            return search.clock.elapsed + self._seconds_for(replays) <= deadline

        if stop_reason != "running" and has_time(_AUDIT + _ESTIMATE + _EXPLAIN):
            self._sample_worst()
        replay = has_time(_AUDIT)
        if replay:
            search.ledger.audit()
        else:
            search.ledger.audit_without_replays()
        may_score = replay and (not search.is_on_average or search.scores.is_quick)
        choice, until = search.choice(may_score), search.clock.elapsed + _FOR_VERDICT
        while stop_reason != "running" and has_time(_AUDIT):
            spare = deadline - search.clock.elapsed - self.wrap_up_seconds
            if not self._measure(choice.chosen, min(spare, until - search.clock.elapsed)):
                break
            choice = search.choice(may_score)
        best = choice.chosen
        returns = estimate = baseline = None
        if stop_reason != "running":
            if search.objective.kind in ("mean", "statistic") and not best.violation:
                bound = -math.inf if best.is_exact_mean else search.any_policy_bound
                noun, work = search.objective.noun, partial(search.scores.estimate, bound=bound)
                estimate = self._estimated(noun, work, best.policy, has_time(_AUDIT))
            work_out = search.estimator.returns
            returns = self._estimated("mean return", work_out, best.policy, has_time(_ESTIMATE))
            if search.baseline:
                count = returns.episodes if returns else search.estimator.episodes
                stream = [search.options.seed, FOR_RESULT]
                gain = partial(gain_on, rules=search.baseline, seed=stream, episodes=count)
                baseline = self._estimated("gain", gain, best.policy, has_time(_AUDIT))
        subject = best.policy.rules, best.witness, best.violation
        if best.witness is not None and self._explained[0] != subject and has_time(_EXPLAIN):
            shown = best.witness
            if not search.pool.needs_plans:
                shown = Scenario(shown.start, shown.noise)
            self._explained = (
                subject,
                explain(best.policy, shown, best.violation if best.is_illegal else None),
            )
        worst = self._explained[1] if self._explained[0] == subject else None
        plugins = [
            PluginUse(each.name, each.distribution, each.version) for each in self._plugins.values()
        ]
        may_replay = stop_reason != "running" and has_time(_AUDIT)
        ladder = search.ladder and search.ladder.with_result(best.policy, search.pool, may_replay)
        result = result_of(
            search,
            choice,
            stop_reason,
            self.history,
            plugins,
            worst,
            returns,
            estimate,
            self._dead_end,
            ladder or (),
        )
        if search.baseline:  # its rules are kept in any case, for `simulate`
            unknown = Baseline(search.baseline, None, None, None, 0.0, 0.0, 0)
            return attrs.evolve(result, baseline=baseline or unknown)
        return result

    def _sample_worst(self) -> None:
        """An exact mean needs no attack, so its worst scenario might be better than a usual one."""
        search, best = self.search, self.search.best
        if best is not None and best.is_exact_mean:
            start, noise = search.pool.sample(np.random.default_rng(0), _SAMPLED)
            returns = best.policy.simulator.run(start, noise).returns
            worst = np.argmin(np.where(search.pool.is_valid(start, noise), returns, np.inf))
            search.pool.add(start[worst], noise[worst])

    def _measure(self, known: Certificate, seconds: float) -> bool:
        """Take a first look at its measures, or one more for a verdict within `seconds`."""
        search, measures = self.search, self.search.measures
        if len(measures.of(known.policy)) == len(search.problem.measures) and (
            known.violation
            or measures.are_met(known.policy)
            or measures.is_precise(known.policy)
            or measures.seconds_for(measures.next_episodes(known.policy)) > seconds
        ):
            return False
        try:
            search.measures.look(known.policy)
        except InputError as error:
            search.note(f"The measures were not estimated. {error}")
            return False
        search.ledger.refreshed(known.policy)
        return True

    def _estimated(
        self, noun: str, work: Callable[[Policy], Found], policy: Policy, in_time: bool
    ) -> Found | None:
        try:
            if in_time:
                return work(policy)
            why = "The run had to stop first. `cgpo simulate RUN` does it."
        except InputError as error:
            why = str(error)
        self.search.note(f"The {noun} was not estimated. {why}")
        return None

    @property
    def wrap_up_seconds(self) -> float:
        """Roughly what it takes to audit, explain, estimate, save and print a result."""
        return self._seconds_for(_AUDIT + _ESTIMATE * (1 + bool(self.search.baseline)) + _EXPLAIN)

    def _seconds_for(self, replays: int) -> float:
        """So many replays, and then saving and printing."""
        problem = self.search.problem
        replay = max(self.search.pool.replay_seconds, self.search.pool.planner.seconds(1))
        variables = len(problem.states) + len(problem.actions) + len(problem.draws)
        return replays * replay + problem.horizon * (_PER_VALUE * variables + _PER_STEP)

    def checkpoint(self) -> None:
        """Replace the run file. A failure leaves the last good one and does not stop the run."""
        search = self.search
        unproven = search.upper_bound == math.inf and search.clock.elapsed - self._saved_at < _QUIET
        if (
            self._out is None
            or unproven
            or search.clock.elapsed - self._saved_at < _AFTER_NEWS * self._save_cost - 0.1
        ):
            return
        started = search.clock.elapsed
        self._saved_at = math.inf  # making the result may report a change
        try:
            self.save(self.result("running", _QUIET))  # that it opens matters more than its table
        finally:
            self._saved_at = search.clock.elapsed
            self._save_cost = self._saved_at - started

    def save(self, result: Result) -> str | None:
        """Write a result to the run file, if there is one; return the note on a failure."""
        try:
            if self._out is not None:
                result.save(self._out)
        except InputError as error:
            note = f"{error} The file keeps its last good contents."
            self.search.note(note)
            return note
        return None
