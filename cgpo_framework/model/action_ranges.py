"""Ends for the actions that have none, where the problem implies them. None cuts off a plan.

Either no legal step goes past an end, or going past it changes nothing. Neither clips a policy.
Both are found by trying many candidates at once in interval arithmetic, so every operation is
understood, with the simulator's own rounding.
"""

import math
from collections.abc import Callable, Container, Sequence

import attrs
import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array, Interval
from cgpo_framework.graph.layers import Layers, grown
from cgpo_framework.graph.traversal import conjuncts, enclose, enclose_node, inputs, walk
from cgpo_framework.graph.variables import Variable, box
from cgpo_framework.model.domain import with_range
from cgpo_framework.model.problem import Problem

Box = dict[Expr, tuple[float, float]]

_SIZES = np.array([float(f"{d}e{p}") for p in range(-4, 13) for d in (1, 1.5, 2, 3, 5, 7)])
#: The round numbers that are tried first, beside those that the problem has.
_ROUND = np.concatenate([-_SIZES, [0.0], _SIZES])
#: An implied end is then narrowed down so many times, each to one more digit or two.
_REFINEMENTS = 2
#: States are followed for so many operations, about two seconds. Ends that still move are dropped.
_OPERATIONS = 300_000


def with_ranges(problem: Problem) -> Problem:
    """The problem with all the ends that can be found."""
    if not _open(problem):
        return problem
    problem = attrs.evolve(problem, actions=_by_comparison(problem))
    if not _open(problem):
        return problem
    ranges = _Sweep(problem).run()
    actions = [_closed(each, ranges[each.expr]) for each in problem.actions]
    ranges |= box(actions)
    checks = attrs.evolve(problem, max_active=None).checks  # a range holds the default
    roots = [*problem.transitions, problem.reward, *(check.holds for check in checks)]
    order = walk(roots)
    spans, users = enclose(order, ranges), _users(order)
    for place, action in enumerate(actions):
        if not math.isfinite(action.high - action.low):
            cone = _Cone(action.expr, users, spans)
            actions[place] = _closed(action, cone.saturation(action, roots), is_saturated=True)
    return attrs.evolve(problem, actions=tuple(actions))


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
    saturated = is_saturated and is_new[0], is_saturated and is_new[1]
    return attrs.evolve(with_range(action, (low, high)), implied=implied, saturated=saturated)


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


def _users(order: Sequence[Expr]) -> dict[Expr, list[tuple[int, Expr]]]:
    """For each node, those that read it, with their places in the order."""
    found: dict[Expr, list[tuple[int, Expr]]] = {}
    for place, node in enumerate(order):
        for arg in node.args:
            found.setdefault(arg, []).append((place, node))
    return found


def _least(passes: Callable[[Array], Array], tried: Array) -> tuple[float, float]:
    """The least candidate that passes, and the one before it."""
    tried = np.unique(tried[np.isfinite(tried)])
    good = np.flatnonzero(np.broadcast_to(passes(tried), tried.shape))
    if not len(good):
        return math.inf, math.inf
    return float(tried[good[0]]), float(tried[good[0] - 1]) if good[0] else -math.inf


class _Cone:
    """The nodes that one variable moves. The others keep their `spans`."""

    def __init__(
        self, moving: Expr, users: dict[Expr, list[tuple[int, Expr]]], spans: dict[Expr, Interval]
    ) -> None:
        self._moving, self._spans = moving, spans
        found: dict[int, Expr] = {}
        stack = [moving]
        while stack:
            fresh = {
                place: node for place, node in users.get(stack.pop(), ()) if place not in found
            }
            found |= fresh
            stack += fresh.values()
        self.order = [found[place] for place in sorted(found)]

    def _marks(self) -> Array:
        """The numbers that it meets, and round ones."""
        met = {arg for node in self.order if len(node.args) < 4 for arg in node.args}
        ends = np.array([float(end) for arg in met for end in self._spans[arg]])
        return np.concatenate([ends, -ends, _ROUND])

    def _beyond(self, sign: int, ends: Array) -> dict[Expr, Interval]:
        """The spans where the variable, times the sign, is at each of the ends or past it."""
        far = np.maximum(ends, sign * self._spans[self._moving][sign > 0])
        found = {self._moving: (ends, far) if sign > 0 else (-far, -ends)}
        with np.errstate(all="ignore"):
            for node in self.order:
                args = [found.get(arg) or self._spans[arg] for arg in node.args]
                low, high = enclose_node(node, args)
                found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
        return found

    def legal_end(self, sign: int, tests: Container[Expr]) -> float:
        """A number past which, on this side, one of the tests surely fails."""
        is_whole = self._moving.kind is not float

        def fails(ends: Array) -> Array:
            spans = self._beyond(
                sign, np.floor(ends) + 1 if is_whole else np.nextafter(ends, np.inf)
            )
            return np.any([spans[x][1] + 0 * ends == 0 for x in self.order if x in tests], axis=0)

        end, before = _least(fails, self._marks())
        for _ in range(_REFINEMENTS):
            if math.isfinite(end - before):
                finer = np.linspace(before, end, 51)
                digits = 2 - math.floor(math.log10(end - before)) if end - before > 1e-200 else 0
                end, before = _least(fails, np.append(np.round(finer, digits), end))
        return sign * (math.floor(end) if is_whole and math.isfinite(end) else end)

    def saturation(self, action: Variable, roots: Sequence[Expr]) -> tuple[float, float]:
        """A range that holds the default, and beyond whose ends the roots are as at those."""

        def end(sign: int) -> float:
            def is_flat(ends: Array) -> Array:
                spans, felt = self._beyond(sign, ends), {self._moving: np.True_}
                for node in self.order:
                    args = [spans.get(arg) or self._spans[arg] for arg in node.args]
                    own = [felt.get(arg, np.False_) for arg in node.args]
                    felt[node] = _is_felt(node, args, own) & (spans[node][0] != spans[node][1])
                return ~np.any([felt[x] | (ends != ends) for x in roots if x in felt], axis=0)

            marks = self._marks() if action.kind is float else np.ceil(self._marks())
            found = _least(
                is_flat, np.append(marks[marks > sign * action.rest], sign * action.rest)
            )[0]
            return sign * (1.0 if found == _SIZES[0] else found)  # just past a test against 0

        return end(-1), end(1)


def _is_felt(node: Expr, spans: Sequence[Interval], felt: Sequence[Array]) -> Array:
    """Whether a node may change with the variable, given which of its arguments may."""
    if node.op in ("min", "max"):
        below = spans[0][1] <= spans[1][0], spans[1][1] <= spans[0][0]
        first, second = below if node.op == "min" else below[::-1]
        return (felt[0] | (felt[1] & ~np.asarray(first))) & (felt[1] | ~np.asarray(second))
    if node.op == "where":
        return felt[0] | (felt[1] & (spans[0][1] > 0)) | (felt[2] & (spans[0][0] < 1))
    return np.any(np.broadcast_arrays(*felt), axis=0)


class _Sweep:
    """Follows the states of legal plans, and cuts off what the constraints rule out."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        kept = [*problem.checks, *problem.invariants]
        conditions = [~problem.terminal, *(each.holds for each in kept)]
        self._tests = {part: None for each in conditions for part in conjuncts(each) if part.args}
        self._order = walk(self._tests)
        self._users = _users(self._order)
        self._work = 0
        wanted = {each.expr for each in _open(problem)}
        read = problem.behind([x for x in self._tests if not wanted.isdisjoint(inputs(x))])
        numeric = (x.expr for x in (*_open(problem), *problem.states) if x.kind is not bool)
        self._cut = [node for node in numeric if node in read and node in self._users]

    def run(self) -> Box:
        """Ranges for all variables that hold every step of a legal plan."""
        problem, others = self._problem, box([*self._problem.actions, *self._problem.draws])
        step, hull = Layers(problem.transitions), box(problem.states)
        for _ in range(problem.horizon - 1):
            moved = step(self._legal(others | hull))
            self._work += problem.size // 10
            wider = grown(hull, moved, self._work > _OPERATIONS)
            if list(wider.values()) == list(hull.values()):
                break
            hull = wider
        return self._legal(others | hull)

    def _legal(self, ranges: Box) -> Box:
        """The ranges without the ends at which no step is legal. One cut may allow another."""
        for _ in range(2):
            spans, found = enclose(self._order, ranges), dict(ranges)
            for node in self._cut:
                cone = _Cone(node, self._users, spans)
                low, high = (cone.legal_end(sign, self._tests) for sign in (-1, 1))
                low, high = max(low, ranges[node][0]), min(high, ranges[node][1])
                found[node] = (low, high) if low <= high else ranges[node]
                self._work += 8 * len(cone.order)
            if list(found.values()) == list(ranges.values()):
                break
            ranges = found
        return ranges
