"""Functions of square matrices whose entries are expressions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cgpo_framework import Expr, InputError, sqrt, total, where
from cgpo_framework.plugin import as_expr
from cgpo_plugins.rddl import limits

Matrix = list[list[Expr]]

#: A squared singular value below about this share of the largest counts as zero. Rounding leaves
#: 1e-16 of it, so this cannot be much less.
_NEGLIGIBLE = 1e-13
#: A determinant below this share of its terms' sizes may be rounding alone.
_ROUNDED = 2e-15


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, by the Cholesky-Banachiewicz formulas."""
    lower = [[as_expr(0)] * len(matrix) for _ in matrix]
    for i, row in enumerate(matrix):
        for j in range(i + 1):
            rest = row[j] - total(lower[i][k] * lower[j][k] for k in range(j))
            lower[i][j] = sqrt(rest) if i == j else rest / lower[j][j]
    return lower


def matrix_function(name: str, matrix: Matrix, note: Callable[[str], None]) -> Matrix:
    """cholesky, inverse or pinverse; or det, as a matrix with one entry."""
    if len(matrix) != len(matrix[0]):
        raise InputError(f"{name} needs a square matrix.")
    if name == "cholesky":
        return cholesky(matrix)
    if all(entry.op == "const" for row in matrix for entry in row):
        return _of_numbers(name, [[entry.value for entry in row] for row in matrix])
    if len(matrix) > limits.MATRIX:
        raise InputError(
            f"{name} of a matrix that varies has a limit of {limits.MATRIX} rows, and this has "
            f"{len(matrix)}. Use fewer objects, or non-fluents."
        )
    note(
        f"{name} is computed from determinants, and pyRDDLGym factorises. They differ in the last "
        "digits, and by more for a nearly singular matrix, which the bounds do not cover."
    )
    determinant, inverse = _inverted(matrix)
    if name == "pinverse":
        return _pseudo_inverse(matrix, determinant, inverse)
    return [[determinant]] if name == "det" else inverse


def _of_numbers(name: str, matrix: list[list[float]]) -> Matrix:
    function = getattr(np.linalg, {"det": "det", "inverse": "inv", "pinverse": "pinv"}[name])
    try:
        return [[as_expr(entry) for entry in row] for row in np.atleast_2d(function(matrix))]
    except np.linalg.LinAlgError as error:
        raise InputError(f"{name} failed: {error}.") from None


def _inverted(matrix: Matrix) -> tuple[Expr, Matrix]:
    """The determinant and the inverse, by cofactors. They need no pivot, so no cases."""

    @functools.cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        terms = (
            (-1) ** place * matrix[rows[0]][column] * minor(rows[1:], without(columns, column))
            for place, column in enumerate(columns)
        )
        return total(terms) if rows else as_expr(1)

    def without(places: tuple[int, ...], place: int) -> tuple[int, ...]:
        return tuple(each for each in places if each != place)

    every = tuple(range(len(matrix)))
    whole = minor(every, every)
    return whole, [
        [(-1) ** (i + j) * minor(without(every, j), without(every, i)) / whole for j in every]
        for i in every
    ]


def _pseudo_inverse(matrix: Matrix, determinant: Expr, inverse: Matrix) -> Matrix:
    """The inverse, or Decell's formula (1965) for the highest rank that is clearly there."""
    given, size = np.array(matrix, dtype=object), len(matrix)
    gram, factor = given @ given.T, np.eye(size, dtype=object)
    found: Any = np.zeros((size, size), object)
    before, is_ranked = as_expr(0), as_expr(True)
    for rank in range(1, size):
        coefficient = np.trace(product := gram @ factor) / rank
        is_ranked = is_ranked & (coefficient > _NEGLIGIBLE * before * np.trace(gram))
        found = where(is_ranked, given.T @ factor / coefficient, found)
        factor, before = coefficient * np.eye(size, dtype=object) - product, coefficient
    terms = math.prod((total(map(abs, row)) for row in matrix), start=as_expr(1))
    full: Any = np.array(inverse, object)
    return [list(row) for row in np.array(where(abs(determinant) > _ROUNDED * terms, full, found))]
