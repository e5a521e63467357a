"""The terms that value classes and condition classes are sums of."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

from cgpo_framework import Expr, InputError
from cgpo_framework.plugin import RuleBuilder, Variable

MAX_ORDER = 8
MAX_TERMS = 2_000
Terms = dict[str, Expr]


def first_order(rule: RuleBuilder, states: Sequence[Variable]) -> Terms:
    """One term per state. An enum gives a test for each value but its first."""
    terms = {}
    for state in states:
        name = rule.name_of(state)
        if state.values:
            terms.update(
                {f"{name}.{value}": state.expr == i for i, value in enumerate(state.values) if i}
            )
        else:
            terms[name] = state.expr
    return terms


def higher_order(terms: Terms, order: int, squares: bool = True) -> Terms:
    """The products of two to `order` terms."""
    if not 1 <= order <= MAX_ORDER:
        raise InputError(
            f"A polynomial's order must be from 1 to the limit of {MAX_ORDER}, not {order}."
        )
    if math.comb(len(terms) + order, order) > MAX_TERMS and order > 1:
        raise InputError(
            f"Order {order} in {len(terms)} states is over the limit of {MAX_TERMS:,} terms. "
            "Lower the order, or name fewer --features."
        )
    products = {}
    choose = combinations_with_replacement if squares else combinations
    for degree in range(2, order + 1):
        for names in choose(terms, degree):
            powers = Counter(names)
            if not any(terms[name].kind is bool and power > 1 for name, power in powers.items()):
                factors = [terms[name] ** power for name, power in powers.items()]
                products["*".join(names)] = math.prod(factors[1:], start=factors[0])
    return products
