"""Finding a scenario in which a policy breaks a constraint, or proving that there is none."""

import numpy as np

from cgpo_framework.graph.expr import Expr, variable
from cgpo_framework.graph.functions import all_of, any_of, where
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.traversal import enclose, walk
from cgpo_framework.model.rollout import Rollout
from cgpo_framework.policy.policy import Policy

#: How far the violation is past its boundary, as a share of the compared values' size up to 1.
DEPTH = variable(("violation depth",))
#: Violations shallower than this are within the solvers' tolerances, and are not ruled out.
SHALLOWEST = 1e-6


def broken_by_depth(episode: Rollout, box: dict[Expr, tuple[float, float]]) -> Expr:
    """Whether an episode is illegal, where a constraint's `a <= b` is broken only from DEPTH on.

    A program allows both branches on a boundary, so without the depth every policy that
    touches a bound would seem to break it.
    """
    legal, decisions = episode.legal, _decisions(episode.path)
    spans = enclose(walk([legal]), box)
    forms: dict[tuple[Expr, bool], Expr] = {}  # (node, value): the node has that value
    stack = [(legal, False)]
    while stack:
        node, value = stack[-1]
        parts = _parts(node, value)
        missing = [part for part in parts if part not in forms]
        if missing:
            stack += missing
            continue
        stack.pop()
        built = [forms[part] for part in parts]
        if spans[node][0] == spans[node][1]:
            form = all_of([bool(spans[node][0]) == value])
        elif node.op == "not":
            form = built[0]
        elif node.op in ("and", "or"):
            form = all_of(built) if (node.op == "and") == value else any_of(built)
        elif node.op == "where":
            form = where(node.args[0], *built)
        else:
            form = node if value else ~node
            strict = node.op in ("lt", "le", "eq") and value == (node.op == "lt")
            if strict and node not in decisions and float in (node.args[0].kind, node.args[1].kind):
                a, b = node.args
                size = min(1.0, *(float(max(map(abs, spans[side]))) or 1.0 for side in (a, b)))
                excess = {"lt": b - a, "le": a - b, "eq": abs(a - b)}[node.op]
                form = form & (excess >= size * DEPTH)
        forms[node, value] = form
    return forms[legal, False]


def _decisions(path: list[Expr]) -> set[Expr]:
    """The tests that settle a discrete action or state, however narrowly they hold."""
    found: set[Expr] = set()
    stack = [node for node in path if node.kind is not float]
    while stack:
        node = stack.pop()
        if node not in found:
            found.add(node)
            stack += node.args if node.op in ("and", "or", "not", "where") else ()
    return found


def _parts(node: Expr, value: bool) -> list[tuple[Expr, bool]]:
    if node.op == "not":
        return [(node.args[0], not value)]
    args = node.args if node.op in ("and", "or") else node.args[1:] if node.op == "where" else ()
    return [(arg, value) for arg in args]


def broken_check(policy: Policy, start: Array, noise: Array) -> str:
    """The first constraint that a policy breaks in a scenario, and when."""
    broken = np.argwhere(policy.simulator.run(start, noise, record=True).broken)
    if not len(broken):
        return "the need for a finite return"
    return f"{policy.simulator.step.checks[broken[0][1]].label}, at step {broken[0][0] + 1}"
