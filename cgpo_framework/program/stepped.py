"""Stand-ins for operations that no solver has. Each can take every value that its node does."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.fitted import function_of
from cgpo_framework.graph.functions import clip, total, where
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.quantiles import PADDING, QUANTILES
from cgpo_framework.graph.tables import as_cases, table_of

Ends = tuple[float, float]
#: A look-up over more positions is any value in its range, since each takes a binary.
_MOST_CASES = 200
#: Likewise a whole quantile with more outcomes. Its parameter is cut into so many bands.
_MOST_OUTCOMES, _BANDS = 100, 6
#: Likewise a fitted function with more weights or nodes.
_MOST_WEIGHTS = 500


def in_steps(
    node: Expr, arguments: Sequence[Ends], result: Ends, anything: Callable[[float, float], Expr]
) -> Expr | None:
    """For a node with these bounds on its arguments and on itself; None if it needs none."""
    if (data := table_of(node)) is not None:
        first, last = (int(np.clip(end, 0, len(data) - 1)) for end in arguments[0])
        return as_cases(node, first, last) if last - first < _MOST_CASES else anything(*result)
    if (called := function_of(node)) is not None:
        is_small = called[0].size <= _MOST_WEIGHTS
        return called[0].written_out(node.args)[called[1]] if is_small else anything(*result)
    if node.op not in QUANTILES:
        return None
    if OPERATIONS[node.op].cdf is None or not result[1] - result[0] <= _MOST_OUTCOMES:
        return anything(*result)
    return _counted(node, list(arguments[1:]), result, anything)


def _counted(
    node: Expr, parameters: list[Ends], result: Ends, anything: Callable[[float, float], Expr]
) -> Expr:
    """A whole quantile is the number of steps of its distribution that the share is above.

    The first parameter that varies is cut into bands, in each of which those steps have bounds.
    """
    cdf, share, counts = OPERATIONS[node.op].cdf, node.args[0], np.arange(*result)
    assert cdf is not None

    def between(box: list[Ends]) -> list[Expr]:
        steps = np.array([cdf(counts, *corner) for corner in itertools.product(*box)])
        padding = PADDING * any(low < high for low, high in box)
        latest, earliest = steps.max(axis=0), steps.min(axis=0)
        limits = latest + padding * (1 - latest), earliest * (1 - padding)
        return [result[0] + total(share > step for step in steps) for steps in limits]

    place = next((i for i, (low, high) in enumerate(parameters) if low < high), None)
    if place is None:
        return between(parameters)[0]
    varying, (low, high) = node.args[1 + place], parameters[place]
    if not math.isfinite(high - low):
        return anything(*result)
    if varying.kind is not float and high - low < _BANDS:
        bands = [(x, x) for x in np.arange(low, high + 1).tolist()]
    else:
        bands = list(itertools.pairwise(np.linspace(low, high, _BANDS + 1).tolist()))
    found = [between([*parameters[:place], band, *parameters[place + 1 :]]) for band in bands]
    least, most = found[-1]
    for (_, top), (fewer, more) in zip(bands[-2::-1], found[-2::-1], strict=True):
        least, most = where(varying <= top, fewer, least), where(varying <= top, more, most)
    return least if least is most else clip(anything(*result), least, most)
