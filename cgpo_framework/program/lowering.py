"""From expressions to a program.

The one rule: for every value of the inputs, what the simulator computes is a feasible point.
So a test on reals allows both branches on its boundary, and a partial function takes any
value where it is undefined. The program may then overestimate, but it cuts nothing away.
"""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework.graph.expr import Expr, as_expr, variable
from cgpo_framework.graph.functions import cos, sin, where
from cgpo_framework.graph.traversal import (
    conjuncts,
    enclose,
    enclose_node,
    walk,
    without_collection,
)
from cgpo_framework.program.boundaries import free_margins, with_one_comparison
from cgpo_framework.program.builder import Builder, row_scale
from cgpo_framework.program.nonlinear import in_solver_terms, without_narrow_ranges
from cgpo_framework.program.polarity import BOTH, DOWN, UP, flipped, pushes
from cgpo_framework.program.program import Linear, Program
from cgpo_framework.program.stepped import in_steps
from cgpo_framework.program.terms import ROUNDING, Term, negated, times, visible
from cgpo_framework.tolerances import TOLERANCE

#: Rounding of the objective up to this is well within the bounds' tolerance.
_SLIGHT = TOLERANCE / 10


@attrs.frozen
class Slack:
    """Distance to keep from boundaries. Any slack cuts scenarios away, so bounds use none.

    `strict` is the paper's epsilon. `margin`, relative to the compared values, moves a
    solution inside the open side of each test, or with `both_sides` off every boundary.
    """

    strict: float = 0.0
    margin: float = 0.0
    both_sides: bool = False


@attrs.frozen(eq=False)
class Lowered:
    """A program, and the way back from its solutions to the expressions' inputs."""

    program: Program
    #: The program's objective is the expression's times this.
    scale: float
    inputs: dict[Expr, tuple[int, float, float]]

    def values(self, solution: Sequence[float]) -> dict[Expr, float]:
        """The inputs' values in a solution."""
        return {
            node: offset + unit * solution[i] for node, (i, unit, offset) in self.inputs.items()
        }


@without_collection()
def lower(
    objective: Expr,
    requirement: Expr,
    box: Mapping[Expr, tuple[float, float]],
    slack: Slack = Slack(),
) -> Lowered:
    """The program that maximises `objective` over the box, where `requirement` holds.

    Beside the variables, the box may have ranges that other nodes are known to keep to.
    """
    objective, requirement, *nodes = with_one_comparison([objective, requirement, *box])
    box = dict(zip(nodes, box.values(), strict=True))
    required = conjuncts(requirement)
    lowering = _Lowering([objective, *required], box, slack)
    with np.errstate(all="ignore"):
        for condition in required:
            lowering.require(condition)
        wanted = lowering.term(objective)
    # No row takes up the objective's own rounding, as where large terms cancel.
    blur = visible(wanted.error, wanted.extent) * (wanted.error > _SLIGHT)
    goal = wanted.form.scaled(1, blur)
    scale = row_scale(goal)
    goal = lowering.without_negligible(goal.scaled(scale))
    program, place = lowering.builder.finish(goal)
    inputs = {
        node: (place[index], size, lowering.terms[node].form.constant)
        for node in box
        if node.op == "var" and node in lowering.terms
        for index, size in lowering.terms[node].form.terms.items()
        if index in place
    }
    return Lowered(program, scale, inputs)


class _Lowering:
    def __init__(
        self, roots: Sequence[Expr], box: Mapping[Expr, tuple[float, float]], slack: Slack
    ) -> None:
        order = walk(roots)
        spans = enclose(order, {node: ends for node, ends in box.items() if not node.args})
        self.box, self.slack = dict(box), slack
        self.push = pushes(order, roots, spans)
        self.margins = free_margins(order, roots, spans)
        self.switches: dict[tuple[Expr, Expr], Linear] = {}
        self.uses = Counter(arg for node in order for arg in node.args)
        sizes = [abs(end) for node in order if node.op == "var" for end in box[node]]
        self.builder = Builder(max(sizes, default=1.0))
        self.terms: dict[Expr, Term] = {}

    def term(self, root: Expr) -> Term:
        if root not in self.terms:
            for node in walk([root], self.terms):
                if node not in self.terms:
                    self.terms[node] = self._compact(node, self._lower(node))
        return self.terms[root]

    def require(self, condition: Expr) -> None:
        test = condition.args[0] if condition.op == "not" else condition
        if test.op == "le":
            low, high = self._span(test)
            holds, fails = self._sides(test)
            form = holds if test is condition else fails
            if low == high:
                form = Linear({}, float(low != (test is condition)))
        else:
            form = self.term(condition).form.scaled(-1, 1)
        self.builder.begin_requirements()
        if form.terms or form.constant > 1e-9:
            self.builder.row(form, high=0.0)

    def without_negligible(self, goal: Linear) -> Linear:
        """Replace objective terms below the solvers' cost tolerance by their largest value."""
        small = Linear({i: c for i, c in goal.terms.items() if abs(c) <= 1e-7})
        most = self.builder.upper(small, 0)
        return goal.plus(small, -1).scaled(1, most) if small.terms and most < math.inf else goal

    def _span(self, node: Expr) -> tuple[float, float]:
        linear = node.op in ("add", "sub", "neg") or (
            node.op == "mul" and "const" in (node.args[0].op, node.args[1].op)
        )
        args = [self.term(arg) if linear else self._tight(arg) for arg in node.args]
        low, high = enclose_node(node, [(arg.low, arg.high) for arg in args])
        if node.op != "const":  # a value that surely overflows is huge, and not undefined
            low, high = np.minimum(low, sys.float_info.max), np.maximum(high, -sys.float_info.max)
        return float(np.fmax(low, -math.inf)), float(np.fmin(high, math.inf))

    def _tight(self, node: Expr) -> Term:
        term = self.term(node)
        if not term.tightened:
            self._tighten(term, node.kind)
        return term

    def _tighten(self, term: Term, kind: type) -> None:
        """Narrow the interval by the form's own range, in which variables may have cancelled."""
        term.tightened = True
        high = min(term.high, self.builder.upper(term.form) + term.error)
        low = max(term.low, -self.builder.upper(term.form.scaled(-1)) - term.error)
        if kind is not float:
            low, high = float(np.ceil(low - 1e-9)), float(np.floor(high + 1e-9))
        if low <= high:
            term.low, term.high = low, high

    def _most(self, a: Term, b: Term) -> float:
        """An upper bound on a - b."""
        return min(a.high - b.low, self.builder.upper(a.form.plus(b.form, -1)) + a.error + b.error)

    def _lower(self, node: Expr) -> Term:
        low, high = self.box[node] if node.op == "var" else self._span(node)
        if (
            node.args
            and node in self.box
            and low <= self.box[node][1]
            and self.box[node][0] <= high
        ):
            low, high = max(low, self.box[node][0]), min(high, self.box[node][1])
        if low == high and math.isfinite(low):
            return Term(Linear({}, low), low, high, tightened=True)
        if low == high:  # an infinite constant, which `defined` reports
            return Term(Linear(), 0.0, 0.0, tightened=True)
        self.builder.begin_definition()
        if node.op == "var":
            return self._new(low, high, node.kind is not float)
        args = [self.terms[arg] for arg in node.args]
        weights = self._weights(node, args)
        if weights is not None:
            return self._sum(node, args, weights, low, high)
        push = self.push.get(node, BOTH)
        match node.op:
            case "le":
                return self._test(node, push)
            case "not":
                return Term(args[0].form.scaled(-1, 1), 0.0, 1.0, tightened=True)
            case "and" | "or":
                return self._connective(
                    node.op == "or", [a.form for a in args if a.form.terms], push
                )
            case "where":
                if not args[0].form.terms:
                    return args[1] if args[0].form.constant else args[2]
                return self._select(
                    args[0].form, args[1], args[2], low, high, push, node.kind is bool
                )
            case "max":
                return self._maximum(args[0], args[1], low, high, push)
            case "abs":
                return self._maximum(args[0], negated(args[0]), low, high, push)
            case "min":
                a, b = map(negated, args)
                return negated(self._maximum(a, b, -high, -low, flipped(push)))
            case "floor" | "ceil" | "round":
                return self._integer_part(node, low, high)
        return self._nonlinear(node, args, low, high)

    def _new(
        self, low: float, high: float, integer: bool = False, unit: float = 1.0, shift: bool = True
    ) -> Term:
        form = self.builder.variable(low, high, integer, unit, shift)
        return Term(form, low, high, tightened=True)

    def _weights(self, node: Expr, args: Sequence[Term]) -> list[float] | None:
        """The arguments' coefficients, if the node is linear in them."""
        if node.op in ("add", "sub", "neg"):
            return {"add": [1.0] * len(args), "sub": [1.0, -1.0], "neg": [-1.0]}[node.op]
        if node.op == "mul" and args[0].low == args[0].high:
            return [0.0, args[0].low]
        if node.op in ("mul", "div") and args[1].low == args[1].high != 0:
            return [args[1].low if node.op == "mul" else 1 / args[1].low, 0.0]
        return None

    def _sum(
        self, node: Expr, args: Sequence[Term], weights: Sequence[float], low: float, high: float
    ) -> Term:
        terms: dict[int, float] = {}
        constant = error = 0.0
        for arg, weight in zip(args, weights, strict=True):
            if weight:
                for index, coefficient in arg.form.terms.items():
                    terms[index] = terms.get(index, 0.0) + weight * coefficient
                constant += weight * arg.form.constant
                size = arg.size + abs(arg.form.constant)
                error += abs(weight) * (arg.error + len(args) * ROUNDING * size)
        exact = node.kind is not float and error < 0.1
        return Term(
            Linear({i: c for i, c in terms.items() if c}, constant),
            low,
            high,
            0.0 if exact else error,
        )

    def _compact(self, node: Expr, term: Term) -> Term:
        """Without a variable of its own, a state's form and error would grow with the horizon."""
        count = len(term.form.terms)
        worn = count > 4 or (count > 0 and term.error > 1e-12 * term.size)
        if count > 64 or (worn and self.uses[node] > 1 and node.kind is not bool):
            self._tighten(term, node.kind)
            self.builder.begin_definition()
            return self._as_variable(term)
        return term

    def _as_variable(self, term: Term, shift: bool = True) -> Term:
        new = self._new(term.low, term.high, unit=self.builder.unit_of(term.form), shift=shift)
        blur = visible(term.error, term.extent)
        self.builder.row(new.form.plus(term.form, -1), -blur, blur)
        self.builder.define(new.form, "either", [term.form], term.error)
        return new

    def _sides(self, test: Expr) -> tuple[Linear, Linear]:
        """For a <= b: the forms that are at most 0 when it holds, and when it fails."""
        a, b = (self._tight(arg) for arg in test.args)
        whole = [arg.kind is not float for arg in test.args]
        difference = a.form.plus(b.form, -1)
        if whole[0] and b.low == b.high:
            difference = a.form.scaled(1, -math.floor(b.low))
        elif whole[1] and a.low == a.high:
            difference = b.form.scaled(-1, math.ceil(a.low))
        elif not all(whole):
            margin = self._margin(min(a.extent, b.extent) or max(a.extent, b.extent))
            blur = visible(a.error + b.error, min(a.extent, b.extent))
            holds = difference.scaled(1, margin * self.slack.both_sides - blur)
            free = self.margins.get(test, 0.0)
            if free > 1e3 * (a.error + b.error):
                holds, margin = difference, free
            return holds, difference.scaled(-1, max(margin, self.slack.strict) - blur)
        return difference, difference.scaled(-1, 1)

    def _margin(self, size: float) -> float:
        return self.slack.margin * min(size, 1e3)

    def _test(self, node: Expr, push: int) -> Term:
        a, b = (self.terms[arg] for arg in node.args)
        if self._most(a, b) <= 0:
            return self.term(as_expr(True))
        if self._most(b, a) < 0:
            return self.term(as_expr(False))
        holds, fails = self._sides(node)
        switch = self._new(0.0, 1.0, integer=True)
        self.switches[node.args[0], node.args[1]] = switch.form
        if (mirror := self.switches.get((node.args[1], node.args[0]))) is not None:
            self.builder.row(switch.form.plus(mirror), low=1.0)  # a <= b or b <= a, even if a = b
        for side, form, literal, (x, y) in (
            (UP, holds, switch.form, (a, b)),
            (DOWN, fails, switch.form.scaled(-1, 1), (b, a)),
        ):
            if push & side:
                shift = form.constant - (x.form.constant - y.form.constant)
                self.builder.implies(literal, form, (self._most(x, y) + shift) * (1 + 1e-12))
        return switch

    def _connective(self, is_or: bool, parts: Sequence[Linear], push: int) -> Term:
        if len(parts) == 1:
            return Term(parts[0], 0.0, 1.0, tightened=True)
        result = self._new(0.0, 1.0, integer=True)
        form = result.form
        if is_or:  # not (not a and not b)
            form, parts, push = (
                form.scaled(-1, 1),
                [part.scaled(-1, 1) for part in parts],
                flipped(push),
            )
        if push & UP:
            for part in parts:
                self.builder.row(form.plus(part, -1), high=0.0)
        if push & DOWN:
            terms: Counter[int] = Counter()
            for part in parts:
                terms.update(part.terms)
            count = Linear(
                {i: float(c) for i, c in terms.items() if c}, sum(part.constant for part in parts)
            )
            self.builder.row(count.plus(form, -1), high=len(parts) - 1.0)
        return result

    def _select(
        self,
        switch: Linear,
        yes: Term,
        no: Term,
        low: float,
        high: float,
        push: int,
        boolean: bool = False,
    ) -> Term:
        step = yes.form.plus(no.form, -1)
        if not step.terms and not boolean:
            error = max(yes.error, no.error) + ROUNDING * (yes.size + no.size)
            return Term(no.form.plus(switch, step.constant), low, high, error)
        result = self._new(low, high, boolean, self.builder.unit_of(yes.form, no.form))
        error = max(yes.error, no.error)
        blur = visible(error, result.extent)
        self.builder.define(result.form, "either", [yes.form, no.form], error)
        for literal, taken, other in ((switch, yes, no), (switch.scaled(-1, 1), no, yes)):
            gap = result.form.plus(taken.form, -1)
            if push & UP:
                self.builder.implies(literal, gap.scaled(1, -blur), self._most(other, taken))
            if push & DOWN:
                self.builder.implies(literal, gap.scaled(-1, -blur), self._most(taken, other))
        return result

    def _maximum(self, a: Term, b: Term, low: float, high: float, push: int) -> Term:
        leads = self._most(a, b), self._most(b, a)
        if min(leads) <= 0:
            larger = b if leads[0] <= 0 else a
            return Term(larger.form, low, high, larger.error)
        result = self._new(low, high, unit=self.builder.unit_of(a.form, b.form))
        error = max(a.error, b.error)
        blur = visible(error, result.extent)
        self.builder.define(result.form, "max", [a.form, b.form], error)
        gaps = [result.form.plus(each.form, -1) for each in (a, b)]
        for gap, each in zip(gaps, (a, b), strict=True):
            if each.form.terms:
                self.builder.row(gap, low=-blur)
        if push & UP:
            switch = self.builder.variable(0.0, 1.0, integer=True)
            self.builder.implies(switch, gaps[0].scaled(1, -blur), leads[1])
            self.builder.implies(switch.scaled(-1, 1), gaps[1].scaled(1, -blur), leads[0])
        return result

    def _integer_part(self, node: Expr, low: float, high: float) -> Term:
        (arg,) = node.args
        result = self._new(low, high, integer=True)
        top, bottom = arg.args if arg.op == "div" else (arg, arg)
        if (
            node.op != "round"
            and top.kind is not float
            and bottom.op == "const"
            and bottom.kind is int
            and bottom.value > 0
        ):
            rest = self.terms[top].form.plus(result.form, -bottom.value)  # integers divide exactly
            self.builder.row(rest.scaled(1 if node.op == "floor" else -1), 0.0, bottom.value - 1)
            return result
        blur = visible(self.terms[arg].error, 1.0)
        open_side = self._margin(10.0) + self.slack.strict
        closed_side = self._margin(10.0) * self.slack.both_sides
        below, above = {
            "floor": (closed_side, 1 - open_side),
            "ceil": (open_side - 1, -closed_side),
            "round": (self._margin(10.0) - 0.5, 0.5 - self._margin(10.0)),
        }[node.op]
        self.builder.row(self.terms[arg].form.plus(result.form, -1), below - blur, above + blur)
        return result

    def _nonlinear(self, node: Expr, args: Sequence[Term], low: float, high: float) -> Term:
        if node.op == "mul":
            for factor, other in (args, args[::-1]):
                index, step = next(iter(factor.form.terms.items()), (0, 0.0))
                if len(factor.form.terms) == 1 and self._is_binary(index):
                    yes, no = (times(other, factor.form.constant + k) for k in (step, 0.0))
                    return self._select(Linear({index: 1.0}), yes, no, low, high, BOTH)
        ends = [(arg.low, arg.high) for arg in args]
        stand_in, rounding = in_steps(node, ends, (low, high), self._anything), 0.0
        if stand_in is None:
            stand_in = without_narrow_ranges(node, ends, (low, high), self._anything)
            rounding = 4e-15
        if stand_in is None:
            stand_in, rounding = in_solver_terms(node, ends[0], (low, high), self._anything), 1e-12
        if stand_in is not None:
            found = self._exactly(stand_in)
            self.builder.begin_definition()
            return Term(found.form, low, high, found.error + rounding * found.size)
        if node.op in ("div", "asin", "acos", "atan"):
            return self._inverse(node, self._new(low, high))
        exponent = {"pow": args[-1].low, "sqrt": 0.5}.get(node.op, 1.0)
        factors = {"mul": args, "pow": args[:1]}.get(node.op, ())
        unit = self.builder.unit_of_product([arg.form for arg in factors], exponent)
        result = self._new(low, high, unit=unit, shift=False)
        forms = [self._argument(arg) for arg in (args[:1] if node.op == "pow" else args)]
        self.builder.function(
            result.form, "pow" if node.op == "sqrt" else node.op, *forms, exponent=exponent
        )
        return result

    def _is_binary(self, index: int) -> bool:
        return self.builder.integer[index] and (
            self.builder.low[index],
            self.builder.high[index],
        ) == (0, 1)

    def _argument(self, term: Term) -> Linear:
        """One bounded variable: global solvers relax a function over its argument's bounds.

        Its coefficient is positive, because Gurobi 14's presolve gets sin(-x) wrong.
        """
        coefficients = list(term.form.terms.values())
        plain = len(coefficients) == 1 and coefficients[0] > 0 and not term.form.constant
        return term.form if plain else self._as_variable(term, shift=False).form

    def _exactly(self, helper: Expr) -> Term:
        return self.term(with_one_comparison([helper])[0])

    def _anything(self, low: float, high: float) -> Expr:
        free = variable(("free", len(self.box)))
        self.box[free] = low, max(low, high)
        return free

    def _inverse(self, node: Expr, result: Term) -> Term:
        """Define a quotient or an inverse function by the equation that it solves."""
        group = self.builder.group
        y = self._anything(result.low, result.high)
        self.terms[y] = result
        x = node.args[0]
        if node.op == "div":
            bottom = self.terms[node.args[1]]
            top = where(node.args[1] == 0, 0, x) if bottom.low <= 0 <= bottom.high else x
            sides = y * node.args[1], top
        elif node.op == "atan":
            sides = sin(y), x * cos(y)
        else:
            sides = (sin(y) if node.op == "asin" else cos(y)), x
        left, right = map(self._exactly, sides)
        self.builder.group = group
        error = left.error + right.error + 4 * ROUNDING * max(left.size, right.size)
        blur = visible(error, min(left.extent, right.extent))
        self.builder.row(left.form.plus(right.form, -1), -blur, blur)
        return result
