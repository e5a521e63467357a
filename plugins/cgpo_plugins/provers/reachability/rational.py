"""Whether a piecewise affine step keeps within some sides of a polyhedron, in exact arithmetic.

Where a state can rest on a side, as a car does that has stopped, any allowance for rounding seems
to carry it across. Rational numbers need no such allowance.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, walk

#: Each mode takes some hundredths of a second.
_MOST_MODES = 400

_exact = np.vectorize(Fraction, otypes=[object])


class _NotAffine(Exception):
    """An operation has no exact form here."""


def keeps_within(
    box: Mapping[Expr, tuple[float, float]],
    limits: tuple[Array, Array],
    moved: Sequence[Expr],
    wanted: Array,
    check: Callable[[], None],
) -> bool:
    """Whether the `wanted` rows of `matrix @ moved <= sides` follow from all those on the states.

    The states are the box's first variables. A form is a constant, and then a slope for each.
    """
    matrix, sides = map(_exact, limits)
    ends, padding = _exact(np.array(list(box.values()))), [0] * (len(box) - len(moved))
    rows = [np.array([-side, *row, *padding]) for row, side in zip(matrix, sides, strict=True)]
    forms = dict(zip(box, np.eye(len(box) + 1, dtype=int).astype(object)[1:], strict=True))
    read = [(i, x) for i, x in enumerate(moved) if limits[0][wanted, i].any()]
    order = [node for node in walk(x for _, x in read) if node not in forms]
    try:
        for count, (found, kept) in enumerate(_modes(order, forms, rows, ends)):
            check()
            for row, side in zip(matrix[wanted], sides[wanted], strict=True):
                most = _most(sum(row[i] * found[x] for i, x in read), kept, ends)
                if count > _MOST_MODES or (most is not None and most > side):
                    return False
    except _NotAffine:
        return False
    return True


def _modes(
    order: Sequence[Expr], forms: dict[Expr, Array], rows: list[Array], ends: Array
) -> Iterator[tuple[dict[Expr, Array], list[Array]]]:
    """Each mode's forms, and those that are at most 0 in it. Both sides of a test hold its edge."""
    one = np.array([1] + [0] * len(ends), object)
    for place, node in enumerate(order):
        args = [forms[arg] for arg in node.args]
        if node.op not in ("min", "max", "abs", "lt", "le"):
            forms[node] = _affine(node, args, one)
            continue
        first, second = args[0], -args[0] if node.op == "abs" else args[1]
        values = (first, second) if node.op == "min" else (second, first)
        values = (one, 0 * one) if node.kind is bool else values
        for sign, value in zip((1, -1), values, strict=True):
            more = [*rows, sign * (first - second)]
            if _most(-more[-1], more, ends) is not None:
                yield from _modes(order[place + 1 :], forms | {node: value}, more, ends)
        return
    yield forms, rows


def _affine(node: Expr, args: Sequence[Array], one: Array) -> Array:
    fixed = [None if any(each[1:]) else each[0] for each in args]
    match node.op:
        case "const" if np.isfinite(node.value):
            return Fraction(node.value) * one
        case "add":
            return sum(args)
        case "sub" | "neg":
            return args[0] - args[1] if node.op == "sub" else -args[0]
        case "mul" if fixed != [None, None]:
            return args[0] * fixed[1] if fixed[0] is None else args[1] * fixed[0]
        case "div" if fixed[1]:
            return args[0] / Fraction(fixed[1])
        case "where" if fixed[0] is not None:
            return args[1] if fixed[0] else args[2]
        case "not" | "and" | "or" if None not in fixed:
            return one * {"not": not fixed[0], "and": all(fixed), "or": any(fixed)}[node.op]
    raise _NotAffine


def _most(form: Array, rows: Sequence[Array], ends: Array) -> Fraction | None:
    """A form's maximum in a box, where the rows are at most 0; None if they never are.

    It is the dual simplex method, with Bland's rule against cycling.
    """
    width = len(ends)
    axes = np.eye(width, dtype=int).astype(object)
    faces = np.vstack([np.hstack([-ends[:, 1:], axes]), np.hstack([ends[:, :1], -axes])])
    every, signs = np.vstack([faces, *rows]), np.where(form[1:] < 0, -1, 1).astype(object)
    basis, inverse, duals = np.arange(width) + width * (signs < 0), axes * signs, abs(form[1:])
    while True:
        corner = inverse @ -every[basis, 0]
        entering = next((i for i, x in enumerate(every) if x[0] + x[1:] @ corner > 0), None)
        if entering is None:
            return Fraction(form[0] + form[1:] @ corner)
        shares = _exact(every[entering, 1:] @ inverse)
        ratios = [(duals[i] / shares[i], basis[i], i) for i in np.flatnonzero(shares > 0)]
        if not ratios:
            return None
        step, _, leaving = min(ratios)
        column = inverse[:, leaving] / shares[leaving]
        inverse, duals = inverse - np.outer(column, shares), duals - step * shares
        inverse[:, leaving], duals[leaving], basis[leaving] = column, step, entering
