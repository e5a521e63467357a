"""A policy class applied to a problem: rules whose numbers are still parameters."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.graph.definedness import as_members_fold
from cgpo_framework.graph.expr import Expr, apply, as_expr
from cgpo_framework.graph.functions import total, where
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.tables import look_up
from cgpo_framework.graph.traversal import inputs, substitute, typed, walk
from cgpo_framework.graph.variables import Variable, exprs, snap
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import Simulator
from cgpo_framework.policy.policy import Policy
from cgpo_framework.policy.quotas import Quota
from cgpo_framework.policy.readability import readable
from cgpo_framework.policy.rules import Named, Rules


@attrs.frozen(slots=False, kw_only=True)
class Parameter(Variable):
    """A number that the optimiser chooses, between `low` and `high`."""

    #: The search frees parameters stage by stage, holding later ones at their defaults.
    stage: int = 0


def by_position(position: Expr, holes: Mapping[int, Expr]) -> Expr:
    """The hole for a position. As a sum, it is no set of cases that a limit must be put into."""
    if len(holes) == 1:
        return next(iter(holes.values()))
    return total(where(apply("eq", position, place), hole, 0) for place, hole in holes.items())


@attrs.frozen(eq=False, slots=False)
class Template:
    """One rule per action over the states and the parameters. Weights are parameter values."""

    name: str
    problem: Problem
    parameters: tuple[Parameter, ...]
    rules: tuple[Expr, ...]
    #: The quotas that are written into `rules`, and what each action asks for before them.
    quotas: tuple[Quota, ...] = ()
    asked: tuple[Expr, ...] = attrs.field(
        default=attrs.Factory(lambda self: self.rules, takes_self=True)
    )
    #: False for a class from a run file of format 2, whose rules may change a legal action.
    keeps_legal_actions: bool = True
    #: What its `let` lines define. Like `asked`, they may read constants by name.
    names: tuple[Named, ...] = ()

    @classmethod
    def of(
        cls, name: str, problem: Problem, parameters: Sequence[Parameter], written: Rules
    ) -> Template:
        """The class that some rules span."""
        rules = as_members_fold(
            problem.observed(written.expressions(problem)), set(exprs(parameters))
        )
        asked, quotas = written.asked, written.quotas
        return cls(name, problem, tuple(parameters), rules, quotas, asked, names=written.names)

    @property
    def written(self) -> Rules:
        """Its rules, as they are printed."""
        return Rules(self.asked, self.quotas, self.names)

    @cached_property
    def wishes(self) -> list[Expr]:
        """Without any names: what each action asks for, and then the quotas' scores."""
        return self.problem.observed(self.written.written_out(self.problem).roots)

    @cached_property
    def simulator(self) -> Simulator:
        """Runs many weight vectors at once."""
        return Simulator(self.problem, self.rules, exprs(self.parameters))

    @cached_property
    def defaults(self) -> Array:
        """The weights of the class's simplest policy."""
        return np.array([each.rest for each in self.parameters])

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The positions of each action's parameters, without repeats."""
        place = {each.expr: index for index, each in enumerate(self.parameters)}
        found = (tuple(place[n] for n in inputs(rule) if n in place) for rule in self.wishes)
        return [list(block) for block in dict.fromkeys(found) if block]

    @cached_property
    def _tables(self) -> dict[Expr, tuple[Expr, list[Expr]]]:
        """What `by_position` has made: for each, its position from 0, and its holes."""
        found, holes = {}, {each.expr for each in self.parameters if each.name.endswith("]")}
        roots = [*self.written.roots, *(each.value for each in self.names)]
        for node in walk(roots if holes else ()):
            terms = [x.args for x in node.args if x.op == "where" and x.args[1] in holes]
            if node.op == "add" and len(terms) == len(node.args) and terms[0][0].op == "eq":
                (position, first), own = terms[0][0].args, [each[1] for each in terms]
                if first.op == "const" and node is by_position(
                    position, dict(enumerate(own, int(first.value)))
                ):
                    found[node] = position - first, own
        return found

    def policy(self, weights: Sequence[float] | Array) -> Policy:
        """The policy with these weights, without the tests that no reachable state needs."""
        return self._member(weights, by_cases=True)

    def _member(self, weights: Sequence[float] | Array, by_cases: bool) -> Policy:
        numbers = snap(self.parameters, np.asarray(weights, dtype=float))
        values = {p.expr: typed(p.kind, x) for p, x in zip(self.parameters, numbers, strict=True)}
        for node, (position, holes) in self._tables.items():
            entries = [values[each].value for each in holes]
            values[node] = look_up(entries, position) if np.ptp(entries) else as_expr(entries[0])
        member = self.written.changed(lambda each: substitute(each, values))
        rules = readable(self.problem, member, by_cases)
        return Policy.of(self.problem, rules, member.quotas, member.names)

    def gives(self, weights: Sequence[float] | Array, policy: Policy) -> bool:
        """Whether a policy is, by its very expressions, the member with these weights."""
        for by_cases in (True, False):
            own = self._member(weights, by_cases)
            # A saved policy may still have a clip that is now left out.
            tidied = Policy.of(
                self.problem,
                readable(self.problem, Rules(tuple(policy.as_read.expressions)), by_cases),
            )
            if any(all(map(operator.is_, own.outputs, each.outputs)) for each in (policy, tidied)):
                return True
        return False
