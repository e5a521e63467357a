"""Working on the class's lower bound, with a given effort."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cgpo_framework import SolverError
from cgpo_framework.plugin import Array, Search

#: The outer program holds an episode for each scenario. Past so many nodes it never closes a gap.
_MOST_NODES = 40_000
#: Its share of the time that is left, and its nodes for each unit of effort.
_SHARE, _NODES = 1 / 6, 25
#: It may take so many seconds, or half as long as the run has so far.
_SECONDS = 2.0
#: The provers are cheaper, so it waits for this effort; and for this, beside an exact one.
_DUE, _DUE_IF_EXACT = 4, 16


def attempts(
    search: Search, target: float, effort: int, leaders: Array
) -> Iterator[tuple[str, Callable[[], Array | None]]]:
    """Each way to raise the bound, by name. Each may return better weights instead."""
    for name, prover in search.provers.items():
        yield name, partial(prover.bound_class, target, effort)
    scenarios = min(2 * effort.bit_length(), len(search.pool))
    due = effort >= (_DUE_IF_EXACT if search.has_exact_prover else _DUE) or not search.provers
    fits = scenarios * search.template.simulator.cost <= _MOST_NODES
    if effort.bit_length() % 2 and due and fits:
        yield "outer program", partial(_outer, search, leaders, scenarios, effort)


def _outer(search: Search, leaders: Array, scenarios: int, effort: int) -> Array | None:
    """The outer program on the scenarios that bind, which is still a lower bound."""
    ranks = np.argsort(np.argsort(-search.regrets(leaders), axis=1, kind="stable"), axis=1)
    binding = np.argsort(ranks.min(axis=0) + ranks[0], kind="stable")[:scenarios]
    seconds = min(_SHARE * search.clock.remaining, max(_SECONDS, search.clock.elapsed / 2))
    try:
        return search.solve_outer(binding.tolist(), seconds, _NODES * effort)
    except SolverError:
        return None
