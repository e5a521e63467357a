"""Common subexpression elimination, which keeps an export as small as the policy's graph.

Under a quota, each action reads the count of those before it. Written out, that is quadratic.
"""

import math
from collections import Counter
from collections.abc import Sequence

from cgpo_framework import Expr
from cgpo_framework.plugin import Variable, inputs, substitute, walk
from cgpo_plugins.export.common import identifiers

#: Rules of up to so many terms in all are written out, as `str(policy)` shows them.
_SHORT_POLICY = 200
#: So are longer ones, unless repeats make them more than so many times as long.
_MOST_GROWTH = 2
#: An expression of up to so many terms, such as `x > 2`, reads better than a name.
_SHORT_TERM = 6

#: Each temporary with its value, which reads only earlier ones.
Temporaries = dict[Variable, Expr]


def with_temporaries(roots: Sequence[Expr], stem: str = "part_") -> tuple[Temporaries, list[Expr]]:
    """Names for the long expressions that occur more than once, and the roots in terms of them."""
    order, sizes = walk(roots), dict[Expr, int]()
    uses = Counter([*roots, *(arg for node in order for arg in node.args)])
    for node in order:
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
    if sum(sizes[root] for root in roots) <= max(_SHORT_POLICY, _MOST_GROWTH * uses.total()):
        return {}, list(roots)
    shared = [node for node in order if uses[node] > 1 and sizes[node] > _SHORT_TERM]
    taken = {node.value[1] for node in inputs(*roots)}
    names = identifiers((f"{stem}{i + 1}" for i in range(len(shared))), taken.__contains__, "_-")
    found: Temporaries = {}
    known: dict[Expr, Expr] = {}
    for node, name in zip(shared, names.values(), strict=True):
        (value,) = substitute([node], {x: known[x] for x in _nearest(node, known)})
        temporary = Variable("temporary", name, node.kind, -math.inf, math.inf)
        found[temporary], known[node] = value, temporary.expr
    return found, substitute(roots, known)


def _nearest(node: Expr, known: dict[Expr, Expr]) -> set[Expr]:
    """The known nodes that a node reads without going through another."""
    return {arg for each in walk([node], known) for arg in each.args if arg in known}
