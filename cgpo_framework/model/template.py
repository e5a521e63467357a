"""A policy class applied to a problem: rules whose numbers are still parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from cgpo_framework.model.definedness import defined
from cgpo_framework.model.expr import TRUE, Expr, apply
from cgpo_framework.model.graph import inputs, prune, rebuild, substitute, typed, walk
from cgpo_framework.model.intervals import Array
from cgpo_framework.model.legality import in_each_case, to_action
from cgpo_framework.model.policy import Policy
from cgpo_framework.model.problem import Problem, Variable, exprs, snap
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
        found = (tuple(place[n] for n in inputs(rule) if n in place) for rule in self.rules)
        return [list(block) for block in dict.fromkeys(found) if block]

    def policy(self, weights: Sequence[float] | Array) -> Policy:
        """The policy with these weights, without the tests that no reachable state needs."""
        numbers = snap(self.parameters, np.asarray(weights, dtype=float))
        values = {p.expr: typed(p.kind, x) for p, x in zip(self.parameters, numbers, strict=True)}
        rules = substitute(self.rules, values)
        if defined(rules) is TRUE:  # else pruning could drop the very part that is undefined
            rules = prune(rules, self.problem.reach)
        rules = [
            in_each_case(rule, partial(_in_range, action))
            for action, rule in zip(self.problem.actions, rules, strict=True)
        ]
        return Policy.of(self.problem, _as_people_write(rules))

    def gives(self, weights: Sequence[float] | Array, policy: Policy) -> bool:
        """Whether a policy is, by its very expressions, the member with these weights."""
        return list(map(id, self.policy(weights).outputs)) == list(map(id, policy.outputs))


def _in_range(action: Variable, value: Expr) -> Expr:
    """A constant as the action that it means; any rule of a Boolean action as a condition."""
    return to_action(action, value) if value.op == "const" or action.kind is bool else value


def _as_people_write(rules: Sequence[Expr]) -> list[Expr]:
    """`x - 2` for `-2 + x`, and `x >= 2` for `-x <= -2`. Both are exact in floating point."""
    done: dict[Expr, Expr] = {}
    for node in walk(rules):
        new = rebuild([node], done)[node]
        ops = [arg.op for arg in new.args]
        if new.op == "add" and ops[0] == "const" and new.args[0].value < 0:
            done[node] = apply("add", new.args[1], new.args[0], *new.args[2:])
        elif new.op in ("le", "lt") and sorted(ops) == ["const", "neg"]:
            done[node] = apply(new.op, -new.args[1], -new.args[0])
        elif new.op == "and" and ops == ["le", "le"] and new.args[0].args[0] is new.args[1].args[1]:
            done[node] = new.args[1] & new.args[0]
    return [done[rule] for rule in rules]
