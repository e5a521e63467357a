"""Scarf's (s, S) policy."""

from cgpo_framework import Expr, InputError, where
from cgpo_framework.plugin import RuleBuilder, Variable


def order_up_to(rule: RuleBuilder) -> Expr:
    """When the level is at most s, order up to S. The optimiser picks the level's state."""
    if rule.action.kind is bool or rule.action.values:
        raise InputError(
            f"Class sS needs a quantity, and {rule.action.label} is not one. Use PWS1-C."
        )
    return rule.choose("level", [_on(rule.part(rule.name_of(s)), s) for s in rule.simple_features])


def _on(rule: RuleBuilder, level: Variable) -> Expr:
    low, high = rule.span(level.expr)
    kind = float if float in (level.kind, rule.action.kind) else int
    target = rule.parameter("S", low, high + rule.action.high, kind=kind)
    return where(level.expr <= rule.threshold("s", level.expr), target - level.expr, 0)
