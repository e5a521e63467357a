"""The step as a state, and the states whose every value is known beforehand."""

import re
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import inputs
from cgpo_framework.graph.variables import Variable, exprs
from cgpo_framework.model.problem import Problem


def clock_for(variables: Iterable[Variable]) -> Variable:
    """The state that counts the steps. It is t, unless that name is taken."""
    taken = {name for each in variables for name in (each.name, each.group)}
    name = "t" if "t" not in taken else "time"
    while name in taken:
        name += "_"
    return Variable("state", name, int, 0.0, 0.0)


def with_clock(problem: Problem, texts: Iterable[str] | None = None) -> Problem:
    """The problem with a clock as its last state; with `texts`, only if they mention one."""
    if problem.clock is not None or (problem.is_endless and texts is None):
        return problem
    clock = clock_for([*problem.named_states, *problem.actions, *problem.draws, *problem.constants])
    word = re.compile(rf"(?<![\w?@'\"]){clock.name}(?![\w(])")
    if texts is not None and not word.search(_without_names(problem, "\n".join(texts), word)):
        return problem
    if problem.is_endless:
        raise InputError(
            f"Under --horizon inf, a rule cannot read the step {clock.name}. Give a finite "
            "--horizon, or count a period in a state, as in next(hour, (hour + 1) % 24)."
        )
    return attrs.evolve(
        problem,
        states=(*problem.states, clock),
        transitions=(*problem.transitions, clock.expr + 1),
        clock=clock.name,
    )


def _without_names(problem: Problem, text: str, word: re.Pattern[str]) -> str:
    """A name such as `level(t)` or `delta-t` holds the word, and does not mean the clock."""
    if word.search(text):
        for name in set(re.findall(r"\blet\s+`?(\w+)", text)):
            text = re.sub(rf"`{name}\([^`]*`|\b{name}\([^()]*\)", "_", text)
        named = *problem.named_states, *problem.actions, *problem.constants
        labels = {name for x in named for name in (*x.spellings, x.group)}
        for label in sorted(filter(word.search, labels), key=len, reverse=True):
            text = text.replace(label, "_")
    return text


def known_values(problem: Problem, roots: Sequence[Expr]) -> dict[Expr, Array]:
    """Of the states that the roots read, those that no start, draw or action moves, by step.

    Where there is no end, no table can hold all their values, so none counts as known.
    """
    if problem.is_endless:
        return {}
    fixed = {each.expr: each.low for each in problem.states if each.low == each.high}
    moves = dict(zip(exprs(problem.states), problem.transitions, strict=True))
    reads = {node: set(inputs(moves[node])) for node in problem.behind(roots) if node in fixed}
    while moved := [node for node, read in reads.items() if not read <= reads.keys()]:
        for node in moved:
            del reads[node]
    states = [node for node in fixed if node in reads]
    step, rows = Tape([moves[node] for node in states], states), [[fixed[x] for x in states]]
    for _ in range(problem.horizon - 1 if states else 0):
        rows.append([value * 1.0 for value in step(rows[-1])])
    return dict(zip(states, np.array(rows).T, strict=True))


def check_series(problem: Problem, places: dict[Expr, str]) -> None:
    """Each series needs a value for every step."""
    for state, node in problem.series_by_time.items():
        if (count := len(OPERATIONS[node.op].table)) < problem.horizon:
            raise InputError(
                f"{places.get(state, '')}The series {state.value[1]} has {count} values, and the "
                f"horizon is {problem.horizon} steps. Give one for each, or a shorter --horizon."
            )
