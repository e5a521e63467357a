"""Assembling a program: scaled variables and rows, derived big-Ms, and no unused parts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import attrs

from cgpo_framework.program.program import Function, Indicator, Linear, Program, Row

Statement = Row | Indicator | Function

_LARGEST_BIG_M = 1e7  # times an integrality tolerance, a larger one switches nothing off
_NEGLIGIBLE = 1e-8  # solvers silently drop coefficients near 1e-9
_INFINITE = 1e15
_ROOM = 1e-5
_CASE_DEPTH = 4
#: Solvers lose a product whose coefficient is near their tolerances; this is well above those.
_FAINT_FACTOR = 1e-4


def is_narrow(low: float, high: float) -> bool:
    """Whether a range is so small beside its distance from 0 that a solver may see one point."""
    return 0 < high - low < 1e-4 * max(abs(low), abs(high))


def _power_of_two(size: float) -> float:
    return 2.0 ** math.ceil(math.log2(min(size, 1e300)))


@attrs.frozen
class _Definition:
    """A variable is the "max", the "min" or "either" of its options."""

    sort: str
    options: tuple[Linear, ...]
    #: How far rounding takes it from that.
    error: float
    #: The variables a few definitions down, with which this one may cancel.
    near: tuple[frozenset[int], ...]


class Builder:
    """Collects variables and constraints. Constraints belong to the variables made with them."""

    def __init__(self, largest_input: float) -> None:
        # Propagated bounds can be far too wide, so only the inputs' size justifies a coarse unit.
        self._largest_input = largest_input
        self._coarsest = _power_of_two(min(max(largest_input / 64, 16.0), 1e15))
        self.low: list[float] = []
        self.high: list[float] = []
        self.integer: list[bool] = []
        self._units: list[float] = []
        self._groups: list[list[Statement]] = []
        self._definitions: dict[int, _Definition] = {}
        self._required: list[Statement] = []
        self.group = self._required

    def begin_definition(self) -> None:
        """What follows only defines new variables, and is dropped if nothing uses them."""
        self.group = []

    def begin_requirements(self) -> None:
        """What follows is always kept."""
        self.group = self._required

    def variable(
        self,
        low: float,
        high: float,
        integer: bool = False,
        coarsest: float = 1.0,
        shift: bool = True,
    ) -> Linear:
        """A new variable, shifted and scaled so that the solver's absolute tolerances suit it.

        `coarsest` allows a larger unit than the inputs' size does.
        """
        offset = low if shift and not integer and is_narrow(low, high) else 0.0
        low, high = low - offset, high - offset
        size, scale = max(abs(low), abs(high)), 1.0
        if not integer and 1e-100 < size < 0.25:
            scale = _power_of_two(size)
        elif not integer and 512 < size < math.inf:
            scale = min(_power_of_two(size / 512), max(self._coarsest, _power_of_two(coarsest)))
        self.low.append(low / scale)
        self.high.append(high / scale)
        self.integer.append(integer)
        self._units.append(scale)
        self._groups.append(self.group)
        return Linear({len(self.low) - 1: scale}, offset)

    def unit_of(self, *forms: Linear) -> float:
        """The coarsest unit that these forms already use, for a variable that stands for them."""
        used = (min(abs(c), self._units[i]) for form in forms for i, c in form.terms.items())
        return max(1.0, max(used, default=1.0))

    def unit_of_product(self, factors: Sequence[Linear], exponent: float) -> float:
        """The unit for a power of a product, as if each factor were a multiple of an input."""
        size = 1.0
        for form in factors:
            multiple = max((abs(c) / self._units[i] for i, c in form.terms.items()), default=1.0)
            size *= min(max(self._largest_input * multiple, 1.0), 1e15)
        return float(size ** min(max(exponent, 0.0), 4.0) / 64)

    def define(self, new: Linear, sort: str, options: Sequence[Linear], error: float) -> None:
        """Record what a variable stands for, so that `upper` can reason by cases."""
        ((index, scale),) = new.terms.items()
        if sum(len(option.terms) for option in options) <= 12:
            near = [frozenset(i for option in options for i in option.terms)]
            for depth in range(_CASE_DEPTH - 1):
                below = (
                    self._definitions[i].near[depth] for i in near[0] if i in self._definitions
                )
                near.append(near[0].union(*below))
            scaled = tuple(option.scaled(1, -new.constant).scaled(1 / scale) for option in options)
            self._definitions[index] = _Definition(sort, scaled, error / scale, tuple(near))

    def upper(self, form: Linear, depth: int = _CASE_DEPTH) -> float:
        """An upper bound on a form, rounded outward.

        It splits on a max, min or case that shares variables with the rest, so that
        x - min(x, y) is seen to be at least 0.
        """
        ends = [c * (self.high[i] if c > 0 else self.low[i]) for i, c in form.terms.items()]
        bound = form.constant + sum(ends) + 1e-14 * (abs(form.constant) + sum(map(abs, ends)))
        if math.isnan(bound):
            bound = math.inf
        if depth and 2 <= len(form.terms) <= 8:
            for index in sorted(form.terms, reverse=True):
                known = self._definitions.get(index)
                if known is not None and not known.near[depth - 1].isdisjoint(form.terms):
                    weight = form.terms[index]
                    rest = form.plus(Linear({index: weight}), -1)
                    cases = [
                        self.upper(rest.plus(option, weight), depth - 1) for option in known.options
                    ]
                    every_case_bounds = known.sort == ("min" if weight > 0 else "max")
                    slack = 1e-14 * sum(abs(end) for end in ends if math.isfinite(end))
                    slack += abs(weight) * known.error
                    return min(bound, (min(cases) if every_case_bounds else max(cases)) + slack)
        return bound

    def row(self, form: Linear, low: float = -math.inf, high: float = math.inf) -> None:
        """low <= form <= high."""
        scale = row_scale(form)
        self._add_row(form.scaled(scale), low * scale, high * scale)

    def _add_row(self, form: Linear, low: float, high: float) -> None:
        small = Linear({i: c for i, c in form.terms.items() if abs(c) < _NEGLIGIBLE})
        if small.terms:  # widen the row by all that these terms could add
            low, high = low - self.upper(small, 0), high + self.upper(small.scaled(-1), 0)
            form = form.plus(small, -1)
        self.group.append(Row(form.terms, low - form.constant, high - form.constant))

    def implies(self, switch: Linear, form: Linear, otherwise: float | None = None) -> None:
        """switch = 1 implies form <= 0. `otherwise` bounds the form when the switch is 0."""
        big_m = self.upper(form) if otherwise is None else otherwise
        scale = row_scale(form)
        form, big_m = form.scaled(scale), big_m * scale
        if big_m <= 1e-9:  # it holds either way
            self._add_row(form, -math.inf, max(big_m, 0.0))
        elif big_m <= _LARGEST_BIG_M:
            big_m = max(big_m, 1e-3)
            self._add_row(form.plus(switch, big_m), -math.inf, big_m)
        else:
            ((binary, sign),) = switch.terms.items()
            self._add_row(form, -math.inf, 0.0)
            row = self.group.pop()
            assert isinstance(row, Row)
            if row.high < math.inf:
                self.group.append(Indicator(binary, sign > 0, row.terms, row.high))

    def function(self, result: Linear, op: str, *args: Linear, exponent: float = 1.0) -> None:
        """result = op(args), where result is one new variable with no shift."""
        ((index, scale),) = result.terms.items()
        factor = 1 / scale
        if op in ("mul", "pow"):  # these commute with scaling, which keeps the arguments near 1
            if factor * math.prod(_largest(arg) or 1.0 for arg in args) ** exponent < _FAINT_FACTOR:
                args = tuple(map(self._in_coarse_unit, args))
            sizes = [_largest(arg) or 1.0 for arg in args]
            factor *= math.prod(sizes) ** exponent
            args = tuple(arg.scaled(1 / size) for arg, size in zip(args, sizes, strict=True))
        self.group.append(Function(index, op, args, factor, exponent))

    def _in_coarse_unit(self, form: Linear) -> Linear:
        """A real variable for a form whose own cannot be scaled to its range, as integers."""
        low, high = -self.upper(form.scaled(-1)), self.upper(form)
        size = max(-low, high)
        if not 512 * _largest(form) < size < _INFINITE:
            return form
        new = self.variable(low, high, coarsest=size, shift=False)
        self.row(new.plus(form, -1), 0.0, 0.0)
        return new

    def finish(self, objective: Linear) -> tuple[Program, dict[int, int]]:
        """The program of all that the objective and the requirements use, and the new indices."""
        statements = list(self._required)
        live: set[int] = set()
        taken = {id(self._required)}
        todo = [*objective.terms, *(i for each in statements for i in _indices(each))]
        while todo:
            index = todo.pop()
            live.add(index)
            group = self._groups[index]
            if id(group) not in taken:
                taken.add(id(group))
                statements += group
                todo += [i for each in group for i in _indices(each)]
        place = {old: new for new, old in enumerate(sorted(live))}

        def moved(terms: Mapping[int, float]) -> dict[int, float]:
            return {place[index]: value for index, value in terms.items()}

        rows, indicators, functions = [], [], []
        for each in sorted(statements, key=lambda s: max(_indices(s), default=-1)):
            if isinstance(each, Row):
                rows.append(Row(moved(each.terms), each.low, each.high))
            elif isinstance(each, Indicator):
                indicators.append(
                    Indicator(place[each.binary], each.active, moved(each.terms), each.high)
                )
            else:
                args = tuple(Linear(moved(arg.terms), arg.constant) for arg in each.args)
                functions.append(attrs.evolve(each, result=place[each.result], args=args))
        low = [self.low[i] if self.low[i] > -_INFINITE else -math.inf for i in place]
        high = [self.high[i] if self.high[i] < _INFINITE else math.inf for i in place]
        for function in functions:
            # A bound that touches the function's own extreme can mislead a solver's propagation.
            index = function.result
            low[index] -= _ROOM * (1 + abs(low[index])) * (not 0 <= low[index] < 2 * _ROOM)
            high[index] += _ROOM * (1 + abs(high[index]))
        goal = Linear(moved(objective.terms), objective.constant)
        return Program(
            low, high, [self.integer[i] for i in place], goal, rows, indicators, functions
        ), place


def _largest(form: Linear) -> float:
    return max(map(abs, form.terms.values()), default=0.0)


def row_scale(form: Linear) -> float:
    """The power of two that brings a form's largest coefficient to a moderate size."""
    largest = _largest(form)
    if 1e-100 < largest < 0.25:
        return 1 / _power_of_two(largest)
    return 128 / _power_of_two(largest) if 128 < largest < math.inf else 1.0


def _indices(statement: Statement) -> Iterable[int]:
    if isinstance(statement, Row):
        return statement.terms
    if isinstance(statement, Indicator):
        return [statement.binary, *statement.terms]
    return [statement.result, *(index for arg in statement.args for index in arg.terms)]
