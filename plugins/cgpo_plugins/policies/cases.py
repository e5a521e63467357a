"""Rules with cases: a condition class composed with any value class."""

import re

from cgpo_framework import Expr, InputError, all_of, exp, total, where
from cgpo_framework.plugin import RuleBuilder, Variable
from cgpo_plugins.policies.terms import first_order, higher_order

CONDITION = r"[SLBQN]|P(?:\(\d+\))?"
MAX_CASES = 64
MAX_DEPTH = 6
_STAGES_PER_CASE = 10


def piecewise(rule: RuleBuilder, conditions: str, count: str, value: str) -> Expr:
    """PWS2-C and the like. Several letters make a conjunction; the first case that holds wins."""
    cases, letters = int(count or 1), re.findall(CONDITION, conditions)
    if not 1 <= cases * len(letters) <= MAX_CASES:
        raise InputError(
            "The number of cases, times the conditions in each, must be from 1 to the limit of "
            f"{MAX_CASES}."
        )
    result = _value(rule.part("otherwise"), value)
    # The last case joins the search first, so that each new one can override those before it.
    for number in range(cases, 0, -1):
        case = rule.part(f"case{number}", _STAGES_PER_CASE * (cases + 1 - number))
        tests = [
            _condition(case.part(f"if{i + 1}"), letter, i == 0) for i, letter in enumerate(letters)
        ]
        result = where(all_of(tests), _value(case, value), result)
    return result


def tree(rule: RuleBuilder, depth: str, value: str) -> Expr:
    """TREE2-C and the like: a full binary tree of tests `state <= threshold`."""
    if not 1 <= int(depth) <= MAX_DEPTH:
        raise InputError(f"A tree's depth must be from 1 to the limit of {MAX_DEPTH}, not {depth}.")

    def grow(path: str, stage: int) -> Expr:
        if len(path) == int(depth):
            return _value(rule.part(f"leaf{path}", stage), value)
        later = _STAGES_PER_CASE * (len(path) + 1)
        node = rule.part(f"node{path}", later)
        tests = [_split(node.part(node.name_of(state)), state) for state in node.simple_features]
        return where(
            node.choose("feature", tests), grow(f"{path}L", later), grow(f"{path}R", stage)
        )

    return grow("", 0)


def _value(rule: RuleBuilder, name: str) -> Expr:
    if re.match(r"PW[A-Z]+\S*-|TREE\d+-", name):
        raise InputError(
            f"The cases of a class cannot have cases of their own ({name}). Raise the number of "
            "cases."
        )
    return rule.build(name)


def _split(rule: RuleBuilder, state: Variable) -> Expr:
    if state.values:
        return _is_value(rule, state)
    return state.expr <= rule.threshold("threshold", state.expr, default="below")


def _is_value(rule: RuleBuilder, state: Variable) -> Expr:
    return state.expr == rule.threshold("is", state.expr, default="below")


def _between(rule: RuleBuilder, score: Expr, starts_empty: bool) -> Expr:
    low = rule.threshold("low", score, default="above" if starts_empty else "below")
    return (low <= score) & (score <= rule.threshold("high", score))


def _condition(rule: RuleBuilder, letter: str, starts_empty: bool) -> Expr:
    """low <= f(state) <= high. A case starts empty, so the search begins at a simpler class."""
    if letter == "S":
        parts = [(rule.part(rule.name_of(state)), state) for state in rule.simple_features]
        tests = [
            _is_value(part, s) if s.values else _between(part, s.expr, starts_empty)
            for part, s in parts
        ]
        return rule.choose("feature", tests)
    terms = first_order(rule, rule.features)
    order = {"L": 1, "N": 1, "B": 2, "Q": 2, "P": 3}.get(letter) or int(letter[2:-1])
    terms |= higher_order(terms, order, squares=letter != "B")
    # Scaling f and both thresholds changes nothing, so real coefficients need only [-1, 1].
    whole = letter != "N" and float not in (
        rule.action.kind,
        *(term.kind for term in terms.values()),
    )
    width, kind = (100, int) if whole else (1, float)
    score = total(
        rule.parameter(name, -width, width, kind=kind) * term for name, term in terms.items()
    )
    return _between(rule, exp(score) if letter == "N" else score, starts_empty)
