"""Reading a step as sums of variables and of convex functions of such sums, as cvxpy does.

A coefficient may be *data*: any expression of the draws, and of states that are known beforehand.
Every `max`, `min` and `abs` becomes a hinge, max(e, 0), and equal hinges become one. So what is
left over and what is lost stay tied, as they are in the model.
"""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr, where
from cgpo_framework.plugin import (
    OPERATIONS,
    Array,
    Interval,
    Problem,
    as_expr,
    conjuncts,
    enclose_node,
    summands,
    walk,
)
from cgpo_plugins.provers.any_policy.method import Obstacle, term

#: The multiplier of each product of data and a column. Column 0 is the constant 1, then come the
#: variables, and then the atoms.
Form = dict[tuple[Expr, int], float]
ONE = as_expr(1)
#: A function that needs a positive argument is touched no nearer to 0 than this.
_LEAST_POSITIVE = 1e-9
#: A constraint with more hinges would become too many rows.
_MOST_HINGES = 4
#: The most numbers in a table of forms, which is dense.
_MOST_NUMBERS = 5_000_000


def combine(*parts: tuple[float, Form]) -> Form:
    """A weighted sum."""
    found: Form = {}
    for factor, form in parts:
        for key, value in form.items():
            found[key] = found.get(key, 0.0) + factor * value
    return {key: value for key, value in found.items() if value}


def columns(form: Form) -> set[int]:
    """Those that it reads."""
    return {column for _, column in form}


def ratio(form: Form, other: Form) -> float | None:
    """The number that the other is to be multiplied by to give this form, if there is one."""
    if form.keys() != other.keys() or not form:
        return None
    first, *rest = (value / other[key] for key, value in form.items())
    return first if all(abs(each - first) <= 1e-14 * abs(first) for each in rest) else None


@attrs.frozen(eq=False)
class Atom:
    """A convex function of one form. A concave operation is here with its sign turned."""

    #: "hinge", "pow", or an operation that states its curvature.
    op: str
    argument: Form
    #: What the argument can be in any episode, and the term that this comes from.
    span: Interval
    source: Expr
    sign: int = 1
    exponent: float = 1.0

    def tangent(self, at: Array) -> tuple[Array, Array]:
        """The slope and the intercept of a line that it is nowhere below."""
        if self.op == "hinge":
            return (at > 0) * 1.0, np.zeros(())
        at = self._inside(at)
        if self.op == "pow":
            slope = self.exponent * at ** (self.exponent - 1)
        else:
            slope = OPERATIONS[self.op].slope((at, at))[0]  # type: ignore[misc]
        return self.sign * slope, self.value(at) - self.sign * slope * at

    def chord(self) -> tuple[float, float]:
        """The same of a line that it is nowhere above, within its span. NaN if there is none."""
        low, high = ends = np.array(self.span, dtype=float)
        if self._needs_positive and low < _LEAST_POSITIVE:
            return np.nan, np.nan
        first, last = self.value(ends)
        slope = (last - first) / (high - low) if low < high else 0.0
        return slope, first - slope * low

    def value(self, at: Array) -> Array:
        if self.op == "hinge":
            return np.maximum(at, 0.0)
        at = self._inside(at)
        return self.sign * (
            at**self.exponent if self.op == "pow" else OPERATIONS[self.op].evaluate(at)
        )

    @property
    def _needs_positive(self) -> bool:
        if self.op == "pow":
            return self.exponent < 0 or self.exponent % 2 != 0
        return self.op != "hinge" and OPERATIONS[self.op].domain is not None

    def _inside(self, at: Array) -> Array:
        return np.maximum(at, _LEAST_POSITIVE) if self._needs_positive else at


class Reader:
    """Turns expressions into forms, or raises an `Obstacle` that names the term in the way."""

    def __init__(self, problem: Problem, variables: Sequence[Expr]) -> None:
        """All that is not among the `variables`, and does not read one, is data."""
        self._problem, self.first_atom = problem, 1 + len(variables)
        self.atoms: list[Atom] = []
        others = (*problem.actions, *problem.draws)
        self.spans: dict[Expr, Interval] = {x.expr: (x.low, x.high) for x in others}
        self.spans |= problem.reach
        self._forms: dict[Expr, Form | Obstacle] = {
            node: {(ONE, column): 1.0} for column, node in enumerate(variables, 1)
        }
        self._varying = set(variables)

    def __call__(self, root: Expr) -> Form:
        for node in walk([root], self._forms):
            if node in self._forms:  # reading an earlier node has needed it
                continue
            if node not in self.spans:
                with np.errstate(all="ignore"):
                    self.spans[node] = enclose_node(node, [self.spans[arg] for arg in node.args])
            if not self._varying.isdisjoint(node.args):
                self._varying.add(node)
            try:
                self._forms[node] = self._read(node)
            except Obstacle as obstacle:  # it counts only if its value is needed
                self._forms[node] = obstacle
        return self._of(root)

    def constraints(self, holds: Expr) -> Iterator[Form]:
        """Forms without atoms that are at most 0 where a condition holds. The rest is left out."""
        for part in conjuncts(holds):
            is_negated = part.op == "not"
            test = part.args[0] if is_negated else part
            if test.op in ("le", "lt") or (test.op == "eq" and not is_negated):
                try:
                    excess = self(test.args[0] - test.args[1])
                except Obstacle:
                    continue
                for sign in (1, -1) if test.op == "eq" else (-1 if is_negated else 1,):
                    yield from self._pieces(combine((sign, excess)), _MOST_HINGES)

    def _pieces(self, form: Form, room: int) -> Iterator[Form]:
        """A hinge is at least 0, and at least its argument."""
        last = max(columns(form), default=0)
        if 0 < last < self.first_atom:
            yield form
        elif last and room and (atom := self.atoms[last - self.first_atom]).op == "hinge":
            rest = {key: value for key, value in form.items() if key[1] != last}
            if (weight := form.get((ONE, last), 0.0)) > 0 and len(rest) == len(form) - 1:
                yield from self._pieces(rest, room - 1)
                yield from self._pieces(combine((1, rest), (weight, atom.argument)), room - 1)

    def _of(self, node: Expr) -> Form:
        if isinstance(found := self._forms[node], Obstacle):
            raise Obstacle(*found.args)
        return found

    def _read(self, node: Expr) -> Form:
        if node.op == "const":
            return combine((node.value, {(ONE, 0): 1.0}))
        if parts := summands(node):
            return combine(*((factor, self._of(arg)) for arg, factor in parts))
        if node not in self._varying:
            return {(node, 0): 1.0}
        if (found := self._nonlinear(node)) is None:
            raise Obstacle(f"{term(self._problem, node)} is neither convex nor concave")
        return found

    def _nonlinear(self, node: Expr) -> Form | None:
        op, args, curvature = node.op, node.args, OPERATIONS[node.op].curvature
        is_data = [arg not in self._varying for arg in args]
        if op == "mul" and any(is_data):
            return self._times(*(args if is_data[0] else args[::-1]))
        if op == "mul":  # 4ab = (a + b)^2 - (a - b)^2
            if (factor := ratio(self._of(args[0]), self._of(args[1]))) is not None:
                return combine((factor, self._square(args[1], node)))
            both, apart = args[0] + args[1], args[0] - args[1]
            return combine((0.25, self._square(both, node)), (-0.25, self._square(apart, node)))
        if op == "div" and is_data[1]:
            return self._times(1 / args[1], args[0])
        if op == "div" and is_data[0] and self.spans[args[1]][0] > 0:
            return _scaled(self._of(args[0]), self._smooth("pow", args[1], node, 1, -1.0))
        if op == "where":
            return self._cases(node)
        if op == "pow" and args[1].op == "const":
            power = args[1].value
            if power % 2 == 0 or power % 1 or self.spans[args[0]][0] >= 0:
                return self._smooth(op, args[0], node, 1 if power > 1 else -1, power)
        if op in ("max", "min", "abs"):
            one, other = args if op != "abs" else (args[0], -args[0])
            lead = one - other if curvature > 0 else other - one
            return combine((1, self(other)), (curvature, self._hinge(lead, node)))
        return self._smooth(op, args[0], node, curvature) if curvature else None

    def _cases(self, node: Expr) -> Form | None:
        """Cases by data are coefficients. Cases that meet on their boundary are a hinge."""
        test, yes, no = node.args
        if (span := self.spans[test])[0] == span[1]:
            return self._of(yes if span[0] else no)
        if test not in self._varying:
            return combine(
                *((1, {(where(is_taken, data, 0), column): value}) for is_taken, branch in
                  ((test, yes), (~test, no)) for (data, column), value in self._of(branch).items())
            )  # fmt: skip
        if test.op == "not":
            test, yes, no = test.args[0], no, yes
        if test.op in ("le", "lt"):
            margin = test.args[1] - test.args[0]
            step = combine((1, self._of(yes)), (-1, self._of(no)))
            if (slope := ratio(step, self(margin))) is not None:
                return combine((1, self._of(no)), (slope, self._hinge(margin, node)))
        return None

    def _times(self, data: Expr, other: Expr) -> Form:
        return _scaled(self(data), self._of(other))

    def _square(self, argument: Expr, source: Expr) -> Form:
        return self._smooth("pow", argument, source, 1, 2.0)

    def _hinge(self, argument: Expr, source: Expr) -> Form:
        form = self(argument)
        low, high = span = self.spans[argument]
        if low >= 0 or high <= 0:
            return form if low >= 0 else {}
        for column, atom in enumerate(self.atoms, self.first_atom):
            if atom.op == "hinge" and (factor := ratio(form, atom.argument)) is not None:
                # max(-e, 0) = max(e, 0) - e
                return combine((abs(factor), {(ONE, column): 1.0}), (factor < 0, form))
        return self._new(Atom("hinge", form, span, source))

    def _smooth(
        self, op: str, argument: Expr, source: Expr, sign: int, exponent: float = 1.0
    ) -> Form:
        form = self(argument)
        return combine(
            (sign, self._new(Atom(op, form, self.spans[argument], source, sign, exponent)))
        )

    def _new(self, atom: Atom) -> Form:
        self.atoms.append(atom)
        return {(ONE, self.first_atom + len(self.atoms) - 1): 1.0}


def _scaled(data: Form, form: Form) -> Form:
    """The product of a form that is all data, and any other."""
    return combine(
        *(
            (factor * value, {(one * other, column): 1.0})
            for (one, _), factor in data.items()
            for (other, column), value in form.items()
        )
    )


def tabulated(forms: Sequence[Form], width: int) -> tuple[list[Expr], Array]:
    """The distinct data, and [data, form, column] multipliers."""
    places: Mapping[Expr, int] = {
        data: place
        for place, data in enumerate(dict.fromkeys([ONE, *(x for form in forms for x, _ in form)]))
    }
    if len(places) * len(forms) * width > _MOST_NUMBERS:
        raise Obstacle("a step has too many different coefficients")
    table = np.zeros((len(places), len(forms), width))
    for row, form in enumerate(forms):
        for (data, column), value in form.items():
            table[places[data], row, column] += value
    return list(places), table
