"""Value classes: what a rule, or one of its cases, gives."""

from collections.abc import Sequence

from cgpo_framework import Expr, InputError, exp, total
from cgpo_framework.plugin import RuleBuilder, Variable
from cgpo_plugins.policies.terms import Terms, first_order, higher_order


def constant(rule: RuleBuilder) -> Expr:
    """C: one value."""
    return rule.constant()


def discrete(rule: RuleBuilder) -> Expr:
    """D: one value from the user's list."""
    action = rule.action
    if rule.values:
        return rule.choose("value", [bool(x) if action.kind is bool else x for x in rule.values])
    if action.kind is bool or action.values:
        return rule.constant()
    raise InputError(
        f"Class D needs a list of values for {action.label}: --values {action.label}=A,B,C"
    )


def simple(rule: RuleBuilder) -> Expr:
    """S: linear in one state."""
    states = rule.simple_features
    if len(states) <= 1 or rule.action.values:
        return _sum(rule, first_order(rule, states))
    return rule.choose("feature", [_linear_in(rule.part(rule.name_of(s)), [s]) for s in states])


def linear(rule: RuleBuilder) -> Expr:
    """L: linear in all features."""
    return _linear_in(rule, rule.features)


def bilinear(rule: RuleBuilder) -> Expr:
    """B: a constant for a Boolean action, else linear plus the products of two states."""
    if rule.action.kind is bool:
        return rule.constant()
    terms = first_order(rule, rule.features)
    return _sum(rule, terms, higher_order(terms, 2, squares=False))


def quadratic(rule: RuleBuilder) -> Expr:
    """Q: a polynomial of order two."""
    return polynomial(rule, "2")


def polynomial(rule: RuleBuilder, order: str) -> Expr:
    """P3 and so on: all monomials up to that total degree."""
    terms = first_order(rule, rule.features)
    return _sum(rule, terms, higher_order(terms, int(order)))


def nonlinear(rule: RuleBuilder) -> Expr:
    """N: the exponential of a linear function."""
    if rule.action.values:
        return rule.constant()
    slopes = [
        rule.parameter(name, -100, 100, stage=1) * term
        for name, term in first_order(rule, rule.features).items()
    ]
    return exp(total([rule.parameter("intercept", -100, 100), *slopes]))


def _linear_in(rule: RuleBuilder, states: Sequence[Variable]) -> Expr:
    return _sum(rule, first_order(rule, states))


def _sum(rule: RuleBuilder, terms: Terms, products: Terms | None = None) -> Expr:
    """An enum's values have no order, so an enum action always gets a constant."""
    return rule.constant() if rule.action.values else rule.linear(terms, later=products)
