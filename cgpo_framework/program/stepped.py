"""Stand-ins for operations that no solver has. Each can take every value that its node does."""

from collections.abc import Callable, Sequence

import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.tables import as_cases, table_of

Ends = tuple[float, float]
#: A look-up over more positions is any value in its range, since each takes a binary.
_MOST_CASES = 200


def in_steps(
    node: Expr, arguments: Sequence[Ends], result: Ends, anything: Callable[[float, float], Expr]
) -> Expr | None:
    """For a node with these bounds on its arguments and on itself; None if it needs none."""
    if (data := table_of(node)) is not None:
        first, last = (int(np.clip(end, 0, len(data) - 1)) for end in arguments[0])
        return as_cases(node, first, last) if last - first < _MOST_CASES else anything(*result)
    return None
