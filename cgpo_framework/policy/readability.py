"""Rewriting a policy's rules so that they say no more than they must.

Each rewrite keeps the action the same, to the last digit, in every state that can be reached.
The one exception is `_without_idle_rounding`.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import FALSE, TRUE, Expr, apply
from cgpo_framework.graph.functions import where
from cgpo_framework.graph.printing import Printer
from cgpo_framework.graph.traversal import (
    conjuncts,
    enclose,
    inputs,
    prune,
    rebuild,
    substitute,
    summands,
    walk,
)
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.preconditions import in_each_case
from cgpo_framework.policy.rules import Rules

#: Far more than a sum's rounding error, as a share of its terms.
_ROUNDING = 1e-12
#: Longer sums are not compared term by term.
_MOST_TERMS = 200
#: A range is cut into so many pieces at a time, which reaches single floats within `_ROUNDS`.
_PIECES = 256
_ROUNDS = 10
#: With more undecided pieces than this, a test matters over a stretch and not at a few points.
_MOST_OPEN = 4

Box = Mapping[Expr, tuple[float, float]]


def readable(problem: Problem, written: Rules, by_cases: bool = True) -> list[Expr]:
    """One rule per action, without the tests and clips that no reachable state needs.

    With `by_cases`, tests of legality are simplified too. Run files before format 3 lack that step.
    """
    rules: Sequence[Expr] = written.asked
    rules = _without_idle_rounding(rules) if problem.preconditions else rules
    if defined(rules) is TRUE:  # else pruning could drop the very part that is undefined
        rules = _trimmed(problem, reach := written.ranges(problem), rules)
        if by_cases and problem.preconditions:
            names = (each.variable for each in written.names)
            text = Printer([*problem.named_states, *problem.constants, *names])
            rules = _trimmed(problem, reach, [_case_by_case(text, each) for each in rules])
            pairs = zip(problem.actions, rules, strict=True)
            rules = [_without_idle_tests(action, reach, rule) for action, rule in pairs]
    plain = []
    for action, rule in zip(problem.actions, rules, strict=True):
        new = in_each_case(rule, partial(_in_range, action))
        plain.append(new if defined([new]) is defined([rule]) else rule)
    return _as_people_write(plain)


def _trimmed(problem: Problem, reach: Box, rules: Sequence[Expr]) -> list[Expr]:
    pairs = zip(problem.actions, prune(rules, reach), strict=True)
    return [in_each_case(r, partial(_unclipped, a, reach)) for a, r in pairs]


def _case_by_case(text: Printer, rule: Expr) -> Expr:
    """Move "as asked if that is legal" into the cases of what is asked, if that is shorter."""
    if rule.op != "where" or rule.args[1].op != "where":
        return rule
    case = rule.args[1].args[0]
    if case not in set(walk(rule.args[:1])):
        return rule
    sides = (_case_by_case(text, substitute([rule], {case: x})[0]) for x in (TRUE, FALSE))
    return min(where(case, *sides), rule, key=lambda each: len(text(each)))


def _without_idle_tests(action: Variable, reach: Box, rule: Expr) -> Expr:
    """`min(x, 3)` for `3 if x == 3 else min(x, 3)`, since no float tells the two apart."""
    if rule.op != "where":
        return rule
    test, (yes, no) = rule.args[0], (_without_idle_tests(action, reach, x) for x in rule.args[1:])
    if yes.op == "const" and no.op != "const":
        (differs,) = prune([to_action(action, no) != to_action(action, yes)], reach)
        if differs is FALSE:
            return yes
        if _is_never(test & differs, reach):
            return no
    return where(test, yes, no)


def _is_never(test: Expr, reach: Box) -> bool:
    """Whether interval subdivision shows that a test on one real state fails at each float."""
    order, states = walk([test]), inputs(test)
    if [each.kind for each in states] != [float] or not np.isfinite(reach[states[0]]).all():
        return False
    low, high = np.array(reach[states[0]])[:, None]
    for _ in range(_ROUNDS):
        cuts = np.linspace(low, high, _PIECES + 1).clip(low, high)
        # Each cut is a piece of its own, and so are the floats between two cuts.
        low = np.append(cuts, np.nextafter(cuts[:-1], np.inf))
        high = np.append(cuts, np.nextafter(cuts[1:], -np.inf))
        is_open = (low <= high) & (enclose(order, {states[0]: (low, high)})[test][1] != 0)
        low, high = low[is_open], high[is_open]
        if not 0 < len(low) <= _MOST_OPEN:
            break
    return len(low) == 0


def _without_idle_rounding(rules: Sequence[Expr]) -> list[Expr]:
    """`x + total - total` keeps an equality exact, but a number like 3 or 0.25 does so as it is."""
    done: dict[Expr, Expr] = {}
    for node in walk(rules):
        new = rebuild([node], done)[node]
        if new.op == "sub" and new.args[0].op == "add" and len(new.args[0].args) == 2:
            (x, added), taken = new.args[0].args, new.args[1]
            if added is taken and (x is taken or (x.op == "const" and x.value * 1024 % 1 == 0)):
                done[node] = x
    return [done[rule] for rule in rules]


def _unclipped(action: Variable, reach: Box, value: Expr) -> Expr:
    """A value without the clips that its other side, or the action's own range, makes idle."""
    if value.op not in ("min", "max") or action.kind is bool:
        return value
    args = [_unclipped(action, reach, arg) for arg in value.args]
    spans = enclose(walk(args), reach)
    for kept, other in (args, args[::-1]):
        if value.op == "min":
            idle = spans[other][0] >= action.declared[1] or _is_at_most(kept, other, reach)
        else:
            idle = spans[other][1] <= action.declared[0] or _is_at_most(other, kept, reach)
        if idle:
            return kept
    return apply(value.op, *args)


def _is_at_most(small: Expr, large: Expr, reach: Box) -> bool:
    """Whether one sum is below another all over the box, with room for rounding."""
    slopes: dict[Expr, tuple[float, float]] = {}  # each term's coefficient, and its gross size
    stack, budget = [(small, 1.0), (large, -1.0)], _MOST_TERMS
    while stack:
        node, factor = stack.pop()
        if (budget := budget - 1) < 0:
            return False
        if parts := summands(node):
            stack += [(arg, factor * own) for arg, own in parts]
        else:
            net, gross = slopes.get(node, (0.0, 0.0))
            slopes[node] = net + factor, gross + abs(factor)
    spans = enclose(walk(slopes), reach)
    # Each term's share is convex, so it is largest at an end.
    shares = [
        [net * float(end) + _ROUNDING * gross * abs(float(end)) for end in spans[node]]
        for node, (net, gross) in slopes.items()
    ]
    return all(x == x for pair in shares for x in pair) and sum(map(max, shares)) <= 0


def _in_range(action: Variable, value: Expr) -> Expr:
    """A constant as the action that it means; any rule of a Boolean action as a condition."""
    return to_action(action, value) if value.op == "const" or action.kind is bool else value


def _as_people_write(rules: Sequence[Expr]) -> list[Expr]:
    """`x - 2` for `-2 + x`, `min(x, 2)` and `x >= 2` likewise. All are exact in floating point."""
    done: dict[Expr, Expr] = {}
    for node in walk(rules):
        new = rebuild([node], done)[node]
        if new.op == "add" and any(_as_product(term) is not term for term in new.args):
            new = done[node] = apply("add", *map(_as_product, new.args))
        if new.op == "and":
            new = done[node] = _without_repeats(new)
        ops = [arg.op for arg in new.args]
        if new.op == "add" and ops[0] == "const" and new.args[0].value < 0:
            done[node] = apply("add", new.args[1], new.args[0], *new.args[2:])
        elif new.op in ("min", "max") and ops[0] == "const":
            done[node] = apply(new.op, *new.args[::-1])
        elif new.op in ("le", "lt") and sorted(ops) == ["const", "neg"]:
            done[node] = apply(new.op, -new.args[1], -new.args[0])
        elif new.op == "and" and ops == ["le", "le"] and new.args[0].args[0] is new.args[1].args[1]:
            new = done[node] = new.args[1] & new.args[0]
        if new.op == "and" and ops == ["le", "le"]:
            (low, x), (y, high) = (arg.args for arg in new.args)
            if x is y and low.op == high.op == "const" and low.value > high.value:
                done[node] = FALSE
    return [done[rule] for rule in rules]


def _without_repeats(conjunction: Expr) -> Expr:
    """Each built-in precondition adds its own tests, and many are the same."""
    parts = conjuncts(conjunction)
    has_repeats = len(parts) < sum(len(conjuncts(arg)) for arg in conjunction.args)
    return apply("and", *parts) if has_repeats else conjunction


def _as_product(term: Expr) -> Expr:
    """`3*x` for `3 if x else 0`."""
    if term.op == "where" and [arg.op for arg in term.args] == ["var", "const", "const"]:
        return term.args[1] * term.args[0] if term.args[2].value == 0 else term
    return term
