"""The class of an optimisation problem (the paper's Table 1), read off its expressions."""

import math
from collections.abc import Container, Sequence

import attrs

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.operations import OPERATIONS
from cgpo_framework.graph.traversal import walk

_BITS = 4093  # sets of variables wrap around here, which at worst calls MIBCP a QCQP


@attrs.frozen
class _Shape:
    """A piecewise polynomial's degree, its variables as a bit set, and whether one is squared."""

    degree: float = 0
    variables: int = 0
    squares: bool = False


def problem_class(objective: Expr, constraints: Sequence[Expr], unknowns: Container[Expr]) -> str:
    """MILP, MIBCP, MIQP, QCQP, PP or MINLP in the unknowns; other inputs count as data.

    Tests, maxima and rounding count as linear.
    """
    shapes: dict[Expr, _Shape] = {}
    in_constraints = _Shape()
    count = 0
    for node in walk([objective, *constraints]):
        args = [shapes[arg] for arg in node.args]
        if node in unknowns:
            shape, count = _Shape(1, 1 << count % _BITS), count + 1
        elif node.op == "mul":
            shared = bool(args[0].variables & args[1].variables)
            joined = _join(args)
            shape = _Shape(
                args[0].degree + args[1].degree, joined.variables, joined.squares or shared
            )
        elif node.op == "pow" and node.args[1].op == "const" and node.args[1].kind is int:
            shape = _Shape(args[0].degree * node.args[1].value, args[0].variables, True)
        elif _is_nonlinear(node, args):
            shape = _Shape(math.inf, _join(args).variables)
        else:
            shape = _join(args)
            if node.op not in ("add", "sub", "neg", "div"):
                in_constraints = _join([in_constraints, shape])
            if node.kind is bool:  # a product with a test is a choice of cases, not a higher degree
                shape, count = _Shape(0, bool(shape.variables) << count % _BITS), count + 1
            elif shape.variables:
                shape = attrs.evolve(shape, degree=max(shape.degree, 1))
        shapes[node] = (
            attrs.evolve(shape, degree=min(shape.degree, 3)) if shape.degree < math.inf else shape
        )
    whole = _join([shapes[objective], in_constraints])
    if whole.degree != 2:
        return "MILP" if whole.degree < 2 else "PP" if whole.degree < math.inf else "MINLP"
    if in_constraints.degree < 2:
        return "MIQP"
    return "QCQP" if whole.squares else "MIBCP"


def _is_nonlinear(node: Expr, args: Sequence[_Shape]) -> bool:
    if node.op == "div":
        return args[1].degree > 0
    smooth = node.op == "pow" or (bool(args) and OPERATIONS[node.op].slope is not None)
    return smooth and any(arg.degree for arg in args)


def _join(shapes: Sequence[_Shape]) -> _Shape:
    variables = 0
    for shape in shapes:
        variables |= shape.variables
    return _Shape(
        max((s.degree for s in shapes), default=0), variables, any(s.squares for s in shapes)
    )
