"""Splitting a problem's cost among its states, so that each can be bounded on a grid of its own.

Within a part, all other states are only known to lie in their reachable ranges, and every action
is the part's to choose. That can only help a policy, so the parts' least costs add up to a bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr, total
from cgpo_framework.plugin import (
    Draw,
    Interval,
    Layers,
    Problem,
    Variable,
    conjuncts,
    enclose,
    exprs,
    inputs,
    walk,
)
from cgpo_plugins.provers.any_policy.method import Obstacle
from cgpo_plugins.provers.any_policy.noise_cells import has_cells
from cgpo_plugins.provers.reachability.grid import values_in
from cgpo_plugins.provers.relaxations.splitting import terms_of

#: States with up to so many values together share one grid, which then knows them exactly.
_JOINT_VALUES = 2_000
#: More parts, or more shared limits, take too long.
_MOST_PARTS, _MOST_LIMITS = 64, 3
#: A part cuts so many draws and actions into cells. Of any others it knows only the ranges.
_MOST_DRAWS, _MOST_ACTIONS = 4, 4


@attrs.frozen(eq=False)
class Part:
    states: list[Variable]
    actions: list[Variable]
    draws: list[Draw]
    #: Its terms of the reward, and its share of each shared limit's slack.
    terms: list[Expr]
    slacks: list[Expr]


def reachable(problem: Problem) -> dict[Expr, Interval]:
    """For each variable, [step] ends of a range that holds it, up to the horizon itself."""
    box = {x.expr: (x.low, x.high) for x in (*problem.states, *problem.actions, *problem.draws)}
    step, names, rows = Layers(problem.transitions), exprs(problem.states), [list(box.values())]
    for _ in range(problem.horizon):
        if len(rows) < 2 or rows[-1] != rows[-2]:
            box |= dict(zip(names, step(box), strict=True))
        rows.append(list(box.values()))
    return dict(zip(box, map(tuple, np.moveaxis(np.array(rows, float), 0, -1)), strict=True))


def hull(ends: Interval) -> tuple[float, float]:
    return float(np.min(ends[0])), float(np.max(ends[1]))


def exact_ranges(
    problem: Problem, states: Sequence[Variable], hulls: Mapping[Expr, tuple[float, float]]
) -> dict[Expr, tuple[float, float]]:
    """Tighter hulls for states of few values, by stepping from each value and not from a range."""
    moves = dict(zip(exprs(problem.states), problem.transitions, strict=True))
    order, box = walk(moves[x.expr] for x in states), {x.expr: (x.low, x.high) for x in states}
    for _ in range(problem.horizon):
        values = np.meshgrid(*(a + np.arange(b - a + 1) for a, b in box.values()))
        spans = enclose(order, {**hulls, **{x: (y, y) for x, y in zip(box, values, strict=True)}})
        wider = {
            x: (
                max(min(low, np.floor(np.min(np.fmax(spans[moves[x]][0], -np.inf)))), hulls[x][0]),
                min(max(high, np.ceil(np.max(np.fmin(spans[moves[x]][1], np.inf)))), hulls[x][1]),
            )
            for x, (low, high) in box.items()
        }
        if wider == box:
            break
        box = wider
    return box


def split(problem: Problem, ranges: Mapping[Expr, Interval], is_on_average: bool) -> list[Part]:
    """Each term goes to the state that it reads, or else to one that its actions move."""
    moves = dict(zip(exprs(problem.states), problem.transitions, strict=True))
    varying = [x for x in problem.states if np.any(np.not_equal(*ranges[x.expr]))]
    size = math.prod(values_in(x.expr, *hull(ranges[x.expr])) for x in varying)
    groups = [varying] if size <= _JOINT_VALUES else [[each] for each in varying]
    if len(groups) > _MOST_PARTS:
        raise Obstacle(f"over {_MOST_PARTS} states vary")
    by_state = {x.expr: number for number, group in enumerate(groups) for x in group}
    by_move = {moves[x]: number for x, number in by_state.items() if moves[x].args}
    by_action = {
        x: number for state, number in reversed(by_state.items()) for x in inputs(moves[state])
    }

    def home(node: Expr) -> int:
        order = walk([node])[::-1]
        homes = (table[x] for table in (by_move, by_state, by_action) for x in order if x in table)
        return next(homes, 0)

    def dealt(node: Expr) -> list[list[Expr]]:
        terms = [(home(each), each) for each in terms_of(node)]
        return [[x for at, x in terms if at == number] for number in range(len(groups))]

    slacks = [list(map(total, dealt(each))) for each in _slacks(problem) if len(groups) > 1]
    shared = [each for each in slacks if sum(x.op != "const" for x in each) > 1][:_MOST_LIMITS]
    parts, taken = [], problem.behind([problem.assumed])
    named = {each.expr: each for each in problem.actions}
    for group, terms, *shares in zip(groups, dealt(problem.reward), *shared, strict=True):
        if terms or shares:
            read = inputs(*terms, *(moves[each.expr] for each in group), *shares)
            free = set(read) - taken
            draws = [x for x in problem.draws if x.expr in free and has_cells(x)][:_MOST_DRAWS]
            if not is_on_average:  # an adversary cannot give two parts their own worst draws
                taken.update(exprs(draws))
            actions = [named[node] for node in read if node in named][:_MOST_ACTIONS]
            parts.append(Part(group, actions, draws, terms, shares))
    return parts


def _slacks(problem: Problem) -> Iterator[Expr]:
    """What is at least 0 in every legal step, whatever its noise."""
    for check in problem.checks:
        for test in conjuncts(check.holds):
            if test.op in ("le", "lt") and all(x.value[0] != "draw" for x in inputs(test)):
                yield test.args[1] - test.args[0]
