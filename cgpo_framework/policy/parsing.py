"""The lines of the rule language: which action or quota each one is for."""

import re
from collections.abc import Iterable

from cgpo_framework import limits
from cgpo_framework.errors import InputError, shorten
from cgpo_framework.graph.expr import Expr, as_expr
from cgpo_framework.graph.variables import Variable, select
from cgpo_framework.model.problem import Problem
from cgpo_framework.policy.quotas import Quota
from cgpo_framework.policy.reader import TOKEN, Holes, Reader

_HEAD = re.compile(r"((?:`[^`]*`|[^=<>!`])+)=(?!=)")
_NAMES = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^,`])+")
_OTHER = re.compile(r"other\s+(.+)", re.DOTALL)
_QUOTA = re.compile(r"at\s+most\s+(\d{1,9})\s+of\s*\[(.*)\](?:\s*,\s*earliest\s+first)?", re.DOTALL)


def split_rules(texts: Iterable[str]) -> list[str]:
    """Single rules, from texts that may hold several, apart by semicolons or new lines."""
    rules = []
    for text in texts:
        limits.at_most(
            "The length of a rule", len(text), limits.RULE_LENGTH, "Write a shorter one."
        )
        current: list[str] = []
        depth = 0
        for token in (*(match.group() for match in TOKEN.finditer(text)), None):
            depth += (token in ("(", "[")) - (token in (")", "]"))
            goes_on = depth > 0 or (token == "\n" and "".join(current[-3:]).rstrip()[-1:] == ",")
            if token in (None, ";") or (token == "\n" and not goes_on):
                rules.append("".join(current).strip())
                current = []
            else:
                current.append(" " if token in ("\n", "\r") else token or "")
    return [rule for rule in rules if rule]


def parse_rules(
    problem: Problem, texts: Iterable[str], hole: Holes | None = None
) -> tuple[list[Expr], list[Quota]]:
    """One expression per action, and the quotas."""
    found: dict[str, str] = {}
    quotas, for_others = [], []
    reader = Reader(problem, hole)
    for text in split_rules(texts):
        if quota := _QUOTA.fullmatch(text):
            named = {action.name for action in _actions(problem, quota[2])}
            places = (i for i, action in enumerate(problem.actions) if action.name in named)
            quotas.append(Quota(tuple(places), int(quota[1])))
            continue
        head = _HEAD.match(text)
        if head is None:
            example = f"{problem.actions[0].label} = 0"
            raise InputError(
                f"The rule {shorten(text)!r} needs the form ACTION = EXPRESSION, as in {example!r}."
            )
        names, body = head[1].strip(), text[head.end() :]
        if (other := _OTHER.fullmatch(names)) and not _is_name(problem, names):
            for_others += [(action, body) for action in _actions(problem, other[1])]
            continue
        for action in _actions(problem, names):
            if action.name in found:
                raise InputError(f"There are two rules for {action.label}. Keep one.")
            found[action.name] = body
    for action, body in for_others:
        found.setdefault(action.name, body)
    missing = [a.label for a in problem.actions if a.name not in found and a.default is None]
    if missing:
        raise InputError(
            f"There is no rule for {', '.join(missing[:5])}. Add one, as in '{missing[0]} = 0'."
        )
    rules = []
    for action in problem.actions:
        given = found.get(action.name)
        rules.append(_default(action) if given is None else reader.read(given, action))
        reader.remember(action, rules[-1])
    return rules, quotas


def _is_name(problem: Problem, text: str) -> bool:
    return any(text == action.group or text in action.spellings for action in problem.actions)


def _actions(problem: Problem, text: str) -> list[Variable]:
    """The actions of a list of names and groups. A name may itself hold a comma."""
    names = [text] if "," in text and _is_name(problem, text) else _NAMES.findall(text) or [text]
    return [a for name in names for a in select(problem.actions, name.strip(" `"), "action")]


def _default(action: Variable) -> Expr:
    """What an action without a rule does. As with any rule, an implied end does not clip it."""
    low, high = action.declared
    value = min(max(action.default or 0.0, low), high)
    return as_expr(bool(value) if action.kind is bool else value)
