"""Finding a post-decision state: one value through which the state and the actions meet the noise.

With one, a step's table has (states * actions) + (its values * noise) entries, and not the product
of all three. That is what lets the cells be fine enough.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from cgpo_framework import Expr, total
from cgpo_framework.plugin import (
    Variable,
    as_expr,
    enclose,
    inputs,
    readers,
    substitute,
    summands,
    walk,
)
from cgpo_plugins.provers.any_policy.forms import ratio

#: What else the noise meets must make no difference at so many points.
_TRIALS = 256
Sum = dict[Expr, float]


def through_afterstate(
    roots: Sequence[Expr],
    chosen: Collection[Expr],
    noise: Collection[Expr],
    box: Mapping[Expr, tuple[float, float]],
) -> tuple[Expr, Expr, list[Expr]] | None:
    """A variable, what it stands for, and the roots in terms of it. The first is the next state.

    Whatever else they read of the `chosen` states and actions is then known only by its range.
    """
    order = walk(roots)
    noisy, moved = readers(noise, roots), readers(chosen, roots)
    sums: dict[Expr, Sum] = {}
    for node in order:
        sums[node] = _sum(node, sums)
    calm_parts = {
        node: {x: k for x, k in sums[node].items() if x not in noisy}
        for node in order
        if node in moved
    }
    met = [roots[0], *(x for y in walk(roots[:1]) if y in noisy and y in sums[y] for x in y.args)]
    found = (calm_parts[x] for x in met if x in moved and not moved.isdisjoint(calm_parts[x]))
    if (calm := next(found, None)) is None:
        return None
    own = {x: k for x, k in calm.items() if x in moved}
    value = total(k * x for x, k in calm.items() if x.op != "const")
    name = Variable("state", "(after the action)", int if value.kind is not float else float, 0, 0)
    done: dict[Expr, Expr] = {}
    for node in order:
        part = {x: k for x, k in calm_parts.get(node, {}).items() if x in moved}
        if (factor := ratio(part, own)) is not None:  # type: ignore[arg-type]
            rest = dict(sums[node])
            for x, k in calm.items():
                rest[x] = 0.0 if x in own else rest.get(x, 0.0) - factor * k * (x.op != "const")
            done[node] = factor * name.expr + total(
                k * done.get(x, x) for x, k in rest.items() if k
            )
        else:
            (done[node],) = substitute([node], {arg: done[arg] for arg in node.args})
    rewritten = [done[root] for root in roots]
    return (
        (name.expr, value, rewritten) if _is_all(rewritten, name.expr, value, chosen, box) else None
    )


def _sum(node: Expr, sums: Mapping[Expr, Sum]) -> Sum:
    """As multiples of nodes that are no sums themselves."""
    if node.op == "const":
        return {as_expr(1): node.value}
    if not (parts := summands(node)):
        return {node: 1.0}
    found: Sum = {}
    for arg, factor in parts:
        for leaf, weight in sums[arg].items():
            found[leaf] = found.get(leaf, 0.0) + factor * weight
    return {leaf: weight for leaf, weight in found.items() if weight}


def _is_all(
    roots: Sequence[Expr],
    name: Expr,
    value: Expr,
    chosen: Collection[Expr],
    box: Mapping[Expr, tuple[float, float]],
) -> bool:
    """Whether the variable is all that matters of the chosen ones, at some random points."""
    rng, given = np.random.default_rng(0), {}
    for node in inputs(value, *roots):
        if node is not name:
            low, high = np.clip(box[node], -1e6, 1e6)
            points = rng.uniform(low, high, _TRIALS)
            given[node] = (points if node.kind is float else np.rint(points),) * 2
    given[name] = enclose(walk([value]), given)[value]
    spans = enclose(walk(roots), given | {node: box[node] for node in chosen})
    return all(np.all(~np.less(*spans[root])) for root in roots)
