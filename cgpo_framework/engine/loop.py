"""The loop: iterate, observe, test for termination, and keep the run file current."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence

from cgpo_framework.engine.explanation import WorstScenario, explain
from cgpo_framework.engine.records import Iteration
from cgpo_framework.engine.result import PluginUse, Result, result_of
from cgpo_framework.engine.returns import Returns
from cgpo_framework.engine.search import Search
from cgpo_framework.errors import InputError
from cgpo_framework.model.policy import Policy
from cgpo_framework.registry import PluginInfo, blamed, registry

Rule = Callable[[Sequence[Iteration]], bool]
_UPPER_PROOFS = (
    "inner program",
    "policy program",
    "violation program",
    "plan program",
    "step program",
)
#: The replays that it takes to audit a result, to estimate its returns, and to explain it.
_AUDIT, _ESTIMATE, _EXPLAIN = 1, 2, 3


class Loop:
    """Runs a search, and can give its result at any moment."""

    def __init__(
        self,
        search: Search,
        plugins: Mapping[str, PluginInfo],
        observer: Callable[[Iteration], object] | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> None:
        self.search = search
        self.history: list[Iteration] = []
        self.rules = termination_rules(search.options.stop, search.options.gap)
        self.observers = {
            name: registry().get("observer", name) for name in registry().all("observer")
        }
        self._observer, self._plugins, self._out = observer, plugins, out
        self._programs_seen, self._saved_at, self._save_cost = 0, -math.inf, 0.0
        self._explained: tuple[object, WorstScenario | None] = None, None
        search.ledger.on_change = self.checkpoint

    def run(self, steps: Iterator[str]) -> str:
        """Iterate until a rule fires or the strategy has nothing left; return the reason."""
        search = self.search
        self.checkpoint()
        for step in steps:
            self.observe(step)
            if search.lower_bound == math.inf:
                return "no_legal_policy"
            for name, rule in self.rules.items():
                with search.guarded(f"termination rule {name}"):
                    if rule(self.history):
                        return name
            search.clock.check()
        if search.has_class and search.closed:
            return "gap"
        cut_short = search.solvers.ran_out_of_time
        unfinished = search.certifier.skipped_a_proof or cut_short(*_UPPER_PROOFS)
        if search.best is not None and not search.best.final and unfinished:
            return "time_limit"
        if not search.strategy.shortcuts and cut_short("outer program", *_UPPER_PROOFS):
            return "time_limit"
        return "exhausted" if search.has_class else "finished"

    def observe(self, step: str) -> None:
        """Record where the run stands, and tell the observers."""
        search = self.search
        assert search.candidate is not None
        policy, weights = search.candidate
        index, regret = search.pool.worst(policy)
        search.ledger.audit()
        iteration = Iteration(
            number=len(self.history) + 1,
            seconds=search.clock.elapsed,
            step=step,
            upper_bound=search.upper_bound if search.upper_bound < math.inf else None,
            lower_bound=search.lower_bound if search.lower_bound < math.inf else 0.0,
            rules=policy.rules,
            weights=() if weights is None else tuple(map(float, weights)),
            regret=regret if regret < math.inf else None,
            scenario=index,
            programs=tuple(search.solvers.log[self._programs_seen :]),
        )
        self._programs_seen = len(search.solvers.log)
        self.history.append(iteration)
        if self._observer is not None:
            self._observer(iteration)
        for name, observer in self.observers.items():
            with search.guarded(f"observer {name}"):
                observer(iteration)
        if search.clock.elapsed - self._saved_at > max(0.5, 20 * self._save_cost):
            self.checkpoint()

    def result(self, stop_reason: str, seconds: float = math.inf) -> Result:
        """The result as things stand. It makes no replay that would not fit into `seconds`."""
        search, deadline = self.search, self.search.clock.elapsed + seconds

        def has_time(replays: int) -> bool:
            return search.clock.elapsed + self._seconds_for(replays) <= deadline

        replay = has_time(_AUDIT)
        if replay:
            search.ledger.audit()
        else:
            search.ledger.audit_without_replays()
        choice = search.choice(replay)
        best = choice.chosen
        returns = (
            None if stop_reason == "running" else self._returns(best.policy, has_time(_ESTIMATE))
        )
        subject = best.policy.rules, best.witness, best.violation
        if best.witness is not None and self._explained[0] != subject and has_time(_EXPLAIN):
            self._explained = subject, explain(best.policy, best.witness, best.violation)
        worst = self._explained[1] if self._explained[0] == subject else None
        plugins = [
            PluginUse(each.name, each.distribution, each.version) for each in self._plugins.values()
        ]
        return result_of(search, choice, stop_reason, self.history, plugins, worst, returns)

    def _returns(self, policy: Policy, in_time: bool) -> Returns | None:
        try:
            if in_time:
                return self.search.estimator.returns(policy)
            why = "The run had to stop first. `cgpo simulate RUN` does it."
        except InputError as error:
            why = str(error)
        self.search.note(f"The mean return was not estimated. {why}")
        return None

    @property
    def wrap_up_seconds(self) -> float:
        """Roughly what it takes to audit, explain, estimate, save and print a result."""
        return self._seconds_for(_AUDIT + _ESTIMATE + _EXPLAIN)

    def _seconds_for(self, replays: int) -> float:
        """So many replays, and then saving and printing."""
        problem = self.search.problem
        replay = max(self.search.pool.replay_seconds, self.search.pool.planner.seconds(1))
        variables = len(problem.states) + len(problem.actions) + len(problem.draws)
        return replays * replay + problem.horizon * (6e-6 * variables + 6e-5)

    def checkpoint(self) -> None:
        """Replace the run file. A failure leaves the last good one and does not stop the run."""
        search = self.search
        unproven = search.upper_bound == math.inf and search.clock.elapsed - self._saved_at < 0.5
        if (
            self._out is None
            or unproven
            or search.clock.elapsed - self._saved_at < 5 * self._save_cost - 0.1
        ):
            return
        started = search.clock.elapsed
        self._saved_at = math.inf  # making the result may report a change
        try:
            first = self._save_cost == 0  # a file that opens matters more than its table
            self.save(self.result("running", 0.5 if first else math.inf))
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


def termination_rules(given: Sequence[str], gap: float) -> dict[str, Rule]:
    """The rules for NAME or NAME=VALUE texts, after the gap rule that is always on."""
    rules = {}
    for text in (f"gap={gap!r}", *given):
        name, equals, value = (part.strip() for part in text.partition("="))
        factory = registry().get("termination", name)
        try:
            arguments = [float(value)] if equals else []
        except ValueError:
            raise InputError(f"--stop {name} takes a number, not {value!r}.") from None
        with blamed(f"The termination rule {name}"):
            rules[name] = factory(*arguments)
    return rules
