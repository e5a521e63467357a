"""A policy's text as people read it: a shared rule once, and no long line. It is still `--rule`."""

import re
from bisect import bisect
from collections.abc import Sequence

from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import TRUE, Expr
from cgpo_framework.graph.printing import RulePrinter
from cgpo_framework.graph.traversal import conjuncts, prune, substitute
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.constraint_forms import actions_in
from cgpo_framework.policy.quotas import Quota

WIDTH = 96
#: From so many actions on, the commonest rule of a group is given as that of its "other" actions.
_MANY = 3
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`"""
#: Where a line may break, best first: before an operator, or after a comma.
_BREAKS = ("else", "if", "or", "and", "+", "-", "")
_PIECE = re.compile(
    rf"{_QUOTED}|\([\w-]+(?:, [\w-]+)+\)|[()]| (?=(?P<word>[-+]|and|or|if|else) )|(?<=,) "
)
_RULE = re.compile(r"((?:`[^`]*`|[^=<>!`])+)=(?!=)(.*)", re.DOTALL)


class _OwnObjects(RulePrinter):
    """Writes the states of an action's own objects by their group's name, as a shared rule does."""

    def __init__(self, problem: Problem, objects: tuple[str, ...], taken: set[str]) -> None:
        super().__init__(problem.states)
        self._objects, self._taken = objects, taken

    def name(self, variable: Variable) -> str:
        own = variable.objects and variable.objects == self._objects
        if own and variable.group not in self._taken:
            return _group_name(variable)
        return super().name(variable)


def rule_texts(problem: Problem, rules: Sequence[Expr]) -> list[str]:
    """One line per action. Where actions share a precondition, a rule may name earlier ones."""
    coupled = {
        action
        for constraint in problem.preconditions
        for part in conjuncts(constraint.holds)
        if len(actions := [a for a in actions_in(part) if a.kind is not bool]) > 1
        for action in actions
    }
    show, named, texts = RulePrinter([*problem.states, *problem.actions]), dict[Expr, Expr](), []
    last = next((each.expr for each in problem.actions[::-1] if each.expr in coupled), None)
    for action, rule in zip(problem.actions, rules, strict=True):
        forms = []
        if action.expr in coupled and defined([rule]) is TRUE:
            forms = [value := to_action(action, rule), *prune([value], problem.reach)]
            # Where its range clips an action that others make up for, the rule says so.
            read = action.kind is float and action.expr is not last
            rule = substitute([forms[-1] if read else rule], named)[0]
        texts.append(f"{show.name(action)} = {show(rule, action)}")
        if all(state.group != action.name for state in problem.states if forms):
            named.update({each: action.expr for each in forms if each.args})
    return texts


def _group_name(variable: Variable) -> str:
    return RulePrinter([]).name(Variable(variable.role, variable.group, variable.kind, 0, 0))


def _groups(problem: Problem) -> dict[str, list[int]]:
    """The positions of the actions of each group whose name means nothing else."""
    taken, found = {name for a in problem.actions for name in a.spellings}, dict[str, list[int]]()
    for index, action in enumerate(problem.actions):
        if action.objects and action.group not in taken:
            found.setdefault(action.group, []).append(index)
    return found


def shared_rules(problem: Problem, rules: Sequence[Expr], texts: Sequence[str]) -> list[str]:
    """The `texts` of one rule per action, with those that are alike for their objects merged."""
    lines, show = dict(enumerate(texts)), RulePrinter([])
    taken = {name for state in problem.states for name in state.spellings}
    printers: dict[tuple[str, ...], RulePrinter] = {}
    for members in _groups(problem).values():
        alike: dict[str, list[int]] = {}
        for index in members:
            action = problem.actions[index]
            if action.objects not in printers:
                printers[action.objects] = _OwnObjects(problem, action.objects, taken)
            alike.setdefault(printers[action.objects](rules[index], action), []).append(index)
        commonest, group = max(alike.values(), key=len), _group_name(problem.actions[members[0]])
        merged = []
        for text, places in sorted(alike.items(), key=lambda item: item[1] is commonest):
            if len(places) == 1:
                merged.append(lines[places[0]])
            elif places is commonest and (len(alike) == 1 or len(places) >= _MANY):
                merged.append(f"{'other ' * (len(alike) > 1)}{group} = {text}")
            else:
                merged.append(
                    f"{', '.join(show.name(problem.actions[i]) for i in places)} = {text}"
                )
        if len(merged) < len(members):
            lines.update(zip(members, [*merged, *[""] * len(members)], strict=False))
    return [line for line in lines.values() if line]


def quota_text(problem: Problem, quota: Quota, asking: Sequence[int]) -> str:
    """A quota's line. Actions that are not `asking` are named only if their whole group is."""
    listed, show = set(quota.actions), RulePrinter([])
    whole = {group for group, members in _groups(problem).items() if listed.issuperset(members)}
    actions = [problem.actions[index] for index in asking]
    names = dict.fromkeys(_group_name(a) if a.group in whole else show.name(a) for a in actions)
    return f"at most {quota.most} of [{', '.join(names)}], earliest first"


def wrapped(rule: str) -> str:
    """A rule over as many lines as it needs."""
    if len(rule) <= WIDTH:
        return rule
    parts = _RULE.fullmatch(rule)
    if parts is None:
        return _filled(rule, "")
    head, value = _filled(parts[1].strip(), ""), parts[2].strip()
    if len(head.rpartition("\n")[2]) + len(value) + 3 <= WIDTH:
        return f"{head} = {value}"
    return f"{head} = (\n{_filled(value, '    ')}\n)"


def _filled(text: str, indent: str) -> str:
    """Lines that are at least a third full, and end in as few brackets as can be."""
    cuts, depth = {}, 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] == "(") - (piece[0] == ")")
        if piece[0] == " ":
            cuts[piece.start()] = depth, min(_BREAKS.index(piece["word"] or ""), 4), -piece.start()
    places, lines, start, room = list(cuts), [], 0, WIDTH - 4
    while len(text) - start > room and (first := bisect(places, start)) < len(places):
        fitting = places[first : bisect(places, start + room)] or [places[first]]
        full = [each for each in fitting if each > start + room / 3] or fitting[-1:]
        lines.append(text[start : (cut := min(full, key=cuts.__getitem__))])
        start = cut + 1
    return indent + "\n    ".join([*lines, text[start:]])
