"""A policy's text as people read it: a shared rule once, and no long line. It is still `--rule`."""

import re
from bisect import bisect
from collections.abc import Sequence
from functools import cached_property

from cgpo_framework.graph.definedness import defined
from cgpo_framework.graph.expr import FALSE, TRUE, Expr
from cgpo_framework.graph.printing import RulePrinter
from cgpo_framework.graph.traversal import conjuncts, inputs, prune, substitute, walk
from cgpo_framework.graph.variables import Variable
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.constraint_forms import actions_in
from cgpo_framework.policy.parsing import list_items
from cgpo_framework.policy.placeholders import common_rule
from cgpo_framework.policy.quotas import Quota, departs
from cgpo_framework.policy.rules import Rules

#: A line of this width fits beside its heading on a screen of 100 columns.
WIDTH = 84
#: From so many actions on, the commonest rule of a group is given as that of its "other" actions.
_MANY = 3
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`"""
#: Where a line may break, best first: before an operator, or after a comma.
_BREAKS = ("else", "if", "or", "and", "+", "-", "")
_PIECE = re.compile(
    rf"{_QUOTED}|\([\w-]+(?:, [\w-]+)+\)|[()]| (?=(?P<word>[-+]|and|or|if|else) )|(?<=,) "
)
_SCORED = re.compile(r"(at most \d+ of \[.*?\],) highest (.*) first")
_RULE = re.compile(r"((?:`[^`]*`|[^=<>!`])+)=(?!=)(.*)", re.DOTALL)


class _OwnObjects(RulePrinter):
    """Writes the states of an action's own objects by their group's name, as a shared rule does."""

    def __init__(self, shown: RulePrinter, objects: tuple[str, ...], taken: set[str]) -> None:
        super().__init__([])
        self.variables, self._objects, self._taken = shown.variables, objects, taken

    def name(self, variable: Variable) -> str:
        own = variable.objects and variable.objects == self._objects
        if own and variable.group not in self._taken:
            return _group_name(variable)
        return super().name(variable)


class Text:
    """The lines of some rules."""

    def __init__(self, problem: Problem, rules: Rules, is_class: bool = False) -> None:
        """The rules of a class may hold holes, and read earlier actions by name."""
        self._problem, self._rules, self._is_class = problem, rules.without_unused(), is_class
        self._values = values = {each.variable: each.value for each in self._rules.names}
        found = inputs(*rules.roots, *values.values()) if is_class else ()
        holes = (
            Variable.declared_as("parameter", x.value[1], x.kind)
            for x in found
            if x.value[0] == "parameter"
        )
        named = *problem.named_states, *problem.actions, *problem.constants, *values, *holes
        self._show = RulePrinter(named)
        self._taken = {name for state in problem.named_states for name in state.spellings}
        self._printers: dict[tuple[str, ...], RulePrinter] = {}

    def _as_own(self, node: Expr, owner: Variable, is_its_value: bool = False) -> str:
        if owner.objects not in self._printers:
            self._printers[owner.objects] = _OwnObjects(self._show, owner.objects, self._taken)
        return self._printers[owner.objects](node, owner if is_its_value else None)

    @cached_property
    def _ranges(self) -> dict[Expr, tuple[float, float]]:
        return self._rules.ranges(self._problem)

    @cached_property
    def lets(self) -> list[str]:
        """One line for each name that is read."""
        return [
            f"let {self._show.name(x)} = {self._show(value)}" for x, value in self._values.items()
        ]

    @cached_property
    def actions(self) -> list[str]:
        """One line per action. A rule names the earlier actions whose values it holds."""
        problem, show, named, texts = self._problem, self._show, dict[Expr, Expr](), []
        coupled = set() if self._is_class else _coupled(problem)
        last = next((each.expr for each in problem.actions[::-1] if each.expr in coupled), None)
        inner = set() if self._is_class else {x for n in walk(self._rules.asked) for x in n.args}
        for action, rule in zip(problem.actions, self._rules.asked, strict=True):
            forms, is_read = [], rule in inner and bool(rule.args) and action.kind is not bool
            if (action.expr in coupled or is_read) and defined([rule]) is TRUE:
                forms = [value := to_action(action, rule), *prune([value], self._ranges)]
            # Where its range clips an action that others make up for, the rule says so.
            is_made_up = action.expr in coupled and action.kind is float and action.expr is not last
            shown = forms[-1] if forms and is_made_up else rule
            (shown,) = substitute([shown], named) if named else (shown,)
            texts.append(f"{show.name(action)} = {show(shown, action)}")
            if all(state.group != action.name for state in problem.named_states if forms):
                named.update({each: action.expr for each in forms if each.args})
        return texts

    @cached_property
    def quotas(self) -> list[str]:
        """One line for each quota that the rules could exceed."""
        actions, asked, found = self._problem.actions, self._rules.asked, []
        for quota in self._rules.quotas:
            asking = [i for i in quota.actions if departs(actions[i], asked[i]) is not FALSE]
            if defined(quota.scores) is not TRUE:  # without them, the policy would be another
                found.append(self._quota(quota, quota.actions, True))
            elif len(asking) > quota.most:
                scores = {
                    x for i, x in zip(quota.actions, quota.scores, strict=False) if i in asking
                }
                found.append(self._quota(quota, asking, len(scores) > 1))
        return found

    def _quota(self, quota: Quota, asking: Sequence[int], is_ranked: bool) -> str:
        """Actions that are not `asking` are named only if their whole group is, with one score."""
        actions, scores = (
            self._problem.actions,
            dict(zip(quota.actions, quota.scores, strict=False)),
        )
        texts = {i: self._as_own(scores[i], actions[i]) if is_ranked else "" for i in quota.actions}
        whole = {
            group
            for group, members in _groups(self._problem).items()
            if texts.keys() >= set(members) and len({texts[index] for index in members}) == 1
        }
        names = {
            _group_name(actions[i])
            if actions[i].group in whole
            else self._show.name(actions[i]): texts[i]
            for i in asking
        }
        listed = list(names.values())
        order = listed[0] if len(set(listed)) == 1 else f"[{', '.join(listed)}]"
        first = f"highest {order}" if is_ranked else "earliest"
        return f"at most {quota.most} of [{', '.join(names)}], {first} first"

    def shared(self) -> list[str]:
        """The `lets` and `actions`, with those that are alike for their objects merged."""
        groups: dict[str, dict[str, str]] = {}
        for (name, value), line in zip(self._values.items(), self.lets, strict=True):
            groups.setdefault(name.group or name.name, {})[line] = self._as_own(value, name)
        lines: list[str] = []
        for group, texts in groups.items():
            is_alike = len(texts) > 1 and len(alike := set(texts.values())) == 1
            is_alike &= not any(line.startswith("let `") for line in texts)  # read only as written
            lines += [f"let {group} = {alike.pop()}"] if is_alike else texts
        return [*lines, *self._shared_actions()]

    def _shared_actions(self) -> list[str]:
        problem, lines = self._problem, dict(enumerate(self.actions))
        for members in _groups(problem).values():
            alike: dict[str, list[int]] = {}
            for index in members:
                text = self._as_own(self._rules.asked[index], problem.actions[index], True)
                alike.setdefault(text, []).append(index)
            commonest, group = (
                max(alike.values(), key=len),
                _group_name(problem.actions[members[0]]),
            )
            merged = []
            for text, places in sorted(alike.items(), key=lambda item: item[1] is commonest):
                if len(places) == 1:
                    merged.append(lines[places[0]])
                elif places is commonest and (len(alike) == 1 or len(places) >= _MANY):
                    merged.append(f"{'other ' * (len(alike) > 1)}{group} = {text}")
                else:
                    names = ", ".join(self._show.name(problem.actions[i]) for i in places)
                    merged.append(f"{names} = {text}")
            if len(merged) > 1:
                actions = [problem.actions[index] for index in members]
                texts = [self._show(self._rules.asked[i], problem.actions[i]) for i in members]
                merged = [line] if (line := common_rule(problem, actions, texts)) else merged
            if len(merged) < len(members):
                lines.update(zip(members, [*merged, *[""] * len(members)], strict=False))
        return [line for line in lines.values() if line]


def _coupled(problem: Problem) -> set[Expr]:
    """The numeric actions that share a precondition with another."""
    return {
        action
        for constraint in problem.preconditions
        for part in conjuncts(constraint.holds)
        if len(actions := [a for a in actions_in(part) if a.kind is not bool]) > 1
        for action in actions
    }


def _group_name(variable: Variable) -> str:
    return RulePrinter([]).name(Variable(variable.role, variable.group, variable.kind, 0, 0))


def _groups(problem: Problem) -> dict[str, list[int]]:
    """The positions of the actions of each group whose name means nothing else."""
    taken, found = {name for a in problem.actions for name in a.spellings}, dict[str, list[int]]()
    for index, action in enumerate(problem.actions):
        if action.objects and action.group not in taken:
            found.setdefault(action.group, []).append(index)
    return found


def wrapped(rule: str) -> str:
    """A rule over as many lines as it needs."""
    if len(rule) <= WIDTH:
        return rule
    parts = _RULE.fullmatch(rule)
    if quota := _SCORED.fullmatch(rule):  # a line goes on after a comma, and inside brackets
        is_list = list_items(quota[2]) is not None
        score = _filled(quota[2] if is_list or len(quota[2]) < WIDTH / 2 else f"({quota[2]})", "")
        return f"{_filled(quota[1], '')}\n    highest {score} first"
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
