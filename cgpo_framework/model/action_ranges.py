"""Ends for the actions that have none, where the problem implies them. None cuts off a plan.

Either no legal step goes past an end, or going past it changes no state and gains nothing. Neither
clips a policy.
"""

import itertools
import math

import attrs
import numpy as np

from cgpo_framework.graph.drift import furthest
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.layers import Layers, grown, lasting
from cgpo_framework.graph.traversal import conjuncts, enclose, inputs, walk
from cgpo_framework.graph.variables import Variable, box
from cgpo_framework.model.cones import Cone, users_of
from cgpo_framework.model.domain import with_range
from cgpo_framework.model.problem import Problem

Box = dict[Expr, tuple[float, float]]

#: States are followed step by step for so many operations, about half a second. Trying the ends of
#: one variable costs so many, and so many more for each node that it moves.
_OPERATIONS, _PER_CONE, _PER_NODE = 100_000, 150, 30
#: A comparison's end follows every step. Past so many operations, it is the last resort.
_FOR_COMPARISON = 1_000_000
#: An end beyond this is of no use to a solver, so the user is asked for one.
_HUGE = 1e15
#: After that, so many rounds work out how far they can drift, each from what the last has bounded.
_DRIFTS = 3
#: Guards are tried case by case for so many of the states that they read, cut at so many numbers.
_GUARDED, _CUTS = 6, 8


def with_ranges(problem: Problem) -> Problem:
    """The problem with all the ends that can be found."""
    is_long = _open(problem) and problem.horizon * (_PER_CONE + problem.size) > _FOR_COMPARISON
    ways = [_by_sweep, _by_comparison] if is_long else [_by_comparison, _by_sweep]
    for way in ways:
        if _open(problem):
            problem = attrs.evolve(problem, actions=way(problem))
    return problem


def _by_sweep(problem: Problem) -> tuple[Variable, ...]:
    ranges = _Sweep(problem).run()
    actions = [_closed(each, _of_use(*ranges[each.expr])) for each in problem.actions]
    ranges |= box(actions)
    checks = attrs.evolve(problem, max_active=None).checks  # a range holds the default
    fixed = [*problem.transitions, *(check.holds for check in checks)]
    fixed += [x for each in problem.measures for x in (each.value, each.per) if x is not None]
    order = walk([*fixed, problem.reward])
    spans, users = enclose(order, ranges), users_of(order)
    for place, action in enumerate(actions):
        if not math.isfinite(action.high - action.low):
            ends = Cone(action.expr, users, spans).saturation(action, fixed, problem.reward)
            actions[place] = _closed(action, ends, is_saturated=True)
    return tuple(actions)


def _of_use(low: float, high: float) -> tuple[float, float]:
    return low if low > -_HUGE else -math.inf, high if high < _HUGE else math.inf


def _open(problem: Problem) -> list[Variable]:
    return [each for each in problem.actions if not math.isfinite(each.high - each.low)]


def _closed(action: Variable, ends: tuple[float, float], is_saturated: bool = False) -> Variable:
    """The action with those of the ends that it lacks, marked as what they are."""
    own = action.low, action.high
    is_new = [math.isinf(old) and math.isfinite(new) for old, new in zip(own, ends, strict=True)]
    low, high = (new if flag else old for flag, old, new in zip(is_new, own, ends, strict=True))
    if not any(is_new) or low > high:
        return action
    implied = action.implied[0] or is_new[0], action.implied[1] or is_new[1]
    saturated = (
        action.saturated[0] or (is_saturated and is_new[0]),
        action.saturated[1] or (is_saturated and is_new[1]),
    )
    return attrs.evolve(
        with_range(action, (low + 0.0, high + 0.0)), implied=implied, saturated=saturated
    )


def _by_comparison(problem: Problem) -> tuple[Variable, ...]:
    """Close an open range where a precondition such as `release <= level` bounds it."""
    ranged = {each.expr: each for each in problem.actions}
    parts = (part for each in problem.preconditions for part in conjuncts(each.holds))
    for test in (part for part in parts if part.op in ("le", "lt")):
        for side, node in enumerate(test.args):
            other = test.args[1 - side]
            if node in ranged and math.isinf(ranged[node].low if side else ranged[node].high):
                known = {**box([*problem.actions, *problem.draws]), **problem.reach}
                low, high = map(float, enclose(walk([other]), known)[other])
                ends = (low, math.inf) if side else (-math.inf, high)
                ranged[node] = _closed(ranged[node], ends)
    return tuple(ranged.values())


class _Sweep:
    """Follows the states of legal plans, and cuts off what the constraints rule out."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        kept = [*problem.checks, *problem.invariants]
        conditions = [~problem.terminal, *(each.holds for each in kept)]
        self._tests = {part: None for each in conditions for part in conjuncts(each) if part.args}
        self._order = walk(self._tests)
        self._users = users_of(self._order)
        self._work = 0
        wanted = {each.expr for each in _open(problem)}
        read = problem.behind([x for x in self._tests if not wanted.isdisjoint(inputs(x))])
        numeric = (x.expr for x in (*_open(problem), *problem.states) if x.kind is not bool)
        self._cut = [node for node in numeric if node in read and node in self._users]

    def run(self) -> Box:
        """Ranges for all variables that hold every step of a legal plan."""
        problem, others = self._problem, box([*self._problem.actions, *self._problem.draws])
        step, hull = Layers(problem.transitions), box(problem.states)
        if problem.is_endless:
            hull = lasting(hull, lambda states: step(self._legal(others | states)))
        for left in range(0 if problem.is_endless else problem.horizon - 1, 0, -1):
            if self._work > _OPERATIONS:
                hull = self._drifted(hull, others, step, left)
                break
            wider = grown(hull, step(self._legal(others | hull)), gives_up=False)
            self._work += _PER_NODE + problem.size // 10
            if list(wider.values()) == list(hull.values()):
                break
            hull = wider
        return self._by_cases(self._legal(others | hull))

    def _drifted(self, hull: Box, others: Box, step: Layers, steps: int) -> Box:
        """Where the states can be after up to so many more steps."""
        wide, last = hull, None
        while last is None or list(wide.values()) != list(last.values()):
            wide, last = grown(wide, step(self._legal(others | wide)), gives_up=True), wide
        order = walk(self._problem.transitions)
        for _ in range(_DRIFTS):
            spans = enclose(order, self._legal(others | wide))
            for (state, ends), moved in zip(wide.items(), self._problem.transitions, strict=True):
                low, high = (
                    furthest(state, moved, sign, near, steps, spans)
                    if math.isinf(end) and math.isfinite(near)
                    else end
                    for sign, end, near in zip((-1, 1), ends, hull[state], strict=True)
                )
                wide[state] = low, high
        return wide

    def _by_cases(self, ranges: Box) -> Box:
        """Close what all cases of a state close, as `x > 2 => u <= 1` and `x <= 2 => u <= 7`."""
        for action in (x.expr for x in _open(self._problem) if x.expr in self._users):
            moved = Cone(action, self._users, {}).order
            order = walk(node for node in moved if node in self._tests)
            users, read = (
                users_of(order),
                [x for x in order if x.op == "var" and x.value[0] == "state"],
            )
            numbers = sorted({x.value for x in order if x.op == "const"})
            for state in read if len(read) <= _GUARDED and len(numbers) <= _CUTS else ():
                if math.isfinite(ranges[action][1] - ranges[action][0]):
                    break
                cones = [
                    Cone(action, users, enclose(order, ranges | {state: piece}))
                    for piece in _pieces(state, ranges[state], numbers)
                ]
                low = min(cone.legal_end(-1, self._tests) for cone in cones)
                high = max(cone.legal_end(1, self._tests) for cone in cones)
                low, high = max(low, ranges[action][0]), min(high, ranges[action][1])
                ranges[action] = (low, high) if low <= high else ranges[action]
        return ranges

    def _legal(self, ranges: Box) -> Box:
        """The ranges without the ends at which no step is legal. One cut may allow another."""
        for _ in range(2):
            spans, found = enclose(self._order, ranges), dict(ranges)
            for node in self._cut:
                cone = Cone(node, self._users, spans)
                low, high = (cone.legal_end(sign, self._tests) for sign in (-1, 1))
                low, high = max(low, ranges[node][0]), min(high, ranges[node][1])
                found[node] = (low, high) if low <= high else ranges[node]
                self._work += _PER_CONE + _PER_NODE * len(cone.order)
            if list(found.values()) == list(ranges.values()):
                break
            ranges = found
        return ranges


def _pieces(state: Expr, ends: tuple[float, float], cuts: list[float]) -> list[tuple[float, float]]:
    """A state's range as the numbers that it is cut at, and the stretches between them."""
    points = sorted({*ends, *(each for each in cuts if ends[0] < each < ends[1])})
    found = [(each, each) for each in points if math.isfinite(each)]
    found += [(np.nextafter(a, b), np.nextafter(b, a)) for a, b in itertools.pairwise(points)]
    if state.kind is not float:
        found = [(np.ceil(low), np.floor(high)) for low, high in found]
    return [(float(low), float(high)) for low, high in found if low <= high] or [ends]
