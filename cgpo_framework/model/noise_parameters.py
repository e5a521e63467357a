"""The ranges of the noise's varying parameters, as one more precondition."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cgpo_framework.graph.definedness import where_used
from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.functions import all_of, total
from cgpo_framework.graph.intervals import Interval
from cgpo_framework.graph.traversal import conjuncts, enclose, inputs, readers, summands, walk
from cgpo_framework.model.domain import Domain

LABEL = "the need for each draw's parameters to be in their ranges"
#: A test is tried on each joint value of its finite variables, if they have at most so many.
_MOST_CASES = 4_096


def parameters_in_range(domain: Domain, roots: Sequence[Expr]) -> Expr:
    """The condition that each draw that the roots use in a step has valid parameters.

    What holds in any state is left out, so that it costs neither the simulator nor the proofs.
    """
    ok: dict[Expr, Expr] = {}
    for base, (value, valid) in domain._requirements.items():
        open_ = all_of(x for x in conjuncts(valid) if not _always_holds(x, domain))
        if open_ is not TRUE:
            where_used([value], lambda node: TRUE, ok)  # its parameters may be draws themselves
            # A test of the value may keep only a part of it, so each part carries the condition.
            for node in readers([base], [value]).intersection(walk([value])):
                ok[node] &= open_
    return where_used(roots, lambda node: TRUE, ok) if ok else TRUE


def _always_holds(test: Expr, domain: Domain) -> bool:
    if test.op in ("le", "lt"):
        slack = _cancelled(test.args[1] - test.args[0])
        test |= slack >= 0 if test.op == "le" else slack > 0
    box: dict[Expr, Interval] = dict.fromkeys(inputs(test), (-math.inf, math.inf))
    counts = {x: count for x in box if (count := _count_of_values(x, domain))}
    box |= {x: (0.0, count - 1.0) for x, count in counts.items()}
    if counts and math.prod(counts.values()) <= _MOST_CASES:
        cases = np.indices(list(counts.values()), dtype=float).reshape(len(counts), -1)
        box |= {x: (values, values) for x, values in zip(counts, cases, strict=True)}
    return bool(np.all(enclose(walk([test]), box)[test][0]))


def _count_of_values(node: Expr, domain: Domain) -> int:
    """For a Boolean, an enum or a categorical draw; else 0."""
    if node in domain._noise:
        law = domain._noise[node][0].law
        return len(law.args) * (law.family == "categorical")
    declared = domain._variables.get(node)
    return 2 if node.kind is bool else len(declared.values) if declared else 0


def _cancelled(root: Expr) -> Expr:
    """A sum with its like terms collected, since intervals cannot tell that p + (1 - p) is 1."""
    weights, terms = defaultdict[Expr, float](float, {root: 1.0}), []
    for node in reversed(walk([root])):
        if not (weight := weights.pop(node, 0.0)):
            continue
        for arg, factor in (parts := summands(node)):
            weights[arg] += factor * weight
        terms += [] if parts else [weight * node]
    return total(terms)
