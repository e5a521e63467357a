"""What can be told of a lifted expression without grounding it."""

from typing import Any

from cgpo_plugins.rddl.lifted import Lifted, bound_variables
from cgpo_plugins.rddl.source import children

_PARTIAL = frozenset({"ln", "log", "sqrt", "pow", "asin", "acos", "div", "mod", "fmod"})
_MATRICES = ("inverse", "pinverse", "cholesky")


class Syntax:
    def __init__(self, lifted: Lifted) -> None:
        self.lifted = lifted
        self._free: dict[int, tuple[str, ...] | None] = {}
        self._partial: dict[int, bool] = {}

    def free_variables(self, node: Any) -> tuple[str, ...] | None:
        """The ?variables that an expression mentions, or None if each use of it draws anew."""
        if id(node) not in self._free:
            head, rest = node._expr if isinstance(node._expr, tuple) else ("", ())
            parts = [self.free_variables(child) for child in children(node)]
            terms = [rest[0], *(rest[1] or ())] if head == "pvar_expr" else []
            names = {
                *(t for t in terms if isinstance(t, str) and t.startswith("?")),
                *(n for part in parts for n in part or ()),
            }
            names -= {variable for variable, _ in bound_variables(node)}
            opaque = head in ("randomvar", "randomvector", *_MATRICES) or None in parts
            self._free[id(node)] = None if opaque else tuple(sorted(names))
        return self._free[id(node)]

    def is_partial(self, node: Any) -> bool:
        """Whether an expression, or a fluent that it reads, may pass through infinity or NaN."""
        if id(node) not in self._partial:
            self._partial[id(node)] = False  # grounding reports a cycle
            head, rest = node._expr if isinstance(node._expr, tuple) else ("", ())
            parts = list(children(node))
            if head == "pvar_expr" and rest[0] in self.lifted.model.cpfs:
                parts.append(self.lifted.model.cpfs[rest[0]][1])
            self._partial[id(node)] = (
                head == "/"
                or (head == "func" and rest[0] in _PARTIAL)
                or any(map(self.is_partial, parts))
            )
        return self._partial[id(node)]
