"""A policy class applied to a problem: rules whose numbers are still parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.traversal import inputs, substitute, typed
from cgpo_framework.graph.variables import Variable, exprs, snap
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.quotas import Quota
from cgpo_framework.model.readability import readable
from cgpo_framework.model.simulator import Simulator


@attrs.frozen(slots=False, kw_only=True)
class Parameter(Variable):
    """A number that the optimiser chooses, between `low` and `high`."""

    #: The search frees parameters stage by stage, holding later ones at their defaults.
    stage: int = 0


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
        found = (tuple(place[n] for n in inputs(rule) if n in place) for rule in self.asked)
        return [list(block) for block in dict.fromkeys(found) if block]

    def policy(self, weights: Sequence[float] | Array) -> Policy:
        """The policy with these weights, without the tests that no reachable state needs."""
        numbers = snap(self.parameters, np.asarray(weights, dtype=float))
        values = {p.expr: typed(p.kind, x) for p, x in zip(self.parameters, numbers, strict=True)}
        rules = readable(self.problem, substitute(self.asked, values))
        return Policy.of(self.problem, rules, self.quotas)

    def gives(self, weights: Sequence[float] | Array, policy: Policy) -> bool:
        """Whether a policy is, by its very expressions, the member with these weights."""

        def form(member: Policy) -> list[int]:
            return list(map(id, member.outputs))

        own = self.policy(weights)
        # A saved policy may still have a clip that is now left out.
        tidied = Policy.of(self.problem, readable(self.problem, policy.expressions))
        return form(own) in (form(policy), form(tidied))
