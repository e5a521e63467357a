"""Working on the class's lower bound, with a given effort."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cgpo_framework import SolverError
from cgpo_framework.plugin import Array, Prover, Search

#: The outer program holds an episode for each scenario. Past so many nodes it never closes a gap.
_MOST_NODES = 40_000
#: Its share of the time that is left, and its nodes for each unit of effort.
_SHARE, _NODES = 1 / 6, 25
#: It may take so many seconds, or half as long as the run has so far.
_SECONDS = 2.0
#: The provers are cheaper, so it waits for this effort; and for this, beside an exact one.
_DUE, _DUE_IF_EXACT = 4, 16


def attempts(
    search: Search, effort: int, leaders: Array
) -> Iterator[tuple[str, Callable[[float], Array | None]]]:
    """Each way to raise the bound to a target, by name. Each may return better weights instead."""
    for name, prover in search.class_provers.items():
        yield name, partial(_by_prover, prover, effort)
    if effort.bit_length() % 2 and effort >= _DUE:
        yield "best plan", lambda target: search.bound_by_plans(_seconds(search))
    if search.is_on_average and search.upper_bound < math.inf:
        return  # the outer program can only find a legal policy, or show that there is none
    scenarios = min(2 * effort.bit_length(), len(search.pool))
    due = effort >= (_DUE_IF_EXACT if search.has_exact_prover else _DUE) or not search.provers
    fits = scenarios * search.template.simulator.cost <= _MOST_NODES
    if effort.bit_length() % 2 and due and fits:
        yield "outer program", lambda target: _outer(search, leaders, scenarios, effort)


def _by_prover(prover: Prover, effort: int, target: float) -> Array | None:
    return prover.bound_class(target, effort)


def _seconds(search: Search) -> float:
    return min(_SHARE * search.clock.remaining, max(_SECONDS, search.clock.elapsed / 2))


def _outer(search: Search, leaders: Array, scenarios: int, effort: int) -> Array | None:
    """The outer program on the scenarios that bind, which is still a lower bound."""
    ranks = np.argsort(np.argsort(-search.regrets(leaders), axis=1, kind="stable"), axis=1)
    binding = np.argsort(ranks.min(axis=0) + ranks[0], kind="stable")[:scenarios]
    try:
        return search.solve_outer(binding.tolist(), _seconds(search), _NODES * effort)
    except SolverError:
        return None
