"""Mistakes about the noise that only the finished problem shows."""

from collections.abc import Iterator, Mapping

import numpy as np

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.tape import Tape
from cgpo_framework.graph.traversal import inputs, substitute
from cgpo_framework.model.domain import Domain
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.timeline import known_values
from cgpo_framework.registry import registry


def check_noise_constraints(domain: Domain, problem: Problem, timed: Mapping[Expr, Expr]) -> None:
    """What no action can change is the noise's to keep, and nothing else is."""
    for each in domain._assumptions:
        read = problem.behind(substitute([each.holds], timed))
        for action in (each for each in problem.actions if each.expr in read):
            raise InputError(
                f"{domain._places[each.holds]}This assumption depends on the action "
                f"{action.label}, but the noise cannot know what is done. Write it on draws, "
                "time and series, or use precondition() or invariant()."
            )
    for each in domain._preconditions if problem.draws else ():
        (holds,) = substitute([each.holds], timed)
        if any(node.value[0] == "draw" for node in inputs(holds)) and all(
            node.value[0] != "action" for node in problem.behind([holds])
        ):
            raise InputError(
                f"{domain._places[each.holds]}The {each.label} reads draws, and nothing that an "
                "action moves, so no policy can keep it. To limit the noise, use domain.assume()."
            )


def doubts_on_data(domain: Domain, problem: Problem, timed: Mapping[Expr, Expr]) -> Iterator[str]:
    """Warn where time or a series gives a draw parameters that it would refuse as constants."""
    if problem.clock is None:
        return
    calls = {x: domain._providers[x.expr] for x in problem.draws if x.expr in domain._providers}
    given = [x for _, each in calls.values() for x in each.values() if isinstance(x, Expr)]
    nodes = dict(zip(given, substitute(given, timed), strict=True))
    known = known_values(problem, list(nodes.values()))
    for draw, (provider, parameters) in calls.items():
        varying = {key: nodes[x] for key, x in parameters.items() if isinstance(x, Expr)}
        read = inputs(*varying.values())
        if not read or not set(read) <= known.keys():
            continue
        found = Tape(list(varying.values()), read)([known[each] for each in read])
        values = np.array(np.broadcast_arrays(*found), dtype=float)
        for time in sorted({*values.argmin(axis=1), *values.argmax(axis=1)}):
            constants = dict(zip(varying, values[:, time].tolist(), strict=True))
            try:
                registry().call("noise", provider, parameters | constants)
            except InputError as error:
                yield f"Check the data of the noise {draw.label}, at step {time + 1}. {error}"
                break
