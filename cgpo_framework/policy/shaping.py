"""What a search over the shapes of rules is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs

from cgpo_framework.extensions import Objective
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.intervals import Array
from cgpo_framework.graph.traversal import substitute
from cgpo_framework.graph.variables import Variable, exprs, select
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.preconditions import legal_parts
from cgpo_framework.policy.printing import Text
from cgpo_framework.policy.quotas import Quota, within_quotas
from cgpo_framework.policy.rules import Named, Rules

#: A quota that allows several actions compares each pair's scores, so a longer one gets none.
_MOST_RANKED = 24


@attrs.frozen
class Shape:
    """A rule that a search has found."""

    #: Its names, numbers and nonlinear operations.
    size: int
    #: The rule as a class, in which each hole starts at the number that was found.
    text: str
    #: As far as the search can tell; infinite if it broke a constraint.
    loss: float
    #: A start and noise in which it has that loss, if the search has its own adversary.
    worst: tuple[Array, Array] | None = attrs.field(default=None, eq=False)


@attrs.frozen(eq=False, slots=False)
class ShapeRequest:
    """The problem, with a clock, and what the user has asked for. It can be pickled."""

    problem: Problem
    objective: Objective
    seed: int
    gap: float
    #: None leaves the limit to the search.
    max_size: int | None
    #: Whether all objects of a type must have one rule.
    share: bool
    _features: Mapping[str, Sequence[str]]

    def __attrs_post_init__(self) -> None:
        _ = self.readable  # a misspelt feature is refused now

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ShapeRequest, attrs.astuple(self, recurse=False)

    @cached_property
    def readable(self) -> dict[str, set[Expr]]:
        """By each action's name, the states, constants and actions that its rule may read."""
        problem = self.problem
        data = [*problem.readable, *problem.constants]
        usual = {x.expr for x in (*data, *problem.actions) if x.name not in problem.unnamed}
        found = dict.fromkeys((each.name for each in problem.actions), usual)
        for name, wanted in {**problem.features, **self._features}.items():
            for action in select(problem.actions, name, "action"):
                names = [wanted] if isinstance(wanted, str) else wanted
                groups = (problem.select_readable(each, problem.constants) for each in names)
                found[action.name] = {x.expr for each in groups for x in _own(each, action)}
        return found

    @cached_property
    def _quotas(self) -> list[Quota]:
        """Those of the problem, if they can go last and so can be given scores."""
        asked = exprs(self.problem.actions)
        found = legal_parts(self.problem, asked)[1]
        if any(not x.most or (x.most > 1 and len(x.actions) > _MOST_RANKED) for x in found):
            return []
        ranked = [
            attrs.evolve(each, scores=tuple(asked[i] for i in each.actions)) for each in found
        ]
        return found if legal_parts(self.problem, asked, ranked)[1] == ranked else []

    @property
    def scored(self) -> list[int]:
        """The positions of the actions that a quota limits, and that go first by their scores."""
        return [index for each in self._quotas for index in each.actions]

    def _ranked(self, scores: Mapping[int, Expr]) -> tuple[Quota, ...]:
        return tuple(
            attrs.evolve(each, scores=tuple(scores[index] for index in each.actions))
            for each in self._quotas
        )

    def legal(self, asked: Sequence[Expr], scores: Mapping[int, Expr]) -> list[Expr]:
        """One rule per action, with the preconditions built in. Each may read earlier actions."""
        problem, values, rules = self.problem, dict[Expr, Expr](), list[Expr]()
        for action, rule in zip(problem.actions, problem.folded(asked), strict=True):
            rules += substitute([rule], values) if rule is not action.expr else [rule]
            values[action.expr] = to_action(action, rules[-1])
        ranks = substitute(problem.folded(list(scores.values())), values)
        ranked = self._ranked(dict(zip(scores, ranks, strict=True)))
        return problem.observed(within_quotas(problem, *legal_parts(problem, rules, ranked)))

    def text(
        self,
        asked: Sequence[Expr],
        scores: Mapping[int, Expr],
        names: Mapping[Variable, Expr],
    ) -> str:
        """The same rules as `--policy` takes them. They may read `names`, whose role is "let"."""
        ranked = tuple(each for each in self._ranked(scores) if len(set(each.scores)) > 1)
        rules = Rules(tuple(asked), ranked, tuple(Named(*each) for each in names.items()))
        text = Text(self.problem, rules, is_class=True)
        return "; ".join([*text.shared(), *text.quotas])


def _own(group: Sequence[Variable], action: Variable) -> Sequence[Variable]:
    return [each for each in group if each.objects == action.objects] or group
