"""A class read as a tree, each of whose tests and leaves has parameters of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Tape, Template, as_expr, exprs, inputs, substitute, walk
from cgpo_plugins.provers.finite.chains.dense import Dense

#: The most ways to set the parameters of one test or leaf.
_MOST_SETTINGS = 1_000
#: Positions of parameters, with their values.
Setting = tuple[tuple[int, float], ...]


class NoTree(Exception):
    """The class is no such tree, or its tests have too many settings."""


@attrs.frozen(eq=False)
class Node:
    #: [option, state]: whether a test holds; or at a leaf, the number of the action.
    options: Array
    settings: list[Setting]
    #: Where the test holds, and where it does not. A leaf has none.
    children: tuple[Node, ...] = ()


def shape_of(template: Template, dense: Dense) -> Node:
    """Raises `NoTree`."""
    problem, places = template.problem, {x.expr: i for i, x in enumerate(template.parameters)}
    if len(template.wishes) > 1 or template.wishes[0].op != "where":
        raise NoTree
    (rule,), (taken,), used = template.wishes, template.simulator.step.actions, set[Expr]()

    def tabulated(part: Expr, finish: Callable[[Expr], Expr]) -> tuple[Array, list[Setting]]:
        own = {x for x in inputs(part) if x in places}
        if own & used:
            raise NoTree
        used.update(own)
        found: dict[bytes, tuple[Array, Setting]] = {}
        for count, (node, setting) in enumerate(_settings(part, template, places)):
            if count == _MOST_SETTINGS or not places.keys().isdisjoint(
                inputs(node := finish(node))
            ):
                raise NoTree
            (values,) = Tape([node], exprs(problem.states))(list(dense.states.T))
            values = np.broadcast_to(values * 1.0, len(dense.states))
            found.setdefault(values.tobytes(), (values, setting))
        return np.array([x for x, _ in found.values()]), [x for _, x in found.values()]

    def read(node: Expr) -> Node:
        if node.op == "where" and any(x not in places for x in inputs(node.args[0])):
            holds, settings = tabulated(node.args[0], lambda test: test)
            return Node(holds != 0, settings, (read(node.args[1]), read(node.args[2])))
        # The action is what the rule asks for, after the clip and the preconditions.
        actions, settings = tabulated(node, lambda leaf: substitute([taken], {rule: leaf})[0])
        matches = actions[..., None] == dense.choices[:, 0]
        if not matches.any(axis=-1).all():
            raise NoTree
        return Node(matches.argmax(axis=-1).astype(np.int16), settings)

    return read(rule)


def _settings(
    node: Expr, template: Template, places: dict[Expr, int]
) -> Iterator[tuple[Expr, Setting]]:
    """A parameter that picks among forms is set first, since that makes most others idle."""
    read = [x for x in inputs(node) if x in places]
    if not read:
        yield node, ()
        return
    tests = (inputs(x) for x in walk([node]) if x.op in ("le", "lt", "eq"))
    chosen = next((x[0] for x in tests if len(x) == 1 and x[0] in places), read[0])
    parameter = template.parameters[places[chosen]]
    if parameter.high - parameter.low > (0 if parameter.kind is float else _MOST_SETTINGS):
        raise NoTree
    for value in parameter.low + np.arange(parameter.high - parameter.low + 1):
        (fixed,) = substitute(
            [node], {chosen: as_expr(bool(value) if chosen.kind is bool else value)}
        )
        for rest, setting in _settings(fixed, template, places):
            yield rest, ((places[chosen], float(value)), *setting)
