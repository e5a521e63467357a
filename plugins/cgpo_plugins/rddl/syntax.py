"""What can be told of a lifted expression without grounding it."""

from collections.abc import Mapping
from typing import Any

from cgpo_plugins.rddl.source import bound_variables, children

_PARTIAL = frozenset({"ln", "log", "sqrt", "pow", "asin", "acos", "div", "mod", "fmod"})
_MATRICES = ("inverse", "pinverse", "cholesky")


def free_variables(node: Any, known: dict[int, tuple[str, ...] | None]) -> tuple[str, ...] | None:
    """The ?variables that an expression mentions, or None if each use of it draws anew."""
    stack = [node]
    while id(node) not in known:
        parts = list(children(top := stack[-1]))
        if missing := [part for part in parts if id(part) not in known]:
            stack += missing
            continue
        head, rest = top._expr if isinstance(top._expr, tuple) else ("", ())
        terms = [rest[0], *(rest[1] or ())] if head == "pvar_expr" else []
        below = [known[id(part)] for part in parts]
        names = {term for term in terms if isinstance(term, str) and term.startswith("?")}
        names = names.union(*filter(None, below)) - {name for name, _ in bound_variables(top)}
        opaque = head in ("randomvar", "randomvector", *_MATRICES) or None in below
        known[id(stack.pop())] = None if opaque else tuple(sorted(names))
    return known[id(node)]


class Syntax:
    def __init__(self, cpfs: Mapping[str, Any]) -> None:
        self._cpfs = cpfs
        self._free: dict[int, tuple[str, ...] | None] = {}
        self._partial: dict[int, bool] = {}

    def free_variables(self, node: Any) -> tuple[str, ...] | None:
        return self._free[id(node)] if id(node) in self._free else free_variables(node, self._free)

    def is_partial(self, node: Any) -> bool:
        """Whether an expression, or a fluent that it reads, may pass through infinity or NaN."""
        if id(node) not in self._partial:
            self._partial[id(node)] = False  # grounding reports a cycle
            head, rest = node._expr if isinstance(node._expr, tuple) else ("", ())
            parts = list(children(node))
            if head == "pvar_expr" and rest[0] in self._cpfs:
                parts.append(self._cpfs[rest[0]][1])
            self._partial[id(node)] = (
                head == "/"
                or (head == "func" and rest[0] in _PARTIAL)
                or any(map(self.is_partial, parts))
            )
        return self._partial[id(node)]
