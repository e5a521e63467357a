"""Rules as they are written: with names for parts and constants, and with the quotas apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.quotas import Quota, within_quotas


@attrs.frozen(eq=False, slots=False)
class Named:
    """What a `let` line defines. Rules hold the value itself, and the name is only printed."""

    name: str
    objects: tuple[str, ...]
    value: Expr

    @cached_property
    def variable(self) -> Variable:
        """It stands in for the value while a rule is printed."""
        return Variable.declared_as("let", self.name, self.value.kind, self.objects)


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

    def expressions(self, problem: Problem) -> list[Expr]:
        """One for each action, with the constants' numbers and the quotas written in."""
        plain = self.changed(problem.folded)
        return within_quotas(problem, plain.asked, plain.quotas)
