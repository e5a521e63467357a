"""The loop: iterate, observe, and test for termination."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from cgpo_framework.clock import Stop
from cgpo_framework.engine.records import Certificate, Iteration
from cgpo_framework.engine.search import Search
from cgpo_framework.options import SETTLED
from cgpo_framework.registry import registry
from cgpo_framework.tolerances import gap_closed

Rule = Callable[[Sequence[Iteration]], bool]
#: Once a class is solved, the bound on every policy may double the run, or take so many seconds.
_LEAST_AFTER = 2.0
#: It gets no more time if it is within this share of the loss already.
_NEAR = 0.01


class Loop:
    """Runs a strategy's iterations."""

    def __init__(
        self, search: Search, listeners: Sequence[Callable[[Iteration], object]] = ()
    ) -> None:
        """The `listeners` are the caller's own, so their errors end the run. Plugins' do not."""
        self.search, self.listeners = search, list(listeners)
        self.history: list[Iteration] = []
        self.rules = termination_rules(search.options.stop, search.options.gap)
        self._observers = {
            name: registry().get("observer", name) for name in registry().all("observer")
        }
        self._programs_seen = 0

    def run(self, steps: Iterator[str], then: Callable[[], None] = lambda: None) -> str:
        """Iterate until a rule fires or the strategy has nothing left; return the reason.

        What is to be done `then` goes before the side answer, which may take all the time left.
        """
        search, reason = self.search, self._iterate(steps)
        if search.pool.longer is not None:  # the run starts over, with episodes that hold it
            return reason
        then()
        is_known = search.has_class and gap_closed(
            search.upper_bound, search.any_policy_bound, _NEAR
        )
        if reason in ("gap", "finished", "exhausted") and not (is_known or search.is_near_best):
            # The user still wants to know how far the answer is from the best possible.
            seconds = max(_LEAST_AFTER, search.clock.elapsed) if search.has_class else math.inf
            with contextlib.suppress(Stop):
                search.bound_any_policy(seconds)
        return reason

    def _iterate(self, steps: Iterator[str]) -> str:
        search = self.search
        for step in steps:
            self.observe(step)
            if search.pool.longer is not None:
                return "exhausted"
            if search.lower_bound == math.inf:
                return "no_legal_policy"
            for name, rule in self.rules.items():
                with search.guarded(f"termination rule {name}"):
                    if rule(self.history):
                        return name
            if "gap" in self.rules and search.is_near_best:
                return "gap"
            search.clock.check()
        return self._why_nothing_is_left()

    def _why_nothing_is_left(self) -> str:
        search = self.search
        if search.has_class and search.closed:
            return "gap"
        if search.left_unfinished:
            return search.left_unfinished
        if not search.strategy.shortcuts and search.solvers.ran_out_of_time("outer program"):
            return "time_limit"
        return "exhausted" if search.has_class else "finished"

    def observe(self, step: str) -> None:
        """Record where the run stands, and tell the observers."""
        search = self.search
        assert search.candidate is not None
        policy, weights = search.candidate
        index, regret = search.pool.worst(policy)
        search.ledger.audit()
        witnessed = regret if regret < math.inf else None
        if witnessed is not None and search.is_on_average:
            known = search.ledger.of(policy) or Certificate(policy, weights)
            witnessed = search.scores.of(known, otherwise=witnessed)
        lower = search.lower_bound if search.lower_bound < math.inf else search.pool.floor
        iteration = Iteration(
            number=len(self.history) + 1,
            seconds=search.clock.elapsed,
            step=step,
            upper_bound=search.upper_bound if search.upper_bound < math.inf else None,
            lower_bound=lower if math.isfinite(lower) else None,
            rules=policy.rules,
            weights=() if weights is None else tuple(map(float, weights)),
            regret=witnessed if search.pool.needs_plans else None,
            scenario=index,
            programs=tuple(search.solvers.log[self._programs_seen :]),
            witnessed=witnessed if witnessed is not None and math.isfinite(witnessed) else None,
        )
        self._programs_seen = len(search.solvers.log)
        self.history.append(iteration)
        for listener in self.listeners:
            listener(iteration)
        for name, observer in self._observers.items():
            with search.guarded(f"observer {name}"):
                observer(iteration)


def termination_rules(given: Sequence[str], gap: float) -> dict[str, Rule]:
    """The rules for NAME or NAME=VALUE texts, after the gap rule that is always on."""
    texts = f"gap={gap!r}", *(each for each in given if each != SETTLED)  # the scheduler sees to it
    return dict(registry().build("termination", text, "--stop") for text in texts)
