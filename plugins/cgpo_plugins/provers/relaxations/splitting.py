"""Finding the parts of a problem that no action joins.

The reward is a sum. Two of its terms belong together if some action reaches both, through the
dynamics or through the policy. Draws, and states that no action reaches, may serve several parts.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from operator import or_

import attrs
import numpy as np

from cgpo_framework import Expr, Policy, total
from cgpo_framework.plugin import (
    Array,
    Problem,
    Variable,
    as_expr,
    conjuncts,
    exprs,
    substitute,
    summands,
    walk,
)


def terms_of(reward: Expr) -> Iterator[Expr]:
    """Expressions that add up to the reward, but for rounding.

    One that is used twice stays whole, or there could be exponentially many.
    """
    stack, uses = [(reward, 1.0)], Counter(arg for node in walk([reward]) for arg in node.args)
    while stack:
        node, factor = stack.pop()
        if uses[node] <= 1 and (parts := summands(node)):
            stack += [(arg, factor * own) for arg, own in reversed(parts)]
        else:
            yield factor * node


class _Reading:
    """Sets of variables are the bits of an integer: states, then actions, then draws."""

    def __init__(self, problem: Problem, rules: Sequence[Expr], others: Sequence[Expr]) -> None:
        self.variables = [*problem.states, *problem.actions, *problem.draws]
        self.actions = ((1 << len(problem.actions)) - 1) << len(problem.states)
        made_of = [*problem.transitions, *rules]
        self._bits = {each.expr: 1 << place for place, each in enumerate(self.variables)}
        for node in walk([*made_of, *others], self._bits):
            self._bits[node] = reduce(or_, (self._bits[arg] for arg in node.args), 0)
        self._reads = [self._bits[each] for each in made_of] + [0] * len(problem.draws)

    def behind(self, node: Expr) -> int:
        """All that a value depends on, at any earlier step."""
        known, new = 0, self._bits[node]
        while new:
            known |= (bit := new & -new)
            new = (new | self._reads[bit.bit_length() - 1]) & ~known
        return known


def parts_of(subject: Policy | Problem, needs_plans: bool = True) -> list[Problem]:
    """Problems whose regrets add up to at least the whole one's; none if it does not split.

    A term that no action reaches is the same for plan and policy, so it is in none. Where costs
    are added up instead, the first part has it. A constraint across parts is left out, which can
    only help the plans.
    """
    problem = subject.problem if isinstance(subject, Policy) else subject
    rules = (
        subject.expressions if isinstance(subject, Policy) else [as_expr(0)] * len(problem.actions)
    )
    terms = list(terms_of(problem.reward))
    pieces = [
        [
            attrs.evolve(each, holds=part, as_read=part)
            for each in constraints
            for part in conjuncts(each.holds)
        ]
        for constraints in (problem.preconditions, problem.invariants, problem.assumptions)
    ]
    reading = _Reading(problem, rules, [*terms, *(each.holds for some in pieces for each in some)])
    groups: list[tuple[int, list[int]]] = []
    for place, term in enumerate(terms):
        if len(groups) == 1 and groups[0][0] & reading.actions == reading.actions:
            return []
        if (bits := reading.behind(term)) & reading.actions:
            joined = [each for each in groups if each[0] & bits & reading.actions]
            groups = [each for each in groups if not each[0] & bits & reading.actions]
            places = sorted([place, *(i for _, some in joined for i in some)])
            groups.append((reduce(or_, (each for each, _ in joined), bits), places))
    if len(groups) < 2:
        return []
    if not needs_plans:
        rest = sorted(set(range(len(terms))).difference(*(places for _, places in groups)))
        bits = reduce(or_, (reading.behind(terms[place]) for place in rest), groups[0][0])
        groups[0] = bits, groups[0][1] + rest
    behind = {each: reading.behind(each.holds) for some in pieces for each in some}
    found = []
    for bits, places in groups:
        foreign = reading.actions & ~bits
        own = [
            tuple(each for each in some if behind[each] & bits and not behind[each] & foreign)
            for some in pieces
        ]
        wider = reduce(or_, (behind[each] for some in own for each in some), bits)
        kept = {each for place, each in enumerate(reading.variables) if wider >> place & 1}
        part = _restricted(problem, kept)
        reward = total(terms[place] for place in places)
        kinds = dict(zip(("preconditions", "invariants", "assumptions"), own, strict=True))
        found.append(attrs.evolve(part, reward=reward, **kinds))  # type: ignore[arg-type]
    return found


def _restricted(problem: Problem, kept: set[Variable]) -> Problem:
    pairs = zip(problem.states, problem.transitions, strict=True)
    draws = tuple(each for each in problem.draws if each in kept)
    return attrs.evolve(
        problem,
        states=tuple(each for each in problem.states if each in kept),
        actions=tuple(each for each in problem.actions if each in kept),
        draws=draws,
        transitions=tuple(new for each, new in pairs if each in kept),
        noise_values=tuple(exprs(draws)),
        features={},
        pairs={},
        clock=None,
        series=(),
        observations=(),
        hidden=(),
        memories={},
        measures=(),
    )


def shape_of(policy: Policy) -> Hashable:
    """The same for two parts only if they and their rules differ in nothing but names."""
    part = policy.problem
    named = [*part.states, *part.actions, *part.draws]
    plain = [attrs.evolve(x, name=f"#{i}", group="", objects=()) for i, x in enumerate(named)]
    holds = [each.holds for each in (*part.preconditions, *part.invariants, *part.assumptions)]
    roots = [part.reward, *part.transitions, *policy.expressions, *holds]
    renamed = substitute(roots, dict(zip(exprs(named), exprs(plain), strict=True)))
    return (
        tuple(plain),
        frozenset(enumerate(renamed)),
        len(part.preconditions),
        len(part.invariants),
    )


def columns_of(part: Problem, whole: Problem) -> list[Array]:
    """Where the part's states, draws and actions are among the whole problem's."""
    return [
        np.flatnonzero([each in own for each in getattr(whole, role)])
        for role in ("states", "draws", "actions")
        for own in [set(getattr(part, role))]
    ]
