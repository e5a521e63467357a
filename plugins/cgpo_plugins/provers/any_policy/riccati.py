"""Affine dynamics with a quadratic cost, by the Riccati recursion (Kalman, 1960).

With K and H from that recursion, any policy's mean cost is the regulator's plus

    the sum over the steps of  E[(a - K x)' H (a - K x)].

By Jensen's inequality that is at least its value at the mean states and actions, which follow the
dynamics without noise and keep the actions' ranges. So where the regulator would saturate, a
bounded least-squares problem for each cell of the starts adds to the bound.
"""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from cgpo_framework.plugin import Array, Claim, Draw, Problem, Tape, Variable, exprs, known_values
from cgpo_plugins.provers.any_policy.forms import Reader, columns, tabulated
from cgpo_plugins.provers.any_policy.method import Method, Obstacle, Progress, term
from cgpo_plugins.provers.any_policy.noise_cells import cells_of
from cgpo_plugins.provers.any_policy.starts import start_cells, uneven_states

#: The most states, actions and draws together, and the most values of a discrete draw.
_MOST_VARIABLES, _MOST_VALUES = 200, 100_000
#: The cells of the starts, at a first try and then.
_START_CELLS = 64, 1_024
#: Saturation is followed for so many actions, and while their effects grow by less than this.
_MOST_ACTIONS, _MOST_GROWTH = 40, 1e4
#: Each action gets a quadratic cost of this share of the largest, less its greatest value. That
#: lowers every cost, and makes H positive even where an action is free.
_REGULARISATION = 1e-9
#: The bound is lowered by this share of its terms, for the rounding of the solves; and by this of
#: each step's terms before they cancel.
_ROUNDING, _CANCELLATION = 1e-9, 1e-14
#: Measured seconds for a step of the recursion, and for one least-squares problem.
_PER_STEP, _PER_CELL = 1e-4, 8e-4


@attrs.frozen(eq=False)
class _Step:
    """Matrices on 1, the states and the actions, with the noise at its mean."""

    #: To 1 and the next states; and to a vector whose square is the cost over the regulator's.
    moves: Array
    excess: Array
    #: The sizes of the terms of its cost to go, before they cancel.
    gross: Array


class Riccati(Method):
    first_seconds = 0.03

    def prove(self, saved: Mapping[str, Any] | None) -> Iterator[Progress]:
        problem, clock = self.search.problem, self.search.clock
        if not (self.search.is_on_average or problem.has_one_scenario):
            return
        known = known_values(problem, exprs(problem.states))
        states = [each for each in problem.states if each.expr not in known]
        steps, value = _recursion(problem, *_matrices(problem, known))
        clock.count(_PER_STEP * problem.horizon)
        low, high = np.array([(1, 1), *((x.low, x.high) for x in states)]).T
        whole = np.array([0, *(each.kind is not float for each in states)])
        centre, variances = (low + high) / 2, ((high - low + whole) ** 2 - whole) / 12
        terms = [*(np.outer(centre, centre) * value).ravel(), *(variances * np.diagonal(value))]
        base = sum(terms) - _ROUNDING * np.abs(terms).sum()
        base -= _CANCELLATION * _gross(problem, steps, states)
        yield Claim("best possible", base, how="the Riccati recursion", evidence={})
        residuals, limits = _stacked(steps), np.array([(x.low, x.high) for x in problem.actions]).T
        limits = np.tile(limits, len(residuals) // limits.shape[1])
        for count in _START_CELLS:
            cells, added = start_cells(states, count), 0.0
            for start, chance in zip(cells.means, cells.chances, strict=True):
                offset = residuals[:, : 1 + len(states)] @ [1, *start]
                added += chance * _least_squares(residuals[:, 1 + len(states) :], offset, limits)
                clock.count(_PER_CELL)
                yield None
            how = "the Riccati recursion, and a quadratic program for each cell of the starts"
            if not added:
                return
            yield Claim("best possible", base + (1 - _ROUNDING) * added, how=how, evidence={})


def _matrices(
    problem: Problem, known: Mapping[Any, Array]
) -> tuple[Iterator[tuple[Array, Array]], int]:
    """Last step first: matrices of the cost and the dynamics, on 1, states, actions and draws."""
    if problem.terminal.op != "const" or problem.terminal.value:
        raise Obstacle("episodes can end early")
    if problem.assumptions or uneven_states(problem):
        raise Obstacle("an assumption or an invariant changes the law of the noise or the start")
    felt = problem.behind([problem.reward])
    if any(x.expr in felt and x.law.family != "uniform" for x in problem.drawn_starts):
        raise Obstacle("the cost depends on a draw that is made before the action")
    moving = [
        (x, y)
        for x, y in zip(problem.states, problem.transitions, strict=True)
        if x.expr not in known
    ]
    variables = exprs([*(x for x, _ in moving), *problem.actions, *problem.draws])
    if len(variables) > _MOST_VARIABLES:
        raise Obstacle(f"there are over {_MOST_VARIABLES} states, actions and draws")
    reader, width = Reader(problem, variables), 1 + len(variables)
    cost, moves = reader(-problem.reward), [reader(new) for _, new in moving]
    squares = {x: reader.atoms[x - width] for x in sorted(columns(cost)) if x >= width}
    arguments = [atom.argument for atom in squares.values()]
    others = [
        reader.atoms[x - width]
        for form in (*moves, *arguments)
        for x in columns(form)
        if x >= width
    ]
    for atom in (*others, *(x for x in squares.values() if (x.op, x.exponent) != ("pow", 2))):
        raise Obstacle(f"{term(problem, atom.source)} is not linear-quadratic")
    if not squares:
        raise Obstacle("the cost is not quadratic")
    data, table = tabulated([cost, *moves, *arguments], width + len(reader.atoms))
    values = Tape(data, list(known))(list(known.values()))
    rows = np.stack([np.broadcast_to(x, problem.horizon) for x in values], axis=-1, dtype=float)

    def at(row: Array) -> tuple[Array, Array]:
        forms = np.tensordot(row, table, 1)
        roots, one = forms[1 + len(moves) :, :width], np.eye(1, width)
        linear = one.T * forms[0, :width]
        quadratic = roots.T * forms[0, list(squares)] @ roots + (linear + linear.T) / 2
        return quadratic, np.vstack([one, forms[1 : 1 + len(moves), :width]])

    return map(at, rows[::-1]), 1 + len(moves)


def _recursion(
    problem: Problem, matrices: Iterator[tuple[Array, Array]], fixed: int
) -> tuple[list[_Step], Array]:
    """The steps, and the regulator's cost as a matrix on 1 and the states: `fixed` columns."""
    means, variances = np.array([_moments(each) for each in problem.draws]).reshape(-1, 2).T
    low, high = np.array([(x.low, x.high) for x in problem.actions]).T
    if not np.isfinite(high - low).all():
        raise Obstacle("an action has no finite range")
    width, value, steps = fixed + len(low), np.zeros((fixed, fixed)), []
    at_mean = np.vstack([np.eye(width), means[:, None] * np.eye(1, width)])
    # (a - low)(a - high) is at most 0, as a share of the range's square.
    below, above = (
        np.hstack([-x[:, None], np.zeros((len(x), fixed - 1)), np.eye(len(x))]) for x in (low, high)
    )
    within = below.T / np.maximum(high - low, 1.0) ** 2 @ above
    for time, (cost, moves) in zip(reversed(range(problem.horizon)), matrices, strict=True):
        full = cost + problem.discount * moves.T @ value @ moves
        gross = np.abs(cost) + problem.discount * np.abs(moves.T) @ np.abs(value) @ np.abs(moves)
        mean = at_mean.T @ full @ at_mean
        mean += _REGULARISATION * (np.abs(cost).max() or 1.0) * (within + within.T) / 2
        mean[0, 0] += variances @ np.diagonal(full)[width:]
        try:
            root = np.linalg.cholesky(mean[fixed:, fixed:])
        except np.linalg.LinAlgError:
            raise Obstacle("the cost is not convex in the actions") from None
        gain = np.linalg.solve(root, mean[fixed:, :fixed])
        value = mean[:fixed, :fixed] - gain.T @ gain
        value = (value + value.T) / 2
        gross = np.abs(at_mean.T) @ gross @ np.abs(at_mean)
        weight = problem.discount**time
        steps.append(
            _Step(moves @ at_mean, weight**0.5 * np.hstack([gain, root.T]), weight * gross)
        )
    if not np.isfinite(value).all():
        raise Obstacle("the regulator's cost is not finite")
    return steps[::-1], value


def _gross(problem: Problem, steps: list[_Step], states: list[Variable]) -> float:
    """The sizes of all the steps' terms along the regulator's way from the largest start."""
    point = np.array([1.0, *(max(-each.low, each.high) for each in states)])
    largest, found = np.array([max(-x.low, x.high) for x in problem.actions]), 0.0
    for step in steps:
        gain, root = np.split(step.excess, [len(point)], axis=1)
        both = np.concatenate([point, np.linalg.lstsq(root, -gain @ point)[0]])
        sizes = np.maximum(np.abs(both), [*np.abs(point), *largest * (step is steps[0])])
        found += len(both) * sizes @ step.gross @ sizes
        point = step.moves @ both
    return float(found)


def _stacked(steps: list[_Step]) -> Array:
    """The first steps' excess vectors, as a matrix on 1, the start, and all their actions."""
    count, width = steps[0].excess.shape
    steps = steps[: max(1, _MOST_ACTIONS // count)]
    columns_in_all, rows = width + count * (len(steps) - 1), []
    state = np.eye(width - count, columns_in_all)
    for time, step in enumerate(steps):
        both = np.vstack([state, np.eye(count, columns_in_all, width + count * (time - 1))])
        rows.append(step.excess @ both)
        state = step.moves @ both
        if np.abs(state[:, 1:]).max(initial=0.0) > _MOST_GROWTH:
            break
    return np.vstack(rows)[:, : width + count * (len(rows) - 1)]


def _least_squares(matrix: Array, offset: Array, limits: Array) -> float:
    """A lower bound on |matrix @ a + offset|^2 within the limits. Any guess gives a true one."""
    guess = np.linalg.lstsq(matrix, -offset)[0]
    if np.array_equal(guess, np.clip(guess, *limits)):
        return 0.0
    from scipy.optimize import lsq_linear

    widened = limits[0], np.maximum(limits[1], np.nextafter(limits[0], np.inf))
    guess = lsq_linear(matrix, -offset, widened, method="bvls").x
    residual = matrix @ guess + offset
    slope = 2 * residual @ matrix
    return max(0.0, float(residual @ residual + (slope * (limits - guess)).min(axis=0).sum()))


def _moments(draw: Draw) -> tuple[float, float]:
    """The mean and the variance, given that it stays in its interval."""
    low, high, family = draw.low, draw.high, draw.law.family
    if family == "uniform" or low == high:
        return (low + high) / 2, (high - low) ** 2 / 12
    if family == "normal":
        first, last = (NormalDist().pdf(end) / draw.law.mass(low, high) for end in (low, high))
        return first - last, 1 + low * first - high * last - (first - last) ** 2
    if family == "empirical":
        values = np.unique([x for x in draw.law.args if low <= x <= high])
    elif draw.kind is not float and high - low < _MOST_VALUES:
        values = np.arange(low, high + 1)
    else:
        raise Obstacle(f"the noise {draw.label} has no exact variance")
    chances = cells_of(draw, values)[1]
    return float(values @ chances), float((values - values @ chances) ** 2 @ chances)
