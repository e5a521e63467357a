"""Arrays in a model: their entries by expressions, and the transitions of a tabular MDP."""

from typing import Any

import numpy as np

from cgpo_framework import limits
from cgpo_framework.errors import InputError, users_line
from cgpo_framework.graph.definedness import NO_POSITION
from cgpo_framework.graph.expr import Expr, Value, as_expr, elementwise
from cgpo_framework.graph.functions import all_of, total, where
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tables import look_up
from cgpo_framework.model.data import read_array
from cgpo_framework.model.noise import ChanceInterval, Law, Noise

#: A row of probabilities may add up to 1 but for so much, as those of a categorical draw may.
_SLACK = 1e-5


def lookup(array: Any, *positions: Value) -> Expr:
    """An array's entry at positions that may be expressions; with fewer positions, its row.

    Positions count from 0. One that is outside the array has no value, like a division by zero.
    """
    data, nodes = read_array("The array", array), [as_expr(each) for each in positions]
    if not 1 <= len(nodes) <= data.ndim:
        raise InputError(
            f"{users_line()}The array has the shape {data.shape}, and {len(nodes)} positions were "
            f"given. Give from 1 to {data.ndim}."
        )
    sizes, flat = data.shape[: len(nodes)], as_expr(0)
    for node, size in zip(nodes, sizes, strict=True):
        if node.kind is float:
            raise InputError(
                f"{users_line()}A position must be a whole number. Use floor() or round(), or "
                "declare the variable with kind=int."
            )
        if node.op == "const" and not 0 <= node.value < size:
            raise InputError(
                f"{users_line()}The position {node.value:g} is outside the array. Give one from 0 "
                f"to {size - 1}."
            )
        flat = flat * size + node
    is_inside = all_of((x >= 0) & (x <= size - 1) for x, size in zip(nodes, sizes, strict=True))
    flat, columns = where(is_inside, flat, NO_POSITION), data.reshape(np.prod(sizes), -1).T
    rest = np.arange(len(columns)).reshape(data.shape[len(nodes) :])
    found: Expr = elementwise(lambda index: look_up(columns[index], flat), rest)
    return found


def read_mdp(transitions: Any, rewards: Any) -> tuple[Array, Array]:
    """`P[a, s, s']` and `R[s, a]`, checked against each other."""
    chances, rewards = read_array("P", transitions), read_array("R", rewards)
    if chances.ndim != 3 or chances.shape[1] != chances.shape[2]:
        raise InputError(
            f"{users_line()}P has the shape {chances.shape}. Give P[action, state, next state]; "
            "from P[state, action, next state], that is P.transpose(1, 0, 2)."
        )
    if rewards.shape != chances.shape[1::-1]:
        raise InputError(
            f"{users_line()}R has the shape {rewards.shape}, and P has {chances.shape[1]} states "
            f"and {chances.shape[0]} actions. Give R[state, action]."
        )
    sums = chances.sum(axis=-1)
    for action, state in np.argwhere((np.abs(sums - 1) > _SLACK) | (chances < 0).any(axis=-1)):
        row = chances[action, state]
        fault = "has a negative entry" if row.min() < 0 else f"adds up to {row.sum():g}"
        raise InputError(
            f"{users_line()}P[{action}, {state}] {fault}. Give probabilities that add up to 1."
        )
    return chances / sums[..., None], rewards


def next_state(chances: Array, row: Expr) -> Noise:
    """A draw by one row of `chances[row, outcome]`.

    Only a row's possible outcomes are listed, so the graph's size follows the fullest row.
    """
    counts = (chances > 0).sum(axis=1)
    width = int(counts.max())
    limits.at_most(
        "The number of next states of one state and action",
        width,
        limits.SUCCESSORS,
        "Set the least likely to 0, or write the step as arithmetic.",
    )
    outcomes = np.argsort(chances == 0, axis=1, kind="stable")[:, :width]
    steps = np.cumsum(np.take_along_axis(chances, outcomes, axis=1), axis=1)
    steps[np.arange(width) >= counts[:, None] - 1] = 2.0  # no draw passes a row's last outcome

    def shape(share: Expr) -> Expr:
        passed = total(share >= look_up(column, row) for column in steps.T[:-1])
        return look_up(outcomes.ravel(), row * width + passed)

    return Noise(Law("uniform"), shape, lambda p: ChanceInterval(0.0, 1.0, 1.0))
