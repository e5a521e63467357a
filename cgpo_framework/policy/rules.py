"""Rules as they are written: with names for parts and constants, and with the quotas apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs

from cgpo_framework import limits
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import enclose, inputs, rebuild, walk
from cgpo_framework.graph.variables import Variable, box
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.quotas import Quota, within_quotas


@attrs.frozen(eq=False)
class Named:
    """What a `let` line defines. Its value is defined in every state."""

    variable: Variable
    value: Expr


@attrs.frozen(eq=False)
class Rules:
    """What each action asks for, the quotas on those, and the names, each after those it reads."""

    asked: tuple[Expr, ...]
    quotas: tuple[Quota, ...] = ()
    names: tuple[Named, ...] = ()

    @property
    def roots(self) -> list[Expr]:
        """All that decides the actions."""
        return [*self.asked, *(score for each in self.quotas for score in each.scores)]

    def changed(self, change: Callable[[Sequence[Expr]], Sequence[Expr]]) -> Rules:
        """These rules, with one change made to the list of all their expressions."""
        found = iter(change([*self.roots, *(each.value for each in self.names)]))
        return Rules(
            tuple(next(found) for _ in self.asked),
            tuple(
                attrs.evolve(x, scores=tuple(next(found) for _ in x.scores)) for x in self.quotas
            ),
            tuple(attrs.evolve(each, value=next(found)) for each in self.names),
        )

    def without_unused(self) -> Rules:
        """Without the names that no rule reads."""
        read = set(inputs(*self.roots) if self.names else ())
        for each in self.names[::-1]:
            read.update(inputs(each.value) if each.variable.expr in read else ())
        return attrs.evolve(self, names=tuple(x for x in self.names if x.variable.expr in read))

    def written_out(self, problem: Problem) -> Rules:
        """The same rules with values in place of the names of `let` lines and of constants."""
        if not (self.names or problem.constants):
            return self
        done = dict(problem.constant_values)
        for each in self.names:
            done[each.variable.expr] = rebuild(walk([each.value], done), done)[each.value]
        rebuild(walk(self.roots, done), done)
        return Rules(self.asked, self.quotas).changed(lambda roots: [done[x] for x in roots])

    def expressions(self, problem: Problem) -> list[Expr]:
        """One for each action, with those values and the quotas written in."""
        plain = self.written_out(problem)
        return within_quotas(problem, plain.asked, plain.quotas)

    def ranges(self, problem: Problem) -> dict[Expr, tuple[float, float]]:
        """An interval for each state, constant and name, at every decision."""
        found = problem.rule_ranges | box(problem.constants)
        for each in self.names:
            low, high = enclose(walk([each.value]), {x: found[x] for x in inputs(each.value)})[
                each.value
            ]
            found[each.variable.expr] = float(low), float(high)
        return found


def check_length(rules: Sequence[Expr], cure: str) -> None:
    """Refuse rules that are short only by sharing their parts, since text cannot do that."""
    sizes: dict[Expr, int] = {}
    for node in walk(rules):
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
    length = sum(sizes[rule] for rule in rules)
    limits.at_most("The length of the rules, written out,", length, limits.RULE_LENGTH, cure)
