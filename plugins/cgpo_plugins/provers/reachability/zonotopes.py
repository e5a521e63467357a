"""A zonotope of states for each step: affine forms, carried from one step into the next.

A box forgets that a large stock means a small order on its way, so with a lead time it grows
without end. A zonotope keeps such ties.
"""

import math
from functools import cached_property, reduce

from cgpo_framework import Policy
from cgpo_framework.plugin import Proof, Prover, SafeSteps
from cgpo_plugins.provers.reachability.boxes import Box, hull
from cgpo_plugins.provers.reachability.reachable_sets import proven_region
from cgpo_plugins.provers.reachability.zonotope_steps import may_overflow, sweep

#: With more states than this, it is too slow.
_MOST_STATES = 100
#: From this step on, it stops unless its boxes are narrower than the reachable sets' by this share.
_FIRST_LOOK, _GAIN = 12, 0.1
#: An episode of so many operations takes about 0.05 s, so it is not kept waiting for its turn.
_CHEAP = 1_000


class Zonotopes(Prover):
    name = "zonotopes"
    priority = 6
    #: The latest policy's rules, and how far it got.
    _safe: tuple[tuple[str, ...], SafeSteps] = (), SafeSteps(0)

    @cached_property
    def _latest(self) -> dict[tuple[str, ...], tuple[list[Box], Proof] | None]:
        return {}

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        problem = self.search.problem
        numeric = sum(each.kind is not bool for each in problem.states)
        suits = problem.terminal.op == "const" and not problem.terminal.value
        suits &= 1 < numeric <= _MOST_STATES and policy.rules not in self._latest
        is_cheap = problem.horizon > _FIRST_LOOK and policy.simulator.cost <= _CHEAP
        if suits and (seconds or is_cheap):
            self._latest.clear()
            deadline = math.inf if is_cheap else self.search.clock.elapsed + seconds
            proof = self._prove(policy, deadline)
            if proof is not None or not self.search.clock.is_past(deadline):  # or else try again
                self._latest[policy.rules] = proof
        found = self._latest.get(policy.rules)
        return found and found[1]

    def enclose_states(self, policy: Policy) -> tuple[list[Box], tuple[str, ...]] | None:
        found = self._latest.get(policy.rules)
        return found and (found[0], found[1].rests_on)

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        rules, found = self._safe
        if rules != policy.rules or not found.boxes:
            return None
        states = reduce(hull, [dict(each) for each in found.boxes])
        return None if may_overflow(policy, states) else found

    def _prove(self, policy: Policy, deadline: float) -> tuple[list[Box], Proof] | None:
        problem, clock = self.search.problem, self.search.clock
        region = proven_region(self.search, policy)
        if region is not None and len(region.boxes) < problem.horizon:
            return None
        boxes, losses, is_proven = [], [], region is not None and region.is_legal
        rests_on = ("affine bounder", *(region.rests_on if region else ()))
        self._safe = policy.rules, SafeSteps(0)
        starts, known = [(x.low, x.high) for x in problem.states], region.boxes if region else ()
        for time, (ranges, is_legal, loss) in enumerate(sweep(policy, starts, known)):
            clock.check()
            boxes.append(box := {x: (float(low), float(high)) for x, (low, high) in ranges.items()})
            losses.append(float(loss))
            if is_legal and time == self._safe[1].count:
                self._safe = policy.rules, SafeSteps(time + 1, (), boxes, rests_on)
            is_idle = time == _FIRST_LOOK and region and not _is_narrower(box, region.boxes[time])
            if (
                not (is_legal or is_proven)
                or loss == math.inf
                or is_idle
                or clock.is_past(deadline)
            ):
                return None
        if may_overflow(policy, reduce(hull, boxes)):
            return None
        return boxes, Proof(losses[-1], rests_on, "a zonotope that holds the states at each step")


def _is_narrower(box: Box, other: Box) -> bool:
    return any(b - a < (1 - _GAIN) * (other[x][1] - other[x][0]) for x, (a, b) in box.items())
