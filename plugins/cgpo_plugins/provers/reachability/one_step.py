"""What one step can do from a box of states: by propagation, subdivision and small programs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework import Expr, all_of, maximum
from cgpo_framework.plugin import (
    TOLERANCE,
    Bounder,
    Interval,
    Layers,
    Search,
    Step,
    conjuncts,
    enclose,
    inputs,
    may_give_nan,
    sampled_ranges,
    walk,
)
from cgpo_plugins.provers.reachability.boxes import Box
from cgpo_plugins.provers.reachability.ending import split_on_end
from cgpo_plugins.provers.reachability.guards import with_guards
from cgpo_plugins.provers.reachability.subdivision import Subdivision

#: An end is worth a program if it is beyond the sampled values by this share of their range.
_SLACK = 0.02
#: Subdivision is cheaper, so it aims for this share.
_FINE = 0.002
#: Where it was the samples that fell short, no work goes to a gap up to so many times as wide.
_AGAIN = 2


@attrs.frozen(eq=False)
class Image:
    """Encloses a step from every state of a box."""

    states: Box
    #: The most that the step can lose, or for a plan gain.
    worst: float
    #: Other bounds on that: if the episode goes on, and if the step ends it.
    if_going: float
    if_ending: float
    #: The most that it can be in size, either way.
    size: float
    surely_legal: bool
    may_end: bool


class OneStep:
    """The images of one step. `worst` is the quantity to bound from above."""

    def __init__(self, search: Search, step: Step, worst: Expr, tight_nodes: int) -> None:
        """The tightest bounder gets so many `tight_nodes` in all, beside plain intervals."""
        self.search, self.problem, self.step, self.worst = search, search.problem, step, worst
        #: Programs are solved until the clock passes this, if it is set.
        self.deadline: float | None = None
        self.legal = all_of(check.holds for check in step.checks)
        #: The bounders and solvers that the images rest on.
        self.sources: dict[str, None] = {}
        self._split = split_on_end(step, worst)
        self._roots = [worst, self.legal, step.ends, *step.states, *self._split]
        self._order = walk(self._roots)
        self._others = {
            each.expr: (each.low, each.high)
            for each in (*self.problem.draws, *self.problem.actions)
        }
        self._intervals = Layers(with_guards(self._roots))
        self._tight_calls = tight_nodes // len(self._order) if search.bounders else 0
        #: Whether the ends of states may go to a solver, where subdivision leaves them loose.
        self.solves_states = True
        self._subdivisions: dict[Expr, Subdivision] = {}
        self._futile_gap = 0.0
        self._solved: dict[tuple[Expr, tuple[tuple[float, float], ...]], float] = {}

    def image(self, states: Box, content: Box | None = None, enough: float | None = None) -> Image:
        """Where the step leads. Ends inside `content` get no work, nor a worst up to `enough`."""
        self.search.clock.check()
        box = {**self._others, **states}
        ends = dict(zip(self._roots, self._enclosed(box), strict=True))
        worst = ends[self.worst][1]
        if self._has_time() and all(math.isfinite(high - low) for low, high in states.values()):
            pairs = zip(self.step.states, content.values(), strict=True) if content else ()
            worst = self._tighten(ends, box, dict(pairs), enough)
        return Image(
            dict(zip(states, (ends[new] for new in self.step.states), strict=True)),
            worst,
            if_going=ends[self._split[0]][1],
            if_ending=ends[self._split[1]][1],
            size=max(abs(worst), abs(ends[self.worst][0])),
            surely_legal=ends[self.legal][0] > 0,
            may_end=ends[self.step.ends][1] > 0,
        )

    @cached_property
    def _bounder(self) -> Bounder:
        """The tightest."""
        name, bounder = list(self.search.bounders.items())[-1]
        self.sources[f"{name} bounder"] = None
        return bounder

    @cached_property
    def _tightest(self) -> Callable[[Mapping[Expr, Interval]], list[Interval]]:
        return self._bounder.compile(self._roots)

    def _enclosed(self, box: Box) -> list[tuple[float, float]]:
        found = self._intervals(box)
        if self._tight_calls <= 0:
            return found
        self._tight_calls -= 1
        return [
            (float(np.fmax(low, least)), float(np.fmin(high, most)))
            for (low, high), (least, most) in zip(self._tightest(box), found, strict=True)
        ]

    def may_give_nan(self, states: Box) -> bool:
        """Whether an overflow could take a value out of every enclosure."""
        return may_give_nan(self._roots, {**self._others, **states})

    def doubts(self, states: Box) -> tuple[str, ...]:
        """The labels of the checks that plain intervals leave open."""
        checks = self.step.checks
        ends = Layers(with_guards([each.holds for each in checks]))({**self._others, **states})
        return tuple(x.label for x, (low, _) in zip(checks, ends, strict=True) if not low > 0)

    def is_legal(self, states: Box) -> bool:
        """Whether a program shows that no step from these states is the first to violate.

        So the invariants may be assumed. Those on real values are not: a solver overlooks a
        slight excess, and step after step it could add up.
        """
        if not self._has_time():
            return False
        kept = [
            part
            for each in self.problem.invariants
            for part in conjuncts(each.holds)
            if all(node.kind is not float for node in walk([part]))
        ]
        given = all_of([*kept, ~self.problem.terminal, self.problem.assumed])
        by = self.search.rule_out(self.step, given, {**self._others, **states}, self._seconds())
        self.sources.update(dict.fromkeys(by or ()))
        return by is not None

    def stays(self, first: Box, wide: Box, moved: Box, steps: int) -> Box:
        """Where episodes from `first` can get within `steps`, as long as they stay in `wide`.

        `moved` is the image of `wide`. A state that creeps, as by evaporation, leaves any box in
        the end. But if next <= max(now, c) + d all over the box, it is below c + k*d after k steps.
        """
        box, found = {**self._others, **wide}, {}
        for state, new in zip(first, self.step.states, strict=True):
            ends = []
            for side, sign in enumerate((-1, 1)):
                base, end = sign * first[state][side], sign * moved[state][side]
                if end > sign * wide[state][side]:
                    creep = self._maximum(sign * new - maximum(sign * state, base), box)
                    end = min(end, base + steps * max(creep, 0.0))
                ends.append(sign * end)
            found[state] = ends[0], ends[1]
        return found

    def _has_time(self) -> bool:
        return self.deadline is not None and not self.search.clock.is_past(self.deadline)

    def _seconds(self) -> float:
        return ((self.deadline or 0.0) - self.search.clock.elapsed) * 0.9

    def _tighten(self, ends: Box, box: Box, content: Box, enough: float | None) -> float:
        """Solve for the ends that are well beyond what sampling reaches, and beyond `content`.

        The bound on `worst` is returned apart: it has no slack, and may also be a next state's.
        """
        sampled = self._sampled(box)
        moving = [new for new in self.step.states if new.args and new.kind is not bool]
        for new in dict.fromkeys(moving):
            (low, high), (least, most) = ends[new], sampled[new]
            lowest, highest = content.get(new, (math.inf, -math.inf))
            spread = 0.0 if content else most - least
            low = -self._end(-new, box, -low, -least, spread, -lowest)
            high = self._end(new, box, high, most, spread, highest)
            if low <= high:
                ends[new] = low, high
        # Rewards and invariants mostly read the next state, whose ends are now known better.
        again = enclose(self._order, {**box, **{new: ends[new] for new in moving}})
        for node in (self.worst, self.legal, self.step.ends, *self._split):
            low, high = again[node]
            ends[node] = float(np.fmax(ends[node][0], low)), float(np.fmin(ends[node][1], high))
        if enough is None:
            return self._capped(ends[self.worst][1], sampled[self.worst], box)
        found = self._subdivided(self.worst, box, ends[self.worst][1], enough)
        return found if found <= enough else min(found, self._solved_worst(box))

    def _end(
        self, node: Expr, box: Box, known: float, sampled: float, spread: float, content: float
    ) -> float:
        """A bound on a next state, by subdivision and then by a program, while it is loose."""
        known = self._subdivided(
            node, box, known, max(sampled + _FINE * spread + TOLERANCE, content)
        )
        if self.solves_states and known > max(sampled + _SLACK * spread + TOLERANCE, content):
            return min(known, self._maximum(node, box))
        return known

    def _subdivided(self, node: Expr, box: Box, known: float, goal: float) -> float:
        if not (known > goal and self.search.bounders and self._has_time()):
            return known
        if node not in self._subdivisions:
            self._subdivisions[node] = Subdivision(with_guards([node])[0], self._bounder)
        return self._subdivisions[node].maximum(box, known, goal)

    def _capped(self, known: float, sampled: tuple[float, float], box: Box) -> float:
        gap = known - sampled[1]
        if gap <= _AGAIN * self._futile_gap:
            return known
        spread = min(sampled[1] - sampled[0], abs(sampled[1]))
        found = self._subdivided(self.worst, box, known, sampled[1] + _FINE * spread)
        if found - sampled[1] <= TOLERANCE + _SLACK * min(sampled[1] - sampled[0], abs(found)):
            return found
        solved = self._solved_worst(box)
        if known - _SLACK * gap < min(found, solved) and solved < math.inf and gap < math.inf:
            self._futile_gap = gap
        return min(found, solved)

    def _solved_worst(self, box: Box) -> float:
        """The steps' errors add up, so it is their sum that must be within the tolerance."""
        steps = self.problem.horizon
        return self._solve(steps * self.worst, box) / steps

    def _sampled(self, box: Box) -> Box:
        """The ranges that the roots take at corners and inner points of the box."""
        return dict(
            zip(self._roots, sampled_ranges(self._roots, box, self.problem.assumed), strict=True)
        )

    def _maximum(self, node: Expr, box: Box) -> float:
        """A program's bound, moved out by its tolerance: the next step starts from it."""
        bound = self._solve(node, box)
        bound += TOLERANCE * (1 + abs(bound))
        return bound if node.kind is float or bound == math.inf else float(math.floor(bound))

    def _solve(self, node: Expr, box: Box) -> float:
        own = {each: box[each] for each in inputs(node, self.problem.assumed)}
        key = node, tuple(own.values())
        if key not in self._solved and self._has_time():
            proof = self.search.maximise(node, own, self._seconds(), self.problem.assumed)
            self.sources.update(dict.fromkeys(proof.rests_on))
            self._solved[key] = proof.upper_bound if math.isfinite(proof.upper_bound) else math.inf
        return self._solved.get(key, math.inf)
