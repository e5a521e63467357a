"""One step from a polyhedron of states, split into the modes in which it is affine.

Each minimum, maximum and test that the polyhedron leaves open splits a mode in two, and adds a row
to both. Any other operation goes through affine arithmetic, whose errors also hold the simulator's
rounding. All modes are carried at once, along the last axis of the forms.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from cgpo_framework import Expr
from cgpo_framework.plugin import Array, Interval, enclose_node
from cgpo_plugins.bounders.affine import Form, combined, form_of, symbols_for
from cgpo_plugins.provers.reachability.ordering import facts_of
from cgpo_plugins.provers.reachability.supports import support

#: With so many modes, further kinks are relaxed instead.
_MOST_MODES = 96
#: Far more than the rounding of a bound's last sums, as a share of their terms.
_ROUNDING = 1e-14
#: Measured seconds for a node, for a batch of programs, and for each number of their rows.
_PER_NODE, _PER_BATCH, _PER_NUMBER = 1e-4, 8e-4, 6e-8


class Modes:
    """The forms of some nodes, in each mode of the points of a box that keep some limits."""

    def __init__(
        self,
        box: Mapping[Expr, Interval],
        order: Sequence[Expr],
        limits: tuple[Sequence[Expr], Array, Array],
        implied: Mapping[Expr, Sequence[Expr]],
    ) -> None:
        """`limits` has some variables, a matrix, and what its product with them is at most.

        `implied` lists, for some conditions, others that follow from them. Once one is shown in
        every mode, later nodes may rest on those.
        """
        self.forms = symbols_for({x: (np.array([a]), np.array([b])) for x, (a, b) in box.items()})
        #: The estimated seconds that it has taken.
        self.work = _PER_NODE * len(order)
        self._width = max(
            (len(x.slopes) for x in self.forms.values() if x.slopes is not None), default=1
        )
        self._rows, self._limits = np.zeros((1, 0, self._width)), np.zeros((1, 0))
        variables, matrix, ends = limits
        shown: list[Expr] = []
        facts = facts_of(shown)
        with np.errstate(all="ignore"):
            self._keep(*self._products(matrix, variables), ends[None])
            for node in order:
                if node not in self.forms:
                    self.forms[node] = self._form(node)
                if node.op == "sub" and self._is_at_most(node.args[1], node.args[0], facts):
                    self.forms[node].low = np.maximum(self.forms[node].low, 0.0)
                if node in implied and np.all(self.forms[node].low >= 1):
                    shown += implied[node]
                    facts = facts_of(shown)

    def __len__(self) -> int:
        return len(self._rows)

    def most(self, matrix: Array, nodes: Sequence[Expr]) -> Array:
        """[mode, row]: upper bounds on the product of a matrix with some nodes."""
        low, high = (
            np.array([np.broadcast_to(getattr(self.forms[x], end), len(self)) for x in nodes]).T[
                :, None
            ]
            for end in ("low", "high")
        )
        with np.errstate(all="ignore"):
            terms = np.where(matrix == 0, 0.0, np.maximum(matrix * low, matrix * high))
            # A single node's end stays exact, so that a stock which is never negative stays so.
            is_sum = (np.abs(matrix).sum(axis=1) != 1) | (np.abs(matrix).max(axis=1) != 1)
            by_ends = terms.sum(axis=-1) + _ROUNDING * np.abs(terms).sum(axis=-1) * is_sum
            return np.fmin(self._most(*self._products(matrix, nodes)), by_ends)

    def _parts(self, form: Form) -> tuple[Array, Array, Array]:
        """[mode], [mode, symbol] and [mode]."""
        centre, slopes, error = form.parts()
        slopes = np.broadcast_to(slopes, (self._width, len(self))).T
        return np.broadcast_to(centre, len(self)), slopes, np.broadcast_to(error, len(self))

    def _products(self, matrix: Array, nodes: Sequence[Expr]) -> tuple[Array, Array, Array]:
        """The parts of each row's product, with the rows on their second axis."""
        centres, slopes, errors = map(
            np.array, zip(*(self._parts(self.forms[x]) for x in nodes), strict=True)
        )
        errors = errors + _ROUNDING * (np.abs(centres) + np.abs(slopes).sum(axis=-1) + errors)
        return (
            (matrix @ centres).T,
            np.einsum("rn,nks->krs", matrix, slopes),
            (np.abs(matrix) @ errors).T,
        )

    def _most(self, centres: Array, slopes: Array, errors: Array) -> Array:
        rows, limits = (np.repeat(x, centres.shape[1], axis=0) for x in (self._rows, self._limits))
        self.work += _PER_BATCH + _PER_NUMBER * rows.size * self._width
        found = support(slopes.reshape(-1, self._width), rows, limits).reshape(centres.shape)
        return centres + found + errors + _ROUNDING * (np.abs(centres) + np.abs(found))

    def _keep(self, centres: Array, slopes: Array, errors: Array, ends: Array) -> None:
        """Add the rows that say that some values are at most their ends."""
        limits = ends - centres + errors + _ROUNDING * (np.abs(ends) + np.abs(centres))
        is_known = np.isfinite(limits) & np.isfinite(slopes).all(axis=-1)
        self._rows = np.concatenate(
            [self._rows, np.where(is_known[..., None], slopes, 0.0)], axis=1
        )
        self._limits = np.concatenate([self._limits, np.where(is_known, limits, 0.0)], axis=1)

    def _form(self, node: Expr) -> Form:
        plain = form_of(node, [self.forms[arg] for arg in node.args])
        is_test = node.op in ("lt", "le")
        if not (node.op in ("min", "max", "abs") or (is_test and np.any(plain.low != plain.high))):
            return plain
        if (is_less := self._split(node, plain)) is None:
            return plain
        if is_test:
            return Form(is_less * 1.0, is_less * 1.0)
        first, second = self._sides(node)
        low, high = enclose_node(
            node, [(x.low, x.high) for x in map(self.forms.get, node.args) if x]
        )
        takes_first = is_less == (node.op == "min")
        centre, slopes, error = (
            np.where(takes_first, ours.T, theirs.T)
            for ours, theirs in zip(self._parts(first), self._parts(second), strict=True)
        )
        low = np.maximum(low, np.where(takes_first, first.low, second.low))
        high = np.minimum(high, np.where(takes_first, first.high, second.high))
        return Form(np.minimum(low, high), high, centre, slopes, error)

    def _sides(self, node: Expr) -> tuple[Form, Form]:
        first = self.forms[node.args[0]]
        if node.op == "abs":
            return first, Form(-first.high, -first.low, *combined([first], [-1.0]))
        return first, self.forms[node.args[1]]

    def _split(self, node: Expr, plain: Form) -> Array | None:
        """Split the modes until a node's first side is the lesser in all or none of each."""
        first, second = self._sides(node)
        centre, slopes, error = self._parts(Form(0, 0, *combined([first, second], (1.0, -1.0))))
        if node.kind is bool:
            may_be_less, may_be_more = np.greater(plain.high, 0), np.less(plain.low, 1)
        else:
            may_be_more = ~np.less_equal(first.high, second.low)
            may_be_less = ~np.less_equal(second.high, first.low) | ~may_be_more
        signs = np.array([1.0, -1.0])
        both = centre[:, None] * signs, slopes[:, None] * signs[:, None], error[:, None]
        if np.any(may_be_less & may_be_more):
            above, below = self._most(*both).T
            is_less, is_more = may_be_less & ~(below < 0), may_be_more & ~(above < 0)
        else:
            is_less, is_more = (np.broadcast_to(x, len(self)) for x in (may_be_less, may_be_more))
        is_less = is_less | ~is_more if not (is_less | is_more).any() else is_less  # keep one mode
        if is_less.sum() + is_more.sum() > _MOST_MODES:
            return None
        places = np.concatenate([np.flatnonzero(is_less), np.flatnonzero(is_more)])
        sides = np.repeat([0, 1], [is_less.sum(), is_more.sum()])
        if not np.array_equal(np.sort(places), np.arange(len(self))):
            self._select(places)
            rows = (
                np.broadcast_to(x, (len(x), 2, *x.shape[2:]))[places, sides][:, None] for x in both
            )
            self._keep(*rows, np.zeros(1))  # type: ignore[call-arg]
            return sides == 0
        return is_less

    def _select(self, places: Array) -> None:
        """Go on with these modes, some of them twice."""

        def chosen(values: Array) -> Array:
            return values[..., places] if np.shape(values)[-1:] == (len(self),) else values

        for node, form in self.forms.items():
            parts = [chosen(each) for each in attrs.astuple(form, recurse=False)]
            self.forms[node] = Form(
                parts[0], parts[0] if form.low is form.high else parts[1], *parts[2:]
            )
        self._rows, self._limits = self._rows[places], self._limits[places]

    def _is_at_most(self, small: Expr, large: Expr, facts: Mapping[Expr, Sequence[Expr]]) -> bool:
        """By a fact, or since adding what is not negative never gives less, even when rounded."""
        if any(large is each for each in facts.get(small, ())):
            return True
        if small not in facts or large.op != "add":
            return False
        doubtful = [x for x in large.args if np.any(self.forms[x].low < 0)]
        terms = doubtful or large.args
        return len(doubtful) <= 1 and any(self._is_at_most(small, x, facts) for x in terms)
