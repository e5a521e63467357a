"""When an expression has a value: no division by zero, no root of a negative number.

The answer is itself an expression, so the simulator and the solvers treat an undefined step
like any other broken constraint.
"""

import math
from collections.abc import Sequence

from cgpo_framework.model.expr import TRUE, Expr, apply, as_expr
from cgpo_framework.model.functions import all_of, any_of, floor, maximum, minimum, where
from cgpo_framework.model.graph import conjuncts, rebuild, substitute, walk
from cgpo_framework.model.operations import OPERATIONS


def _own_condition(node: Expr) -> Expr:
    if node.op == "const":
        return as_expr(math.isfinite(node.value))
    if node.op == "div":
        return node.args[1] != 0
    if node.op == "pow":
        base, exponent = node.args
        whole = TRUE if exponent.kind is not float else floor(exponent) == exponent
        if exponent.op == "const":
            return whole | (base >= 0)
        return (base > 0) | where(base == 0, exponent >= 0, whole)
    domain = OPERATIONS[node.op].domain if node.args else None
    return as_expr(domain(node.args[0])) if domain else TRUE


def defined(roots: Sequence[Expr]) -> Expr:
    """The condition under which every root has a value."""
    ok: dict[Expr, Expr] = {}
    for node in walk(roots):
        parts = [ok[arg] for arg in node.args]
        if all(part is TRUE for part in parts):
            ok[node] = _own_condition(node)
        elif node.op == "where":
            ok[node] = parts[0] & where(node.args[0], parts[1], parts[2])
        elif node.op in ("and", "or"):
            # One defined argument that settles the result excuses the others.
            settles = [arg if node.op == "or" else ~arg for arg in node.args]
            ok[node] = all_of(parts) | any_of(p & s for p, s in zip(parts, settles, strict=True))
        else:
            ok[node] = all_of([*parts, _own_condition(node)])
    return all_of(ok[root] for root in roots)


def use_guards(roots: Sequence[Expr]) -> list[Expr]:
    """Let bound propagation see guards: `1/x if x > 2` becomes `1/max(x, 2) if x > 2`."""
    done: dict[Expr, Expr] = {}
    partial: set[Expr] = set()
    for node in walk(roots):
        if any(arg in partial for arg in node.args) or _own_condition(node) is not TRUE:
            partial.add(node)
        if node.op == "where" and node in partial:
            test, *branches = (done[arg] for arg in node.args)
            for side, holds in enumerate((test, ~test)):
                if node.args[side + 1] in partial:
                    (branches[side],) = substitute([branches[side]], _limits(holds))
            done[node] = apply("where", test, *branches)
        rebuild([node], done)
    return [done[root] for root in roots]


def _limits(condition: Expr) -> dict[Expr, Expr]:
    limited: dict[Expr, Expr] = {}
    for part in conjuncts(condition):
        test = part.args[0] if part.op == "not" else part
        if test.op in ("lt", "le"):
            small, large = test.args if test is part else test.args[::-1]
            if small.op == "const" and large.kind is float:
                limited[large] = maximum(limited.get(large, large), small)
            elif large.op == "const" and small.kind is float:
                limited[small] = minimum(limited.get(small, small), large)
    return limited
